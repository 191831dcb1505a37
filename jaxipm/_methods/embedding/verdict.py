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
# Errors count as falling when they lose this share.
_PROGRESS = 0.1
# Steps without progress before giving up: within the tolerance, near it, and far from it.
_PATIENCE = (1, 5, 25)


@pytree
class Errors:
    """Relative errors of the three things that an iterate might be."""

    optimal: jax.Array
    # As `optimal`, against the sharper aim for the gap.
    sharp: jax.Array
    infeasible: jax.Array
    unbounded: jax.Array
    # The reciprocal of how far the objective has fallen and x has gone, in their units.
    descent: jax.Array

    @property
    def least(self) -> jax.Array:
        return jnp.minimum(self.sharp, jnp.minimum(self.infeasible, self.unbounded))

    def beats(self, best: "Errors", tol: jax.Array) -> jax.Array:
        """Within the tolerance the sharper aim decides, and within that the later iterate."""
        sharper = (best.optimal > tol) | (self.sharp <= jnp.maximum(best.sharp, tol))
        return jnp.where(self.optimal <= tol, sharper, self.optimal < best.optimal)

    def improves_on(self, best: "Errors") -> jax.Array:
        pairs = zip(jax.tree.leaves(self), jax.tree.leaves(best), strict=True)
        return jnp.any(jnp.stack([new < (1 - _PROGRESS) * old for new, old in pairs]))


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
    unbounded, descent = _ray_error(problem, units, iterate, residuals)
    infeasible = _certificate_error(problem, units, iterate, residuals)
    return Errors(
        relative(residuals.attainable_scale(iterate.point)),
        relative(aim),
        infeasible,
        unbounded,
        descent,
    )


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
    imbalance = jnp.maximum(largest(jnp.maximum(forces * units.x, as_given)), problem.eps * size)
    return jnp.where(margin > 0, imbalance / margin, jnp.inf)


def _ray_error(
    problem: Problem, units: Units, iterate: Iterate, residuals: Residuals
) -> tuple[Any, Any]:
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
    doubt = jnp.maximum(largest(drift), problem.eps * largest(x / units.x))
    descent = 1 / jnp.minimum(fall, largest(x / units.horizon))
    return jnp.where(fall > 0, doubt / fall, jnp.inf), jnp.where(fall > 0, descent, jnp.inf)


def verdict(
    problem: Problem,
    errors: Errors,
    previous: Errors,
    best: Errors,
    tol: jax.Array,
    finished: Any,
    stalled: Any,
) -> jax.Array:
    """A certificate ends the solve if it is overwhelming, or good and the best to be had."""
    good = jnp.minimum(tol, problem.eps**0.5)
    overwhelming = jnp.maximum(good / _CERTIFICATE_RANGE, _CERTIFICATE_RANGE * problem.eps)
    needed = jnp.where(errors.least > previous.least / 2, good, overwhelming)
    needed = jnp.where(stalled, jnp.minimum(good * _CERTIFICATE_RANGE, _WEAKEST), needed)
    is_ray = errors.unbounded <= needed
    if not (isinstance(problem.objective, Polynomial) and all(b.conic for b in problem.blocks)):
        # A function can only be seen to go on, so it must have been followed a very long way.
        is_ray &= errors.descent <= jnp.where(stalled, problem.eps**0.4, problem.eps)
    solved = best.optimal <= tol
    return first_cause(
        (solved & (finished | stalled), Cause.OPTIMAL),
        (solved, Cause.RUNNING),
        (errors.infeasible <= needed, Cause.INFEASIBLE),
        (is_ray, Cause.UNBOUNDED),
        (stalled & is_near(problem, best, tol), Cause.INACCURATE),
        (stalled, Cause.NUMERICAL_ERROR),
    )


def is_near(problem: Problem, errors: Errors, tol: jax.Array) -> jax.Array:
    return errors.optimal <= jnp.maximum(tol, problem.eps**0.5) ** 0.5


def patience(
    problem: Problem, errors: Errors, previous: Errors, best: Errors, tol: jax.Array
) -> jax.Array:
    """A big-M row can draw the path close to a false solution, and away again."""
    within, near, far = _PATIENCE
    lingering = is_near(problem, errors, tol) & is_near(problem, previous, tol)
    return jnp.where(best.optimal <= tol, within, jnp.where(lingering, near, far))
