"""The default method: which runs to make, and what they add up to."""

import dataclasses
import functools
from typing import Any, ClassVar

import jax
import jax.numpy as jnp

from jaxipm._jax.loops import batched_together, blank, while_loop
from jaxipm._jax.trees import Layout, largest, pytree, select
from jaxipm._methods.driver import Log, Method, Outcome, Settings, iterate
from jaxipm._methods.embedding.finish import Finish, follow_and_finish, unfinished
from jaxipm._methods.embedding.iterate import Iterate
from jaxipm._methods.embedding.loop import State, Task, begin, step
from jaxipm._methods.embedding.start import central_start, cold_start, warm_start
from jaxipm._methods.origin import Origin
from jaxipm._problem.objective import Polynomial
from jaxipm._problem.problem import Point, Problem
from jaxipm._problem.residuals import residuals_at
from jaxipm._problem.rounding import EXACT
from jaxipm._problem.status import Cause, first_cause, is_cause

DEFAULT_STEPS = 200
# A declared ν counts as contradicted when ‖g‖*² exceeds it by this factor, which rounding does not.
NU_MARGIN = 1.05
# In a failed solve, ‖g‖*² this many times the number of variables points at an infinite ν.
_RUNAWAY = 1e4
# A warm run is abandoned after this many steps without progress.
_WARM_PATIENCE = 2
# Centring for `smoothing` takes over once the residuals are this small: feasibility is then plain.
_HANDOVER = 1e-4

# A solve is up to three runs. A ray proves nothing unless the problem is feasible, so the last one
# drops the objective to find that out.
_WARM, _COLD, _FEASIBILITY, _DONE = range(4)


@pytree
class PrimalDual(Method):
    """The default method: a predictor-corrector on the homogeneous self-dual embedding.

    It needs neither ν nor a feasible start, and proves infeasibility and unboundedness. Symmetric
    cones get Nesterov-Todd scaling and Mehrotra's correction; any other barrier gets third-order
    corrections from autodiff. Its status rests on the residuals and the gap, not on a theorem.
    """

    _feasible: ClassVar[bool] = False

    def _run(
        self, problem: Problem, origin: Origin, settings: Settings, log: Log, restart: Any
    ) -> tuple[Outcome, Log]:
        settings = settings.with_default_steps(DEFAULT_STEPS)
        strictly_inside = settings.strictly_inside
        if strictly_inside is None:
            strictly_inside = not all(block.conic for block in problem.blocks)

        def task_of(posed: Problem, checking: jax.Array) -> Task:
            phase = jnp.where(checking, 0, 1).astype(problem.dtype)
            polish = (
                ~checking if settings.smoothing is None else ~checking & (settings.smoothing == 0)
            )
            return Task(posed, origin.units, settings.tol, phase, polish, strictly_inside)

        first: Any = _COLD
        if restart is not None:
            require_same_shape(restart, blank(central_start, problem, origin).bare())
            restart, usable = warm_start(problem, origin, restart)
            first = jnp.where(usable, _WARM, _COLD)

        def attempt(carry: tuple) -> tuple:
            stage, earlier, log = carry
            checking = stage == _FEASIBILITY
            posed = problem.with_objective(problem.objective.only_if(~checking))
            start = cold_start(posed, origin)
            if restart is not None:
                start = select(stage == _WARM, restart, start)
            state = begin(task := task_of(posed, checking), origin.cause, start)
            feasible = state.current.residuals.primal_error <= settings.tol

            def until(state: State) -> jax.Array:
                unhelpful = (stage == _WARM) & (state.progress.idle >= _WARM_PATIENCE)
                unhelpful &= state.best.errors.optimal > settings.tol
                return unhelpful | (~checking & _can_hand_over(state, settings))

            state, finish, log = follow_and_finish(task, state, log, settings, until)
            outcome = conclude(problem, state, settings, finish)

            is_ray = is_cause(outcome.cause, Cause.UNBOUNDED)
            sure = is_ray | is_cause(outcome.cause, Cause.OPTIMAL, Cause.INFEASIBLE, Cause.RUNNING)
            retry = (stage == _WARM) & ~sure & (log.steps < settings.max_steps)
            following = jnp.where(is_ray & ~feasible & ~checking, _FEASIBILITY, _DONE)
            confirmed = checking & is_cause(
                outcome.cause, Cause.OPTIMAL, Cause.INACCURATE, Cause.RUNNING
            )
            return jnp.where(retry, _COLD, following), select(confirmed, earlier, outcome), log

        def shaped_outcome() -> Outcome:
            task = task_of(problem, jnp.asarray(False))
            state = begin(task, origin.cause, central_start(problem, origin))
            return conclude(problem, state, settings, unfinished(task, state))

        carry, _ = batched_together(((first, blank(shaped_outcome), log), origin.cause))
        return while_loop(lambda carry: carry[0] != _DONE, attempt, carry)[1:]


def find_feasible(
    problem: Problem, origin: Origin, settings: Settings, log: Log
) -> tuple[Outcome, Log]:
    """A strictly feasible x for the other methods, with the cause RUNNING; or why there is none."""
    zero, s = jnp.zeros((), problem.dtype), problem.slacks(origin.x)
    point = Point(origin.x, jnp.zeros_like(problem.b), s, jax.tree.map(jnp.zeros_like, s))
    found = Outcome(origin.cause, point, zero + jnp.inf, zero, jnp.asarray(False), zero)
    running, trouble = is_cause(origin.cause, Cause.RUNNING), Cause.BAD_START
    if not settings.starts_feasible and (len(problem.b) or not settings.starts_inside):
        on_subspace = residuals_at(problem, origin.units, point).primal_error <= problem.eps**EXACT
        needed = running & ~(on_subspace & jnp.isfinite(problem.barrier(origin.x)))
        flat = problem.objective.only_if(jnp.asarray(False))
        posed = problem.with_objective(Polynomial(flat.c) if isinstance(flat, Polynomial) else flat)
        start = cold_start(posed, origin)
        tol = zero + problem.eps**0.5
        task = Task(posed, origin.units, tol, zero, None)
        state = begin(task, first_cause((~needed, Cause.OPTIMAL)), start)
        settings = dataclasses.replace(
            settings.with_default_steps(DEFAULT_STEPS), tol=tol, smoothing=None
        )
        state, log = iterate(functools.partial(step, task), state, log, settings)
        searched = conclude(posed, state, settings)
        solved = is_cause(searched.cause, Cause.OPTIMAL, Cause.INACCURATE)
        cause = first_cause((solved, Cause.RUNNING), otherwise=searched.cause)
        found = select(needed, dataclasses.replace(found, cause=cause, point=searched.point), found)
        running, trouble = is_cause(found.cause, Cause.RUNNING), Cause.NO_INTERIOR
    outside = running & ~jnp.isfinite(problem.barrier(found.point.x))
    return dataclasses.replace(
        found, cause=first_cause((outside, trouble), otherwise=found.cause)
    ), log


def require_same_shape(restart: Iterate, expected: Iterate) -> None:
    if Layout.of(restart) != Layout.of(expected):
        raise ValueError(
            "warm_start comes from a problem of another shape: the equalities or the barrier's "
            "terms differ in number, kind or size."
        )


def _can_hand_over(state: State, settings: Settings) -> jax.Array:
    if settings.smoothing is None:
        return jnp.asarray(False)
    close = state.current.residuals.error <= jnp.maximum(_HANDOVER, settings.tol)
    # While κ is not small, the iterate may still turn into a certificate.
    return (
        close
        & (state.current.iterate.mu <= settings.smoothing)
        & (state.current.errors.optimal < 1)
    )


def conclude(
    problem: Problem, state: State, settings: Settings, finish: Finish | None = None
) -> Outcome:
    best, stepper = state.best, state.stepper
    if finish is not None:
        exact = (finish.position.point, finish.gap)
        point, gap = select(finish.found, exact, (best.point, best.gap))
        best = dataclasses.replace(best, point=point, gap=gap)
    running = is_cause(state.cause, Cause.RUNNING)
    norms = stepper.gradient_norms
    nu, certified = jnp.zeros((), problem.dtype), jnp.asarray(True)
    for block, norm in zip(problem.blocks, norms, strict=True):
        seen = 0 if norm is None else jnp.fmax(norm, 1)
        holds = False if block.nu is None else seen <= NU_MARGIN * block.nu
        nu += jnp.sum(seen if block.nu is None else jnp.where(holds, block.nu, seen))
        certified &= jnp.all(holds)

    failed = running | is_cause(state.cause, Cause.NUMERICAL_ERROR)
    suspect = (largest(norms) > _RUNAWAY * problem.size) | jnp.logical_not(stepper.convex)
    handing_over = running & _can_hand_over(state, settings)
    cause = first_cause(
        (handing_over, Cause.RUNNING),
        (running & (best.errors.optimal <= settings.tol), Cause.OPTIMAL),
        (failed & suspect, Cause.NOT_A_BARRIER),
        (running, Cause.MAX_STEPS),
        otherwise=state.cause,
    )
    point, mu = select(
        handing_over, (state.current.iterate.point, state.current.iterate.mu), (best.point, best.mu)
    )
    last = state.current.iterate.point
    proof = dataclasses.replace(last, y=state.certificate.y, z=state.certificate.z)
    point = select(is_cause(cause, Cause.INFEASIBLE), proof, point)
    point = select(is_cause(cause, Cause.UNBOUNDED), last, point)
    restart = stepper.restart(state.current.iterate, best.point)
    outcome = Outcome(cause, point, best.gap, nu, certified, mu, restart)
    if finish is None:
        return outcome
    finished, faces = finish.found & ~finish.held, finish.position.faces
    inner = select(finished, state.best.point, point)
    return dataclasses.replace(
        outcome, finished=finished, faces=faces, inner=inner, left=finish.left
    )
