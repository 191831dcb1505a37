"""The metric that a barrier's Hessian defines at a point, even where it is singular."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxipm._geometry.stepping import Jet
from jaxipm._jax.trees import pytree
from jaxipm._matrices.guarded import eigh

# Eigenvalues below this many rounding errors of the largest cannot be told from zero.
_FLAT = 8


@pytree
class Metric:
    """H = S V Λ Vᵀ S, where the diagonal `scale` S leaves a unit diagonal.

    Equilibrating first makes "flat" independent of the variables' units.
    """

    scale: jax.Array
    eigenvalues: jax.Array
    eigenvectors: jax.Array
    # Which coordinates have no curvature at all.
    linear: jax.Array

    @classmethod
    def of(cls, hessian: jax.Array) -> "Metric":
        diagonal = jnp.abs(jnp.diagonal(hessian))
        scale = jnp.sqrt(jnp.where(diagonal > 0, diagonal, jnp.finfo(hessian.dtype).eps))
        balanced = hessian / scale[:, None] / scale[None, :]
        eigenvalues, eigenvectors = eigh((balanced + balanced.T) / 2)
        return cls(scale, eigenvalues, eigenvectors, diagonal == 0)

    @property
    def floor(self) -> jax.Array:
        return _FLAT * jnp.finfo(self.scale.dtype).eps * jnp.maximum(self.eigenvalues[-1], 1)

    def solve(self, v: jax.Array) -> jax.Array:
        """H⁻¹v. Flat directions are given the least curvature that rounding could hide."""
        weights = (v / self.scale) @ self.eigenvectors / jnp.maximum(self.eigenvalues, self.floor)
        return self.eigenvectors @ weights / self.scale

    def frame(self) -> jax.Array:
        """A matrix that maps the unit ball onto the Dikin ellipsoid, less its flat directions.

        It is built from the symmetric root, so it varies continuously with the point.
        """
        size = jnp.abs(self.eigenvalues)
        roots = jnp.where(size > self.floor, size**-0.5, 0)
        root = (self.eigenvectors * roots[None, :]) @ self.eigenvectors.T
        # Coordinates without any curvature keep their own scale, so that a search can leave them.
        return jnp.where(
            self.linear[:, None], jnp.eye(len(root), dtype=root.dtype), root / self.scale[:, None]
        )

    @property
    def convex(self) -> jax.Array:
        """Whether H is positive semidefinite, to half the working precision."""
        return self.eigenvalues[0] > -jnp.sqrt(jnp.finfo(self.scale.dtype).eps)

    def blur(self, x: jax.Array) -> jax.Array:
        """The local length of a rounding error in x, and so the relative error of any slack."""
        return jnp.finfo(x.dtype).eps * jnp.linalg.norm(jnp.where(self.linear, 0, x * self.scale))


def expand(fn: Callable, x: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The value, gradient and Hessian, from one evaluation."""

    def gradient(x: jax.Array) -> tuple[jax.Array, Any]:
        value, slope = jax.value_and_grad(fn)(x)
        return slope, (value, slope)

    hessian, (value, slope) = jax.jacfwd(gradient, has_aux=True)(x)
    return value, slope, hessian


def along(fn: Callable, x: jax.Array, h: jax.Array) -> Jet:
    """Derivatives along h. Unlike hᵀHh, they keep their accuracy when H is ill conditioned."""
    first = lambda x: jax.jvp(fn, (x,), (h,))
    (value, slope), (_, curvature) = jax.jvp(first, (x,), (h,))
    return Jet(value, slope, curvature)
