"""The three kinds of objective, on the flat variable."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxipm._jax.closure import Closure
from jaxipm._jax.loops import vary
from jaxipm._jax.memory import require_hessians
from jaxipm._jax.trees import pytree, static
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
    constant: jax.Array | None = None

    def __call__(self, x: jax.Array) -> jax.Array:
        return self.expand(x)[0]

    def expand(self, x: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The value and the gradient."""
        if self.P is None:
            value, gradient = self.c @ x, self.c
        else:
            curved = self.P @ x
            value, gradient = (self.c + curved / 2) @ x, self.c + curved
        return value if self.constant is None else value + self.constant, gradient

    def hessian(self, x: jax.Array) -> Curvature | None:
        return self.P

    def only_if(self, wanted: jax.Array) -> "Polynomial":
        """Unless `wanted`, an objective that is bounded below."""
        return Polynomial(jnp.where(wanted, self.c, 0), self.P, self.constant)


@pytree
class Smooth:
    """Any smooth convex function."""

    fn: Closure
    wanted: Any = True
    # Gives the Hessian as a `Structured` matrix, if it has been found to be sparse.
    sparse_hessian: Any = None
    # Why it has not.
    reason: str = static(default="")

    def __call__(self, x: jax.Array) -> jax.Array:
        # A product, not a choice, so that the function's domain still counts.
        return self.fn(x)[0] * jnp.asarray(self.wanted, x.dtype)

    def expand(self, x: jax.Array) -> tuple[jax.Array, jax.Array]:
        return jax.value_and_grad(self)(vary(x))

    def hessian(self, x: jax.Array) -> Curvature:
        if self.sparse_hessian is not None:
            return self.sparse_hessian(vary(x)).times(jnp.asarray(self.wanted, x.dtype))
        require_hessians("an objective", x := vary(x), jax.hessian(self), x)
        return Dense(jax.hessian(self)(x))

    def only_if(self, wanted: jax.Array) -> "Smooth":
        return Smooth(self.fn, wanted, self.sparse_hessian, self.reason)


Objective = Polynomial | Smooth
