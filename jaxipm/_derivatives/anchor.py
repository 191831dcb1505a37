"""The point at which a solution is differentiated: on a central path, and not too far along it."""

import jax
import jax.numpy as jnp

from jaxipm._jax.trees import pytree, select
from jaxipm._methods.active_set import natural_ratio
from jaxipm._methods.centering import Centering, center
from jaxipm._methods.driver import Log, Settings
from jaxipm._methods.run import Result
from jaxipm._newton.scaling import pairing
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
# Centring starts at least this many rounding errors inside a symmetric cone.
_CLEARANCE = 50
# Rounding explains a multiplier that differs from the central one by up to this share.
_MISFIT = 0.2


@pytree
class Anchor:
    """A point with z = -μ·∇F(s) in each curved term, and the `mu` of each member.

    Linear inequalities need no centring, only the ratio in dz = -ratio·ds: huge in an active row,
    and tiny in any other. `ratios` has None for the other blocks.
    """

    point: Point
    mu: Blocks
    ratios: tuple[jax.Array | None, ...]


def has_derivatives(result: Result) -> jax.Array:
    return is_cause(result.outcome.cause, Cause.OPTIMAL, Cause.INACCURATE)


def find_anchor(data: Data, result: Result, feasible: bool) -> Anchor:
    """`feasible` says that the residuals may vanish."""
    problem, outcome = assemble(data)[0], result.outcome
    smoothed = jnp.asarray(False) if data.smoothing is None else data.smoothing > 0
    point = outcome.point
    mu = present = tuple(jnp.full(block.shape[0], outcome.mu) for block in problem.blocks)
    if feasible or not all(block.linear for block in problem.blocks):
        point, mu = _centered(problem, result, has_derivatives(result) & ~smoothed, feasible)

    point, mu = select(smoothed, (outcome.point, present), (point, mu))

    def ratio(i: int) -> jax.Array:
        s, z = point.s[i], point.z[i]
        return jnp.where(smoothed, z / s, _decided(problem, s, z, natural_ratio(result.units, i)))

    ratios = tuple(ratio(i) if block.linear else None for i, block in enumerate(problem.blocks))
    return Anchor(point, mu, ratios)


def _centered(
    problem: Problem, result: Result, wanted: jax.Array, feasible: bool
) -> tuple[Point, Blocks]:
    point = result.outcome.point
    kept = None if feasible else residuals_at(problem, result.units, point)
    s, z = (tuple(map(_off_boundary, problem.blocks, v)) for v in (point.s, point.z))
    point = Point(point.x, point.y, s, z)

    def present(block: Block, s: jax.Array, z: jax.Array) -> jax.Array:
        if not block.symmetric:
            return jnp.full(block.shape[0], result.outcome.mu)
        return jnp.sum(s * z, axis=1) / (block.cone.degree(block.shape[1]) * block.weight)

    mu = tuple(present(*part) for part in zip(problem.blocks, point.s, point.z, strict=True))
    sizes = (jnp.sum(jnp.abs(s * z), axis=1) for s, z in zip(point.s, point.z, strict=True))
    targets = tuple(
        jnp.maximum(m, problem.eps**_DEPTH * size) for m, size in zip(mu, sizes, strict=True)
    )
    settings = Settings(result.outcome.mu, jnp.asarray(_MAX_STEPS), None)
    cause = first_cause((wanted, Cause.RUNNING), otherwise=Cause.OPTIMAL)
    start = Centering(cause, point, mu, jnp.full_like(result.outcome.mu, jnp.inf))
    log = Log.empty(problem, settings)
    end, _ = center(
        problem, result.units, start, targets, problem.eps**_PRECISION, kept, settings, log
    )
    parts = zip(problem.blocks, end.point.s, end.point.z, end.mu, strict=True)
    return end.point, tuple(mu if b.linear else _fitted(b, s, z, mu) for b, s, z, mu in parts)


def _off_boundary(block: Block, v: jax.Array) -> jax.Array:
    """A solve may end so near a curved cone's boundary that rounding hides which side it is on."""
    if block.linear or not block.symmetric or block.interior is None:
        return v
    size = jnp.max(jnp.abs(v), axis=1, keepdims=True)
    return v + _CLEARANCE * float(jnp.finfo(v.dtype).eps) * size * block.interior


def _fitted(block: Block, s: jax.Array, z: jax.Array, mu: jax.Array) -> jax.Array:
    """The μ that best gives z = -μ·∇F(s).

    Rounding in the distance to the boundary scales the computed gradient and Hessian alike, and
    this cancels it. Deep inside the set, where the gradient may vanish, `mu` is kept.
    """
    gradient = block.gradient(s)
    factor = -pairing(z / mu[:, None], gradient) / pairing(gradient, gradient)
    return jnp.where(jnp.abs(factor - 1) < _MISFIT, factor * mu, mu)


def _decided(problem: Problem, s: jax.Array, z: jax.Array, natural: jax.Array) -> jax.Array:
    """Squaring the ratio z/s, in units, does what one more Newton step would.

    On the active set it is already ∞ or 0. Weakly active rows stay near 1.
    """
    ratio = jnp.where(s == z, 1, z / s) / natural
    return natural * jnp.clip(ratio**2, problem.eps**2, 1 / problem.eps)
