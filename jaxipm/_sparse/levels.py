"""The sparse LDLᵀ and its solves in plain JAX, for GPUs, exports and installs with no compiler.

Each is a loop over the steps of a `Schedule` and a dense block, so the program is no longer for a
larger matrix.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxipm._sparse.layout import Analysis
from jaxipm._sparse.product import pick
from jaxipm._sparse.schedule import Schedule, schedule_of
from jaxipm._sparse.symbolic import inverse

# Columns of the dense block that are eliminated between two matrix products.
_PANEL = 32


def factorise(analysis: Analysis, *operands: jax.Array) -> tuple[jax.Array, ...]:
    """The factor of (values, floors, replacements), the count of replaced pivots, and `ok`."""
    values, floors, replacements = operands
    plan = schedule_of(analysis)
    signs, order = _opaque(analysis.signs).astype(values.dtype), _opaque(analysis.order)
    floors, replacements = _at(floors, order), _at(replacements, order)

    def is_poor(column: Any, pivot: jax.Array) -> jax.Array:
        return (_at(signs, column) * pivot <= _at(floors, column)) & jnp.isfinite(pivot)

    def choose(column: Any, pivot: jax.Array) -> jax.Array:
        replacement = _at(signs, column) * _at(replacements, column)
        return jnp.where(is_poor(column, pivot), replacement, pivot)

    # Until the end, the factor holds L D, and the pivots as they were before any was replaced.
    factor = _put(jnp.zeros(analysis.entries, values.dtype), _opaque(analysis.slots), values)
    if plan.sparse.size:
        factor = _eliminate_sparse(analysis, plan, factor, choose)
    if side := len(plan.tail):
        position, row, column = _opaque(plan.dense)
        tail = _opaque(plan.tail)
        block = _put(jnp.zeros((side, side), values.dtype), (column, row), _at(factor, position))
        block = _eliminate_dense(block, lambda j, pivot: choose(_at(tail, j), pivot))
        factor = _put(factor, position, _at(block, (column, row)))

    columns, diagonal = jnp.arange(analysis.size, dtype=jnp.int32), _opaque(plan.diagonal)
    found = _at(factor, diagonal)
    pivots = choose(columns, found)
    column_of = np.repeat(np.arange(analysis.size), analysis.heights[analysis.owner])
    factor = _put(factor / _at(pivots, _opaque(column_of)), diagonal, pivots)
    sound = jnp.isfinite(pivots) & jnp.isfinite(1 / pivots)
    sound &= ~jnp.isnan(floors) & ~jnp.isnan(replacements)
    return factor, jnp.sum(is_poor(columns, found), dtype=jnp.int32), jnp.all(sound)


def solve(analysis: Analysis, *operands: jax.Array) -> jax.Array:
    """The solution for (factor, rhs)."""
    factor, rhs = operands
    plan = schedule_of(analysis)
    steps = plan.substitution
    entries = _opaque(np.pad(plan.sparse, ((0, 0), (0, steps.chunk))))

    def sweep(x: jax.Array, backward: bool) -> jax.Array:
        def step(x: jax.Array, run: jax.Array) -> tuple:
            position, row, column = jax.lax.dynamic_slice_in_dim(entries, run[0], steps.chunk, 1)
            source, target = (row, column) if backward else (column, row)
            return _subtract(x, target, _at(factor, position) * _at(x, source), run[1]), None

        runs = _opaque(np.stack([steps.starts, steps.counts], 1))
        return jax.lax.scan(step, x, runs, reverse=backward)[0] if plan.sparse.size else x

    x, pivots = sweep(pick(rhs, analysis.order), False), _at(factor, _opaque(plan.diagonal))
    scaled = x / pivots
    if side := len(plan.tail):
        position, row, column = _opaque(plan.dense)
        tail = _opaque(plan.tail)
        block = _put(jnp.zeros((side, side), x.dtype), (column, row), _at(factor, position))
        solved = jax.lax.platform_dependent(
            block, _at(x, tail), cpu=_solve_by_columns, default=_solve_by_triangles
        )
        scaled = _put(scaled, tail, solved)
    return pick(sweep(scaled, True), inverse(analysis.order))


def _eliminate_sparse(
    analysis: Analysis, plan: Schedule, factor: jax.Array, choose: Callable
) -> jax.Array:
    chunk = plan.elimination.chunk
    positions, entry_rows, entry_columns = _opaque(np.pad(plan.sparse, ((0, 0), (0, chunk))))
    lengths = _opaque(np.pad(plan.lengths, (0, chunk), constant_values=1))
    diagonal, rows_at, below = _opaque(np.stack([plan.diagonal, plan.rows_at, plan.below]))
    rows = _opaque(analysis.rows)
    slot = jnp.arange(chunk, dtype=jnp.int32)
    halvings = int(plan.below.max()).bit_length()

    def step(factor: jax.Array, run: jax.Array) -> tuple:
        first, skipped, count = run
        # Each slot finds its entry L[k, j], and how far below that its partner L[i, j] lies.
        own = jax.lax.dynamic_slice_in_dim(lengths, first, chunk)
        ends = jnp.cumsum(jnp.minimum(own.at[0].add(-skipped), chunk), dtype=jnp.int32)
        which = _count_below(ends, 0, chunk, slot + 1, chunk.bit_length())
        offset = slot + jnp.where(which > 0, -_at(ends, which - 1), skipped)
        position, k, j = (_at(v, first + which) for v in (positions, entry_rows, entry_columns))
        i = _at(rows, _at(rows_at, j) + position + offset - _at(diagonal, j))
        target = _at(diagonal, k) + _count_below(rows, _at(rows_at, k), _at(below, k), i, halvings)
        pivot = choose(j, _at(factor, _at(diagonal, j)))
        terms = _at(factor, position) / pivot * _at(factor, position + offset)
        return _subtract(factor, target, terms, count), None

    runs = np.stack([plan.first_entry, plan.skipped, plan.elimination.counts], 1)
    return jax.lax.scan(step, factor, _opaque(runs))[0]


def _count_below(keys: jax.Array, start: Any, length: Any, key: jax.Array, bits: int) -> jax.Array:
    """How many of the `length` sorted keys from `start` on are less than `key`, by bisection."""

    def halve(count: jax.Array, stride: Any) -> tuple:
        trial = count + stride
        return jnp.where(
            (trial <= length) & (_at(keys, start + trial - 1) < key), trial, count
        ), None

    strides = 2 ** np.arange(bits, dtype=np.int32)[::-1]
    return jax.lax.scan(halve, jnp.zeros_like(key), strides)[0]


def _eliminate_dense(block: jax.Array, choose: Callable) -> jax.Array:
    """Row j of `block` holds column j of the matrix from its diagonal on, and then that of L D."""
    side = len(block)
    width = min(_PANEL, side)
    block = jnp.pad(block, (0, -side % width))
    index, local = jnp.arange(len(block), dtype=jnp.int32), jnp.arange(width, dtype=jnp.int32)

    def eliminate_panel(block: jax.Array, start: jax.Array) -> tuple:
        def eliminate_column(panel: jax.Array, c: jax.Array) -> tuple[jax.Array, jax.Array]:
            j, column = start + c, panel[c]
            pivot = jnp.where(j < side, choose(j, column[j]), 1)
            scaled = jnp.where(index > j, column / pivot, 0)
            weights = jax.lax.dynamic_slice_in_dim(scaled, start, width)
            return panel - jnp.outer(weights, jnp.where(index > j, column, 0)), scaled

        panel = jax.lax.dynamic_slice_in_dim(block, start, width)
        panel, scaled = jax.lax.scan(eliminate_column, panel, local)
        later = lambda rows: jnp.where(index[None] >= start + width, rows, 0)
        block -= jnp.matmul(later(scaled).T, later(panel), precision="highest")
        return jax.lax.dynamic_update_slice_in_dim(block, panel, start, 0), None

    return jax.lax.scan(eliminate_panel, block, index[::width])[0]


def _solve_by_triangles(block: jax.Array, x: jax.Array) -> jax.Array:
    """Solves with L D Lᵀ, where `block` holds D and, above it, Lᵀ."""
    options: dict[str, Any] = {"lower": False, "unit_diagonal": True}
    x = jax.scipy.linalg.solve_triangular(block, x, trans="T", **options) / jnp.diagonal(block)
    return jax.scipy.linalg.solve_triangular(block, x, **options)


def _solve_by_columns(block: jax.Array, x: jax.Array) -> jax.Array:
    """The same without LAPACK, whose batched calls can deadlock jaxlib's thread pool."""
    index = jnp.arange(len(x), dtype=jnp.int32)
    column = lambda j: jnp.where(index > j, block[j], 0)
    x, _ = jax.lax.scan(lambda x, j: (x - column(j) * x[j], None), x, index)
    backward = lambda x, j: (x.at[j].add(-jnp.sum(column(j) * x)), None)
    return jax.lax.scan(backward, x / jnp.diagonal(block), index, reverse=True)[0]


def _opaque(indices: np.ndarray) -> jax.Array:
    """A constant that XLA will not fold, entry by entry, into what is computed from it."""
    return jax.lax.optimization_barrier(jnp.asarray(np.asarray(indices, np.int32)))


def _at(array: jax.Array, index: Any) -> jax.Array:
    # The padding of a step reads anywhere, and is then dropped.
    return array.at[index].get(mode="clip", wrap_negative_indices=False)


def _put(array: jax.Array, index: Any, values: jax.Array) -> jax.Array:
    options: dict[str, Any] = {"unique_indices": True, "wrap_negative_indices": False}
    return array.at[index].set(values, mode="promise_in_bounds", **options)


def _subtract(vector: jax.Array, index: jax.Array, terms: jax.Array, count: Any) -> jax.Array:
    """Subtracts the first `count` terms."""
    index = jnp.where(jnp.arange(len(index), dtype=jnp.int32) < count, index, len(vector))
    return vector.at[index].add(-terms, mode="drop", wrap_negative_indices=False)
