"""Compiles the kernels: `python jaxipm/_native/build.py [--output FILE] [compiler flags]`.

setup.py runs this file before the package can be imported, so it imports nothing from it.
"""

import argparse
import hashlib
import importlib.util
import os
import pathlib
import shlex
import subprocess
import tempfile
from collections.abc import Sequence

FOLDER = pathlib.Path(__file__).resolve().parent
# No -ffast-math: the kernels must see NaN. The loops that gain from vectors spell them out, and
# the compiler's own vectorising slows the short, indexed ones. Clang has no -fpeel-loops.
_FLAGS = (
    "-std=c++17 -O2 -fpeel-loops -ffp-contract=fast -fno-math-errno -fPIC -shared -pthread "
    "-fvisibility=hidden -Wno-ignored-optimization-argument"
)


class BuildError(Exception):
    """There is no compiler, or it failed."""


def library_name() -> str:
    """It holds a digest of the sources, so that a stale library is never loaded."""
    digest = hashlib.sha256(_FLAGS.encode())
    for path in sorted([*FOLDER.glob("src/*.cc"), *FOLDER.glob("src/*.h")]):
        digest.update(path.read_bytes())
    return f"kernels-{digest.hexdigest()[:12]}.so"


def compile_to(target: pathlib.Path, flags: Sequence[str] = ()) -> None:
    """Writes the library in one step, so that another process never loads half of it."""
    jaxlib = importlib.util.find_spec("jaxlib")
    if jaxlib is None or jaxlib.origin is None:
        raise BuildError("jaxlib, which has the headers, is not installed")
    headers = pathlib.Path(jaxlib.origin).parent / "include"
    compiler = shlex.split(os.environ.get("CXX") or "c++")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=target.parent) as scratch:
            output = pathlib.Path(scratch) / target.name
            sources = sorted(map(str, FOLDER.glob("src/*.cc")))
            command = [*compiler, *_FLAGS.split(), *flags, "-isystem", str(headers), *sources]
            subprocess.run([*command, "-o", output], check=True, capture_output=True, text=True)
            output.replace(target)
    except OSError as error:
        raise BuildError(str(error)) from error
    except subprocess.CalledProcessError as error:
        raise BuildError(f"{compiler[0]} failed:\n{error.stderr}") from error


def build(folder: pathlib.Path = FOLDER) -> pathlib.Path:
    """The library in `folder`, compiled unless it is up to date. Stale ones are removed."""
    target = folder / library_name()
    if not target.exists():
        compile_to(target)
    for stale in set(folder.glob("kernels-*.so")) - {target}:
        stale.unlink(missing_ok=True)
    return target


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Compile jaxipm's CPU kernels.")
    parser.add_argument("--output", type=pathlib.Path, help="build here, with any further flags")
    options, extra = parser.parse_known_args()
    if extra and not options.output:
        parser.error("compiler flags need --output")
    try:
        compile_to(options.output, extra) if options.output else build()
    except BuildError as failure:
        raise SystemExit(f"jaxipm's kernels were not built: {failure}") from None
