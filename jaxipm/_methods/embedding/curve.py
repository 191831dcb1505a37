"""The step for any barrier: a search along a curve from centring to prediction.

It follows Coey, Kapelevich and Vielma, "Performance enhancements for a generic conic interior
point algorithm" (2023). Symmetric cones keep their Nesterov-Todd scaling and wide neighbourhood.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxipm._jax.batching import members
from jaxipm._jax.loops import batched_together, blank, vary, while_loop
from jaxipm._jax.trees import add_scaled, all_finite, pytree, select
from jaxipm._methods.embedding.completion import completed
from jaxipm._methods.embedding.directions import Linearization, Target
from jaxipm._methods.embedding.iterate import Direction, Iterate
from jaxipm._methods.embedding.proximity import Measurement, lower_bound, measure
from jaxipm._methods.embedding.stepper import Aim, Move
from jaxipm._newton.exchanged import expand_again, expand_dual, in_roles, is_exchanged
from jaxipm._newton.nesterov_todd import NesterovTodd
from jaxipm._newton.scaling import pairing
from jaxipm._newton.segment import stays_inside
from jaxipm._problem.problem import Point, Problem

# The least eigenvalue of s ∘ z in a symmetric cone, and κ, as a share of μ.
_WIDE = 0.01
# From this size up, a Hessian costs enough that a cheap bound should reject candidates first.
_LARGE_MEMBER = 8

_PREDICTIONS = (0.9999, 0.999, 0.99, 0.97, 0.95, 0.9, 0.85, 0.8, 0.7, 0.6, 0.5, 0.4, 0.3, 0.2, 0.1)
# Centring alone leaves the residuals as they are, so very short predictions come before it.
_CREEPS = (0.03, 0.01, 0.003, 0.001)
_CENTERINGS = (1.0, 0.7, 0.5, 0.25, 0.1, 0.03, 0.01, 0.001, 1e-4)
# The predictor's correction holds a copy of the centring step's. Along a curved boundary that copy
# is needed, and across it a long step is exact without it. This share is taken out again.
_SURPLUS = 2 / 3
# Each candidate's multiples of the predictor, the centring step and their two corrections.
_CANDIDATES = np.array(
    [(a, 1 - a, a**2, (1 - a) ** 2 - _SURPLUS * a**2) for a in _PREDICTIONS + _CREEPS]
    + [(0, a, 0, a**2) for a in _CENTERINGS]
)
# The proximity that each candidate must keep. Under 1, z is inside the dual cone. A step leaves
# about (old proximity)²/(1 - prediction), so long steps are held closer, to let the next be longer.
_RADII = np.where(_CANDIDATES[:, 0] >= 0.8, 0.2, 0.99)
# A wide member's error is spread over many directions, and then a step from this far removes most
# of it. From further out it removes little, so only the shortest steps may go there.
_WIDE_MEMBER, _WIDE_RADII = 32, np.where(_CANDIDATES[:, 0] >= 0.3, 0.7, 0.99)
# A search starts a little before the last one's result, or from this near the path, well before.
_NEAR = 0.1
_LOOKBACKS = (2, 5)
# After a shorter step than this, the next search starts as it would after this one.
_SHORT = _PREDICTIONS.index(0.6)
# The last prediction goes no further than this share of the tolerance: rounding grows as 1/μ.
_OVERSHOOT = 0.02
# On a curved boundary x is off by about proximity·√μ, so a solve ends by centring to within this.
_CENTRAL = 0.02
# The iterate kept for warm starts has a relative gap in this range: far enough along to save
# steps, yet with room for a change of a percent or so in the data.
_RESTART_GAPS = (3e-3, 0.1)


@pytree
class CurveSearch:
    """The stepper for any barrier and any objective."""

    # The last step's place among the candidates, and the proximity that it left.
    candidate: jax.Array
    proximity: jax.Array
    gradient_norms: tuple[jax.Array | None, ...]
    convex: jax.Array
    kept: Iterate

    @classmethod
    def begin(cls, problem: Problem, start: Iterate) -> tuple["CurveSearch", Iterate]:
        parts = zip(problem.blocks, start.point.z, start.taylors, strict=True)
        taylors = tuple(expand_dual(b, z, None) if b.conjugate else own for b, z, own in parts)
        start = dataclasses.replace(start, taylors=taylors)
        at, first = measure(problem, start), jnp.zeros((), jnp.int32)
        return cls(first, at.proximity, at.gradient_norms, at.convex, at.iterate.bare()), at.iterate

    def step(self, local: Linearization, aim: Aim, active: jax.Array) -> tuple[Move, "CurveSearch"]:
        directions = _directions(local, aim)
        first = _first_candidate(self.candidate, self.proximity, aim.remaining)
        found = _search(local, directions, first, active)
        at = found.measurement
        moved = completed(local.system.problem, at.iterate, local.residuals, aim.accuracy)
        if not all(block.conic for block in local.system.problem.blocks):
            # Where a Hessian vanishes, as that of x⁴ does, centring can lead away from the path.
            jammed = (found.candidate >= len(_PREDICTIONS)) & (at.proximity > self.proximity)
            jammed &= found.accepted & aim.far
            moved = select(jammed, moved.recentred(), moved)
            at = dataclasses.replace(at, proximity=jnp.where(jammed, 0, at.proximity))

        # Relative errors show neither a bend found, nor a value that falls as fast as its gap.
        gained = local.system.problem.objective.bends and found.bent | (moved.mu < local.mu / 2)
        central, prediction = at.proximity <= _CENTRAL, directions.point.x[0]
        move = Move(moved, found.accepted, at.proximity, central, prediction, gained)

        norms = jax.tree.map(jnp.maximum, self.gradient_norms, at.gradient_norms)
        gap = moved.complementarity / local.residuals.value_scale
        keep = found.accepted & (aim.error > _RESTART_GAPS[1]) & (gap > _RESTART_GAPS[0])
        return move, CurveSearch(
            found.candidate,
            at.proximity,
            select(found.accepted, norms, self.gradient_norms),
            self.convex & found.convex,
            select(keep, moved.bare(), self.kept),
        )

    def restart(self, last: Iterate, best: Point) -> Iterate:
        return self.kept


@pytree
class Found:
    measurement: Measurement
    accepted: jax.Array
    candidate: jax.Array
    # Whether every Hessian met on the way was positive semidefinite.
    convex: jax.Array
    # Whether the step ended early, in a bend of the objective.
    bent: jax.Array


def _first_candidate(last: jax.Array, proximity: jax.Array, remaining: jax.Array) -> jax.Array:
    """Where to start a search, when the error must still fall by the factor `remaining`."""
    wasteful = jnp.sum(jnp.asarray(1 - _CANDIDATES[:, 0], remaining.dtype) * remaining < _OVERSHOOT)
    back = jnp.where(proximity < _NEAR, _LOOKBACKS[1], _LOOKBACKS[0])
    first = jnp.maximum(jnp.minimum(last, _SHORT) - back, wasteful)
    return jnp.where(remaining <= 1, len(_PREDICTIONS + _CREEPS), first).astype(last.dtype)


def _search(
    local: Linearization, directions: Direction, first: jax.Array, active: jax.Array
) -> Found:
    """Takes the first candidate, from number `first` on, that stays in the neighbourhood."""
    problem, start = local.system.problem, local.iterate
    factors = [
        taylor.hessian.factor() if taylor and block.shape[1] >= _LARGE_MEMBER else None
        for block, taylor in zip(problem.blocks, start.taylors, strict=True)
    ]

    def direction(candidate: jax.Array) -> Direction:
        weights = jnp.asarray(_CANDIDATES, problem.dtype)[candidate]
        mix = lambda v: sum(weights[i] * v[i] for i in range(4))
        return jax.tree.map(mix, directions)

    def screen(state: tuple) -> tuple:
        candidate = state[0] + 1
        return candidate, _plausible(local, direction(candidate), factors, candidate)

    def attempt(found: Found) -> Found:
        searching = lambda state: active & ~state[1] & (state[0] < len(_CANDIDATES) - 1)
        candidate, ok = while_loop(searching, screen, (found.candidate, jnp.asarray(False)))
        step, bent = _up_to_bend(local, direction(candidate), candidate, ok)
        moved = start.moved(step)
        parts = list(zip(problem.blocks, start.taylors, moved.point.s, moved.point.z, strict=True))
        taylors = tuple(old and expand_again(block, old, s, z) for block, old, s, z in parts)
        measurement = measure(problem, dataclasses.replace(moved, taylors=taylors))
        concave = ok & ~measurement.convex & all_finite(taylors)
        ok &= (measurement.proximity < _radius(problem, candidate)) & all_finite(
            [t.value for t in taylors if t]
        )
        for part, s, z in zip(parts, start.point.s, start.point.z, strict=True):
            (block, new, _), old = in_roles(*part), in_roles(*part[:2], s, z)[1]
            ok &= stays_inside(block, old, new - old, ok)
        return Found(measurement, ok, candidate, found.convex & ~concave, bent)

    unfinished = lambda found: active & ~found.accepted & (found.candidate < len(_CANDIDATES) - 1)
    no = jnp.asarray(False)
    nothing = Found(blank(measure, problem, start), no, first - 1, ~no, no)
    return while_loop(unfinished, attempt, nothing)


def _radius(problem: Problem, candidate: jax.Array) -> jax.Array:
    dense = (b for b in problem.blocks if not (b.symmetric or hasattr(b.atom, "hessian")))
    wide = any(block.shape[1] > _WIDE_MEMBER for block in dense)
    return jnp.asarray(_WIDE_RADII if wide else _RADII, problem.dtype)[candidate]


def _directions(local: Linearization, aim: Aim) -> Direction:
    """The predictor, the centring step, and their corrections, stacked in that order."""
    predictor, centering = local.predictor(), _centering(local)

    def solve_next(k: jax.Array, directions: Direction) -> Direction:
        correction = lambda: _correction(
            local, jax.tree.map(lambda v: v[k % 2], directions), k == 2
        )
        target = jax.lax.cond(
            k < 2, lambda: vary(select(k == 0, predictor, centering)), lambda: vary(correction())
        )
        if local.system.problem.objective.bends:
            # At the end of the path, centring also removes what the objective's bends have left.
            surplus = ((k == 1) & (aim.remaining <= 1)).astype(local.mu.dtype)
            target = dataclasses.replace(target, surplus=surplus)
        write = lambda rows, new: rows.at[k].set(new)
        return vary(jax.tree.map(write, directions, local.solve(target, aim.accuracy)))

    # A loop compiles the solve and the third derivative once.
    like = Direction(local.iterate.point, local.iterate.hull, local.mu, local.mu)
    empty = jax.tree.map(lambda leaf: jnp.zeros((4, *leaf.shape), leaf.dtype), like)
    empty, _ = batched_together((vary(empty), local.mu))
    return jax.lax.fori_loop(0, 4, solve_next, empty)


def _centering(local: Linearization) -> Target:
    iterate, mu = local.iterate, local.mu

    def of_block(scaling: Any, taylor: Any, central: jax.Array, z: jax.Array) -> jax.Array:
        if isinstance(scaling, NesterovTodd):
            return scaling.toward(mu) - z
        return z - central if is_exchanged(taylor) else central - z

    parts = (local.system.scalings, iterate.taylors, local.central_z, iterate.point.z)
    s = tuple(map(of_block, *parts))
    hull = tuple(
        None if pairings is None else mu * degree - pairings
        for pairings, degree in zip(iterate.hull, iterate.degrees, strict=True)
    )
    return Target(s, hull, mu - iterate.kappa, jnp.zeros_like(mu))


def _correction(local: Linearization, direction: Direction, predicts: jax.Array) -> Target:
    """The second-order term that a direction leaves in the complementarity equations."""
    iterate, mu, theta = local.iterate, local.mu, direction.theta
    whole, predicts = add_scaled(direction.point, theta, iterate.point), predicts.astype(mu.dtype)
    targets: list[jax.Array] = []
    hulls: list[jax.Array | None] = []
    for i, (block, scaling) in enumerate(
        zip(local.system.problem.blocks, local.system.scalings, strict=True)
    ):
        if isinstance(scaling, NesterovTodd):
            targets.append(scaling.toward(0.0, whole.s[i], whole.z[i]))
            hulls.append(None)
            continue
        # -½Φ‴[d, d], and for the predictor also H d. Homogeneity gives the parts along the iterate.
        along = theta * (theta + predicts)
        if is_exchanged(iterate.taylors[i]):
            u, z = direction.point.z[i], iterate.point.z[i]
            third = scaling.apply(block.dual.each(_third_derivative, z, u))
            targets.append((2 * theta + predicts) * u + along * z - mu / 2 * third)
            hulls.append(None)
            continue
        u, central = direction.point.s[i], local.central_z[i]
        curved, third = scaling.apply(u), block.each(_third_derivative, iterate.point.s[i], u)
        targets.append((2 * theta + predicts) * curved + along * central - mu / 2 * third)
        paired = (
            pairing(u, curved + (2 * theta + predicts) * central) + along * mu * iterate.degrees[i]
        )
        hulls.append(None if block.conic else paired)
    kappa = -theta * (direction.kappa + theta * iterate.kappa)
    return Target(tuple(targets), tuple(hulls), kappa, jnp.zeros_like(mu))


def _third_derivative(F: Callable, s: jax.Array, u: jax.Array) -> jax.Array:
    along = lambda fn: lambda s: jax.jvp(fn, (s,), (u,))[1]
    return along(along(jax.grad(F)))(s)


def _plausible(
    local: Linearization, direction: Direction, factors: list, candidate: jax.Array
) -> jax.Array:
    """Every test of a candidate that needs no Hessian."""
    moved = local.iterate.moved(direction)
    mu, point = moved.mu, moved.point
    ok = (direction.theta > -1) & (mu > 0) & (moved.kappa > _WIDE * mu)
    for i, own in enumerate(local.system.problem.blocks):
        block, s, z = in_roles(own, moved.taylors[i], point.s[i], point.z[i])
        if block.symmetric:
            eigenvalues = members(block.cone.eigenvalues, NesterovTodd.of(block, s, z).point)
            ok &= jnp.all(eigenvalues > jnp.sqrt(_WIDE * mu))
            continue
        ok &= jnp.all((moved.pairings[i] / mu - moved.degrees[i]) ** 2 < moved.degrees[i])
        if factors[i] is None:
            ok &= all_finite(block.value(s))
        else:
            limit = jnp.where(ok, _radius(local.system.problem, candidate) ** 2, 0)
            ok &= jnp.all(lower_bound(block, factors[i], s, z / mu, limit) < limit)
    return ok & local.system.problem.objective.is_defined(point.x)


def _up_to_bend(
    local: Linearization, direction: Direction, candidate: jax.Array, active: jax.Array
) -> tuple[Direction, jax.Array]:
    """The direction as far as a smooth objective keeps to its model, and whether that cut it."""
    objective, start, P = local.system.problem.objective, local.iterate, local.system.P
    if not objective.bends or P is None:
        return direction, jnp.asarray(False)
    moved = start.moved(direction)
    dx = moved.point.x - start.point.x
    # A prediction may miss by half the gap, and a centring step by half the model's curvature.
    prediction = jnp.asarray(_CANDIDATES[:, 0], dx.dtype)[candidate]
    gap = jnp.minimum(moved.complementarity + moved.kappa, start.complementarity + start.kappa)
    allowed = (prediction * gap + (1 - prediction) * (dx @ (P @ dx))) / 2
    share = objective.modelled_share(
        start.point.x, local.residuals.gradient, P, dx, allowed, active
    )
    length = share / (1 + direction.theta * (1 - share))
    return jax.tree.map(lambda v: length * v, direction), share < 1
