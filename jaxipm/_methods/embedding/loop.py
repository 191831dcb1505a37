"""One run of the predictor-corrector, from a given start to a verdict."""

import dataclasses

import jax
import jax.numpy as jnp

from jaxipm._jax.trees import largest, pytree, select, static
from jaxipm._methods.embedding.curve import CurveSearch
from jaxipm._methods.embedding.directions import linearize
from jaxipm._methods.embedding.finish import Finisher, Proposal
from jaxipm._methods.embedding.iterate import Iterate
from jaxipm._methods.embedding.mehrotra import Mehrotra
from jaxipm._methods.embedding.progress import Best, Progress, Trial
from jaxipm._methods.embedding.stepper import Aim, Move, Stepper
from jaxipm._methods.embedding.verdict import Errors, errors_at, verdict, x_error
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
    polish: jax.Array | None
    strictly_inside: bool = static(default=False)


@pytree
class State:
    cause: jax.Array
    current: Trial
    best: Best
    progress: Progress
    stepper: Stepper
    finisher: Finisher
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
        Best.of(current, current),
        Progress(errors, jnp.zeros((), jnp.int32)),
        stepper,
        Finisher.of(problem, task.polish is not None, task.strictly_inside),
        jnp.zeros((), jnp.int32),
        task.units.cost * largest(task.units.horizon / task.units.x) / problem.eps**2,
    )


def step(task: Task, state: State, active: jax.Array) -> tuple[State, History]:
    """One factorisation, which serves either a step along the path or a finishing pass."""
    problem, tol, old, finisher = task.problem, task.tol, state.current, state.finisher
    finishing, stepping = finisher.is_due, active & jnp.logical_not(finisher.is_due)

    units = task.units.near(problem.objective, old.iterate.point.x)
    P = problem.objective.hessian(old.iterate.point.x)
    scaled_at = finisher.scaled_at(problem, units, P, old.iterate.point)
    local = linearize(problem, units, P, old.iterate, old.residuals, scaled_at, state.level, active)
    move, stepper = state.stepper.step(local, _aim(task, state, stepping), stepping)
    if finisher.has_passes:
        proposal = finisher.propose(local, units, active)
        move = _replaced(finishing, move, local.iterate, proposal)
    trial, accepted = _judge(task, units, state, move)

    new = select(accepted & stepping, trial, old)
    best = select(
        accepted & (finishing | state.best.loses_to(trial, tol)), Best.of(trial, new), state.best
    )
    progress = state.progress.after(problem, old, new, best, accepted & move.gained, tol)
    stalled = ~accepted | progress.has_stalled(problem, old, new, best, tol)
    stalled |= new.iterate.kappa > state.largest_kappa
    finished = (new.errors.finest <= tol) & move.central
    cause = verdict(problem, new.errors, old.errors, best.errors, tol, finished, stalled)

    if finisher.has_passes:
        planned = finisher.after_step(
            old.iterate, new.iterate, new.errors.optimal, cause, new.inside, task.polish
        )
        passed = finisher.after_pass(proposal, accepted, old.inside, best.errors.finest > tol)
        finisher = select(finishing, passed, planned)
        progress, stepper = select(finishing, (state.progress, state.stepper), (progress, stepper))
        cause = finisher.cause
    level = jnp.where(finishing, state.level, local.system.factor.level)
    row = _row(task, select(accepted, trial, old), jnp.where(accepted, move.proximity, jnp.inf))
    return State(cause, new, best, progress, stepper, finisher, level, state.largest_kappa), row


def _aim(task: Task, state: State, stepping: jax.Array) -> Aim:
    current = state.current
    errors, rounding = current.errors, 4 * task.problem.eps
    accuracy = jnp.maximum(_ACCURACY * jnp.minimum(errors.least, _ACCURACY), rounding)
    return Aim(
        accuracy=jnp.where(stepping, accuracy, jnp.inf),
        remaining=errors.remaining(task.tol),
        error=errors.optimal,
        polishing=errors.sharp <= task.tol,
    )


def _replaced(finishing: jax.Array, move: Move, old: Iterate, proposal: Proposal) -> Move:
    iterate, accepted, proximity = select(
        finishing,
        (
            dataclasses.replace(old, point=proposal.point).bare(),
            proposal.valid,
            jnp.zeros_like(move.proximity),
        ),
        (move.iterate.bare(), move.accepted, move.proximity),
    )
    iterate = dataclasses.replace(iterate, taylors=move.iterate.taylors)
    return dataclasses.replace(move, iterate=iterate, accepted=accepted, proximity=proximity)


def _judge(task: Task, units: Units, state: State, move: Move) -> tuple[Trial, jax.Array]:
    """The errors of the new point, and whether to accept it."""
    problem, tol, moved, finisher = task.problem, task.tol, move.iterate, state.finisher
    residuals = residuals_at(problem, units, moved.point)
    gap = residuals.gap(moved.point, moved.complementarity)
    errors = errors_at(problem, units, moved, residuals, gap, tol)
    if task.polish is not None:
        error = x_error(units, state.current.iterate, moved, move.prediction, tol)
        error = jnp.where(
            task.polish & (jnp.minimum(errors.optimal, errors.path) <= tol), error, jnp.inf
        )
        errors = dataclasses.replace(errors, x=error)
    inside = jnp.isfinite(problem.barrier(moved.point.x)) if task.strictly_inside else True
    accepted = move.accepted & jnp.isfinite(gap + moved.kappa)
    if finisher.has_passes:
        better = (errors.optimal <= tol) & inside
        better &= finisher.has_converged(problem, units, residuals)
        accepted &= better | ~finisher.is_due
    return Trial(moved, residuals, errors, gap, jnp.asarray(inside)), accepted


def _row(task: Task, trial: Trial, proximity: jax.Array) -> History:
    gap = jnp.where(task.phase == 0, jnp.inf, trial.gap)
    iterate = trial.iterate
    return History(
        iterate.point.x, 1 / iterate.mu, proximity, trial.residuals.value, gap, task.phase
    )
