"""The dense kernels as plain loops, for matrices so small that a call costs more than its work."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

# Beyond this side, or this many products, the blocked loops in C++ repay the call.
_SIDE, _PRODUCTS = 12, 4000


def is_small(side: int, entries: int) -> bool:
    """For a square of this side, and an operand with so many entries."""
    return side <= _SIDE and 0 < side * entries <= _PRODUCTS


def written_out(*avals: Any, kernel: Any, axes: int) -> Callable | None:
    if axes or kernel.name not in _LOOPS or not all(is_small(kernel.side, v.size) for v in avals):
        return None
    return functools.partial(_LOOPS[kernel.name], kernel)


def _entry(array: jax.Array, i: Any, axis: int = 0) -> jax.Array:
    return lax.dynamic_index_in_dim(array, i, axis, False, allow_negative_indices=False)


def _repeat(count: int, body: Callable, start: Any) -> Any:
    step = lambda state: (state[0] + 1, body(*state))
    return lax.while_loop(lambda state: state[0] < count, step, (np.int32(0), start))[1]


def _cholesky(kernel: Any, matrix: jax.Array) -> list[jax.Array]:
    index = lax.iota(np.int32, kernel.side)

    def add_row(i: jax.Array, upper: jax.Array) -> jax.Array:
        row = _entry(matrix, i) - _entry(upper, i, 1) @ upper
        pivot = _entry(row, i)
        root = jnp.sqrt(jnp.where((pivot > 0) & (pivot < np.inf), pivot, np.nan))
        row = jnp.where(index < i, 0, row / root)
        return lax.dynamic_update_index_in_dim(upper, row, i, 0, allow_negative_indices=False)

    return [_repeat(kernel.side, add_row, jnp.zeros_like(matrix)).T]


def triangle_of(tall: jax.Array) -> jax.Array:
    """R of the QR factorisation. Modified Gram-Schmidt gives it as accurately as reflections do."""
    index = lax.iota(np.int32, side := tall.shape[1])

    def add_row(i: jax.Array, state: tuple) -> tuple:
        rest, upper = state
        column = _entry(rest, i, 1)
        unit = column * lax.rsqrt(column @ column)
        row = jnp.where(index < i, 0, unit @ rest)
        return rest - unit[:, None] * row[None], jnp.where(index[:, None] == i, row[None], upper)

    return _repeat(side, add_row, (tall, 0 * tall[:side]))[1]


def _solve(kernel: Any, lower: jax.Array, rhs: jax.Array) -> list[jax.Array]:
    index, last = lax.iota(np.int32, kernel.side)[:, None], kernel.side - 1

    def eliminate(i: jax.Array, x: jax.Array, axis: int) -> jax.Array:
        line = _entry(lower, i, axis)
        known = _entry(x, i)[None] * (1 / _entry(line, i))
        done = index < i if axis else index > i
        return jnp.where(done, x, jnp.where(index == i, known, x - line[:, None] * known))

    if kernel.forward:
        rhs = _repeat(kernel.side, lambda i, x: eliminate(i, x, 1), rhs)
    if kernel.backward:
        rhs = _repeat(kernel.side, lambda i, x: eliminate(last - i, x, 0), rhs)
    return [rhs]


_LOOPS: dict[str, Callable] = {
    "cholesky": _cholesky,
    "triangular_solve": _solve,
    "weighted_gram": lambda kernel, *operands: kernel.plain(*operands),
}
