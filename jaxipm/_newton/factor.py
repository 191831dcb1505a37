"""What a factorisation of the Newton system is given, and what it must answer.

With ds and dz eliminated, the matrix is [[M, Aᵀ], [A, 0]], where M = P + Σ GᵀHG.
"""

import abc
from typing import Any

import jax
import jax.numpy as jnp

from jaxipm._jax.trees import largest, pytree
from jaxipm._newton.scaling import Scaling
from jaxipm._problem.problem import Blocks, Point, Problem
from jaxipm._problem.units import Units
from jaxipm._sparse.operators import Curvature, Operator

# A factorisation that fails climbs a ladder, each rung of which regularises this much more.
_GROWTH, RUNGS = 8.0, 6


def growth_at(level: jax.Array, dtype: Any) -> jax.Array:
    return _GROWTH ** level.astype(dtype)


@pytree
class Pieces:
    P: Curvature | None
    A: Operator
    terms: tuple[tuple[Operator, Scaling], ...]

    @classmethod
    def of(cls, problem: Problem, P: Curvature | None, scalings: tuple[Scaling, ...]) -> "Pieces":
        operators = (block.operator for block in problem.blocks)
        return cls(P, problem.A, tuple(zip(operators, scalings, strict=True)))


@pytree
class Regularisation:
    """What may be added to the two diagonals. Callers refine against the true matrix."""

    # What a barrier would contribute if its boundary were as far away as the point is large.
    floor: jax.Array
    b: jax.Array
    # The curvatures under which a residual of 1, in units, would move x or y by its own size.
    # A path method has no multipliers, and so none.
    natural: tuple[jax.Array, jax.Array] | None
    # The `level` of the last factor, for a factorisation that raises its shifts as it needs to.
    level: jax.Array

    @classmethod
    def of(
        cls, units: Units, point: Point, mu: Any, level: Any, forces: Any = None
    ) -> "Regularisation":
        """`forces` bound the terms of each variable's residual, if they may be far under 1."""
        floor = (1 if mu is None else mu) / jnp.maximum(units.x, jnp.abs(point.x)) ** 2
        level = jnp.asarray(level, jnp.int32)
        if mu is None:
            return cls(floor, units.b, None, level)
        x_extent = jnp.maximum(1, largest(point.x / units.x))
        y_extent = jnp.maximum(units.cost, largest(point.y * units.b))
        force = units.cost / units.x
        primal = (force if forces is None else jnp.minimum(force, forces)) / x_extent / units.x
        return cls(floor, units.b, (primal, x_extent / y_extent * units.b * units.b), level)

    def shifts(self, noise: Any) -> tuple[jax.Array, jax.Array]:
        """Along a null direction, a residual of `noise` then moves the point by under its size."""
        eps = float(jnp.finfo(self.floor.dtype).eps)
        least = eps**0.5 * self.floor
        if self.natural is None:
            return least, (eps * self.b) ** 2
        return least + noise * self.natural[0], noise * self.natural[1]


class Reduced(abc.ABC):
    """The system in x and y alone, solved to full accuracy. The path methods work with this."""

    @abc.abstractmethod
    def solve(self, top: jax.Array, bottom: jax.Array) -> tuple[jax.Array, jax.Array]:
        """x and y with M x + Aᵀy = top and A x = bottom."""

    @abc.abstractmethod
    def descend(self, v: jax.Array) -> jax.Array:
        """The x of `solve(v, 0)`, for a v whose y is zero."""

    @abc.abstractmethod
    def unconstrained_norm(self, v: jax.Array) -> jax.Array:
        """About what √(v·descend(v)) would be without the equalities."""


class Factor(abc.ABC):
    # How far the regularisation had to be raised. The next step is likely to need as much.
    level: Any
    # How many corrections a refinement should remember. A rougher factor needs more.
    memory: int = 2

    def absorb(self, pulls: Blocks) -> tuple[Blocks, Any]:
        """Takes the part of each term's pull that it would rather not see summed into `top`."""
        return pulls, None

    @abc.abstractmethod
    def respond(self, top: Any, bottom: Any, absorbed: Any) -> tuple[Any, Any, dict[int, Any]]:
        """x and y with M x + Aᵀy ≈ top and A x ≈ bottom.

        Also H G x plus what was absorbed, for the terms where it knows that better than H does.
        """

    @abc.abstractmethod
    def unconstrained_norm(self, v: jax.Array) -> jax.Array:
        """About √(vᵀM⁻¹v)."""

    def dependencies(self, A: Operator, units: Units) -> jax.Array:
        """Orthonormal or zero columns, in units, that span those y with Aᵀy = 0 that `solve` cannot
        be trusted with. A factor whose regularisation is well above rounding has none.
        """
        return jnp.zeros((len(A), 0), A.dtype)
