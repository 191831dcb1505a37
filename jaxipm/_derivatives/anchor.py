"""The point at which a solution is differentiated: the solution itself, on its active face.

A term with no known face is differentiated on its central path, and not too far along it.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp

from jaxipm._barriers.symmetric import Semidefinite
from jaxipm._jax.loops import blank, while_loop
from jaxipm._jax.trees import Layout, pytree, ravel, select
from jaxipm._methods.driver import Log, Settings
from jaxipm._methods.face.formulas import FormulaFace
from jaxipm._methods.face.newton import Goal, is_costly, solve_face
from jaxipm._methods.face.system import FaceSystem, Position, Unknowns
from jaxipm._methods.run import Result
from jaxipm._newton.scaling import pairing
from jaxipm._problem.assemble import Data, assemble
from jaxipm._problem.problem import Block, Point, Problem
from jaxipm._problem.rounding import ROUNDINGS, probes
from jaxipm._problem.status import Cause, is_cause, status_of
from jaxipm._problem.units import Units

# With the slack at a share δ of its size from the boundary, derivatives are off by about δ from μ
# and by eps/δ from rounding. This power of eps is δ; the first error has the larger constant.
_DEPTH = 0.57
_MAX_PASSES = 30
# Rounding explains a multiplier that differs from the central one by up to this share.
_MISFIT = 0.2
# A derivative's system is solved to rounding or this share, and fails if this power of eps stays.
_AMPLE, _UNSOLVED = 1e-12, 0.7


@pytree
class Anchor:
    position: Position
    units: Units
    mu: jax.Array
    # Whether the face's equations hold there, and their linear system can be solved.
    sound: jax.Array

    def system(self, problem: Problem, active: Any) -> FaceSystem:
        return FaceSystem(problem, self.units, self.position, self.mu, 0, active)

    def accuracy(self) -> float:
        return max(ROUNDINGS * float(jnp.finfo(self.mu.dtype).eps), _AMPLE)


def has_derivatives(result: Result) -> jax.Array:
    return is_cause(status_of(result.outcome.cause), Cause.OPTIMAL, Cause.INACCURATE)


def find_anchor(data: Data, result: Result) -> Anchor:
    problem, outcome = assemble(data)[0], result.outcome
    units = result.units.near(problem.objective, outcome.point.x)
    smoothed = None if data.smoothing is None else data.smoothing > 0
    on_path = jnp.asarray(False) if smoothed is None else smoothed
    start = lambda central: _start(problem, units, result, central | on_path, smoothed)
    proven = jnp.asarray(False)
    tried = outcome.faces is not None and not is_costly(problem)
    if tried and all(block.symmetric for block in problem.blocks):
        position, sound = start(False), outcome.finished | on_path
        # A matrix's factor can be poor between a few eigenvectors, which the finish may not meet.
        if not any(isinstance(block.atom, Semidefinite) for block in problem.blocks):
            proven = outcome.finished & (outcome.left <= problem.eps**0.5)
    else:
        position, sound = _settled(Goal(problem, units, outcome.mu, 0), result, start, on_path)
    anchor = Anchor(position, units, outcome.mu, sound)
    doubtful = has_derivatives(result) & sound & ~proven

    # Unlike a branch, a loop is skipped by a batch in lockstep that has no member in doubt.
    def probe(state: tuple) -> tuple:
        # Tied to the state, the factorisation cannot be moved out of the loop.
        tied, active = jax.lax.optimization_barrier((anchor, state[0]))
        return jnp.asarray(False), _solves(problem, tied, active)

    solves = while_loop(lambda state: state[0], probe, (doubtful, proven))[1]
    return dataclasses.replace(anchor, sound=sound & solves)


def _settled(goal: Goal, result: Result, start: Any, on_path: jax.Array) -> tuple[Position, Any]:
    """Tries the face, and failing that the central path of every formula."""
    problem, wanted = goal.problem, has_derivatives(result) & ~on_path
    settings = Settings(goal.mu, jnp.asarray(_MAX_PASSES), None)
    attempts = 1 + any(not (block.symmetric or block.opaque) for block in problem.blocks)

    def attempt(carry: tuple) -> tuple:
        first = start(carry[0] > 0)
        end, _ = solve_face(goal, first, wanted, settings, Log.empty(problem, settings))
        found = is_cause(end.cause, Cause.OPTIMAL)
        return carry[0] + 1, select(found, end.position, first), found

    trying = lambda carry: (carry[0] == 0) | (wanted & ~carry[2] & (carry[0] < attempts))
    nothing = (jnp.zeros((), jnp.int32), blank(start, False), jnp.asarray(False))
    _, position, found = while_loop(trying, attempt, nothing)
    parts = zip(problem.blocks, position.faces, strict=True)
    faces = tuple(face if block.symmetric else _fitted(block, face) for block, face in parts)
    return dataclasses.replace(position, faces=faces), found | on_path


def _start(problem: Problem, units: Units, result: Result, central: Any, held: Any) -> Position:
    outcome = result.outcome
    inner = outcome.point if outcome.inner is None else outcome.inner
    guessed = Position.near(problem, units, inner, outcome.mu, central, held).faces

    def placed(i: int, face: Any) -> Any:
        symmetric = problem.blocks[i].symmetric
        if outcome.faces is not None:
            found = outcome.faces[i]
            found = dataclasses.replace(found, held=held) if symmetric else found
            face = select(outcome.finished & (symmetric | ~central), found, face)
        if symmetric:
            return face
        s, mu = _deepened(face, result, i, held)
        s, mu = jnp.where(face.central, s, face.s), jnp.where(face.central, mu, face.mu)
        return dataclasses.replace(face, s=s, mu=mu)

    faces = tuple(placed(i, face) for i, face in enumerate(guessed))
    return Position(outcome.point.x, outcome.point.y, faces)


def _deepened(face: FormulaFace, result: Result, i: int, smoothed: Any) -> tuple[Any, Any]:
    """A slack and a μ that rounding does not blur, on the way back to an early iterate."""
    if (early := result.outcome.restart) is None:
        return face.s, face.mu
    size = pairing(jnp.abs(face.s), jnp.abs(face.z))[:, None]
    mu = jnp.maximum(face.mu, float(jnp.finfo(size.dtype).eps) ** _DEPTH * size)
    mu = mu if smoothed is None else jnp.where(smoothed, face.mu, mu)
    share = jnp.minimum((mu - face.mu) / early.mu, 1)
    return face.s + share * (early.point.s[i] - face.s), mu


def _fitted(block: Block, face: Any) -> FormulaFace:
    """With the μ that best gives z = -μ·∇F(s).

    Rounding in the distance to the boundary scales the computed gradient and Hessian alike, and
    this cancels it. Deep inside the set, where the gradient may vanish, μ is kept.
    """
    gradient = block.gradient(face.s)
    factor = (-pairing(face.z / face.mu, gradient) / pairing(gradient, gradient))[:, None]
    fits = face.central & (jnp.abs(factor - 1) < _MISFIT)
    return dataclasses.replace(face, mu=jnp.where(fits, factor * face.mu, face.mu))


def _solves(problem: Problem, anchor: Anchor, active: jax.Array) -> jax.Array:
    """Tries the system on a right-hand side that has a solution even if the matrix is singular.

    The status is due before the derivative's own right-hand side is known.
    """
    system, like = anchor.system(problem, active), anchor.position.unknowns
    draws = probes(ravel(like).size, problem.dtype)[0]
    units = anchor.units.reaching(anchor.position.x)
    point = Point(units.x, units.cost / units.b, units.s, tuple(units.cost / v for v in units.s))
    sizes = Unknowns(point, tuple(units.cost / face.lengths for face in anchor.position.faces))
    probe = jax.tree.map(jnp.multiply, Layout.of(like).unravel(jnp.asarray(draws)), sizes)
    return system.solve(system.product(probe), enough := problem.eps**_UNSOLVED)[1] <= enough
