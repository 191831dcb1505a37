"""Splits the matrix inequalities of a conic form whose G and h are both sparse.

Nothing here has as many entries as a whole matrix, except the multiplier at the end.
"""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxipm._barriers.expression import Product, Rows, Term
from jaxipm._barriers.symmetric import Semidefinite
from jaxipm._chordal.cliques import might_pay
from jaxipm._chordal.completion import complete
from jaxipm._chordal.decomposition import Decomposition, decompose
from jaxipm._chordal.matrices import Matrices
from jaxipm._jax.trees import any_true, is_traced, pytree, static
from jaxipm._sparse.matrix import SparseMatrix, stack_rows
from jaxipm._sparse.pattern import Index, Pattern, spans
from jaxipm._sparse.product import accumulate, pick


@dataclasses.dataclass(frozen=True, eq=False)
class _Group:
    """Matrices of one side."""

    split: Decomposition
    # Their positions in the product, and the row of each of the decomposition's entries.
    positions: np.ndarray
    rows: np.ndarray


@dataclasses.dataclass(frozen=True, eq=False)
class _Plan:
    groups: list[_Group]
    # Of each cone in the product: its first row, its length, and whether it stays as it is.
    starts: np.ndarray
    lengths: np.ndarray
    kept: np.ndarray


@pytree
class SplitCones:
    """The cones that stay come first, and then the blocks. New variables follow the old."""

    G: SparseMatrix
    h: SparseMatrix
    plan: _Plan = static()

    @classmethod
    def of(cls, cones: Product, G: Any, h: SparseMatrix, dtype: Any) -> "SplitCones | None":
        """None if no cone is worth splitting."""
        atoms = (factor.atom if isinstance(factor, Term) else None for factor in cones.factors)
        kinds = tuple(atom if isinstance(atom, Semidefinite) else None for atom in atoms)
        if not isinstance(G, SparseMatrix) or not any(kinds):
            return None
        plan = _plan(kinds, cones.sizes, cones.order, G.pattern, h.pattern)
        G, h = jax.tree.map(lambda v: v.astype(dtype), (G, h))
        return None if plan is None else cls(G, h, plan)

    @property
    def splits(self) -> list[Decomposition]:
        return [group.split for group in self.plan.groups]

    def cones(self, cones: Product) -> Product:
        used, order = np.unique(cones.order.array[self.plan.kept], return_inverse=True)
        factors, sizes = [cones.factors[k] for k in used], [cones.sizes[k] for k in used]
        for split in self.splits:
            for count, side in (nodes.shape for nodes in split.stacks):
                order = np.r_[order, np.full(count, len(factors))]
                factors.append(Term(split.cone))
                sizes.append(split.matrices.packed(side))
        return Product(tuple(factors), tuple(sizes), Index(order))

    @jax.jit
    def rows(self) -> Rows:
        plan, blocks = self.plan, self._blocks()
        G, h = self._at(spans(plan.starts[plan.kept], plan.lengths[plan.kept]))
        G = stack_rows([G.widened(blocks[0][0].shape[1]), *(G for G, _ in blocks)])
        return Rows(G, jnp.concatenate([h, *(h for _, h in blocks)]))

    def multipliers(self, z: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Those of the original rows, and whether the blocks fail to stand for their matrices."""
        plan, faults = self.plan, []
        pieces: dict[int, jax.Array] = {}
        ends = np.cumsum(plan.lengths * plan.kept)
        parts = jnp.split(z, np.cumsum([ends[-1], *map(len, self.splits[:-1])]))
        for group, block, part in zip(plan.groups, self._blocks(), parts[1:], strict=True):
            own = group.split.gathered(part)
            faults.append(group.split.disagrees(self._at(group.rows), block, own))
            whole = jnp.split(complete(group.split, own), len(group.positions))
            pieces |= dict(zip(group.positions.tolist(), whole, strict=True))
        between = jnp.split(parts[0], ends[~plan.kept])
        pairs = zip(between, sorted(pieces), strict=False)
        joined = [v for before, position in pairs for v in (before, pieces[position])]
        return jnp.concatenate([*joined, between[-1]]), any_true(faults)

    def _blocks(self) -> list[tuple[SparseMatrix, jax.Array]]:
        *firsts, size = np.cumsum([self.G.shape[1], *(split.added for split in self.splits)])
        pairs = zip(self.plan.groups, firsts, strict=True)
        return [group.split.rows(*self._at(group.rows), first, size) for group, first in pairs]

    def _at(self, rows: np.ndarray) -> tuple[SparseMatrix, jax.Array]:
        (G, of_G), (h, of_h) = _among(self.G.pattern, rows), _among(self.h.pattern, rows)
        column = SparseMatrix(h, pick(self.h.values, of_h))
        return SparseMatrix(G, pick(self.G.values, of_G)), as_vector(column)


def as_vector(column: SparseMatrix) -> Any:
    """On the host if it can be, so that nothing is compiled."""
    if is_traced(column):
        return accumulate(column.values, column.pattern.rows, len(column))
    vector = np.zeros(len(column), column.dtype)
    vector[column.pattern.rows] = column.values
    return vector


def _among(pattern: Pattern, rows: np.ndarray) -> tuple[Pattern, np.ndarray]:
    """The pattern of these ascending rows, and which entries it has."""
    at = np.flatnonzero(np.isin(pattern.rows, rows, kind="sort"))
    places = np.searchsorted(rows, pattern.rows[at])
    return Pattern(places, pattern.columns[at], (len(rows), pattern.shape[1])), at


@functools.lru_cache(maxsize=32)
def _plan(kinds: tuple, sizes: tuple, order: Index, G: Pattern, h: Pattern) -> _Plan | None:
    lengths = np.array(sizes)[order.array]
    starts, used = np.cumsum(lengths) - lengths, np.union1d(G.rows, h.rows)
    cone_of = np.searchsorted(starts, used, "right") - 1
    counts, groups = np.bincount(cone_of, minlength=len(starts)), []
    pairs = list(zip(kinds, sizes, strict=True))
    for cone, size in dict.fromkeys(pair for pair in pairs if pair[0]):
        like = np.array([pair == (cone, size) for pair in pairs])[order.array]
        alike = Matrices(cone, int(like.sum()), cone.degree(size))
        if not len(positions := np.flatnonzero(like & might_pay(alike, counts))):
            continue
        own = np.isin(cone_of, positions)
        entries = used[own] - starts[cone_of[own]] + size * np.searchsorted(positions, cone_of[own])
        matrices = dataclasses.replace(alike, count=len(positions))
        if split := decompose(matrices, Index(entries), _among(G, used[own])[0]):
            groups.append(_Group(split, positions, used[own]))
    kept = ~np.isin(np.arange(len(starts)), [p for group in groups for p in group.positions])
    return _Plan(groups, starts, lengths, kept) if groups else None
