"""What a solve needs in addition when some of its barrier's terms are plain functions."""

import dataclasses
from typing import Any

from jaxipm._barriers.expression import Node
from jaxipm._front.core import solve_compiled
from jaxipm._jax.meshes import on_any_mesh
from jaxipm._jax.trees import is_traced
from jaxipm._methods.run import Plan
from jaxipm._problem.assemble import Data
from jaxipm._problem.solution import Solution
from jaxipm._problem.status import Cause
from jaxipm._problem.terms import flatten_terms


def solve_as_read(data: Data, plan: Plan, options: Any, node: Node) -> Solution:
    """Outside `jit`, a barrier whose data proves not to fit its reading is solved again, whole."""
    solve = lambda data, plan: on_any_mesh(lambda *args: solve_compiled(*args, options), data, plan)
    solution, read = solve(data, plan), any(stack.pieces for stack in data.terms.stacks)
    if not read or is_traced(solution._cause) or int(solution._cause) != Cause.MISREAD:
        return solution
    terms = flatten_terms(node, data.layout, data.dtype, opaque=True)
    terms = dataclasses.replace(terms, start=data.terms.start)
    inside = terms.needs_feasible_start if terms.needs_start else plan.settings.starts_inside
    settings = dataclasses.replace(plan.settings, starts_inside=inside)
    whole = dataclasses.replace(plan, settings=settings, restart=None)
    return solve(dataclasses.replace(data, terms=terms), whole)


def with_start(data: Data, plan: Plan) -> tuple[Data, Plan]:
    """Hands x0 to the terms that need it, and keeps x strictly inside a function that was read."""
    terms = data.terms
    read = any(stack.pieces and not stack.inequality for stack in terms.stacks)
    if data.inequality is not None or (read and terms.needs_start):
        start = plan.known if plan.given is None else plan.given
        data = dataclasses.replace(data, terms=dataclasses.replace(terms, start=start))
        plan = dataclasses.replace(plan, known=start)
    if read:
        settings = dataclasses.replace(plan.settings, strictly_inside=True)
        plan = dataclasses.replace(plan, settings=settings)
    return data, plan
