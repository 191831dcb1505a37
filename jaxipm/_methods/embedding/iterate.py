"""Points and directions of the homogeneous embedding.

The embedding is a cone, so each iterate is rescaled to τ = 1 and is a point of the user's problem.
A direction is θ times the iterate plus a step that leaves τ alone. In these coordinates nothing
large cancels as μ → 0.

A set that is no cone enters by its conic hull, with the barrier F(s/τ) - degree·log τ. Its
multiplier then has an extra entry, for τ, which is kept by way of the whole pairing ⟨s, z⟩.
"""

from typing import Any

import jax

from jaxipm._jax.trees import add_scaled, pytree, total
from jaxipm._newton.exchanged import is_exchanged
from jaxipm._newton.hessians import Taylor
from jaxipm._newton.scaling import pairing
from jaxipm._problem.problem import Blocks, Point

# An array for each block of hulls, and None for each block of cones.
PerHull = tuple[Any, ...]


@pytree
class Direction:
    """`hull` is ⟨s, dz⟩ of each hull member. Read as a right-hand side, `theta` is η."""

    point: Point
    hull: PerHull
    kappa: jax.Array
    theta: jax.Array


@pytree
class Iterate:
    """`hull` is ⟨s, z⟩ of each hull member, and None for a block of cones."""

    point: Point
    hull: PerHull
    kappa: jax.Array
    degrees: Blocks
    taylors: tuple[Taylor | None, ...]

    @property
    def pairings(self) -> Blocks:
        parts = zip(self.point.s, self.point.z, self.hull, strict=True)
        return tuple(pairing(s, z) if hull is None else hull for s, z, hull in parts)

    @property
    def complementarity(self) -> Any:
        parts = zip(self.point.s, self.point.z, self.hull, strict=True)
        return total([s * z if hull is None else hull for s, z, hull in parts])

    @property
    def mu(self) -> jax.Array:
        return (self.complementarity + self.kappa) / (1 + total(self.degrees))

    def bare(self) -> "Iterate":
        """Without the Taylor expansions, which are large and belong to one problem's data."""
        return Iterate(self.point, self.hull, self.kappa, self.degrees, (None,) * len(self.taylors))

    def recentred(self) -> "Iterate":
        """With the central multipliers for each formula. That changes the dual residual."""
        mu, point = self.mu, self.point
        pairs = zip(point.z, self.taylors, strict=True)
        z = tuple(z if t is None or is_exchanged(t) else -mu * t.gradient for z, t in pairs)
        hulls = zip(self.hull, self.degrees, strict=True)
        hull = tuple(None if old is None else mu * degree for old, degree in hulls)
        point = Point(point.x, point.y, point.s, z)
        return Iterate(point, hull, self.kappa, self.degrees, self.taylors)

    def moved(self, direction: Direction) -> "Iterate":
        """The iterate plus the direction, rescaled to τ = 1. It keeps the old `taylors`."""
        length, step = 1 / (1 + direction.theta), direction.point
        point = add_scaled(self.point, length, step)
        hull = tuple(
            None if old is None else old + length * (change + pairing(ds, z))
            for old, change, ds, z in zip(self.hull, direction.hull, step.s, point.z, strict=True)
        )
        return Iterate(
            point, hull, self.kappa + length * direction.kappa, self.degrees, self.taylors
        )
