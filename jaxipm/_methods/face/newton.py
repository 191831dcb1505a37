"""Newton's method on the equations of a face, which corrects its guess at the face as it goes."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp

from jaxipm._barriers.symmetric import Semidefinite
from jaxipm._jax.loops import blank
from jaxipm._jax.trees import add_scaled, all_finite, any_true, largest, pytree, select, static
from jaxipm._methods.driver import Log, Settings, iterate
from jaxipm._methods.face.bounds import absorbing, bent, snapped
from jaxipm._methods.face.system import FaceSystem, Position, Unknowns, conditions
from jaxipm._problem.problem import Block, Blocks, Point, Problem
from jaxipm._problem.residuals import Residuals, residuals_at
from jaxipm._problem.rounding import EXACT, ROUGH, ROUNDINGS
from jaxipm._problem.solution import History
from jaxipm._problem.status import Cause, first_cause
from jaxipm._problem.units import Units

# A pass that fails to halve the least error so far is a setback. There may be this many.
_SETBACKS = 5
# A step goes at most this far in the norm of a barrier that is on its central path.
_RADIUS = 0.7
# From a decrement under this power of eps, one step centres as well as a derivative needs.
_CENTERED = 0.22
# A dense formula is large beyond this many entries, and a matrix beyond their power 1.5.
_LARGE = 128


@pytree
class Goal:
    """What stays the same throughout the passes."""

    problem: Problem
    units: Units
    # The μ of the point that they start from, and the regularisation that its factor needed.
    mu: jax.Array
    level: Any
    # The gap must be within this too. None if it need not.
    tol: Any = None
    # Whether x must be strictly inside every term.
    strictly_inside: bool = static(default=False)


@pytree
class Progress:
    """The `cause` is OPTIMAL once the equations are solved, and INACCURATE if they cannot be."""

    cause: jax.Array
    position: Position
    residuals: Residuals
    error: jax.Array
    least: jax.Array
    setbacks: jax.Array
    # The boundaries are drawn in by this many times their rounding.
    margin: jax.Array
    # The share of its step that the next pass takes.
    length: jax.Array
    # Whether the linear constraints' multipliers are being found from zero, and have been.
    afresh: jax.Array
    renewed: jax.Array
    # The least share of its right-hand side that a pass has left, on this face.
    left: jax.Array
    decrement: jax.Array


def is_costly(problem: Problem) -> bool:
    """Whether the passes could take as long as all the steps, so that they must be needed."""

    def is_large(block: Block) -> bool:
        if block.symmetric:
            matrix = isinstance(cone := block.atom, Semidefinite)
            return matrix and max(block.shape[1], cone.within) > _LARGE**1.5  # type: ignore[union-attr]
        return block.conjugate or (block.shape[1] > _LARGE and not hasattr(block.atom, "hessian"))

    return any(map(is_large, problem.blocks))


def solve_face(
    goal: Goal, start: Position, wanted: Any, settings: Settings, log: Log
) -> tuple[Progress, Log]:
    one = jnp.ones((), goal.problem.dtype)
    state = Progress(
        first_cause((wanted, Cause.RUNNING), otherwise=Cause.INACCURATE),
        start,
        blank(residuals_at, goal.problem, goal.units, start.point),
        one * jnp.inf,
        one * jnp.inf,
        jnp.zeros((), jnp.int32),
        # A smooth objective may have no slope on the boundary.
        one * (goal.strictly_inside or goal.problem.objective.bends),
        one,
        jnp.asarray(False),
        jnp.asarray(False),
        one,
        one * jnp.inf,
    )
    return iterate(functools.partial(_pass, goal, start.x), state, log, settings)


def _pass(
    goal: Goal, first: jax.Array, state: Progress, active: jax.Array
) -> tuple[Progress, History]:
    problem, units, old, eps = goal.problem, goal.units, state.position, goal.problem.eps
    shifts = _shifts(problem, units, old, state.margin)
    system = FaceSystem(problem, units, old, goal.mu, goal.level, active)
    accuracy = jnp.clip(eps / state.error, eps**EXACT, eps**ROUGH)
    base = _forgetting(problem, old, state.residuals.gradient, state.afresh)
    rhs = _rhs(problem, old, base, shifts, state.margin)
    lenient = state.renewed & _is_met(goal, state.residuals)
    rhs = select(lenient, _without_y(rhs), rhs)
    step, left = system.solve(rhs, jnp.where(state.afresh, eps**EXACT, accuracy))

    parts = zip(old.faces, system.locals, step.point.s, strict=True)
    decrement = largest([face.decrement(local, ds) for face, local, ds in parts] + [0 * left])
    length = state.length * _RADIUS / jnp.maximum(decrement, _RADIUS)
    new = _moved(problem, old, base, jax.tree.map(lambda v: length * v, step), shifts, state.margin)
    residuals, error = _errors(goal, new, shifts, state.margin, lenient)
    defined = jnp.isfinite(error)
    switched = any_true([a.active != b.active for a, b in zip(old.faces, new.faces, strict=True)])

    # After a whole step this short, what Newton's method leaves is rounding.
    short = largest(step.point.x) <= eps**0.5 * largest(new.x)
    short &= (left <= eps**ROUGH) & ~switched
    linear = problem.polyhedral
    level = ((error >= state.error / 2) | (state.error <= eps)) & ~switched
    balanced = largest(residuals.dual * residuals.x_weights) <= eps**EXACT
    solved = (error <= eps**EXACT) & (level | (balanced & (linear | short)))
    solved |= (error <= eps**0.5) & short & (error >= state.error) & (not linear)
    solved &= (length == 1) & (decrement <= eps**_CENTERED)
    inside = jnp.isfinite(problem.barrier(new.x)) if goal.strictly_inside else jnp.asarray(True)
    in_set = ~any_true([~jnp.asarray(f.is_in_set(b)) for f, b in _with_blocks(new, problem)])

    damped = defined & (decrement > _RADIUS)
    gained = (error < state.least / 2) | damped
    setbacks = state.setbacks + ~gained
    if not linear:  # only on a polyhedron does a system with no solution lead to a better guess
        setbacks += 2 * (~gained & (left > eps ** (ROUGH / 2)))
    if goal.strictly_inside and goal.tol is not None:
        # Where no point is strictly inside, the way there never gets shorter.
        endless = damped & ~switched & (decrement > state.decrement - _RADIUS / 4)
        setbacks += (_SETBACKS // 2 + 1) * endless
    # Multipliers that are not unique may have drifted so far that their rounding spoils the gap.
    afresh = jnp.asarray(False)
    if goal.tol is not None:
        spoilt = residuals.gap(new.point, 0) > goal.tol * residuals.value_scale
        afresh = defined & jnp.where(solved, spoilt, level) & ~state.renewed
        solved &= ~spoilt
    cause = first_cause(
        (solved & inside & in_set, Cause.OPTIMAL),
        ((setbacks > _SETBACKS) | (solved & inside) | ~all_finite(step), Cause.INACCURATE),
    )
    # What is not finite on a boundary may be so just inside it. If not, the step was too long.
    too_long = ~defined & ~switched & (state.margin > 0)
    drawn_in = (solved & ~inside) | (~defined & (state.margin == 0))
    faces = zip(new.faces, problem.blocks, old.faces, strict=True)
    back = Position(old.x, old.y, tuple(face.retreated(block, was) for face, block, was in faces))
    progress = Progress(
        cause,
        select(defined, new, back),
        residuals,
        error,
        jnp.where(state.afresh | (switched & gained), error, jnp.minimum(state.least, error)),
        jnp.where(afresh, 0, setbacks),
        jnp.where(drawn_in, jnp.maximum(ROUNDINGS * state.margin, 1), state.margin),
        jnp.where(too_long, state.length / 2, 1),
        afresh,
        afresh | state.renewed,
        jnp.where(switched, 1, jnp.minimum(state.left, left)),
        decrement,
    )
    # The log shows no point outside a set that the iterates must stay in.
    x, unknown = jnp.where(defined & inside & in_set, new.x, first), jnp.full_like(error, jnp.inf)
    return progress, History(x, 1 / goal.mu, 0 * length, residuals.value, unknown, 1 + 0 * length)


def _with_blocks(position: Position, problem: Problem) -> Any:
    return zip(position.faces, problem.blocks, strict=True)


def _forgetting(problem: Problem, at: Position, gradient: jax.Array, forget: jax.Array) -> Point:
    z = tuple(
        jnp.where(forget, absorbing(block, gradient, face.active), face.z)
        if block.linear
        else face.z
        for face, block in _with_blocks(at, problem)
    )
    return Point(at.x, jnp.where(forget, 0, at.y), at.point.s, z)


def _is_met(goal: Goal, residuals: Residuals) -> Any:
    """Equalities that disagree by less than the tolerance would send y adrift again."""
    return goal.tol is not None and largest(residuals.y * residuals.y_weights) <= goal.tol


def _without_y(rhs: Unknowns) -> Unknowns:
    return Unknowns(dataclasses.replace(rhs.point, y=0 * rhs.point.y), rhs.multipliers)


def _rhs(problem: Problem, at: Position, base: Point, shifts: Blocks, margin: Any) -> Unknowns:
    rows = [face.residuals(block, margin) for face, block in _with_blocks(at, problem)]
    left = conditions(problem, base, rows)
    point = dataclasses.replace(left.point, z=jax.tree.map(jnp.add, left.point.z, shifts))
    return jax.tree.map(jnp.negative, Unknowns(point, left.multipliers))


def _moved(
    problem: Problem, at: Position, base: Point, step: Unknowns, shifts: Blocks, margin: Any
) -> Position:
    d, x = step.point, at.x + step.point.x
    s, z = add_scaled((base.s, base.z), 1, (d.s, d.z))
    rows = [i for i, block in enumerate(problem.blocks) if block.linear]
    for i in rows:
        face: Any = at.faces[i]
        on_bound = face.active if face.held is None else face.active & ~face.held
        x = snapped(problem.blocks[i], x, on_bound & (z[i] > 0), shifts[i])
        if problem.objective.bends:
            x = bent(problem.blocks[i], at.x, x, d.x, ~face.active)
    if problem.objective.bends:
        s = tuple(problem.blocks[i].slack(x) if i in rows else v for i, v in enumerate(s))
    parts = zip(at.faces, problem.blocks, s, z, step.multipliers, strict=True)
    faces = tuple(face.moved(block, s, z, own, margin) for face, block, s, z, own in parts)
    return Position(x, base.y + d.y, faces)


def _errors(
    goal: Goal, at: Position, shifts: Blocks, margin: jax.Array, lenient: jax.Array
) -> tuple[Residuals, jax.Array]:
    """The residuals, and the largest relative error in any of the equations."""
    problem, units = goal.problem, goal.units
    residuals = residuals_at(problem, units, at.point, final=True)
    y, z = jnp.where(lenient, 0, residuals.y), jax.tree.map(jnp.add, residuals.z, shifts)
    shifted = dataclasses.replace(residuals, y=y, z=z)
    dual = residuals.dual * jnp.minimum(units.x / units.cost, residuals.x_weights)
    own = [face.residuals(block, margin)[2] for face, block in _with_blocks(at, problem)]
    return residuals, largest((shifted.primal_error, dual, own, 0 * residuals.value))


def _shifts(problem: Problem, units: Units, at: Position, margin: jax.Array) -> Blocks:
    """Moves each cone inward, by `margin` times a bound on the rounding in its h - G x."""
    size, extent = largest(at.x), jnp.maximum(largest(at.x / units.x), 1)

    def shift(block: Any, face: Any, norm: jax.Array, unit: jax.Array) -> jax.Array:
        if not block.conic:
            return jnp.zeros_like(block.h)
        constant = jnp.max(jnp.abs(block.h), axis=1, keepdims=True)
        terms = jnp.maximum(constant, jnp.clip(norm * size, problem.eps**0.5 * unit, unit * extent))
        pushed = jnp.any(face.active, axis=1, keepdims=True) if block.linear else True
        return jnp.where(pushed, margin * ROUNDINGS * problem.eps * terms, 0) * block.interior

    return tuple(map(shift, problem.blocks, at.faces, units.norms.s, units.s))


def gap_at(problem: Problem, end: Progress, pairings: Blocks) -> jax.Array:
    """The duality gap. A member on its central path adds its entry of `pairings`."""
    point, parts = (
        end.position.point,
        zip(end.position.faces, problem.blocks, pairings, strict=True),
    )
    complementarity = sum(face.complementarity(block, pairing) for face, block, pairing in parts)
    return end.residuals.gap(point, complementarity)
