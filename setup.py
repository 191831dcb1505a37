"""Adds the compiled kernels to the build. Without a compiler the install still succeeds."""

import pathlib
import runpy

from setuptools import Extension, setup
from setuptools.command.bdist_wheel import bdist_wheel
from setuptools.command.build_ext import build_ext

kernels = runpy.run_path("jaxipm/_native/build.py")


class BuildKernels(build_ext):
    def run(self) -> None:
        folder = pathlib.Path(self.build_lib, "jaxipm", "_native")
        try:
            kernels["build"](kernels["FOLDER"] if self.inplace or self.editable_mode else folder)
        except kernels["BuildError"] as error:
            self.warn(f"jaxipm will use plain JAX in place of its CPU kernels: {error}")

    def get_outputs(self) -> list[str]:
        return []

    def get_output_mapping(self) -> dict[str, str]:
        return {}


class AnyPython(bdist_wheel):
    """The library is loaded by ctypes, so one wheel serves every Python on its platform."""

    def get_tag(self) -> tuple[str, str, str]:
        return "py3", "none", super().get_tag()[2]


setup(
    ext_modules=[Extension("jaxipm._native.kernels", sources=[], optional=True)],
    cmdclass={"build_ext": BuildKernels, "bdist_wheel": AnyPython},
)
