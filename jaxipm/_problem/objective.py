"""The three kinds of objective, on the flat variable."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxipm._jax.closure import Closure
from jaxipm._jax.loops import vary
from jaxipm._jax.trees import pytree
from jaxipm._problem.operators import Curvature, Dense, Operator


@pytree
class Quadratic:
    """The objective ½xᵀPx + qᵀx.

    Attributes:
        P: A symmetric positive semidefinite matrix over the flattened variable, dense or sparse.
        q: Shaped like the variable, or flat.
    """

    P: Any
    q: Any


@pytree
class Polynomial:
    """A linear objective, or with `P` a quadratic one."""

    c: jax.Array
    P: Operator | None = None

    def __call__(self, x: jax.Array) -> jax.Array:
        return self.expand(x)[0]

    def expand(self, x: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The value and the gradient."""
        if self.P is None:
            return self.c @ x, self.c
        curved = self.P @ x
        return (self.c + curved / 2) @ x, self.c + curved

    def hessian(self, x: jax.Array) -> Curvature | None:
        return self.P

    def only_if(self, wanted: jax.Array) -> "Polynomial":
        """Unless `wanted`, an objective that is bounded below."""
        return Polynomial(jnp.where(wanted, self.c, 0), self.P)


@pytree
class Smooth:
    """Any smooth convex function."""

    fn: Closure
    wanted: Any = True

    def __call__(self, x: jax.Array) -> jax.Array:
        # A product, not a choice, so that the function's domain still counts.
        return self.fn(x)[0] * jnp.asarray(self.wanted, x.dtype)

    def expand(self, x: jax.Array) -> tuple[jax.Array, jax.Array]:
        return jax.value_and_grad(self)(vary(x))

    def hessian(self, x: jax.Array) -> Curvature:
        return Dense(jax.hessian(self)(vary(x)))

    def only_if(self, wanted: jax.Array) -> "Smooth":
        return Smooth(self.fn, wanted)


Objective = Polynomial | Smooth
