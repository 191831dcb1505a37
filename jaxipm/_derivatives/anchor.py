"""The point at which a solution is differentiated: on a central path, and not too far along it."""

import jax
import jax.numpy as jnp

from jaxipm._jax.trees import select
from jaxipm._methods.centering import Centering, center
from jaxipm._methods.driver import Log, Settings
from jaxipm._methods.run import Result
from jaxipm._problem.assemble import Data, assemble
from jaxipm._problem.problem import Block, Blocks, Point, Problem
from jaxipm._problem.residuals import residuals_at
from jaxipm._problem.status import Cause, first_cause, is_cause

# With the slack at a share δ of its size from the boundary, derivatives are off by about δ from μ
# and by eps/δ from rounding. This power of eps is δ; the first error has the larger constant.
_DEPTH = 0.57
# The last step starts from a decrement under this power of eps, and so ends under its square.
_PRECISION = 0.22
_MAX_STEPS = 25


def has_derivatives(result: Result) -> jax.Array:
    return is_cause(result.outcome.cause, Cause.OPTIMAL, Cause.INACCURATE)


def find_anchor(data: Data, result: Result, feasible: bool) -> tuple[Point, Blocks]:
    """A point with z = -μ·∇F(s), and each member's μ. `feasible` says that residuals may vanish."""
    problem, outcome = assemble(data)[0], result.outcome
    smoothed = jnp.asarray(False) if data.smoothing is None else data.smoothing > 0
    point = outcome.point
    mu = tuple(jnp.full(block.shape[0], outcome.mu) for block in problem.blocks)
    if feasible or not all(block.linear for block in problem.blocks):
        point, mu = _centered(problem, result, has_derivatives(result) & ~smoothed, feasible)

    s, z, sharp_mu = list(point.s), list(point.z), list(mu)
    for i, block in enumerate(problem.blocks):
        if block.linear:
            s[i], z[i] = _decided(problem, s[i], z[i], result.units.s[i], result.units.cost)
            sharp_mu[i] = (s[i] * z[i])[:, 0] / block.weight
    anchor = (Point(point.x, point.y, tuple(s), tuple(z)), tuple(sharp_mu))
    return select(
        smoothed, (outcome.point, jax.tree.map(lambda m: jnp.full_like(m, outcome.mu), mu)), anchor
    )


def _centered(
    problem: Problem, result: Result, wanted: jax.Array, feasible: bool
) -> tuple[Point, Blocks]:
    point = result.outcome.point

    def present(block: Block, s: jax.Array, z: jax.Array) -> jax.Array:
        if not block.symmetric:
            return jnp.full(block.shape[0], result.outcome.mu)
        return jnp.sum(s * z, axis=1) / (block.cone.degree(block.shape[1]) * block.weight)

    mu = tuple(present(*part) for part in zip(problem.blocks, point.s, point.z, strict=True))
    sizes = (jnp.sum(jnp.abs(s * z), axis=1) for s, z in zip(point.s, point.z, strict=True))
    targets = tuple(
        jnp.maximum(m, problem.eps**_DEPTH * size) for m, size in zip(mu, sizes, strict=True)
    )
    kept = None if feasible else residuals_at(problem, result.units, point)
    settings = Settings(result.outcome.mu, jnp.asarray(_MAX_STEPS), None)
    cause = first_cause((wanted, Cause.RUNNING), otherwise=Cause.OPTIMAL)
    start = Centering(cause, point, mu, jnp.full_like(result.outcome.mu, jnp.inf))
    log = Log.empty(problem, settings)
    end, _ = center(
        problem, result.units, start, targets, problem.eps**_PRECISION, kept, settings, log
    )
    return end.point, end.mu


def _decided(
    problem: Problem, s: jax.Array, z: jax.Array, unit: jax.Array, cost: jax.Array
) -> tuple:
    """Linear inequalities need no centring, only a clear ratio z/s: large if active, else small.

    Squaring it, in units, does what one more Newton step would. Weakly active rows stay near 1.
    """
    scale = cost / unit**2
    ratio = z / s / scale
    sharp = scale * jnp.clip(ratio**2, problem.eps, problem.eps ** -(_DEPTH + 0.05))
    return jnp.where(ratio > 1, z / sharp, s), jnp.where(
        ratio > 1, z, s * jnp.minimum(sharp, z / s)
    )
