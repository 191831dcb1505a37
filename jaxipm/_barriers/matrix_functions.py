"""Functions of symmetric and Hermitian matrices, for use in barriers."""

import jax
import jax.numpy as jnp


def logdet(matrix: jax.Array) -> jax.Array:
    """log det of a positive definite matrix, and NaN for any other."""
    return 2 * jnp.sum(jnp.log(jnp.diagonal(jnp.linalg.cholesky(matrix)).real))
