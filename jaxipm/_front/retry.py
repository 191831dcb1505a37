"""Outside `jit`, a barrier that proves not to fit its reading is solved again unread."""

import dataclasses
import functools
from typing import Any

from jaxipm._barriers.expression import Node
from jaxipm._front.core import solve_compiled
from jaxipm._jax.meshes import on_any_mesh
from jaxipm._jax.trees import is_traced
from jaxipm._methods.run import Plan
from jaxipm._problem.assemble import Data
from jaxipm._problem.rewritten import Rewritten
from jaxipm._problem.solution import Solution
from jaxipm._problem.status import Cause
from jaxipm._problem.terms import flatten_terms


def solve_with_retry(data: Data, plan: Plan, options: Any, node: Node) -> Solution:
    solve = functools.partial(on_any_mesh, lambda data, plan: solve_compiled(data, plan, options))
    solution = solve(data, plan)
    if is_traced(solution._cause) or int(solution._cause) != Cause.MISREAD:
        return solution
    read = any(stack.pieces for stack in data.terms.stacks)
    read &= not isinstance(data.terms, Rewritten)
    return solve(*_unread(data, plan, node)) if read else solution


def _unread(data: Data, plan: Plan, node: Node) -> tuple[Data, Plan]:
    """With each plain function kept whole, for data that proved not to fit its reading."""
    terms = flatten_terms(node, data.layout, data.dtype, opaque=True)
    terms = dataclasses.replace(terms, start=data.terms.start)
    inside = terms.needs_feasible_start if terms.needs_start else plan.settings.starts_inside
    settings = dataclasses.replace(plan.settings, starts_inside=inside, starts_feasible=False)
    whole = dataclasses.replace(plan, settings=settings, restart=None)
    return dataclasses.replace(data, terms=terms), whole
