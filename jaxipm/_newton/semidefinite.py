"""GᵀHG for semidefinite cones on a sparse G, where H is the map V ↦ W V W.

A sparse coefficient matrix needs only the entries of H that it touches (Fujisawa, Kojima and
Nakata, 1997). The few that are dense are multiplied out. Neither H nor a dense G is formed.
"""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jaxipm._barriers.symmetric import Semidefinite
from jaxipm._jax.batching import members
from jaxipm._jax.trees import pytree, static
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
        blocks = _through_touched_entries(cone, W, G, split)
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


def _through_touched_entries(
    cone: Semidefinite, W: jax.Array, G: SparseMatrix, split: Split
) -> jax.Array:
    (count, touched), width = split.touched.shape, split.support.shape[1] - split.dense
    own = np.flatnonzero(split.column >= split.dense)
    member = G.pattern.rows[own] // (len(G) // count)
    a, b, weights = (v[split.touched] for v in _coordinates(cone, W.shape[1]))
    local = (member * width + split.column[own] - split.dense, member * touched + split.row[own])
    transposed = SparseMatrix.of_entries(
        *local, pick(G.values, own), (count * width, count * touched)
    )

    def from_the_right(blocks: jax.Array) -> jax.Array:
        """(blocks·G)ᵀ for each member."""
        products = jax.vmap(lambda rows: transposed @ rows.reshape(-1), 1)(blocks)
        return products.reshape(-1, count, width).transpose(1, 2, 0)

    entries = members(_entries, W, a.astype(np.int32), b.astype(np.int32), weights.astype(W.dtype))
    return from_the_right(from_the_right(entries))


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
