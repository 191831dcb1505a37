"""Where a path-following method stands, and the theorem that bounds its gap."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxipm._jax.trees import pytree


@pytree
class Path:
    """`decrement` is ‖t·c + g‖* at x, and `gap` bounds cᵀx minus the optimum."""

    cause: jax.Array
    x: jax.Array
    t: jax.Array
    decrement: jax.Array
    gap: jax.Array
    nu: jax.Array


@pytree
class Move:
    """A step, after which x should nearly minimise t·cᵀx + F - anchorᵀx."""

    step: jax.Array
    t: jax.Array
    # σ·g(x₀) on the auxiliary path, and zero on the main one.
    anchor: jax.Array
    # Whether t is that of the main path.
    joined: jax.Array


def gap_bound(nu: Any, decrement: jax.Array, t: jax.Array) -> jax.Array:
    """(ν + (λ + √ν)·λ/(1 - λ))/t, which holds for λ < 1."""
    bound = (nu + (decrement + jnp.sqrt(nu)) * decrement / (1 - decrement)) / t
    return jnp.where((decrement < 1) & (t > 0), bound, jnp.inf)
