"""Spares a path method the search for a feasible point, where its start is known to be one."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp

from jaxipm._jax.compiling import jit_by_size
from jaxipm._jax.precision import precisely
from jaxipm._jax.trees import is_traced
from jaxipm._methods.origin import choose_start
from jaxipm._methods.run import Plan
from jaxipm._problem.assemble import Data, assemble
from jaxipm._problem.check import is_feasible
from jaxipm._problem.objective import Polynomial


def with_known_start(data: Data, plan: Plan) -> Plan:
    """That search is the whole default method, which takes longer to compile than the rest."""
    plain = plan.settings.starts_inside and data.equality is None and not len(data.b)
    if plain or not plan.method._feasible:
        return plan
    if isinstance(data.objective, Polynomial):  # it has no domain, so it does not affect the start
        data = dataclasses.replace(data, objective=Polynomial(plan.known))
    arguments = (dataclasses.replace(data, smoothing=None), plan.given, plan.known)
    if is_traced(arguments) or not jax.sharding.get_abstract_mesh().empty:
        return plan
    with jax.core.eval_context():
        feasible = bool(_is_strictly_feasible(*arguments))
    settings = dataclasses.replace(plan.settings, starts_feasible=feasible)
    return dataclasses.replace(plan, settings=settings)


@functools.partial(jit_by_size, saving=lambda *_: 2)
@precisely
def _is_strictly_feasible(data: Data, given: Any, known: jax.Array) -> jax.Array:
    problem = assemble(data)[0]
    x = choose_start(problem, given, known, True)
    return is_feasible(problem, x) & jnp.isfinite(problem.barrier(x))
