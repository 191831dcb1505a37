"""Puts the multiplier of a restricted term back into the whole dual cone.

Proximity sees only what z does on the slack's span. The rest of z changes no residual, so it is
chosen to make the distance from the path in the whole space no more than that on the span.
"""

import dataclasses

import jax
import jax.numpy as jnp

from jaxipm._jax.batching import members
from jaxipm._jax.loops import vary
from jaxipm._jax.trees import largest
from jaxipm._methods.embedding.iterate import Iterate
from jaxipm._newton.restricted import RestrictedHessian, SpanFactor
from jaxipm._newton.scaling import pairing
from jaxipm._problem.problem import Problem
from jaxipm._problem.reach import Pins
from jaxipm._problem.residuals import Residuals

# The second pass removes what the rounding of the first has left on the span.
_PASSES = 2
# What is still left there may move the iterate this far in its local norm.
_NUDGE = 0.01


def completed(
    problem: Problem, iterate: Iterate, residuals: Residuals, accuracy: jax.Array
) -> Iterate:
    """It goes only as far as adds no more than `accuracy` to the relative residuals."""
    mu, y, z = iterate.mu, iterate.point.y, list(iterate.point.z)
    for i, (block, taylor) in enumerate(zip(problem.blocks, iterate.taylors, strict=True)):
        if taylor is None or not isinstance(H := taylor.hessian, RestrictedHessian):
            continue
        change = _change(iterate, i, H, taylor.gradient)
        left = members(SpanFactor.products, H.span, change[:, :, None])
        nudge = largest((jnp.sqrt(left), pairing(iterate.point.s[i], change)))
        force, dy = block.transpose(mu * change), jnp.zeros_like(y)
        if H.pinned:
            dy = -Pins.of(problem.A).multipliers(problem.A, force)
        harm = largest((force + dy @ problem.A) * residuals.x_weights)
        share = jnp.minimum(jnp.minimum(accuracy / harm, _NUDGE / nudge), 1)
        y = jnp.where(share > 0, y + share * dy, y)
        z[i] = jnp.where(share > 0, z[i] + share * mu * change, z[i])
    return dataclasses.replace(iterate, point=dataclasses.replace(iterate.point, y=y, z=tuple(z)))


def _change(iterate: Iterate, i: int, H: RestrictedHessian, gradient: jax.Array) -> jax.Array:
    """The change in z/μ after which its error is H times a vector of the span."""
    mu, degree = iterate.mu, iterate.degrees[i]
    error, excess = iterate.point.z[i] / mu + gradient, iterate.pairings[i] / mu - degree
    along = excess / degree
    if iterate.hull[i] is not None:
        products = members(SpanFactor.products, H.span, jnp.stack([gradient, error], axis=2))
        along = (excess + products[:, 0, 1]) / (degree - products[:, 0, 0])
    off_span = lambda _, v: vary(v - H.apply(members(SpanFactor.solve, H.span, v)))
    return -jax.lax.fori_loop(0, _PASSES, off_span, vary(error + along[:, None] * gradient))
