"""One primitive for every operation that is compiled C++ on the CPU and plain JAX elsewhere.

The choice is made when the program is lowered, since only then are the platform and an export
known.
"""

import abc
import contextlib
import functools
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any, ClassVar

import jax
import jax.extend.core as jex
import jax.numpy as jnp
import numpy as np
from jax.interpreters import ad, mlir

from jaxipm._jax.regions.listed import WRITTEN_OUT_IF_HOT
from jaxipm._jax.stacked import (
    lower_plainly,
    of_some,
    over_members,
    register_stacked,
    stacked_results,
    vary_alike,
)
from jaxipm._native import library, small

_forced_plain = False


class Kernel(abc.ABC):
    """An operation on arrays of one floating dtype. Subclasses are hashable static data."""

    # The function's name in the library.
    name: ClassVar[str]
    # Whether the twin is so much slower on a CPU that the user should be told.
    warns: ClassVar[bool] = False
    # Whether the twin calls LAPACK, whose batched calls can deadlock jaxlib's thread pool.
    uses_lapack: ClassVar[bool] = False
    # How many operands, and how many results, at the end of their lists are the twin's alone. The
    # compiled path ignores the former and zeroes the latter, so XLA drops both.
    twin_only: ClassVar[tuple[int, int]] = (0, 0)

    @abc.abstractmethod
    def results(self, dtype: Any) -> list[tuple[tuple[int, ...], Any]]:
        """The shape and dtype of each result."""

    @abc.abstractmethod
    def structure(self) -> np.ndarray:
        """The vector of int32 that the compiled function takes first."""

    @abc.abstractmethod
    def plain(self, *operands: jax.Array) -> Sequence[jax.Array]:
        """The twin in JAX."""

    def differentiable(self) -> Callable:
        """The function that defines the derivatives."""
        return self.plain

    def __call__(self, *operands: Any) -> list[jax.Array]:
        dtype = jnp.result_type(*operands)
        arrays = [jnp.asarray(operand, dtype) for operand in operands]
        # The batch schedule guards against LAPACK's deadlock only if it can see the calls.
        if dtype not in (np.float32, np.float64) or (self.uses_lapack and not expects_compiled()):
            return list(self.plain(*arrays))
        return _kernel_p.bind(*vary_alike(arrays), kernel=self, axes=0)


def expects_compiled() -> bool:
    """Whether a program traced now will use the library, unless it is exported or moved."""
    return not _forced_plain and jax.default_backend() == "cpu" and library.library() is not None


@contextlib.contextmanager
def forced_plain() -> Iterator[None]:
    """For tests: functions that are first compiled inside it use the twins."""
    global _forced_plain
    before, _forced_plain = _forced_plain, True
    _eager.cache_clear()
    try:
        yield
    finally:
        _forced_plain = before
        _eager.cache_clear()


def _jvp(operands: Any, tangents: Any, *, kernel: Kernel, axes: int) -> tuple:
    free = [i for i, tangent in enumerate(tangents) if not isinstance(tangent, ad.Zero)]
    twin = of_some(over_members(kernel.differentiable(), axes), operands, free)
    _, changes = jax.jvp(twin, [operands[i] for i in free], [tangents[i] for i in free])
    return _kernel_p.bind(*operands, kernel=kernel, axes=axes), changes


def _transpose(cotangents: Any, *operands: Any, kernel: Kernel, axes: int) -> list:
    free = [i for i, operand in enumerate(operands) if ad.is_undefined_primal(operand)]
    twin = of_some(over_members(kernel.differentiable(), axes), operands, free)
    _, pull_back = jax.vjp(twin, *(ad.zeros_like_aval(operands[i].aval) for i in free))
    pulled = pull_back([ad.instantiate_zeros(cotangent) for cotangent in cotangents])
    found = dict(zip(free, pulled, strict=True))
    return [found.get(i) for i in range(len(operands))]


def _lower_plain(ctx: Any, *operands: Any, kernel: Kernel, axes: int, cpu: bool = False) -> Any:
    twin = over_members(kernel.plain, axes, cpu and kernel.uses_lapack)
    return lower_plainly(twin, ctx, *operands)


def _lower_for_cpu(ctx: Any, *operands: Any, kernel: Kernel, axes: int) -> Any:
    # An exported program must run where this library is absent.
    if _forced_plain or ctx.module_context.lowering_parameters.for_export:
        return _lower_plain(ctx, *operands, kernel=kernel, axes=axes, cpu=True)
    if library.library() is None:
        if kernel.warns:
            _warn_once()
        return _lower_plain(ctx, *operands, kernel=kernel, axes=axes, cpu=True)
    structure = kernel.structure()
    taken, given = len(operands) - kernel.twin_only[0], len(ctx.avals_out) - kernel.twin_only[1]
    own = ctx.replace(
        avals_in=[jax.core.ShapedArray(structure.shape, np.int32), *ctx.avals_in[:taken]],
        avals_out=ctx.avals_out[:given],
    )
    call = jax.ffi.ffi_lowering(f"jaxipm_{kernel.name}")
    results = list(call(own, mlir.ir_constant(structure), *operands[:taken]))
    if unused := ctx.avals_out[given:]:
        zeros = lambda: [jnp.zeros(aval.shape, aval.dtype) for aval in unused]
        results += lower_plainly(zeros, ctx.replace(avals_in=[], avals_out=unused))
    return results


@functools.cache
def _warn_once() -> None:
    warnings.warn(
        f"jaxipm's compiled CPU kernels are missing ({library.why_missing()}), so sparse problems "
        "are factored in plain JAX, which is much slower. Install a C++ compiler, then reinstall "
        "jaxipm with pip's --no-cache-dir and --force-reinstall.",
        RuntimeWarning,
        stacklevel=1,
    )


@functools.lru_cache(maxsize=64)
def _eager(kernel: Kernel, axes: int) -> Callable:
    return jax.jit(lambda *operands: _kernel_p.bind(*operands, kernel=kernel, axes=axes))


def _evaluate(*operands: Any, kernel: Kernel, axes: int) -> Any:
    with jax.disable_jit(False):
        return _eager(kernel, axes)(*operands)


_kernel_p = jex.Primitive("jaxipm_kernel")
register_stacked(_kernel_p)
_kernel_p.def_impl(_evaluate)
_kernel_p.def_abstract_eval(
    lambda *avals, kernel, axes: stacked_results(avals, axes, kernel.results(avals[0].dtype))
)
WRITTEN_OUT_IF_HOT[_kernel_p.name] = small.written_out
ad.primitive_jvps[_kernel_p] = _jvp
ad.primitive_transposes[_kernel_p] = _transpose
mlir.register_lowering(_kernel_p, _lower_plain)
mlir.register_lowering(_kernel_p, _lower_for_cpu, platform="cpu")
