"""One run of the predictor-corrector, from a given start to a verdict."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp

from jaxipm._jax.trees import largest, pytree, select, static
from jaxipm._methods.embedding.curve import CurveSearch
from jaxipm._methods.embedding.directions import linearize
from jaxipm._methods.embedding.iterate import Iterate
from jaxipm._methods.embedding.mehrotra import Mehrotra
from jaxipm._methods.embedding.progress import Best, Certificate, Progress, Trial
from jaxipm._methods.embedding.stepper import Aim, Move, Stepper
from jaxipm._methods.embedding.verdict import Errors, errors_at, is_far, verdict, x_error
from jaxipm._problem.problem import Problem
from jaxipm._problem.residuals import residuals_at
from jaxipm._problem.solution import History
from jaxipm._problem.status import Cause, first_cause, is_cause
from jaxipm._problem.units import Units

# A direction may add this share of the present error to the residuals, and at most its square.
_ACCURACY = 1e-3


@pytree
class Task:
    """What stays the same throughout a run."""

    problem: Problem
    units: Units
    tol: jax.Array
    # 0 while only a feasible point is sought, and 1 otherwise.
    phase: jax.Array
    # Whether x itself is wanted, and not only a point within the tolerance. None if it never is.
    polish: Any
    strictly_inside: bool = static(default=False)


@pytree
class State:
    cause: jax.Array
    current: Trial
    best: Best
    certificate: Certificate
    progress: Progress
    stepper: Stepper
    # How strongly the last step's factor was regularised.
    level: jax.Array
    # τ has no digits left once κ/τ is above this.
    largest_kappa: jax.Array


def begin(task: Task, cause: jax.Array, start: Iterate) -> State:
    problem = task.problem
    stepper, start = (Mehrotra if problem.symmetric else CurveSearch).begin(problem, start)
    nonconvex = is_cause(cause, Cause.RUNNING) & jnp.logical_not(stepper.convex)
    errors = Errors.unknown(problem.dtype)
    residuals = residuals_at(problem, task.units, start.point)
    current = Trial(start, residuals, errors, errors.optimal, jnp.asarray(not task.strictly_inside))
    return State(
        first_cause((nonconvex, Cause.NOT_A_BARRIER), otherwise=cause),
        current,
        Best.of(current),
        Certificate(start.point.y, start.point.z, errors.infeasible),
        Progress(errors, jnp.zeros((), jnp.int32)),
        stepper,
        jnp.zeros((), jnp.int32),
        task.units.cost * largest(task.units.horizon / task.units.x) / problem.eps**2,
    )


def step(task: Task, state: State, active: jax.Array) -> tuple[State, History]:
    problem, tol, old = task.problem, task.tol, state.current
    units = task.units.near(problem.objective, old.iterate.point.x)
    P = problem.objective.hessian(old.iterate.point.x)
    local = linearize(problem, units, P, old.iterate, old.residuals, state.level, active)
    move, stepper = state.stepper.step(local, _aim(task, old.errors, active), active)
    trial, accepted = _judge(task, units, old.iterate, move)

    new = select(accepted, trial, old)
    best = select(accepted & state.best.loses_to(trial, tol), Best.of(trial), state.best)
    kept = state.certificate.tested(new.residuals)
    certificate = select(new.errors.infeasible < kept.error, Certificate.of(problem, new), kept)
    progress = state.progress.after(problem, old, new, best, accepted & move.gained, tol)
    stalled = ~accepted | progress.has_stalled(problem, old, new, best, tol)
    stalled |= new.iterate.kappa > state.largest_kappa
    finished = (new.errors.finest <= tol) & move.central
    growth = new.iterate.mu / old.iterate.mu
    records = dataclasses.replace(best.errors, infeasible=kept.error)
    cause = verdict(problem, new.errors, old.errors, records, tol, finished, stalled, growth)

    level = jnp.asarray(local.system.factor.level)
    row = _row(task, new, jnp.where(accepted, move.proximity, jnp.inf))
    return State(cause, new, best, certificate, progress, stepper, level, state.largest_kappa), row


def _aim(task: Task, errors: Errors, active: jax.Array) -> Aim:
    accuracy = jnp.maximum(_ACCURACY * jnp.minimum(errors.least, _ACCURACY), 4 * task.problem.eps)
    return Aim(
        accuracy=jnp.where(active, accuracy, jnp.inf),
        remaining=errors.remaining(task.tol),
        error=errors.optimal,
        polishing=errors.sharp <= task.tol,
        far=is_far(task.problem, errors, task.tol),
    )


def _judge(task: Task, units: Units, old: Iterate, move: Move) -> tuple[Trial, jax.Array]:
    """The errors of the new point, and whether to accept it."""
    problem, tol, moved = task.problem, task.tol, move.iterate
    residuals = residuals_at(problem, units, moved.point, final=True)
    gap = residuals.gap(moved.point, moved.complementarity)
    errors = errors_at(problem, units, moved, residuals, gap, tol)
    if task.polish is not None:
        error = x_error(units, old, moved, move.prediction, tol)
        known = task.polish & (jnp.minimum(errors.optimal, errors.path) <= tol)
        errors = dataclasses.replace(errors, x=jnp.where(known, error, jnp.inf))
    inside = jnp.isfinite(problem.barrier(moved.point.x)) if task.strictly_inside else True
    accepted = move.accepted & jnp.isfinite(gap + moved.kappa)
    return Trial(moved, residuals, errors, gap, jnp.asarray(inside)), accepted


def _row(task: Task, trial: Trial, proximity: jax.Array) -> History:
    gap = jnp.where(task.phase == 0, jnp.inf, trial.gap)
    iterate = trial.iterate
    return History(
        iterate.point.x, 1 / iterate.mu, proximity, trial.residuals.value, gap, task.phase
    )
