"""The solver's sparse matrix. Patterns are worked out while tracing; only values are compiled."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxipm._jax.trees import pytree, static
from jaxipm._sparse.pattern import Pattern, spans
from jaxipm._sparse.product import accumulate, pick, product

# A solve traces each symbolic product several times, and has a few dozen of them.
_CACHED = 64
# Up to this many diagonal bands, as bounds make, are applied by slices, which XLA fuses.
_MOST_BANDS = 4


@pytree
class SparseMatrix:
    pattern: Pattern = static()
    values: Any

    # Makes NumPy leave `vector @ matrix` to `__rmatmul__`.
    __array_ufunc__ = None

    @classmethod
    def of_entries(cls, rows: Any, columns: Any, values: Any, shape: tuple) -> "SparseMatrix":
        """From entries in any order. Repeats are summed."""
        pattern, slots = Pattern.gather(rows, columns, shape)
        return cls(pattern, accumulate(values, slots, pattern.size))

    @classmethod
    def of_diagonal(cls, values: jax.Array) -> "SparseMatrix":
        index = np.arange(len(values))
        return cls(Pattern(index, index, (len(index), len(index))), values)

    @classmethod
    def of_blocks(cls, blocks: jax.Array) -> "SparseMatrix":
        """The block-diagonal matrix of a stack of matrices."""
        return cls(_block_diagonal(*blocks.shape), blocks.reshape(-1))

    @classmethod
    def empty(cls, shape: tuple[int, int], dtype: Any) -> "SparseMatrix":
        return cls(Pattern([], [], shape), jnp.zeros(0, dtype))

    @property
    def shape(self) -> tuple[int, int]:
        return self.pattern.shape

    @property
    def dtype(self) -> Any:
        return self.values.dtype

    @property
    def entries(self) -> int:
        return self.pattern.size

    @property
    def picks(self) -> bool:
        """Whether no row has more than one entry."""
        return self.pattern.row_counts.max(initial=0) <= 1

    @property
    def window(self) -> int | None:
        """If row i reads only the variable `first + i`, that `first`."""
        bands = _bands(self.pattern)
        return bands[0][3] if bands and bands[0][1] == self.entries == len(self) else None

    def __len__(self) -> int:
        return self.shape[0]

    def __matmul__(self, other: Any) -> Any:
        if not isinstance(other, SparseMatrix):
            return self._product(other, False)
        pattern, left, right, slots = _symbolic_product(self.pattern, other.pattern)
        terms = pick(self.values, left) * pick(other.values, right)
        return SparseMatrix(pattern, accumulate(terms, slots, pattern.size))

    def __rmatmul__(self, vector: jax.Array) -> jax.Array:
        return self._product(vector, True)

    def _product(self, x: jax.Array, transposed: bool) -> jax.Array:
        size = self.shape[transposed]
        if (bands := _bands(self.pattern)) is None:
            return product(self.pattern, self.values, x, transposed)
        parts = []
        for first, length, *corner in bands:
            into, source = corner[:: -1 if transposed else 1]
            part = self.values[first : first + length] * x[source : source + length]
            parts.append(jax.lax.pad(part, part.dtype.type(0), [(into, size - into - length, 0)]))
        return functools.reduce(jnp.add, parts) if parts else jnp.zeros(size, x.dtype)

    def __add__(self, other: Any) -> "SparseMatrix":
        if other.pattern == self.pattern:
            return SparseMatrix(self.pattern, self.values + other.values)
        if not (self.entries and other.entries):
            return self if self.entries else other
        mine, theirs = self.pattern, other.pattern
        rows, columns = np.r_[mine.rows, theirs.rows], np.r_[mine.columns, theirs.columns]
        values = jnp.concatenate([self.values, other.values])
        return SparseMatrix.of_entries(rows, columns, values, self.shape)

    @property
    def T(self) -> "SparseMatrix":
        pattern, order = self.pattern.transposed
        return SparseMatrix(pattern, pick(self.values, order))

    def diagonal(self) -> jax.Array:
        on = np.flatnonzero(self.pattern.rows == self.pattern.columns)
        return accumulate(pick(self.values, on), self.pattern.rows[on], len(self))

    def row_sums(self) -> jax.Array:
        return self @ jnp.ones(self.shape[1], self.dtype)

    def column_sums(self) -> jax.Array:
        return jnp.ones(len(self), self.dtype) @ self

    def map(self, fn: Callable, *by_row: jax.Array) -> "SparseMatrix":
        """`fn` of each stored entry, and of its row's entry in each vector."""
        others = (pick(vector, self.pattern.rows) for vector in by_row)
        return SparseMatrix(self.pattern, fn(self.values, *others))

    def times(self, factors: Any) -> "SparseMatrix":
        """Each row times its factor, or all of them times one."""
        if np.ndim(factors):
            return self.map(jnp.multiply, factors)
        return SparseMatrix(self.pattern, factors * self.values)

    def rows(self, index: np.ndarray) -> "SparseMatrix":
        """The rows in this order; -1 stands for a row of zeros."""
        if np.array_equal(index, np.arange(len(self))):
            return self
        counts = np.append(self.pattern.row_counts, 0)[index]
        kept = spans(self.pattern.starts[index], counts)
        rows, shape = np.repeat(np.arange(len(index)), counts), (len(index), self.shape[1])
        pattern = Pattern(rows, self.pattern.columns[kept], shape)
        return SparseMatrix(pattern, pick(self.values, kept))

    def only(self, kept: np.ndarray) -> "SparseMatrix":
        """The stored entries for which `kept` is true."""
        pattern = Pattern(self.pattern.rows[kept], self.pattern.columns[kept], self.shape)
        return SparseMatrix(pattern, pick(self.values, np.flatnonzero(kept)))

    def largest_of_groups(self, size: int) -> "SparseMatrix":
        """One row for every `size` rows, with the largest of their nonnegative entries."""
        if size == 1:
            return self
        shape = (len(self) // size, self.shape[1])
        pattern, slots = Pattern.gather(self.pattern.rows // size, self.pattern.columns, shape)
        if pattern.size == self.entries:
            return SparseMatrix(pattern, accumulate(self.values, slots, pattern.size))
        values = jnp.zeros_like(self.values, shape=pattern.size).at[slots]
        options: dict = {"mode": "promise_in_bounds", "wrap_negative_indices": False}
        return SparseMatrix(pattern, values.max(self.values, **options))

    def widened(self, columns: int) -> "SparseMatrix":
        """With this many columns in all; the new ones are empty."""
        pattern = Pattern(self.pattern.rows, self.pattern.columns, (len(self), columns))
        return SparseMatrix(pattern, self.values)

    def sparse(self) -> "SparseMatrix":
        return self

    def transposed(self) -> jax.Array:
        """Mᵀ as an array."""
        rows, columns = self.shape
        if (first := self.window) is not None:
            return jnp.where(jnp.eye(columns, rows, -first, bool), self.values[None], 0)
        if rows * columns > np.iinfo(np.int32).max:
            at = (self.pattern.columns, self.pattern.rows)
            return jnp.zeros_like(self.values, shape=(columns, rows)).at[at].set(self.values)
        flat = self.pattern.columns * np.int32(rows) + self.pattern.rows
        return accumulate(self.values, flat, rows * columns).reshape(columns, rows)


def stack_rows(matrices: Sequence[SparseMatrix]) -> SparseMatrix:
    """The rows of all the matrices in turn."""
    if len(matrices := [M for M in matrices if len(M)] or matrices[:1]) == 1:
        return matrices[0]
    offsets = np.cumsum([0, *map(len, matrices)])
    rows = np.concatenate([M.pattern.rows + at for M, at in zip(matrices, offsets, strict=False)])
    columns = np.concatenate([M.pattern.columns for M in matrices])
    pattern = Pattern(rows, columns, (offsets[-1], matrices[0].shape[1]))
    return SparseMatrix(pattern, jnp.concatenate([M.values for M in matrices]))


@functools.lru_cache(maxsize=_CACHED)
def _symbolic_product(left: Pattern, right: Pattern) -> tuple:
    """The pattern of the product; and for each term, its two factors and where it goes."""
    counts = right.row_counts[left.columns]
    first = np.repeat(np.arange(left.size, dtype=np.int32), counts)
    second = spans(right.starts[left.columns], counts).astype(np.int32)
    shape = (left.shape[0], right.shape[1])
    pattern, slots = Pattern.gather(left.rows[first], right.columns[second], shape)
    return pattern, first, second, slots


@functools.lru_cache(maxsize=_CACHED)
def _block_diagonal(count: int, rows: int, columns: int) -> Pattern:
    block, row, column = (v.ravel() for v in np.indices((count, rows, columns), np.int32))
    return Pattern(block * rows + row, block * columns + column, (count * rows, count * columns))


@functools.lru_cache(maxsize=_CACHED)
def _bands(pattern: Pattern) -> list[tuple[int, int, int, int]] | None:
    """The first entry, length, row and column of each diagonal run, if there are only a few."""
    if not pattern.size:
        return []
    breaks = np.flatnonzero((np.diff(pattern.rows) != 1) | (np.diff(pattern.columns) != 1)) + 1
    if len(breaks) >= _MOST_BANDS:
        return None
    firsts = np.r_[0, breaks]
    lengths = np.diff(firsts, append=pattern.size)
    corners = (pattern.rows[firsts], pattern.columns[firsts])
    return list(zip(*(v.tolist() for v in (firsts, lengths, *corners)), strict=True))
