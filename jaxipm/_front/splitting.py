"""States a problem on the cliques of its sparse matrix inequalities, and cuts its solution back."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxipm._barriers.barrier import build
from jaxipm._barriers.expression import Preimage, Product, Rows, Term
from jaxipm._barriers.symmetric import Semidefinite
from jaxipm._chordal.conic import SplitCones, as_vector
from jaxipm._chordal.terms import SplitTerms, find_targets
from jaxipm._front.inequality import with_inequality
from jaxipm._front.statement import Statement, widened
from jaxipm._jax.closure import Closure
from jaxipm._jax.memory import require_memory
from jaxipm._jax.meshes import on_any_mesh
from jaxipm._jax.precision import precisely
from jaxipm._jax.trees import Layout, pytree
from jaxipm._problem.assemble import Data
from jaxipm._problem.reading import with_reading
from jaxipm._problem.solution import Solution
from jaxipm._problem.status import Cause, is_cause, status_of
from jaxipm._problem.terms import Terms, flatten_terms
from jaxipm._reader.members import Generic
from jaxipm._reader.objective import Squares
from jaxipm._sparse.matrix import SparseMatrix

_NEEDS_INSIDE = (
    "Not decomposed: a matrix inequality is sparse, but its blocks could not start from x0, and "
    "a smooth function may be undefined outside it."
)
# Matrices of a whole cone's size that a solve holds at once.
_COPIES = 30
_SURE = (Cause.OPTIMAL, Cause.INACCURATE, Cause.INFEASIBLE, Cause.UNBOUNDED)


@pytree
class _OnCliques:
    """Marks what a later solve may start from only if it is split too."""

    restart: Any


@dataclasses.dataclass(frozen=True)
class Split:
    """What splitting did to a problem. Without `parts` it changed nothing."""

    notes: tuple[str, ...] = ()
    parts: SplitCones | SplitTerms | None = None
    # Of the variable before.
    layout: Layout | None = None

    @classmethod
    def of(cls, parts: SplitCones | SplitTerms, layout: Layout) -> "Split":
        return cls(tuple(map(str, parts.splits)), parts, layout)

    def data(self, data: Data) -> Data:
        if not isinstance(self.parts, SplitTerms):
            return data
        parts = dataclasses.replace(self.parts, whole=data.terms)
        return dataclasses.replace(data, terms=parts.terms(data.dtype))

    def restart(self, restart: Any) -> Any:
        if isinstance(restart, _OnCliques):
            return None if self.parts is None else restart.restart
        return restart if self.parts is None else None

    def solution(self, solution: Solution, data: Data) -> Solution:
        """The one of the problem as it was, from that of `data`."""
        if (parts := self.parts) is None:
            return solution
        if isinstance(parts, SplitTerms):
            parts = dataclasses.replace(parts, whole=data.terms.whole)  # type: ignore[attr-defined]
        return on_any_mesh(lambda *args: _cut_back(*args, self.layout), solution, parts)


def split_terms(
    stated: Statement, dtype: Any, any_path: bool, allowed: bool
) -> tuple[Statement, Terms, Split]:
    """The problem, with its inequality in its barrier; and that barrier's terms.

    Splitting changes the central path, so it needs `any_path`.
    """

    def flattened(stated: Statement) -> tuple[Statement, Terms]:
        barrier, layout = stated.barrier, stated.layout
        _require_room(barrier._node, dtype)
        if stated.inequality is not None:
            barrier = with_inequality(barrier, stated.inequality, stated.x0, layout, dtype)
        terms = flatten_terms(barrier._node, layout, dtype, any_path=any_path)
        return stated._replace(barrier=barrier), terms

    stated, split = _split_cones(stated, dtype, allowed := allowed and any_path)
    whole, terms = flattened(stated)
    targets = allowed and not split.parts and find_targets(terms, stated.layout.size, dtype)
    if not targets:
        return whole, terms, split
    if stated.x0 is not None and _has_formulas(stated.objective, terms):
        return whole, terms, Split((_NEEDS_INSIDE,))
    size = stated.layout.size + sum(target.split.added for target in targets)
    wider, terms = flattened(widened(stated, size, dtype))
    return wider, terms, Split.of(SplitTerms(terms, targets, size), stated.layout)


def _split_cones(stated: Statement, dtype: Any, allowed: bool) -> tuple[Statement, Split]:
    """For the conic form with a sparse h, which is made a vector if nothing is split."""
    node = stated.barrier._node
    if not isinstance(node, Preimage) or not isinstance(getattr(node.map, "h", 0), SparseMatrix):
        return stated, Split()
    assert isinstance(node.inner, Product) and isinstance(node.map, Rows)
    cones, G, h = node.inner, node.map.G, node.map.h
    if not (parts := allowed and SplitCones.of(cones, G, h, dtype)):
        _require_room(node, dtype)
        node = Preimage(cones, Rows(G, as_vector(h)))
        return stated._replace(barrier=build(node, None)), Split()
    rows = on_any_mesh(SplitCones.rows, parts)
    barrier = build(Preimage(parts.cones(cones), rows), None)
    wider = widened(stated, rows.G.shape[1], dtype)._replace(barrier=barrier)
    return wider, Split.of(parts, stated.layout)


def _require_room(node: Any, dtype: Any) -> None:
    for term in jax.tree.leaves(node, is_leaf=lambda node: isinstance(node, Term)):
        if isinstance(getattr(term, "atom", None), Semidefinite) and term.interior is not None:
            size = np.size(term.interior)
            require_memory(
                _COPIES * 2 * size * np.dtype(dtype).itemsize,
                f"a matrix inequality of side {term.atom.degree(size):,}",
                "If it has mostly zeros, pass solve_conic a sparse G and a sparse column h.",
            )


def _has_formulas(objective: Any, terms: Terms) -> bool:
    read = isinstance(objective, Closure) and with_reading(objective)
    if read and not isinstance(getattr(read, "reading", None), Squares):
        return True
    is_formula = lambda stack: not stack.pieces or any(isinstance(p, Generic) for p in stack.pieces)
    return any(stack.is_plain and is_formula(stack) for stack in terms.stacks)


@functools.partial(jax.jit, static_argnames="layout")
@precisely
def _cut_back(solution: Solution, parts: SplitCones | SplitTerms, layout: Layout) -> Solution:
    z, differs = parts.multipliers(solution.z)
    differs &= is_cause(solution.status, *_SURE)
    cause = jnp.where(differs, np.int32(Cause.MISMATCH), solution._cause)
    own = lambda x: layout.unravel(x[: layout.size])
    return dataclasses.replace(
        solution,
        x=own(solution.x),
        z=jnp.where(jnp.isfinite(z), z, 0),
        gap=jnp.where(differs, jnp.inf, solution.gap),
        status=status_of(cause),
        history=dataclasses.replace(solution.history, x=jax.vmap(own)(solution.history.x)),
        _cause=cause,
        _restart=_OnCliques(solution._restart),
    )
