"""The few directions in which the slack of a wide formula can move.

A slack stays in the span of its map's columns, its offset and its start. A variable that an
equality fixes by itself is part of the offset. All of this is decided from patterns.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxipm._jax.trees import pytree, static
from jaxipm._sparse.matrix import SparseMatrix
from jaxipm._sparse.operators import Dense, Operator, take
from jaxipm._sparse.pattern import Pattern

# Up to this size, a whole Hessian costs less than the products that would stand in for it.
WIDE = 128
# The columns must be fewer than this share of the entries.
_SAVING = 0.8
# With more than this share of entries, a basis is quicker as a dense matrix.
_DENSE = 0.05


class Pins(NamedTuple):
    """Equalities with one entry: for each variable that has any, the first such row."""

    rows: np.ndarray
    columns: np.ndarray
    # Where those entries are stored.
    slots: np.ndarray

    @classmethod
    def of(cls, A: Operator) -> "Pins":
        if not isinstance(A, SparseMatrix):
            return cls(*[np.zeros(0, int)] * 3)
        pattern = A.pattern
        slots = np.flatnonzero(pattern.row_counts[pattern.rows] == 1)
        # One variable is always left, so that there is a system to factor.
        slots = slots[np.unique(pattern.columns[slots], return_index=True)[1]][: A.shape[1] - 1]
        return cls(pattern.rows[slots], pattern.columns[slots], slots)

    def free(self, size: int) -> np.ndarray:
        return np.setdiff1d(np.arange(size), self.columns)

    def reads(self, G: Operator) -> bool:
        if isinstance(G, Dense):
            return bool(len(self.columns))
        return bool(G.pattern.column_counts[self.columns].any())

    def values(self, A: Operator, b: jax.Array) -> jax.Array:
        """The x that meets these rows of A x = b, and is zero in the other variables."""
        fixed = take(b, self.rows) / take(A.sparse().values, self.slots)
        return placed(fixed, self.columns, A.shape[1])

    def multipliers(self, A: Operator, force: jax.Array) -> jax.Array:
        """The y on these rows for which Aᵀy equals `force` in these variables."""
        own = take(force, self.columns) / take(A.sparse().values, self.slots)
        return placed(own, self.rows, len(A))


def placed(values: jax.Array, index: np.ndarray, size: int) -> jax.Array:
    """A vector with these values at these distinct positions, and zeros elsewhere."""
    return take(values, positions(index, size))


def positions(index: np.ndarray, size: int) -> np.ndarray:
    """Where each number under `size` stands in `index`, or -1."""
    found = np.full(size, -1)
    found[index] = np.arange(len(index))
    return found


def only_columns(G: Operator, columns: np.ndarray) -> Operator:
    """The matrix of these columns, which are in ascending order."""
    if len(columns) == G.shape[1]:
        return G
    if isinstance(G, Dense):
        return Dense(G.matrix[columns], G.factors)
    new = positions(columns, G.shape[1])
    G = G.only(new[G.pattern.columns] >= 0)
    pattern = Pattern(G.pattern.rows, new[G.pattern.columns], (len(G), len(columns)))
    return SparseMatrix(pattern, G.values)


def columns_by_member(G: Operator, count: int) -> Pattern:
    """The variables that each of `count` members reads."""
    if isinstance(G, Dense):
        return Pattern.full((count, G.shape[1]))
    owners = G.pattern.rows // (len(G) // count)
    return Pattern.gather(owners, G.pattern.columns, (count, G.shape[1]))[0]


@pytree
class Reach:
    """For each member, the columns that it reads, padded with zeros to one width; and an offset."""

    basis: Operator
    offset: jax.Array
    # Whether columns have been left out because equalities fix their variables.
    pinned: bool = static()

    @classmethod
    def of(cls, G: Operator, h: jax.Array, A: Operator, b: jax.Array) -> "Reach | None":
        """None unless it is much narrower than the slack."""
        count, size = h.shape
        if size <= WIDE:
            return None
        pins = Pins.of(A)
        free = only_columns(G, pins.free(G.shape[1]))
        read = columns_by_member(free, count)
        if not read.size or read.row_counts.max() >= _SAVING * size:
            return None
        if pinned := pins.reads(G):
            h = h - (G @ pins.values(A, b)).reshape(h.shape)
        return cls(_by_member(free, read), h, pinned)


def _by_member(G: Operator, read: Pattern) -> Operator:
    """A stack of matrices, with one pattern."""
    (count, variables), width = read.shape, int(read.row_counts.max())
    size = len(G) // count
    if isinstance(G, Dense):
        return Dense(jnp.moveaxis(G.transposed().reshape(width, count, size), 1, 0))
    owners, rows = np.divmod(G.pattern.rows.astype(np.int64), size)
    keys = read.rows.astype(np.int64) * variables + read.columns
    local = np.searchsorted(keys, owners * variables + G.pattern.columns) - read.starts[owners]
    pattern, slots = Pattern.gather(rows, local, (size, width))
    values = placed(G.values, owners * pattern.size + slots, count * pattern.size)
    stack = SparseMatrix(pattern, values.reshape(count, -1))
    if pattern.size > _DENSE * size * width:
        return Dense(jax.vmap(SparseMatrix.transposed)(stack))
    return stack
