"""Loads the compiled library, and tells XLA of its kernels."""

import contextlib
import ctypes
import functools
import os
import threading
from typing import Any

import jax
import jaxlib
import numpy as np

from jaxipm._native import build

_KERNELS = (
    "ldl_factor ldl_solve product cholesky triangular_solve weighted_gram spectrum spectrum_ends "
    "congruence square_product sparse_traces"
)
# Names another build of the library, such as one with a sanitizer.
_OVERRIDE = "JAXIPM_KERNELS"
_loading = threading.Lock()


def library() -> ctypes.CDLL | None:
    return _outcome()[0]


def why_missing() -> str:
    return _outcome()[1]


def run(name: str, size: int, *arrays: np.ndarray) -> None:
    """Calls a function of the library that takes a size and contiguous vectors of int32."""
    function = getattr(library(), f"jaxipm_{name}")
    vector = np.ctypeslib.ndpointer(np.int32, ndim=1, flags="C")
    if function(ctypes.c_int32(size), *map(vector.from_param, arrays)):
        raise MemoryError(f"There is no memory to analyse a sparse matrix of {size} rows.")


def _outcome() -> tuple[ctypes.CDLL | None, str]:
    with _loading:
        return _load()


@functools.cache
def _load() -> tuple[ctypes.CDLL | None, str]:
    override = os.environ.get(_OVERRIDE)
    try:
        loaded = ctypes.CDLL(override or _path())
    except (OSError, build.BuildError) as error:
        if override:
            raise
        return None, str(error)
    try:
        _register(loaded)
    except (RuntimeError, ValueError, AttributeError) as error:
        return None, f"jaxlib {jaxlib.__version__} did not accept them: {error}"
    return loaded, ""


def _register(loaded: ctypes.CDLL) -> None:
    # Until the backend starts, JAX only queues a handler, and a refusal would then fail the start.
    # With no CPU backend, the library still serves the symbolic analysis.
    with contextlib.suppress(RuntimeError):
        jax.devices("cpu")
    for name in _KERNELS.split():
        handler = jax.ffi.pycapsule(getattr(loaded, f"jaxipm_{name}"))
        jax.ffi.register_ffi_target(f"jaxipm_{name}", handler, platform="cpu")
    loaded.jaxipm_use_blas(_blas("sgemm"), _blas("dgemm"))


def _path() -> str:
    path = build.FOLDER / build.library_name()
    if path.exists():
        return str(path)
    # In a checkout the sources can change after the install.
    if (build.FOLDER.parents[1] / "setup.py").exists():
        return str(build.build())
    raise build.BuildError("they were not built when it was installed")


def _blas(name: str) -> ctypes.c_void_p:
    """The address of one of SciPy's BLAS routines, or null if its integers are not 32-bit."""
    from scipy.linalg import cython_blas

    def python_api(function: str, result: Any, *arguments: Any) -> Any:
        return ctypes.PYFUNCTYPE(result, ctypes.py_object, *arguments)((function, ctypes.pythonapi))

    capsule = cython_blas.__pyx_capi__[name]
    signature = python_api("PyCapsule_GetName", ctypes.c_char_p)(capsule)
    if b"char *, int *" not in signature:
        return ctypes.c_void_p()
    address = python_api("PyCapsule_GetPointer", ctypes.c_void_p, ctypes.c_char_p)
    return ctypes.c_void_p(address(capsule, signature))
