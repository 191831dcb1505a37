"""Starting iterates, cold and warm."""

import dataclasses
import os

import jax
import jax.numpy as jnp

from jaxipm._jax.loops import while_loop
from jaxipm._jax.trees import add_scaled, all_finite, inner, members, select
from jaxipm._methods.embedding.iterate import Iterate
from jaxipm._methods.origin import Origin
from jaxipm._newton.scaling import NesterovTodd, Taylor
from jaxipm._newton.system import factor_newton
from jaxipm._problem.problem import Block, Point, Problem
from jaxipm._problem.residuals import residuals_at
from jaxipm._problem.status import Cause, is_cause
from jaxipm._problem.objective import Polynomial
from jaxipm._methods.embedding.proximity import measure
from jaxipm._newton.segment import stays_inside

# The first μ, in units of cost. Too large a one costs a step at most; too small a one, several.
_BOLDNESS = 3.0
# The least-squares start raises μ by itself, so it sets out from less.
_FITTED_BOLDNESS = 0.5
# With relative residuals this large, an earlier solution says little about the new one.
_TOO_DIFFERENT = 0.5
_SHIFT = float(os.environ.get("SHIFT", 0.3))
# The shares of the way to the cold start that are tried in turn.
_RETREATS = (0.0, 0.03, 0.3)


def cold_start(problem: Problem, origin: Origin, symmetric: bool) -> Iterate:
    if not (symmetric and problem.blocks):
        return central_start(problem, origin)
    central = central_start(problem, origin, _FITTED_BOLDNESS)
    return least_squares_start(problem, origin, central, is_cause(origin.cause, Cause.RUNNING))


def warm_start(problem: Problem, origin: Origin, restart: Iterate) -> tuple[Iterate, jax.Array]:
    """An iterate made from an earlier solve's, and whether it promises to help."""
    central = central_start(problem, origin)
    error = residuals_at(problem, origin.units, restart.point).error
    usable = is_cause(origin.cause, Cause.RUNNING) & (error < _TOO_DIFFERENT)
    if isinstance(problem.objective, Polynomial) and all(block.symmetric for block in problem.blocks):
        # The old solution, moved off the boundary by about as much as the data has changed.
        shift, old = jnp.maximum(_SHIFT * error, problem.eps**0.5), restart.point
        s, z = add_scaled((old.s, old.z), shift, (central.point.s, central.point.z))
        kappa = inner(s, z) / sum(map(jnp.sum, central.degrees)) if s else central.kappa
        inside = all_finite([(b.value(u), b.value(v)) for b, u, v in zip(problem.blocks, s, z, strict=True)])
        return dataclasses.replace(central, point=Point(old.x, old.y, s, z), kappa=kappa), usable & inside
    warm, inside = _resume(problem, central, restart)
    return warm, usable & inside


def _resume(problem: Problem, central: Iterate, restart: Iterate) -> tuple[Iterate, jax.Array]:
    """The kept iterate, drawn towards the cold start if the set has moved from under it."""
    blend = lambda share: jax.tree.map(lambda a, b: a + share * (b - a), restart, central.bare())

    def try_next(state: tuple) -> tuple:
        point = blend(jnp.asarray(_RETREATS, problem.dtype)[state[0] + 1]).point
        ok = jnp.isfinite(problem.objective(point.x))
        for block, s, z, inner_s in zip(problem.blocks, point.s, point.z, central.point.s, strict=True):
            ok &= all_finite((block.value(s), block.value(z) if block.symmetric else None))
            ok &= stays_inside(block, inner_s, s - inner_s, ok)
        return state[0] + 1, ok

    searching = lambda state: ~state[1] & (state[0] < len(_RETREATS) - 1)
    index, inside = while_loop(searching, try_next, (-1, jnp.asarray(False)))
    mixed = blend(jnp.asarray(_RETREATS, problem.dtype)[index])
    taylors = tuple(
        old and Taylor.of(block, s)
        for block, s, old in zip(problem.blocks, mixed.point.s, central.taylors, strict=True)
    )
    mixed = dataclasses.replace(mixed, taylors=taylors)
    # Multipliers that no longer fit the barrier are replaced by the central ones.
    z = tuple(z if t is None else -mixed.mu * t.gradient for z, t in zip(mixed.point.z, taylors, strict=True))
    hull = tuple(None if h is None else mixed.mu * d for h, d in zip(mixed.hull, mixed.degrees, strict=True))
    reset = dataclasses.replace(mixed, point=dataclasses.replace(mixed.point, z=z), hull=hull)
    return select(measure(problem, mixed).proximity < 1, mixed, reset), inside & (mixed.kappa > 0)


def central_start(problem: Problem, origin: Origin, boldness: float = _BOLDNESS) -> Iterate:
    """The origin's slacks, with the multipliers that put them exactly on the central path."""
    mu = boldness * origin.units.cost
    z, hull, degrees = [], [], []
    for block, s, taylor in zip(problem.blocks, origin.s, origin.taylors, strict=True):
        gradient = members(jax.grad(block.cone), s) if taylor is None else taylor.gradient
        degrees.append(_degree(block))
        z.append(-mu * gradient)
        hull.append(None if block.conic else mu * degrees[-1])
    point = Point(origin.x, jnp.zeros_like(problem.b), origin.s, tuple(z))
    return Iterate(point, tuple(hull), mu, tuple(degrees), origin.taylors)


def _degree(block: Block) -> jax.Array:
    members, size = block.shape
    if block.symmetric:
        return jnp.full(members, block.cone.degree(size), block.h.dtype)
    if block.nu is None:
        return jnp.full(members, 3, block.h.dtype)  # as for the least ν there is
    return block.nu if block.conic else 2 * block.nu + 1


def least_squares_start(problem: Problem, origin: Origin, central: Iterate, active: jax.Array) -> Iterate:
    """Mehrotra's start for symmetric cones: meet the linear equations, then shift into the cones.

    Distances are those of the central start, so rows with huge slacks pull on nothing.
    """
    point, mu = central.point, central.kappa
    scalings = tuple(NesterovTodd.of(*part) for part in zip(problem.blocks, point.s, point.z, strict=True))
    system = factor_newton(problem, problem.objective.hessian(point.x), scalings, origin.units, point, mu, active)
    r = residuals_at(problem, origin.units, point)
    fitted = add_scaled(point, -1, system.solve_once(Point(r.x, r.y, point.z, r.z)))

    def lowest(scale: str, vectors: tuple) -> jax.Array:
        least = jnp.zeros_like(mu)
        for scaling, v in zip(scalings, vectors, strict=True):
            relative = scaling.relative(getattr(scaling, scale)(v))
            least = jnp.minimum(least, jnp.min(members(scaling.cone.eigenvalues, relative)))
        return least

    s = add_scaled(fitted.s, -1.5 * lowest("scale", fitted.s), point.s)
    z = add_scaled(fitted.z, -1.5 * lowest("scale_dual", fitted.z), point.z)
    product = inner(s, z)
    lo = float(os.environ.get("LO", 0.01))
    s_shift = jnp.fmax(0.5 * product / inner(point.s, z), lo)
    z_shift = jnp.fmax(0.5 * product / inner(s, point.z), lo)
    s, z = add_scaled(s, s_shift, point.s), add_scaled(z, z_shift, point.z)
    kappa = inner(s, z) / sum(map(jnp.sum, central.degrees))
    shifted = dataclasses.replace(central, point=Point(fitted.x, fitted.y, s, z), kappa=kappa)
    return select(jnp.isfinite(kappa), shifted, central)
