"""Products of a Hessian with many directions."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxipm._jax.loops import vary

# Directions go in chunks of about this many entries in all, whose intermediates stay in the cache.
_CHUNK_ENTRIES = 2**16
# A chunk has at least this many, to share what does not depend on the direction.
_LEAST_CHUNK = 16


def for_directions(fn: Callable, directions: jax.Array) -> Any:
    """`fn` of each row."""
    count, size = directions.shape
    chunks = -(-count // max(_CHUNK_ENTRIES // size, _LEAST_CHUNK))
    if chunks == 1:
        return jax.vmap(fn)(vary(directions))
    width = -(-count // chunks)
    padded = jnp.pad(directions, ((0, chunks * width - count), (0, 0)))
    results = jax.lax.map(jax.vmap(fn), vary(padded.reshape(chunks, width, size)))
    return results.reshape(chunks * width, -1)[:count]


def symmetrized(hessian: jax.Array) -> jax.Array:
    """By a boundary it is nearly u vᵀ, for one normal as forward and reverse mode round it.

    Either triangle is then indefinite by that rounding, and the mean only by its square.
    """
    return (hessian + hessian.T) / 2


def linearized(atom: Any, weight: Any, s: jax.Array) -> tuple[jax.Array, jax.Array, Any]:
    """The value and gradient of a weighted barrier, and its Hessian as a function."""

    def gradient(s: jax.Array) -> tuple[jax.Array, jax.Array]:
        return jax.value_and_grad(lambda s: weight * atom(s))(s)[::-1]

    slope, times, value = jax.linearize(gradient, s, has_aux=True)
    return value, slope, times
