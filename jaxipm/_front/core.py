"""The compiled solve behind every front door, and how its status reaches the user."""

import contextlib
import contextvars
import functools
import warnings
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxipm._derivatives.implicit import saving, solve_differentiably
from jaxipm._front.hints import find_hints
from jaxipm._jax.compiling import is_staging, jit_by_size
from jaxipm._jax.loops import vary_like
from jaxipm._jax.precision import precisely
from jaxipm._jax.trees import is_traced, largest
from jaxipm._methods.run import Plan
from jaxipm._problem.assemble import Data
from jaxipm._problem.objective import Polynomial
from jaxipm._problem.solution import History, Solution
from jaxipm._problem.status import (
    Cause,
    SolveError,
    SolveWarning,
    Status,
    describe,
    is_cause,
    status_of,
)

# These are answers; every other status points at a mistake or a failure.
_QUIET = (Status.OPTIMAL, Status.INFEASIBLE, Status.UNBOUNDED)
_warning = contextvars.ContextVar("warning", default=True)


def solve_compiled(data: Data, plan: Plan, bounds: tuple[bool, bool]) -> Solution:
    """`bounds` says whether z ends with multipliers of lower and of upper bounds."""
    if is_traced((data, plan)) and not is_staging():
        # Under an eager derivative the solve gets plain arrays, and so can be compiled cheaply.
        return _presented(data, plan, _solved(data, plan), bounds)
    return _solution(data, plan, bounds)


def _solved(data: Data, plan: Plan) -> tuple:
    return solve_differentiably(data, jax.lax.stop_gradient(plan))


@functools.partial(jit_by_size, saving=saving, static_argnames="bounds")
def _solution(data: Data, plan: Plan, bounds: tuple[bool, bool]) -> Solution:
    return _present(data, plan, _solved(data, plan), bounds)


@precisely
def _present(data: Data, plan: Plan, found: tuple, bounds: tuple[bool, bool]) -> Solution:
    (x, value, y, z), result = found
    outcome, status = result.outcome, status_of(result.outcome.cause)
    infeasible, unbounded = (status == np.int32(s) for s in (Status.INFEASIBLE, Status.UNBOUNDED))
    solved = is_cause(status, Cause.OPTIMAL, Cause.INACCURATE)

    finite = lambda v: jnp.where(jnp.isfinite(v), v, 0)
    x = jnp.where(unbounded, _ray(*jax.lax.stop_gradient((data, x - result.start))), x)
    x, y, z = finite(x), finite(jnp.where(unbounded, 0, y)), finite(jnp.where(unbounded, 0, z))
    value = jnp.where(infeasible | ~jnp.isfinite(value), jnp.inf, value)
    gap = jnp.where(solved | is_cause(outcome.cause, Cause.MAX_STEPS), outcome.gap, jnp.inf)

    z_inequality = None
    if data.inequality is not None:
        shape = data.inequality.code.output
        # Its term's multipliers are those of x, which the user has no use for, and then its own.
        z_inequality = shape.unravel(z[len(z) - shape.size :])
        z = z[: len(z) - shape.size - len(x)] if shape.size else z
    z_bounds: list[Any] = [None, None]
    for side in (1, 0):
        if bounds[side]:
            z, z_bounds[side] = z[: len(z) - len(x)], z[len(z) - len(x) :]
    rows = result.log.history
    solution = Solution(
        x=data.layout.unravel(x),
        value=jnp.where(unbounded, -jnp.inf, value),
        y=y,
        z=z,
        z_lb=z_bounds[0],
        z_ub=z_bounds[1],
        gap=jnp.where(jnp.isnan(gap), jnp.inf, gap),
        nu=finite(outcome.nu),
        certified=outcome.certified,
        status=status,
        steps=result.log.steps,
        history=History(
            jax.vmap(data.layout.unravel)(rows.x),
            rows.t,
            rows.decrement,
            rows.value,
            rows.gap,
            rows.phase,
        ),
        z_inequality=z_inequality,
        _cause=outcome.cause,
        _hints=jnp.asarray(int(find_hints(data)), np.int32),
        _restart=jax.tree.map(lambda v: jnp.where(solved, finite(v), 0), outcome.restart),
    )
    return vary_like(solution, (data, plan))


_presented = jax.jit(_present, static_argnames="bounds")


def _ray(data: Data, direction: jax.Array) -> jax.Array:
    """Scaled so that a linear term falls by 1 along it, or else to a largest entry of 1."""
    fall = -jnp.sum(data.objective.c * direction) if isinstance(data.objective, Polynomial) else 0.0
    return direction / jnp.where(fall > 0, fall, largest(direction)).astype(direction.dtype)


@contextlib.contextmanager
def without_warnings() -> Iterator[None]:
    """Silences solves in this thread alone, where a warnings filter would act on every thread."""
    token = _warning.set(False)
    try:
        yield
    finally:
        _warning.reset(token)


def report(solution: Solution, throw: bool, stacklevel: int) -> Solution:
    """Raises or warns as the status demands. Under `jit` only `throw` does anything."""
    if is_traced(solution._cause):
        if throw:
            jax.debug.callback(_raise_unless_optimal, solution._cause, solution._hints)
        return solution
    if throw:
        _raise_unless_optimal(solution._cause, solution._hints)
    cause = Cause(int(solution._cause))
    if status_of(cause) not in _QUIET and _warning.get():
        warnings.warn(solution.message, SolveWarning, stacklevel=stacklevel + 1)
    return solution


def _raise_unless_optimal(cause: Any, hints: Any) -> None:
    if int(cause) != Cause.OPTIMAL:
        raise SolveError(describe(Cause(int(cause)), int(hints)))
