"""GᵀHG for semidefinite cones on a sparse G, where H is the map V ↦ W V W.

A sparse coefficient matrix needs only the entries of H that it touches (Fujisawa, Kojima and
Nakata, 1997). The few that are dense are multiplied out. Neither H nor a dense G is formed.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxipm._barriers.symmetric import Semidefinite
from jaxipm._jax.batching import members
from jaxipm._jax.trees import pytree, static
from jaxipm._native.kernel import Kernel
from jaxipm._native.packed import congruence
from jaxipm._sparse.matrix import SparseMatrix
from jaxipm._sparse.pattern import Index, Pattern
from jaxipm._sparse.product import accumulate, pick

# What gathering an entry of H costs, and a multiplication in a dense product, beside one in a
# sparse product.
_GATHERED, _IN_PRODUCT = 8, 0.1
# W V W may cancel, and lose twice the digits that it does by W's roots. Those take twice the
# products, which for this many dense coefficient matrices is little beside a step's own.
_FEW = 8


@pytree
class LocalGrams:
    """A block of GᵀHG for each member, on the variables that it reads. Padding has -1."""

    blocks: jax.Array
    support: Index = static()
    size: int = static()

    def sparse(self) -> SparseMatrix:
        support = self.support.array
        rows, columns = np.broadcast_arrays(support[:, :, None], support[:, None, :])
        real = np.flatnonzero((rows >= 0) & (columns >= 0))
        values, shape = pick(self.blocks.reshape(-1), real), (self.size, self.size)
        return SparseMatrix.of_entries(rows.ravel()[real], columns.ravel()[real], values, shape)

    def array(self) -> jax.Array:
        if len(support := self.support.array) > 1:
            return self.sparse().transposed()
        place = np.full(self.size, support.size)
        place[support[0]] = np.arange(support.size)
        return _submatrix(jnp.pad(self.blocks[0], (0, 1)), place, place)


@dataclasses.dataclass(frozen=True)
class Split:
    """Each member's columns: `dense` of them first, then those that touch few entries."""

    support: np.ndarray
    dense: int
    # The rows that the sparse columns touch, for each member.
    touched: np.ndarray
    # Of each entry of G: its column within the member, and its row among the touched ones.
    column: np.ndarray
    row: np.ndarray
    cost: float


@functools.lru_cache(maxsize=32)
def split_columns(pattern: Pattern, count: int, side: int) -> Split:
    size = pattern.shape[0] // count
    member = pattern.rows // size
    read, slots = Pattern.gather(member, pattern.columns, (count, pattern.shape[1]))
    width = read.row_counts.max(initial=0)

    def ranks(*keys: np.ndarray) -> np.ndarray:
        """The place of each column within its member."""
        return np.argsort(np.lexsort((*keys, read.rows))) - read.starts[read.rows]

    by_length = ranks(-np.bincount(slots, minlength=read.size))

    def cost(dense: int) -> float:
        rows = pattern.rows[by_length[slots] >= dense]
        touched = np.bincount(np.unique(rows) // size).max(initial=0)
        each_dense = count * (4 * _IN_PRODUCT * side**3 + _GATHERED * side**2) + pattern.size
        return dense * each_dense + _GATHERED * count * touched**2.0 + len(rows) * (touched + width)

    dense = min([0, *(2**i for i in range(int(width).bit_length())), int(width)], key=cost)
    local = ranks(read.columns, by_length >= dense)
    support = np.full((count, width), -1)
    support[read.rows, local] = read.columns
    sparse = local[slots] >= dense
    used, where = Pattern.gather(member[sparse], pattern.rows[sparse] % size, (count, size))
    place = np.arange(used.size) - used.starts[used.rows]
    touched, row = np.zeros((count, used.row_counts.max()), int), np.full(pattern.size, -1)
    touched[used.rows, place], row[sparse] = used.columns, place[where]
    return Split(support, dense, touched, local[slots], row, cost(dense))


def local_grams(
    cone: Semidefinite, W: jax.Array, G: SparseMatrix, by_roots: Callable | None = None
) -> LocalGrams:
    """W holds a matrix for each member. `by_roots` applies H, more slowly and more accurately."""
    count, side = W.shape[:2]
    split = split_columns(G.pattern, count, side)
    width, dense = split.support.shape[1], split.dense
    blocks = jnp.zeros((count, width - dense, width - dense), G.dtype)
    if dense < width:
        blocks = _SparseTraces(cone, side, G.pattern).of(W, G)
    if dense:
        direct = lambda v: members(congruence, W, v)
        top = _multiplied_out(by_roots if by_roots and dense <= _FEW else direct, G, split)
        bottom = jnp.concatenate([top[:, :, dense:].mT, blocks], axis=2)
        blocks = jnp.concatenate([top, bottom], axis=1)
    return LocalGrams(blocks, Index(split.support), G.shape[1])


def _multiplied_out(H: Callable, G: SparseMatrix, split: Split) -> jax.Array:
    """The rows of the dense columns, with shape (members, dense, width)."""
    (count, width), rows = split.support.shape, G.pattern.rows
    own = np.flatnonzero(split.column < split.dense)
    flat = split.column[own] * len(G) + rows[own]
    columns = accumulate(pick(G.values, own), flat, split.dense * len(G))
    scaled = jax.vmap(H)(columns.reshape(split.dense, count, -1))
    local = rows // (len(G) // count) * width + split.column
    transposed = SparseMatrix.of_entries(local, rows, G.values, (count * width, len(G)))
    products = jax.vmap(lambda v: transposed @ v.reshape(-1))(scaled)
    return products.reshape(split.dense, count, width).swapaxes(0, 1)


@dataclasses.dataclass(frozen=True)
class _SparseTraces(Kernel):
    """The block of the sparse columns, from W and their values. Each is times its entry's |α|."""

    cone: Semidefinite
    side: int
    pattern: Pattern
    name = "sparse_traces"

    @property
    def split(self) -> Split:
        size = self.side**2 if self.cone.hermitian else self.side * (self.side + 1) // 2
        return split_columns(self.pattern, self.pattern.shape[0] // size, self.side)

    @functools.cached_property
    def entries(self) -> tuple[np.ndarray, Pattern]:
        """Which of G's they are; and their pattern, by each member's columns and touched rows."""
        split, (count, width) = self.split, self.shape
        own, touched = np.flatnonzero(split.column >= split.dense), split.touched.shape[1]
        member = self.pattern.rows[own] // (self.pattern.shape[0] // count)
        at = (member * width + split.column[own] - split.dense, member * touched + split.row[own])
        pattern, slots = Pattern.gather(*at, (count * width, count * touched))
        return own[np.argsort(slots)], pattern

    @property
    def shape(self) -> tuple[int, int]:
        count, width = self.split.support.shape
        return count, width - self.split.dense

    def of(self, W: jax.Array, G: SparseMatrix) -> jax.Array:
        (own, pattern), touched = self.entries, self.split.touched
        # The compiled loop takes every pair of entries, and the twin every pair of touched rows.
        pairs = np.sum(pattern.row_counts.reshape(self.shape).sum(axis=1) ** 2.0)
        compiled = pairs <= _GATHERED * touched.size * touched.shape[1] and not self.cone.hermitian
        values = pick(G.values, own) * np.abs(self._coordinates()[2]).astype(G.dtype)
        return (self if compiled else self.plain)(W, values)[0]

    def _coordinates(self) -> list[np.ndarray]:
        rows = self.split.touched.ravel()[self.entries[1].columns]
        return [v[rows] for v in _coordinates(self.cone, self.side)]

    def results(self, dtype: Any) -> list:
        return [((*self.shape, self.shape[1]), dtype)]

    def structure(self) -> np.ndarray:
        (count, width), pattern = self.shape, self.entries[1]
        parts = [pattern.starts, *self._coordinates()[:2], pattern.rows % width]
        return np.concatenate([[count, self.side, width, pattern.size], *parts], dtype=np.int32)

    def plain(self, *operands: jax.Array) -> list[jax.Array]:
        W, transposed = operands[0], SparseMatrix(self.entries[1], operands[1])
        a, b, weights = (v[self.split.touched] for v in _coordinates(self.cone, self.side))

        def from_the_right(blocks: jax.Array) -> jax.Array:
            """(blocks·G)ᵀ for each member."""
            products = jax.vmap(lambda rows: transposed @ rows.reshape(-1), 1)(blocks)
            return products.reshape(-1, *self.shape).transpose(1, 2, 0)

        phases = (weights / np.abs(weights)).astype(W.dtype)
        entries = members(_entries, W, a.astype(np.int32), b.astype(np.int32), phases)
        return [from_the_right(from_the_right(entries))]


def _coordinates(cone: Semidefinite, side: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Packed entry i stands for the matrix α·e_a·e_bᵀ plus its adjoint. These are a, b and α."""
    a, b = np.triu_indices(side)
    weights = np.where(a == b, 0.5, 0.5**0.5)
    if not cone.hermitian:
        return a, b, weights
    above = a < b
    return np.r_[a, a[above]], np.r_[b, b[above]], np.r_[weights, 1j * weights[above]]


def _entries(W: jax.Array, a: jax.Array, b: jax.Array, weights: jax.Array) -> jax.Array:
    """tr(E W F W) for every pair E, F of these basis matrices."""
    crossed = _submatrix(W, b, a) * _submatrix(W, a, b).conj() * weights[None]
    straight = _submatrix(W, b, b) * _submatrix(W, a, a).conj() * weights.conj()[None]
    return 2 * (weights[:, None] * (crossed + straight)).real


def _submatrix(
    matrix: jax.Array, rows: jax.typing.ArrayLike, columns: jax.typing.ArrayLike
) -> jax.Array:
    options: dict = {"mode": "promise_in_bounds", "wrap_negative_indices": False}
    return matrix.at[:, columns].get(**options).at[rows].get(**options)
