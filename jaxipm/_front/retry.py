"""Outside `jit`, a solve that fails for want of a more cautious form is made again in that form."""

import dataclasses
from typing import Any

import jax

from jaxipm._barriers.expression import Node
from jaxipm._barriers.symmetric import Orthant, Semidefinite
from jaxipm._front.core import solve_compiled
from jaxipm._jax.meshes import on_any_mesh
from jaxipm._jax.trees import is_traced
from jaxipm._methods.run import Plan
from jaxipm._problem.assemble import Data
from jaxipm._problem.solution import Solution
from jaxipm._problem.status import Cause
from jaxipm._problem.terms import flatten_terms
from jaxipm._sparse.matrix import SparseMatrix

# With up to this many variables and equalities, a dense solve takes about as long as compiling it.
_DENSE_AFFORDABLE = 2500
_STALLED = (Cause.NUMERICAL_ERROR, Cause.INACCURATE)


def solve_with_retry(data: Data, plan: Plan, options: Any, node: Node) -> Solution:
    solve = lambda data, plan: on_any_mesh(lambda *args: solve_compiled(*args, options), data, plan)
    solution = solve(data, plan)
    if is_traced(solution._cause):
        return solution
    cause = int(solution._cause)
    if cause == Cause.MISREAD and any(stack.pieces for stack in data.terms.stacks):
        return solve(*_unread(data, plan, node))
    if cause in _STALLED and _care_might_help(data):
        second = solve(dataclasses.replace(data, careful=True), plan)
        return solution if int(second._cause) in _STALLED else second
    return solution


def _unread(data: Data, plan: Plan, node: Node) -> tuple[Data, Plan]:
    """With each plain function kept whole, for data that proved not to fit its reading."""
    terms = flatten_terms(node, data.layout, data.dtype, opaque=True)
    terms = dataclasses.replace(terms, start=data.terms.start)
    inside = terms.needs_feasible_start if terms.needs_start else plan.settings.starts_inside
    settings = dataclasses.replace(plan.settings, starts_inside=inside)
    whole = dataclasses.replace(plan, settings=settings, restart=None)
    return dataclasses.replace(data, terms=terms), whole


def _care_might_help(data: Data) -> bool:
    """A careful solve is dense, and separates inequalities from nearly parallel equalities."""
    is_sparse = lambda node: isinstance(node, SparseMatrix)
    given_sparse = any(map(is_sparse, jax.tree.leaves(data, is_leaf=is_sparse)))
    if any(isinstance(stack.atom, Semidefinite) for stack in data.terms.stacks):
        return False  # their blocks are dense already
    equalities = len(data.b) or data.equality is not None
    with_rows = equalities and any(isinstance(s.atom, Orthant) for s in data.terms.stacks)
    return bool(given_sparse or with_rows) and data.layout.size + len(data.b) <= _DENSE_AFFORDABLE
