"""The sparse factorisation of the Newton system, in an order fixed by its pattern."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxipm._jax.loops import blank, while_loop
from jaxipm._jax.trees import pytree, static
from jaxipm._newton.elimination import Elimination, columns_of, eliminable
from jaxipm._newton.factor import RUNGS, Factor, Pieces, Regularisation, growth_at
from jaxipm._newton.linalg import as_structured
from jaxipm._newton.nesterov_todd import SemidefiniteScaling
from jaxipm._problem.problem import Blocks
from jaxipm._sparse.ldl import LDL
from jaxipm._sparse.matrix import SparseMatrix
from jaxipm._sparse.saddle import Saddle
from jaxipm._sparse.structured import Structured

# The first shifts are eps to this power, in units. Larger ones slow a long chain of equalities.
_LEAST_SHIFT = 0.72
# Past the last rung they go on rising while under this, since refinement can still undo them. A
# variable may take on the rounding of a neighbour's curvature, which grows as 1/μ.
_MODEST_SHIFT = 5e-5
# A refinement remembers this many corrections, for the directions that the shifts hide.
_MEMORY = 8


@pytree
class _LongRows:
    """A term some of whose rows are unknowns of the factor.

    They take their share of the right-hand side directly. Summed into the equations for x it would
    have to cancel there, and a small pivot would magnify the rounding.
    """

    G: SparseMatrix
    # H is rowsᵀ·rows + rest. The unknowns of `rows` start at `first` in the border.
    rest: Structured
    rows: SparseMatrix
    first: int = static()
    inverse: Any

    def absorb(self, pull: jax.Array) -> tuple[jax.Array, jax.Array]:
        share = self.rows @ self.inverse.solve(pull).reshape(-1)
        return pull - (share @ self.rows).reshape(pull.shape), share

    def force(self, x: jax.Array, border: jax.Array) -> jax.Array:
        own = border[self.first : self.first + len(self.rows)]
        return (own @ self.rows + self.rest @ (self.G @ x)).reshape(self.inverse.shape)


@pytree
class SparseFactor(Factor):
    ldl: LDL
    level: jax.Array
    # Of M, without its eliminated terms.
    diagonal: jax.Array
    long_rows: dict[int, _LongRows]
    eliminations: dict[int, Elimination]
    equalities: int = static()
    border: int = static()
    memory: int = static()

    def absorb(self, pulls: Blocks) -> tuple[Blocks, dict[int, jax.Array]]:
        left, shares = list(pulls), {}
        for i, term in self.long_rows.items():
            left[i], shares[i] = term.absorb(pulls[i])
        return tuple(left), shares

    def respond(self, top: Any, bottom: Any, absorbed: Any) -> tuple[Any, Any, dict[int, Any]]:
        bottom = jnp.concatenate([bottom, *(-absorbed[i] for i in sorted(absorbed))])
        reduced, bottom = top, jnp.pad(bottom, (0, self.border - len(bottom)))
        for part in self.eliminations.values():
            bottom -= part.coupling @ part.solve(top)[0]
            reduced = jnp.where(columns_of(part.G), 0, reduced)
        x, border = jnp.split(self.ldl.solve(jnp.concatenate([reduced, bottom])), [len(top)])
        forces = {}
        for i, part in self.eliminations.items():
            own, forces[i] = part.solve(top - border @ part.coupling)
            x += own
        for i, term in self.long_rows.items():
            forces[i] = term.force(x, border)
        return x, border[: self.equalities], forces

    def unconstrained_norm(self, v: jax.Array) -> jax.Array:
        squares = (v @ part.solve(v)[0] for part in self.eliminations.values())
        return jnp.sqrt(sum(squares, jnp.sum(v**2 / self.diagonal)))


def arrange(
    pieces: Pieces, shift: jax.Array
) -> tuple[Saddle, dict[int, _LongRows], dict[int, Elimination]]:
    """The matrix to factor, and what the terms need besides. `shift` will join M's diagonal."""
    gone = eliminable(pieces)
    terms: dict[int, Any] = {i: (G.sparse(), H) for i, (G, H) in enumerate(pieces.terms)}
    forms = {i: H.structured(G) for i, (G, H) in terms.items() if i not in gone}
    parts = [
        terms[i][1].sparse_gram(terms[i][0]) if form is None else form.pulled_back(terms[i][0])
        for i, form in forms.items()
    ]
    parts += [] if pieces.P is None else [as_structured(pieces.P)]
    apart = np.any([np.zeros(len(shift), bool), *(columns_of(terms[i][0]) for i in gone)], axis=0)
    saddle = Saddle.of(parts, pieces.A.sparse(), apart)

    long_rows, first = {}, saddle.equalities
    for (i, form), kept in zip(forms.items(), saddle.kept, strict=False):
        if count := len(kept.array):
            G, H = terms[i]
            short = form.plus.only(~np.isin(form.plus.pattern.rows, kept.array))
            rest = dataclasses.replace(form, plus=short)
            long_rows[i] = _LongRows(G, rest, form.plus.rows(kept.array), first, H.inverse())
        first += count

    eliminations = {i: Elimination.of(terms[i][0], terms[i][1], saddle.border, shift) for i in gone}
    if gone:
        corner = sum((part.complement() for part in eliminations.values()), saddle.corner)
        border = saddle.border.only(~apart[saddle.border.pattern.columns])
        saddle = dataclasses.replace(saddle, border=border, corner=corner)
    return saddle, long_rows, eliminations


def factor_sparse(pieces: Pieces, regularisation: Regularisation, active: Any) -> SparseFactor:
    """A fixed order may take a tiny pivot early, whose rounding then swamps later ones.

    That shows as a pivot of the wrong sign. The regularisation is raised until there is none.
    """
    eps = float(jnp.finfo(pieces.A.dtype).eps)
    least = regularisation.shifts(eps**_LEAST_SHIFT)
    saddle, long_rows, eliminations = arrange(pieces, least[0])
    count, short, squares = (
        saddle.equalities,
        saddle.short_diagonal(),
        saddle.border.map(jnp.square),
    )
    diagonal = short + (np.arange(len(squares)) >= count).astype(short.dtype) @ squares

    def attempt(state: tuple) -> tuple:
        level = state[1] + 1
        lift = eps * (growth := growth_at(level, short.dtype))
        primal = growth * least[0] + lift * short
        # About the diagonal of A M⁻¹Aᵀ. It is all that a path method can scale y by.
        spread = squares @ (1 / jnp.maximum(diagonal + primal, regularisation.floor))
        spread += saddle.corner.diagonal()
        share = 0 if regularisation.natural else eps**_LEAST_SHIFT
        dual = jnp.pad(least[1] + share * spread[:count], (0, len(spread) - count))
        shifts = (primal, growth * dual + lift * spread)
        floors = jax.tree.map(lambda shift: shift / 2, shifts)
        replacements = jax.tree.map(
            lambda shift, size: jnp.maximum(shift, eps**0.5 * size), shifts, (diagonal, spread)
        )
        ldl = saddle.factor(shifts, floors, replacements)
        room = (level < RUNGS) | (growth * eps**_LEAST_SHIFT < _MODEST_SHIFT)
        return ldl, level, active & room & (~ldl.ok | (ldl.replaced > 0))

    before = regularisation.level - 1
    start = (blank(attempt, (None, before))[0], before, jnp.asarray(True))
    ldl, level, _ = while_loop(lambda state: state[2], attempt, start)
    whole = diagonal + least[0]
    sizes = (count, len(saddle.border), _memory(pieces, saddle))
    return SparseFactor(ldl, level, whole, long_rows, eliminations, *sizes)


def _memory(pieces: Pieces, saddle: Saddle) -> int:
    """Blocks that overlap leave many directions to rounding, and chasing all those gains little."""
    blocks = any(isinstance(H, SemidefiniteScaling) and H.cone.within for _, H in pieces.terms)
    return _MEMORY // 2 if blocks and not len(saddle.border) else _MEMORY
