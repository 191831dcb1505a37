"""How far a point is from optimal. Every method earns `OPTIMAL` here."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxipm._jax.trees import inner, largest, pytree, total
from jaxipm._problem.problem import Blocks, Point, Problem
from jaxipm._problem.units import Units

# An optimum near zero is judged against 1, but not against less than this share of the objective's
# natural size: rounding would put that out of reach.
_SMALLEST_SHARE = 1e-4
# The gap of a curved cone is a sum whose terms cancel, and resolves to about this many roundings.
_RESOLUTION = 1e3


@pytree
class Residuals:
    """x = ∇f + Aᵀy + Gᵀz, y = A x - b and z = G x + s - h."""

    x: jax.Array
    y: jax.Array
    z: Blocks
    # The part of `x` that the rounding of the point does not explain. This is what is judged.
    dual: jax.Array
    value: jax.Array
    gradient: jax.Array
    # What the gap should be relative to.
    value_scale: jax.Array
    # The residuals times these weights are relative to the problem's size.
    x_weights: jax.Array
    y_weights: jax.Array
    z_weights: Blocks

    @property
    def error(self) -> jax.Array:
        return jnp.maximum(self.primal_error, largest(self.dual * self.x_weights))

    @property
    def primal_error(self) -> jax.Array:
        z = jax.tree.map(jnp.multiply, self.z, self.z_weights)
        return largest((self.y * self.y_weights, z))

    def attainable_scale(self, point: Point) -> jax.Array:
        """What the gap must be relative to. It is more only if rounding in sᵀz demands it."""
        terms = total([jnp.abs(s * z) for s, z in zip(point.s, point.z, strict=True)])
        share = min(1, _RESOLUTION * float(jnp.finfo(self.value.dtype).eps) ** 0.5)
        return jnp.maximum(self.value_scale, share * terms)

    def gap(self, point: Point, complementarity: Any) -> jax.Array:
        """The duality gap, with what the residuals add to it counted against us."""
        primal = inner((point.y, point.z), (self.y, self.z))
        return complementarity + jnp.abs(primal) + jnp.abs(inner(point.x, self.dual))


def residuals_at(problem: Problem, units: Units, point: Point) -> Residuals:
    """A residual is small if it is so both on the user's data and in equilibrated units.

    Each row is also measured against its own constant, so a huge bound loosens no other row.
    """
    from_y, from_z = point.y @ problem.A, problem.transpose(point.z)
    value, gradient, residual, dual = problem.objective.against(point.x, (from_y, from_z))
    Ax, Gx = problem.A @ point.x, tuple(block.apply(point.x) for block in problem.blocks)

    # Terms that cancel leave rounding behind. Both the units and the norms bound such terms, and
    # each may do so by far too much.
    norms, x_size = units.norms, jnp.maximum(1, largest(point.x))
    forces = jnp.maximum(jnp.abs(gradient), jnp.maximum(jnp.abs(from_y), jnp.abs(from_z)))
    force = jnp.maximum(1, largest(forces))
    in_units = jnp.maximum(units.cost, largest(forces * units.x)) / units.x
    cancelled = jnp.minimum(in_units, norms.x * largest((point.y, point.z)) + norms.P * x_size)
    x_weights = 1 / jnp.minimum(in_units, jnp.maximum(force, _SMALLEST_SHARE * cancelled))

    extent, magnitude = largest(point.x / units.x), jnp.maximum(x_size, largest((Ax, Gx)))

    def weights(unit: jax.Array, norm: jax.Array, constant: jax.Array) -> jax.Array:
        cancelled = jnp.minimum(unit * extent, norm * x_size)
        as_given = jnp.maximum(magnitude, _SMALLEST_SHARE * cancelled)
        in_units = unit * jnp.maximum(extent, 1)
        return 1 / jnp.maximum(jnp.abs(constant), jnp.minimum(in_units, as_given))

    cost = grown = units.cost
    if not all(block.linear for block in problem.blocks):
        # Where the optimum is not attained, x outgrows its units, and the objective's terms too.
        grown = cost * jnp.maximum(extent, 1)
    if all(block.conic for block in problem.blocks):  # another set's formula may hide large terms
        terms = jnp.maximum(force, largest(cancelled)) * magnitude
        cost, grown = jnp.minimum(cost, terms), jnp.minimum(grown, terms)
    blocks = problem.blocks
    return Residuals(
        x=residual,
        dual=dual,
        y=Ax - problem.b,
        z=tuple(s - (b.h - product) for b, product, s in zip(blocks, Gx, point.s, strict=True)),
        value=value,
        gradient=gradient,
        value_scale=jnp.maximum(jnp.abs(value), jnp.clip(1, _SMALLEST_SHARE * cost, grown)),
        x_weights=x_weights,
        y_weights=weights(units.b, norms.b, problem.b),
        z_weights=tuple(map(weights, units.s, norms.s, [block.h for block in blocks])),
    )
