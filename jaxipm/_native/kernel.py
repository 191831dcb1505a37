"""One primitive for every operation that is compiled C++ on the CPU and plain JAX elsewhere.

The choice is made when the program is lowered, since only then are the platform and an export
known. Each vmap adds a leading axis to every operand, of length 1 where the operand is shared.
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
from jax.interpreters import ad, batching, mlir

from jaxipm._jax.loops import varying_axes
from jaxipm._native import library

_forced_plain = False


class Kernel(abc.ABC):
    """An operation on arrays of one floating dtype. Subclasses are hashable static data."""

    # The function's name in the library.
    name: ClassVar[str]
    # Whether the twin is so much slower on a CPU that the user should be told.
    warns: ClassVar[bool] = False
    # Whether the twin calls LAPACK, whose batched calls can deadlock jaxlib's thread pool.
    uses_lapack: ClassVar[bool] = False

    @abc.abstractmethod
    def results(self, dtype: Any) -> list[tuple[tuple[int, ...], Any]]:
        """The shape and dtype of each result."""

    @abc.abstractmethod
    def structure(self) -> np.ndarray:
        """The vector of int32 that the compiled function takes first."""

    @abc.abstractmethod
    def plain(self, *operands: jax.Array) -> Sequence[jax.Array]:
        """The twin in JAX. It also defines the derivatives."""

    def __call__(self, *operands: Any) -> list[jax.Array]:
        dtype = jnp.result_type(*operands)
        arrays = [jnp.asarray(operand, dtype) for operand in operands]
        # The batch schedule guards against LAPACK's deadlock only if it can see the calls.
        if dtype not in (np.float32, np.float64) or (self.uses_lapack and not expects_compiled()):
            return list(self.plain(*arrays))
        # Under shard_map, a cotangent has the right type only if all operands vary alike.
        axes = varying_axes(arrays)
        for i, array in enumerate(arrays):
            if missing := tuple(axes - varying_axes(array)):
                arrays[i] = jax.lax.pcast(array, missing, to="varying")
        return _kernel_p.bind(*arrays, kernel=self, axes=0)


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


def _twin(kernel: Kernel, axes: int, in_turn: bool = False) -> Callable:
    """`kernel.plain` on operands with batch axes, for all members at once or `in_turn`."""
    if not axes:
        return lambda *operands: list(kernel.plain(*operands))
    inner = _twin(kernel, axes - 1, in_turn)

    def mapped(*operands: jax.Array) -> list[jax.Array]:
        in_axes = [None if operand.shape[0] == 1 else 0 for operand in operands]
        own = [operand[0] if operand.shape[0] == 1 else operand for operand in operands]
        if in_turn and (free := [i for i, axis in enumerate(in_axes) if axis == 0]):
            member = _of_some(inner, own, free)
            return jax.lax.map(lambda values: member(*values), [own[i] for i in free])
        return jax.vmap(inner, in_axes, axis_size=None if 0 in in_axes else 1)(*own)

    return mapped


def _abstract(*operands: Any, kernel: Kernel, axes: int) -> list:
    batch = jax.lax.broadcast_shapes(*(operand.shape[:axes] for operand in operands))
    like = operands[0]
    sharding = like.sharding.update(spec=jax.sharding.PartitionSpec())
    return [
        like.update(shape=batch + shape, dtype=np.dtype(dtype), weak_type=False, sharding=sharding)
        for shape, dtype in kernel.results(like.dtype)
    ]


def _batched(operands: Any, mapped: Any, *, kernel: Kernel, axes: int) -> tuple:
    leading = [
        operand[None] if axis is None else jnp.moveaxis(operand, axis, 0)
        for operand, axis in zip(operands, mapped, strict=True)
    ]
    results = _kernel_p.bind(*leading, kernel=kernel, axes=axes + 1)
    return results, [0] * len(results)


def _of_some(fn: Callable, operands: Sequence, free: list[int]) -> Callable:
    """`fn` as a function of the operands at the positions `free`."""

    def partial(*values: Any) -> Any:
        given = dict(zip(free, values, strict=True))
        return fn(*(given.get(i, operand) for i, operand in enumerate(operands)))

    return partial


def _jvp(operands: Any, tangents: Any, *, kernel: Kernel, axes: int) -> tuple:
    free = [i for i, tangent in enumerate(tangents) if not isinstance(tangent, ad.Zero)]
    twin = _of_some(_twin(kernel, axes), operands, free)
    _, changes = jax.jvp(twin, [operands[i] for i in free], [tangents[i] for i in free])
    return _kernel_p.bind(*operands, kernel=kernel, axes=axes), changes


def _transpose(cotangents: Any, *operands: Any, kernel: Kernel, axes: int) -> list:
    free = [i for i, operand in enumerate(operands) if ad.is_undefined_primal(operand)]
    twin = _of_some(_twin(kernel, axes), operands, free)
    _, pull_back = jax.vjp(twin, *(ad.zeros_like_aval(operands[i].aval) for i in free))
    pulled = pull_back([ad.instantiate_zeros(cotangent) for cotangent in cotangents])
    found = dict(zip(free, pulled, strict=True))
    return [found.get(i) for i in range(len(operands))]


def _lower_plain(ctx: Any, *operands: Any, kernel: Kernel, axes: int, cpu: bool = False) -> Any:
    # Types are settled by now. Without their varying axes, the twin's loops need not mark any.
    bare = lambda avals: [
        jax.core.ShapedArray(aval.shape, aval.dtype, sharding=aval.sharding) for aval in avals
    ]
    ctx = ctx.replace(avals_in=bare(ctx.avals_in), avals_out=bare(ctx.avals_out))
    return mlir.lower_fun(_twin(kernel, axes, cpu and kernel.uses_lapack))(ctx, *operands)


def _lower_for_cpu(ctx: Any, *operands: Any, kernel: Kernel, axes: int) -> Any:
    # An exported program must run where this library is absent.
    if _forced_plain or ctx.module_context.lowering_parameters.for_export:
        return _lower_plain(ctx, *operands, kernel=kernel, axes=axes, cpu=True)
    if library.library() is None:
        if kernel.warns:
            _warn_once()
        return _lower_plain(ctx, *operands, kernel=kernel, axes=axes, cpu=True)
    structure = kernel.structure()
    ctx = ctx.replace(avals_in=[jax.core.ShapedArray(structure.shape, np.int32), *ctx.avals_in])
    call = jax.ffi.ffi_lowering(f"jaxipm_{kernel.name}")
    return call(ctx, mlir.ir_constant(structure), *operands)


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
_kernel_p.multiple_results = True
_kernel_p.def_impl(_evaluate)
_kernel_p.def_abstract_eval(_abstract)
batching.primitive_batchers[_kernel_p] = _batched
ad.primitive_jvps[_kernel_p] = _jvp
ad.primitive_transposes[_kernel_p] = _transpose
mlir.register_lowering(_kernel_p, _lower_plain)
mlir.register_lowering(_kernel_p, _lower_for_cpu, platform="cpu")
