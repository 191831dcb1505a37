"""Judges iterates: optimal, a certificate, a ray, or no longer improving."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxipm._jax.trees import inner, largest, pytree, total
from jaxipm._methods.embedding.iterate import Iterate
from jaxipm._newton.scaling import pairing
from jaxipm._problem.objective import Polynomial
from jaxipm._problem.problem import Problem
from jaxipm._problem.residuals import Residuals
from jaxipm._problem.rounding import ROUNDINGS
from jaxipm._problem.status import Cause, first_cause
from jaxipm._problem.units import Units

# A large value is often a constant that the user will subtract again, as in least squares. While
# steps still pay, the gap is driven on towards `_MODEST_VALUE`·tol, by up to this further factor.
_SHARPENING = 1e-3
_MODEST_VALUE = 10.0
# No aim is set closer to the rounding unit than this many times it.
_ROUNDING_ROOM = 1e3
# A certificate is taken at once if it is this much better than the tolerance. On a stall it may be
# this much worse, but must rule out every point within 1/`_WEAKEST` units.
_CERTIFICATE_RANGE = 100.0
_WEAKEST = 1e-4
# The aim for the relative error of x is this share of the tolerance, but no less than the second.
_X_SHARE, _X_FLOOR = 0.1, 1e-5
# An x nearer to zero than this share of its unit is measured against that.
_SMALLEST_X = 0.1


@pytree
class Errors:
    """Relative errors of the three things that an iterate might be."""

    optimal: jax.Array
    # As `optimal`, against the sharper aim for the gap.
    sharp: jax.Array
    # As `sharp`, but only what following the path reduces. The bends of a smooth objective leave a
    # residual at each step, which centring must remove.
    path: jax.Array
    infeasible: jax.Array
    unbounded: jax.Array
    # The reciprocal of how far the objective has fallen and x has gone, in their units.
    descent: jax.Array
    # As `unbounded`, but beside the length of the ray and not the objective's fall along it.
    drift: jax.Array
    # The error of x, scaled to meet its aim at the tolerance. It is unknown until the gap does.
    x: jax.Array

    @classmethod
    def unknown(cls, dtype: Any) -> "Errors":
        return cls(*[jnp.full((), jnp.inf, dtype)] * 8)

    @property
    def finest(self) -> jax.Array:
        return jnp.maximum(self.sharp, jnp.where(self.x < jnp.inf, self.x, 0))

    def remaining(self, tol: jax.Array) -> jax.Array:
        """The factor by which following the path must still reduce the errors."""
        x = jnp.where(self.x < jnp.inf, self.x, 0)
        x = jnp.where(self.optimal <= tol, x, jnp.minimum(x, self.path / _SHARPENING))
        return jnp.maximum(self.path, x) / tol

    @property
    def least(self) -> jax.Array:
        return jnp.minimum(self.sharp, jnp.minimum(self.infeasible, self.unbounded))


def errors_at(
    problem: Problem,
    units: Units,
    iterate: Iterate,
    residuals: Residuals,
    gap: jax.Array,
    tol: jax.Array,
) -> Errors:
    scale = residuals.value_scale
    sharpening = jnp.clip(_ROUNDING_ROOM * problem.eps / tol, _SHARPENING, 1)
    aim = jnp.minimum(scale, jnp.maximum(sharpening * jnp.abs(residuals.value), _MODEST_VALUE))
    relative = lambda size: jnp.maximum(residuals.error, largest(gap / size))
    unbounded, descent, drift = _ray_error(problem, units, iterate, residuals)
    infeasible = _certificate_error(problem, units, iterate, residuals)
    sharp = path = relative(aim)
    if problem.objective.bends:
        path = jnp.maximum(residuals.primal_error, largest(iterate.complementarity / aim))
    return Errors(
        residuals.optimality(gap),
        sharp,
        path,
        infeasible,
        unbounded,
        descent,
        drift,
        jnp.full_like(gap, jnp.inf),
    )


def x_error(
    units: Units, old: Iterate, new: Iterate, prediction: jax.Array, tol: jax.Array
) -> jax.Array:
    """A gap within the tolerance may leave x off by its square root, so x has an aim of its own.

    The old iterate was about `prediction` from the solution, and that shrinks at least as √μ does.
    """
    distance = largest(prediction) * jnp.sqrt(new.mu / old.mu)
    size = jnp.maximum(largest(new.point.x), _SMALLEST_X * jnp.minimum(largest(units.x), 1))
    return jnp.fmin(distance / size, 1) * tol / jnp.maximum(_X_SHARE * tol, _X_FLOOR)


def shortfall(problem: Problem, iterate: Iterate) -> tuple[jax.Array, jax.Array]:
    """-(bᵀy + hᵀz), which a certificate makes positive, and the size of its terms."""
    point = iterate.point
    terms = [problem.b * point.y]
    for block, s, z, hull in zip(problem.blocks, point.s, point.z, iterate.hull, strict=True):
        terms += [block.h * z] if hull is None else [block.h * z, hull - pairing(s, z)]
    return -total(terms), total([jnp.abs(term) for term in terms])


def _certificate_error(
    problem: Problem, units: Units, iterate: Iterate, residuals: Residuals
) -> jax.Array:
    """(y, z) proves that no feasible x is nearer than the reciprocal of this, in units or not."""
    margin, size = shortfall(problem, iterate)
    forces, point = jnp.abs(residuals.x - residuals.gradient), iterate.point
    rounding = _ROUNDING_ROOM * problem.eps * units.norms.x * largest((point.y, point.z))
    as_given = jnp.maximum(forces - rounding, 0)
    in_units = (forces - ROUNDINGS * problem.eps * residuals.pull_terms) * units.x
    # A margin that is a tiny share of its terms proves as little as a large imbalance does.
    thinness = min(problem.eps, _WEAKEST**2) * size
    # Where x itself is far out, a feasible point may be too, so more must be ruled out.
    further = jnp.maximum(largest(point.x / units.horizon), 1) ** 0.25
    imbalance = jnp.maximum(further * largest(jnp.maximum(in_units, as_given)), thinness)
    return jnp.where(margin > 0, imbalance / margin, jnp.inf)


def _ray_error(
    problem: Problem, units: Units, iterate: Iterate, residuals: Residuals
) -> list[jax.Array]:
    x, objective = iterate.point.x, problem.objective
    drift = [(residuals.y + problem.b) / units.b]
    drift += [
        (r + b.h) / unit for r, b, unit in zip(residuals.z, problem.blocks, units.s, strict=True)
    ]
    slope, size = residuals.gradient, units.cost
    if isinstance(objective, Polynomial):
        slope, size = objective.c, largest(objective.c * units.x)
        if objective.P is not None:
            bend = largest(objective.P.diagonal() * units.x**2)
            drift.append(jnp.where(bend > 0, (residuals.gradient - slope) * units.x / bend, 0))
    fall = -inner(slope, x) / size
    # A slope that is flat to rounding, over a long way, is no descent.
    extent = largest(x / units.x)
    doubt = jnp.maximum(largest(drift), problem.eps * extent)
    descent = 1 / jnp.minimum(fall, largest(x / units.horizon))
    return [jnp.where(fall > 0, v, jnp.inf) for v in (doubt / fall, descent, doubt / extent)]


def verdict(
    problem: Problem,
    errors: Errors,
    previous: Errors,
    best: Errors,
    tol: jax.Array,
    finished: Any,
    stalled: Any,
    growth: jax.Array,
) -> jax.Array:
    """A certificate ends the solve if it is overwhelming, or good and the best to be had.

    On a polyhedron a true one improves down to rounding, so one that levels off sooner is in doubt.
    A run that stalls far from any solution falls back on its `best` certificate, if that is strong.
    `growth` is the factor by which the step changed μ, which soars on the way to a certificate.
    """
    good = jnp.minimum(tol, problem.eps**0.5)
    weakest, straight = jnp.minimum(good * _CERTIFICATE_RANGE, _WEAKEST), jnp.asarray(True)
    overwhelming = jnp.maximum(good / _CERTIFICATE_RANGE, _CERTIFICATE_RANGE * problem.eps)
    expected: Any = 2
    if problem.polyhedral:
        # A certificate improves as fast as μ grows, until rounding stops it and then spoils it.
        expected = jnp.maximum(growth**0.25, 2)
        rounding = jnp.minimum(good, _ROUNDING_ROOM * problem.eps)
        straight = errors.drift <= _CERTIFICATE_RANGE * rounding
        overwhelming = jnp.minimum(overwhelming, _CERTIFICATE_RANGE * problem.eps)
        good = jnp.where(growth > _CERTIFICATE_RANGE, good, rounding)
    needed = jnp.where(errors.least > previous.least / expected, good, overwhelming)
    settling = (growth < 0.5) | is_near(problem, errors, tol)  # on a solution that is far away
    needed = jnp.where(settling, 0, jnp.where(stalled, weakest, needed))
    is_ray = (errors.unbounded <= needed) & straight
    if problem.objective.bends or not all(b.conic for b in problem.blocks):
        # A function can only be seen to go on, so it must have been followed a very long way.
        is_ray &= errors.descent <= jnp.where(stalled, problem.eps**0.4, problem.eps)
    solved = best.optimal <= tol
    return first_cause(
        (solved & (finished | stalled), Cause.OPTIMAL),
        (solved, Cause.RUNNING),
        (errors.infeasible <= needed, Cause.INFEASIBLE),
        (is_ray, Cause.UNBOUNDED),
        (stalled & is_near(problem, best, tol), Cause.INACCURATE),
        (
            stalled & (best.infeasible <= jnp.minimum(weakest, _WEAKEST / _CERTIFICATE_RANGE)),
            Cause.INFEASIBLE,
        ),
        (stalled, Cause.NUMERICAL_ERROR),
    )


def is_near(problem: Problem, errors: Errors, tol: jax.Array) -> jax.Array:
    return errors.optimal <= jnp.maximum(tol, problem.eps**0.5) ** 0.5


def is_far(problem: Problem, errors: Errors, tol: jax.Array) -> jax.Array:
    certificate = jnp.minimum(errors.infeasible, errors.unbounded)
    return ~is_near(problem, errors, tol) & (certificate > _WEAKEST)
