"""One run of the predictor-corrector, from a given start to a verdict."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxipm._jax.trees import largest, pytree, select
from jaxipm._methods.embedding.curve import curve_step, first_candidate
from jaxipm._methods.embedding.directions import linearize
from jaxipm._methods.embedding.iterate import Iterate
from jaxipm._methods.embedding.mehrotra import mehrotra_step
from jaxipm._methods.embedding.proximity import measure
from jaxipm._methods.embedding.verdict import Errors, errors_at, is_near, patience, verdict
from jaxipm._problem.objective import Smooth
from jaxipm._problem.problem import Point, Problem
from jaxipm._problem.residuals import Residuals, residuals_at
from jaxipm._problem.solution import History
from jaxipm._problem.status import Cause, first_cause, is_cause
from jaxipm._problem.units import Units

# A direction may add this share of the present error to the residuals, and at most its square.
_ACCURACY = 1e-3
# On a curved boundary x is off by about proximity·√μ, so a solve ends by centring to within this.
_CENTRAL = 0.02
# The iterate kept for warm starts has a relative gap in this range: far enough along to save
# steps, yet with room for a change of a percent or so in the data.
_RESTART_GAPS = (3e-3, 0.1)


@pytree
class Best:
    point: Point
    errors: Errors
    gap: jax.Array
    mu: jax.Array


@pytree
class Search:
    """What the curve search carries from step to step."""

    candidate: jax.Array
    proximity: jax.Array
    gradient_norms: tuple[jax.Array | None, ...]
    convex: jax.Array
    restart: Iterate


@pytree
class State:
    cause: jax.Array
    iterate: Iterate
    residuals: Residuals
    errors: Errors
    best: Best
    # The least of each error so far, and the steps since one of them last fell.
    lowest: Errors
    idle: jax.Array
    search: Search | None


def begin(problem: Problem, units: Units, cause: jax.Array, start: Iterate) -> State:
    zero, infinite = jnp.zeros((), jnp.int32), jnp.full((), jnp.inf, problem.dtype)
    search = None
    if not problem.symmetric:
        measured = measure(problem, start)
        start = measured.iterate
        search = Search(
            zero, measured.proximity, measured.gradient_norms, measured.convex, start.bare()
        )
        nonconvex = is_cause(cause, Cause.RUNNING) & ~measured.convex
        cause = first_cause((nonconvex, Cause.NOT_A_BARRIER), otherwise=cause)
    errors = Errors(infinite, infinite, infinite, infinite, infinite)
    best = Best(start.point, errors, infinite, start.mu)
    residuals = residuals_at(problem, units, start.point)
    return State(cause, start, residuals, errors, best, errors, zero, search)


def step(
    problem: Problem, units: Units, tol: jax.Array, phase: Any, state: State, active: jax.Array
) -> tuple[State, History]:
    lost = units.cost * largest(units.horizon / units.x) / problem.eps**2
    units = units.near(problem.objective, state.iterate.point.x)
    local = linearize(problem, units, state.iterate, state.residuals, active)
    accuracy = jnp.maximum(_ACCURACY * jnp.minimum(state.errors.least, _ACCURACY), 4 * problem.eps)
    accuracy = jnp.where(active, accuracy, jnp.inf)
    settled = state.errors.sharp <= tol

    if state.search is None:
        moved, length, proximity = mehrotra_step(local, accuracy)
        accepted, central = length > problem.eps**0.5, jnp.asarray(True)
    else:
        first = first_candidate(
            state.search.candidate, state.search.proximity, state.errors.sharp / tol
        )
        found = curve_step(local, accuracy, first, active)
        moved, proximity = found.measurement.iterate, found.measurement.proximity
        accepted, central = found.accepted, proximity <= _CENTRAL

    residuals = residuals_at(problem, units, moved.point)
    gap = residuals.gap(moved.point, moved.complementarity)
    accepted &= jnp.isfinite(gap + moved.kappa)
    errors = errors_at(problem, units, moved, residuals, gap, tol)
    moved, errors = select(accepted, (moved, errors), (state.iterate, state.errors))

    best = select(
        accepted & errors.beats(state.best.errors, tol),
        Best(moved.point, errors, gap, moved.mu),
        state.best,
    )
    idle = jnp.where(errors.improves_on(state.lowest) & ~settled, 0, state.idle + 1)
    if isinstance(problem.objective, Smooth):
        # Relative errors show neither a bend found, nor a value that falls as fast as its gap.
        gained = accepted & (found.bent | (moved.mu < state.iterate.mu / 2))
        idle = jnp.where(gained & ~is_near(problem, best.errors, tol), 0, idle)
    lowest = select(idle == 0, jax.tree.map(jnp.minimum, state.lowest, errors), state.lowest)
    stalled = ~accepted | (idle > patience(problem, errors, state.errors, best.errors, tol))
    stalled |= moved.kappa > lost  # τ has no digits left
    cause = verdict(
        problem, errors, state.errors, best.errors, tol, (errors.sharp <= tol) & central, stalled
    )

    search = None
    if (old := state.search) is not None:
        norms = jax.tree.map(jnp.maximum, old.gradient_norms, found.measurement.gradient_norms)
        relative_gap = moved.complementarity / residuals.value_scale
        wanted = (state.errors.optimal > _RESTART_GAPS[1]) & (relative_gap > _RESTART_GAPS[0])
        search = Search(
            found.candidate,
            proximity,
            select(accepted, norms, old.gradient_norms),
            old.convex & found.convex,
            select(wanted, moved.bare(), old.restart),
        )
    value, gap = select(accepted, (residuals.value, gap), (state.residuals.value, best.gap))
    row = History(
        moved.point.x,
        1 / moved.mu,
        jnp.where(accepted, proximity, jnp.inf),
        value,
        jnp.where(phase == 0, jnp.inf, gap),
        phase,
    )
    return State(cause, moved, residuals, errors, best, lowest, idle, search), row
