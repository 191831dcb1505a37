"""The kernels as plain loops, for matrices so small that a call costs more than its work."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxipm._jax.stacked import over_members

# Beyond this side, or this many products, the blocked loops in C++ repay the call.
_SIDE, _PRODUCTS = 12, 4000
# So does the loop over a sparse matrix with more entries.
_ENTRIES = 200
_UNCHECKED: dict = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


def is_small(side: int, entries: int) -> bool:
    """For a square of this side, and an operand with so many entries."""
    return side <= _SIDE and 0 < side * entries <= _PRODUCTS


def written_out(*avals: Any, kernel: Any, axes: int) -> Callable | None:
    if kernel.name == "product":
        return _product(kernel, max(aval.size for aval in avals), axes)
    if kernel.name not in _LOOPS or not all(is_small(kernel.side, v.size) for v in avals):
        return None
    return over_members(functools.partial(_LOOPS[kernel.name], kernel), axes)


def _product(kernel: Any, entries: int, axes: int) -> Callable | None:
    """A sparse matrix times a vector, with each row padded to the longest."""
    pattern = kernel.pattern
    into, source = (pattern.rows, pattern.columns)[:: -1 if kernel.transposed else 1]
    counts = np.bincount(into, minlength=pattern.shape[kernel.transposed])
    if max(entries, len(counts) * counts.max()) > _ENTRIES:
        return None
    within = np.arange(counts.max())[:, None]
    there = within < counts
    at = np.argsort(into, kind="stable")[np.where(there, np.cumsum(counts) - counts + within, 0)]
    take = lambda v, index: v.at[index.astype(np.int32)].get(**_UNCHECKED)
    terms = lambda values, x: jnp.where(there, take(values, at) * take(x, source[at]), 0)
    return over_members(lambda values, x: [terms(values, x).sum(axis=0)], axes)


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
    below = lax.broadcasted_iota(np.int32, lower.shape, 0) > lax.iota(np.int32, kernel.side)[None]
    scale = 1 / lax.slice(lower.ravel(), (0,), (lower.size,), (kernel.side + 1,))
    # With a unit diagonal, and each column of unknowns along a row, a pass is one product.
    unit, x = jnp.where(below, lower * scale[None], 0), rhs.T

    def eliminate(lines: jax.Array, i: jax.Array, x: jax.Array) -> jax.Array:
        return x - _entry(x, i, 1)[:, None] * _entry(lines, i)[None]

    if kernel.forward:
        x = _repeat(kernel.side - 1, functools.partial(eliminate, unit.T), x) * scale[None]
    if kernel.backward:
        upwards = lambda i, x: eliminate(unit, kernel.side - 1 - i, x)
        x = _repeat(kernel.side - 1, upwards, x * scale[None])
    return [x.T]


def _gram(kernel: Any, matrix: jax.Array, weights: jax.Array) -> list[jax.Array]:
    rows = matrix.reshape(kernel.side, kernel.terms)
    return [jnp.sum((rows * weights.ravel()[None])[:, None] * rows[None], axis=2)]


_LOOPS: dict[str, Callable] = {
    "cholesky": _cholesky,
    "triangular_solve": _solve,
    "weighted_gram": _gram,
}
