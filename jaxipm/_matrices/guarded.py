"""Iterative decompositions that never see NaN or inf.

A GPU library may answer one such matrix by failing its whole batch, or by never converging.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp


def guarded(decompose: Callable, matrices: jax.Array, **options: Any) -> Any:
    """`decompose(matrices)`, with NaN for each matrix of the stack that is not finite."""
    finite = jnp.isfinite(matrices)
    sound = jnp.all(finite, axis=(-2, -1))

    def spoil(result: jax.Array) -> jax.Array:
        own_axes = tuple(range(sound.ndim, result.ndim))
        return jnp.where(jnp.expand_dims(sound, own_axes), result, jnp.nan)

    return jax.tree.map(spoil, decompose(jnp.where(finite, matrices, 0), **options))


# Averaging with the adjoint could overflow after the check, so this reads one triangle.
eigh = functools.partial(guarded, jnp.linalg.eigh, symmetrize_input=False)
svd = functools.partial(guarded, jnp.linalg.svd)
pinv = functools.partial(guarded, jnp.linalg.pinv)
