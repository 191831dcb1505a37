"""What the path-following methods share: a feasible start, ν, the approach, and the verdict."""

import abc
import dataclasses
from typing import Any, ClassVar

import jax
import jax.numpy as jnp

from jaxipm._geometry.complexity import estimate
from jaxipm._jax.batching import members
from jaxipm._jax.loops import vary
from jaxipm._jax.trees import any_true, largest, pytree, select
from jaxipm._methods.driver import Log, Method, Outcome, Settings, iterate
from jaxipm._methods.embedding.primal_dual import NU_MARGIN, find_feasible
from jaxipm._methods.origin import Origin
from jaxipm._methods.path.approach import FAR, approach
from jaxipm._methods.path.epigraph import is_linear, lift, lower
from jaxipm._methods.path.local import Geometry, Local
from jaxipm._methods.path.state import Move, Path, gap_bound
from jaxipm._problem.problem import Point, Problem
from jaxipm._problem.residuals import residuals_at
from jaxipm._problem.solution import History
from jaxipm._problem.status import Cause, first_cause, is_cause

# The default limit is this times √ν over the invariant: room to change t by 10²⁵ in each phase.
_STEP_ALLOWANCE = 120
# c counts as constant on the subspace when its part there is within this many rounding errors.
_CONSTANT = 100
# t goes no further than this many times what the tolerance needs: rounding grows with t.
_OVERSHOOT = 4


@pytree
class _State:
    """The last good point, and the step from it. No factor is carried: each pass makes its own."""

    path: Path
    move: Move
    # That of the step: 0 on the way to the main path, 1 along it, and NaN before the first step.
    phase: jax.Array

    @property
    def cause(self) -> jax.Array:
        return self.path.cause


class PathMethod(Method):
    _many_steps: ClassVar[bool] = True

    @abc.abstractmethod
    def _step(
        self, geometry: Geometry, here: Local, path: Path, t_max: Any, active: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        """One Newton step along the main path, and the t that it aims at."""

    def _gap(self, geometry: Geometry, here: Local, path: Path, move: Move) -> jax.Array:
        """The bound at `here`, which that step from `path` has led to."""
        return gap_bound(path.nu, here.pull(move.t).norm, move.t)

    @property
    def _invariant(self) -> float:
        """The decrement under which a point counts as on the path."""
        return 1 / 9

    @property
    def _widest(self) -> float:
        """The decrement beyond which a step counts as failed."""
        return float("inf")

    @property
    def _auxiliary(self) -> bool:
        return False

    def _run(
        self, problem: Problem, origin: Origin, settings: Settings, log: Log, restart: Any
    ) -> tuple[Outcome, Log]:
        found, log = find_feasible(problem, origin, settings, log)
        nu, certified, cause = _complexity(problem, origin, found)
        geometry, x = Geometry(problem, origin.units), found.point.x
        if lifted := not is_linear(problem.objective):
            wider, units, x = lift(problem, origin.units, x)
            # The epigraph of a function that is not quadratic need not be self-concordant.
            geometry, nu = Geometry(wider, units, not problem.objective.bends), nu + 1
            certified &= geometry.concordant
        allowance = _STEP_ALLOWANCE * jnp.sqrt(nu) / min(self._invariant, 1 / 9)
        settings = settings.with_default_steps(
            log.steps + jnp.minimum(allowance, 2**30).astype(jnp.int32)
        )

        path, log = self._follow(geometry, x, nu, certified, cause, lifted, settings, log)
        cost = origin.units.near(problem.objective, path.x[: problem.size]).cost
        geometry = dataclasses.replace(
            geometry, units=dataclasses.replace(geometry.units, cost=cost)
        )
        point, cause = _verdict(geometry, x, path, settings)
        point = lower(point) if lifted else point
        outcome = Outcome(cause, point, path.gap, path.nu, certified, 1 / path.t)
        return select(is_cause(found.cause, Cause.RUNNING), outcome, found), log

    def _follow(
        self,
        geometry: Geometry,
        start: jax.Array,
        nu: jax.Array,
        certified: jax.Array,
        cause: jax.Array,
        unbounded: bool,
        settings: Settings,
        log: Log,
    ) -> tuple[Path, Log]:
        zero, nothing = jnp.zeros_like(nu), jnp.zeros_like(start)

        def advance(state: _State, active: jax.Array) -> tuple[_State, History]:
            move, first = state.move, jnp.isnan(state.phase)
            here = geometry.at(state.path.x + move.step, move.anchor, active)
            here = dataclasses.replace(here, anchor=select(first, here.g, here.anchor))
            path = self._arrival(geometry, start, certified, here, state)
            following = move.joined & (path.decrement <= min(self._invariant, 1 / 9))
            following |= state.phase == 1
            active &= is_cause(path.cause, Cause.RUNNING)

            def follow() -> Move:
                wanted = _wanted_gap(geometry, path, settings)
                t_max = jnp.maximum(_OVERSHOOT * path.nu / wanted, path.t)
                if settings.smoothing is not None:
                    t_max = jnp.minimum(t_max, 1 / settings.smoothing)
                step, t = self._step(geometry, here, path, t_max, active & following)
                return vary(Move(step, t, nothing, following))

            def come_nearer() -> Move:
                far = unbounded | (_distance(geometry, start, path) > FAR)
                own = (move, path.nu, far, active & ~following)
                return vary(approach(geometry, self._auxiliary, here, *own))

            value = geometry.c @ path.x
            row = History(path.x, path.t, path.decrement, value, path.gap, state.phase)
            move = jax.lax.cond(following, follow, come_nearer)
            return _State(path, move, following.astype(zero.dtype)), row

        def arrived(state: _State) -> jax.Array:
            on_path = (state.phase == 1) & (state.path.decrement <= self._invariant)
            return on_path & _far_enough(geometry, state.path, settings)

        path = Path(cause, start, zero, zero, zero + jnp.inf, nu)
        state = _State(path, Move(nothing, zero, nothing, jnp.asarray(False)), zero + jnp.nan)
        state, log = iterate(advance, state, log, settings, arrived)
        return state.path, log

    def _arrival(
        self, geometry: Geometry, start: jax.Array, certified: Any, here: Local, state: _State
    ) -> Path:
        """The path at `here`; or at the last good point, if the step broke what theory promises."""
        old, move, eps = state.path, state.move, geometry.problem.eps
        decrement, seen = here.pull(move.t).plus(-1, here.anchor).norm, here.g.norm**2
        gap = jnp.where(move.joined, gap_bound(old.nu, decrement, move.t), jnp.inf)
        gap = jnp.where(state.phase == 1, self._gap(geometry, here, old, move), gap)
        nu = jnp.where(certified, old.nu, jnp.fmax(old.nu, seen))
        new = Path(old.cause, here.x, move.t, decrement, gap, nu)

        broken = ~(here.inside & jnp.isfinite(decrement + seen))
        broken |= (decrement > self._widest) & ((state.phase == 1) | self._auxiliary)
        first, whole = jnp.isnan(state.phase), here.c.norm
        if len(geometry.problem.A):
            whole = here.factor.unconstrained_norm(geometry.c)
        constant = first & (here.c.norm <= _CONSTANT * eps * whole)
        cause = first_cause(
            (constant, Cause.OPTIMAL),
            (first, Cause.RUNNING),
            (broken, Cause.NUMERICAL_ERROR),
            (certified & (seen > NU_MARGIN * old.nu), Cause.NU_TOO_LOW),
            (_distance(geometry, start, new) > 1 / eps, Cause.NO_PATH),
        )
        new = select(broken | first, old, new)
        return dataclasses.replace(new, cause=cause, gap=jnp.where(constant, 0, new.gap))


def _complexity(
    problem: Problem, origin: Origin, found: Outcome
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """ν, whether it is sure, and the cause so far."""
    factors = [taylor.hessian.factor() for taylor in origin.taylors if taylor]
    convex = ~any_true([~members(lambda factor: factor.ok, stack) for stack in factors])
    declared = [block.nu for block in problem.blocks if block.nu is not None]
    if len(declared) == len(problem.blocks):
        nu = sum(map(jnp.sum, declared), jnp.zeros((), problem.dtype))
        certified = bounded = jnp.asarray(True)
    else:
        guess = estimate(problem.barrier, found.point.x)
        nu, certified, bounded = guess.nu, guess.exact, guess.bounded
    running = is_cause(found.cause, Cause.RUNNING)
    cause = first_cause((running & ~(convex & bounded), Cause.NOT_A_BARRIER), otherwise=found.cause)
    return jnp.fmax(nu, 1), certified, cause


def _distance(geometry: Geometry, start: jax.Array, path: Path) -> jax.Array:
    return largest((path.x - start) / geometry.units.horizon)


def _wanted_gap(geometry: Geometry, path: Path, settings: Settings) -> jax.Array:
    """It makes no allowance for rounding; the verdict does, if rounding ends the path first."""
    value = jnp.abs(geometry.c @ path.x)
    return settings.tol * jnp.maximum(value, jnp.minimum(geometry.units.cost, 1))


def _far_enough(geometry: Geometry, path: Path, settings: Settings) -> jax.Array:
    done = path.gap <= _wanted_gap(geometry, path, settings)
    if settings.smoothing is None:
        return done
    return done | (
        jnp.isfinite(path.gap) & (settings.smoothing > 0) & (path.t >= 1 / settings.smoothing)
    )


def _verdict(
    geometry: Geometry, start: jax.Array, path: Path, settings: Settings
) -> tuple[Point, jax.Array]:
    problem, units, here = geometry.problem, geometry.units, geometry.at(path.x, 0 * path.x)
    y = -geometry.split(here.factor, geometry.c)[1]
    point = geometry.multipliers(here, path.t)
    point = select(
        path.t > 0, point, Point(here.x, y, point.s, jax.tree.map(jnp.zeros_like, point.z))
    )

    residuals = residuals_at(problem, units, point)
    error = residuals.optimality(path.gap)
    ended = is_cause(path.cause, Cause.RUNNING, Cause.OPTIMAL, Cause.NUMERICAL_ERROR, Cause.NO_PATH)
    running, reached = is_cause(path.cause, Cause.RUNNING), _far_enough(geometry, path, settings)
    # A function can only be seen to go on, so it must have been followed a very long way.
    long_way = problem.eps**-0.4
    escaped = ~jnp.isfinite(path.gap) | is_cause(path.cause, Cause.NO_PATH)
    escaped &= _distance(geometry, start, path) > long_way
    cause = first_cause(
        (~ended, path.cause),
        (error <= settings.tol, Cause.OPTIMAL),
        (
            running & reached & (settings.smoothing is not None and settings.smoothing > 0),
            Cause.RUNNING,
        ),
        (running & ~reached, Cause.MAX_STEPS),
        (escaped & (geometry.c @ (start - here.x) > long_way * units.cost), Cause.UNBOUNDED),
        (escaped, Cause.NO_PATH),
        (error <= jnp.maximum(settings.tol, problem.eps**0.5) ** 0.5, Cause.INACCURATE),
        otherwise=Cause.NUMERICAL_ERROR if geometry.concordant else Cause.SHARP_OBJECTIVE,
    )
    return point, cause
