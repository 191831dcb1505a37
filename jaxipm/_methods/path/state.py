"""Where a path-following method stands, and the theorem that bounds its gap."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxipm._jax.trees import pytree
from jaxipm._methods.path.local import Local


@pytree
class Path:
    """`decrement` is ‖t·c + g‖* at `here`, and `gap` bounds cᵀx minus the optimum."""

    cause: jax.Array
    here: Local
    t: jax.Array
    decrement: jax.Array
    gap: jax.Array
    nu: jax.Array


def gap_bound(nu: Any, decrement: jax.Array, t: jax.Array) -> jax.Array:
    """(ν + (λ + √ν)·λ/(1 - λ))/t, which holds for λ < 1."""
    bound = (nu + (decrement + jnp.sqrt(nu)) * decrement / (1 - decrement)) / t
    return jnp.where((decrement < 1) & (t > 0), bound, jnp.inf)
