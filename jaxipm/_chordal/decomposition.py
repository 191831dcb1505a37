"""A sparse matrix as a sum of blocks on its cliques, and the blocks' multipliers as one matrix.

A matrix with a chordal pattern is semidefinite if and only if it is such a sum of semidefinite
blocks (Agler, Helton, McCullough and Rodman, 1988). Each entry goes to the highest clique that
holds it, and every other clique that holds it gets a new variable, which it takes from a neighbour.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from jaxipm._barriers.symmetric import Semidefinite
from jaxipm._chordal.cliques import Cliques, find_cliques
from jaxipm._chordal.matrices import Matrices
from jaxipm._jax.trees import largest, total
from jaxipm._problem.rounding import sweep
from jaxipm._sparse.matrix import SparseMatrix
from jaxipm._sparse.operators import take
from jaxipm._sparse.pattern import Index, Pattern, spans
from jaxipm._sparse.product import plain_product


class Decomposition:
    """The blocks are packed one after another, by stacks. Their entries are the `rows`.

    Attributes:
        entries: The packed entries of the matrices that may be nonzero.
        stacks: For each padded side, the nodes of its blocks in ascending order, and then -1.
        positions: Of each row: its packed entry in the matrices, or -1 for padding.
        holders: Of each row: the row that holds that entry, or -1 for padding.
        added: The number of new variables.
    """

    def __init__(self, matrices: Matrices, entries: np.ndarray, cliques: Cliques) -> None:
        self.matrices, self.entries, self.cliques = matrices, entries, cliques
        count, starts = len(cliques.sides), np.cumsum(cliques.sides) - cliques.sides
        owner, kind = np.empty(matrices.nodes, int), np.searchsorted(cliques.stacks, cliques.sides)
        owner[cliques.nodes[spans(starts, cliques.own)]] = np.repeat(np.arange(count), cliques.own)
        self.members = [np.flatnonzero(kind == k) for k in range(len(cliques.stacks))]
        self.stacks, described = [], []
        for side, members in zip(cliques.stacks, self.members, strict=True):
            real = np.arange(side) < cliques.sides[members, None]
            nodes = np.full(real.shape, matrices.nodes)
            nodes[real] = cliques.nodes[spans(starts[members], cliques.sides[members])]
            self.stacks.append(nodes := np.where(real, np.sort(nodes), -1))
            i, j, imaginary = self.blocks(nodes).coordinates(np.arange(self.length(nodes)))
            described.append((members[i // side], nodes.flat[i], nodes.flat[j], imaginary, i == j))
        clique, first, second, imaginary, diagonal = map(
            np.concatenate, zip(*described, strict=True)
        )

        real = second >= 0
        self.positions = np.where(real, matrices.position(first, second, imaginary), -1)
        held = real & ((owner[first] == clique) | (owner[second] == clique))
        self.held = np.flatnonzero(held)[np.argsort(self.positions[held])]
        self.holders = np.where(real, self._holder(self.positions), -1)
        self.links = _links(np.flatnonzero(real & ~held), clique, self.holders, cliques.parent)
        self.padding = _padding(real, diagonal, clique, cliques.sides)
        self.added = self.links.shape[1]

    @property
    def cone(self) -> Semidefinite:
        """Of the blocks."""
        return Semidefinite(self.matrices.cone.hermitian, within=self.matrices.size)

    def _holder(self, positions: np.ndarray) -> np.ndarray:
        return self.held[np.searchsorted(self.positions[self.held], positions)]

    def blocks(self, nodes: np.ndarray) -> Matrices:
        return Matrices(self.matrices.cone, *nodes.shape)

    def length(self, nodes: np.ndarray) -> int:
        return len(nodes) * self.matrices.packed(nodes.shape[1])

    def __len__(self) -> int:
        return len(self.positions)

    def __str__(self) -> str:
        sides, whole = self.cliques.sides, self.matrices
        what = "a matrix" if whole.count == 1 else f"{whole.count:,} matrices"
        span = " to ".join(dict.fromkeys(f"{side:,}" for side in (sides.min(), sides.max())))
        return (
            f"Chordal decomposition of {what} of side {whole.side:,}: {len(sides):,} cliques of "
            f"side {span}. Variables added: {self.added:,}."
        )

    def rows(
        self, G: SparseMatrix, h: jax.Array, first: int, size: int
    ) -> tuple[SparseMatrix, jax.Array]:
        """The blocks' G and h, from those of the `entries`. New variables start at `first`."""
        source = np.full(len(self), -1)
        source[self._holder(self.entries)] = np.arange(len(self.entries))
        links = self.links.tocoo()
        signs = jnp.asarray(-links.data, h.dtype)
        G = G.widened(size).rows(source)
        G += SparseMatrix.of_entries(links.row, first + links.col, signs, G.shape)
        padding = _constant(self.padding, h.dtype)
        return padding @ G, _times(padding, take(h, source))

    def gathered(self, z: jax.Array) -> jax.Array:
        """The multipliers of the blocks as they were before padding."""
        return _times(_constant(self.padding.T, z.dtype), z)

    def by_stacks(self, rows: jax.Array) -> list[jax.Array]:
        parts = jnp.split(rows, np.cumsum(list(map(self.length, self.stacks)))[:-1])
        return [v.reshape(len(nodes), -1) for v, nodes in zip(parts, self.stacks, strict=True)]

    def disagrees(self, whole: tuple, split: tuple, z: jax.Array) -> jax.Array:
        """Holds the blocks against the matrices. Each is a G and an h, and z is `gathered`.

        Semidefinite blocks prove x feasible if they add up to the matrices. Their multipliers
        bound the optimum if they agree wherever they overlap.
        """
        (G, h), (split_G, split_h), z = jax.lax.stop_gradient((whole, split, z))
        rough = float(jnp.finfo(z.dtype).eps) ** 0.5
        x, v = (sweep(size, z.dtype) for size in (split_G.shape[1], self.matrices.nodes))
        if self.matrices.cone.hermitian:
            v = v + 1j * v[::-1] ** 2
        # The quadratic forms at a v with no pattern, at an x with none.
        first, second, imaginary = self.matrices.coordinates(self.entries)
        outer = v[first] * v[second].conj() * np.where(first == second, 1, 2**0.5)
        theirs = np.where(imaginary, outer.imag, outer.real).astype(z.dtype)
        theirs *= h - _times(G, x[: G.shape[1]])
        parts = (np.where(nodes < 0, 0, v[nodes]) for nodes in self.stacks)
        squares = [self.matrices.cone.pack(_outer(p, z.dtype)).ravel() for p in parts]
        ours = jnp.concatenate(squares) * (split_h - _times(split_G, x))
        terms = total([jnp.abs(theirs), jnp.abs(ours)])
        sums_differ = jnp.abs(total(theirs) - total(ours)) > rough**1.25 * terms

        unbalanced = total(jnp.abs(_times(_constant(self.links.T, z.dtype), z)))
        apart = largest(z - take(z, self.holders))
        return sums_differ | (apart > unbalanced + rough * largest(z))


@functools.lru_cache(maxsize=32)
def decompose(matrices: Matrices, entries: Index, reads: Pattern) -> Decomposition | None:
    """None unless it pays. Equal patterns get the same object, so they share a compilation."""
    cliques = find_cliques(matrices, entries.array, reads)
    return None if cliques is None else Decomposition(matrices, entries.array, cliques)


def _links(rows: np.ndarray, clique: np.ndarray, holders: np.ndarray, parent: np.ndarray) -> Any:
    """A column for each of these rows, which adds to it what it takes from another.

    Siblings that share an entry pass it along, so that no parent reads a variable for each child.
    """
    key = lambda cliques, rows: cliques.astype(np.int64) * len(clique) + holders[rows]
    real = np.flatnonzero(holders >= 0)
    real = real[np.argsort(key(clique[real], real))]
    rows = rows[np.lexsort((clique[rows], key(parent[clique[rows]], rows)))]
    wanted = key(parent[clique[rows]], rows)
    donors = real[np.searchsorted(key(clique[real], real), wanted)]
    followed = np.flatnonzero(wanted[1:] == wanted[:-1])
    donors[followed] = rows[followed + 1]
    at = (np.r_[rows, donors], np.tile(np.arange(len(rows)), 2))
    return scipy.sparse.csr_array((np.repeat([1.0, -1.0], len(rows)), at), (len(clique), len(rows)))


def _padding(real: np.ndarray, diagonal: np.ndarray, clique: np.ndarray, sides: np.ndarray) -> Any:
    """Pads each block's diagonal with its mean, which constrains nothing and has the right size."""

    def by_clique(rows: np.ndarray, values: np.ndarray) -> Any:
        at = np.flatnonzero(rows)
        return scipy.sparse.csr_array(
            (values[clique[at]], (at, clique[at])), (len(rows), len(sides))
        )

    means = by_clique(diagonal & ~real, 1 / sides) @ by_clique(diagonal & real, sides**0.0).T
    return means + scipy.sparse.diags_array(1.0 * real)


def _constant(matrix: Any, dtype: Any) -> SparseMatrix:
    matrix = scipy.sparse.csr_array(matrix).sorted_indices().tocoo()
    return SparseMatrix(Pattern(matrix.row, matrix.col, matrix.shape), matrix.data.astype(dtype))


def _times(matrix: SparseMatrix, x: Any) -> jax.Array:
    return plain_product(matrix.pattern, matrix.values, x, False)


def _outer(vectors: np.ndarray, dtype: Any) -> np.ndarray:
    products = vectors[:, :, None] * vectors[:, None].conj()
    return products.astype(
        np.result_type(dtype, np.complex64 if np.iscomplexobj(products) else dtype)
    )
