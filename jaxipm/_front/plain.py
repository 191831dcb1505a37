"""What a solve needs in addition when some of its barrier's terms are plain functions."""

import dataclasses

from jaxipm._methods.run import Plan
from jaxipm._problem.assemble import Data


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
