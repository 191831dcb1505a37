"""The dense kernels."""

import jax
import jax.numpy as jnp

from jaxipm._jax.trees import pytree


def gram(rows: jax.Array) -> jax.Array:
    """rows @ rows.T."""
    return jax.lax.dot_general(rows, rows, (((1,), (1,)), ((), ())))


def add_diagonal(matrix: jax.Array, diagonal: jax.Array) -> jax.Array:
    return jnp.where(jnp.eye(len(matrix), dtype=bool), matrix + diagonal[None], matrix)


def diagonal_of(matrix: jax.Array) -> jax.Array:
    return jnp.diagonal(matrix)


@pytree
class Cholesky:
    """L with L Lᵀ = matrix. It holds NaN if the matrix is not positive definite."""

    lower: jax.Array

    @classmethod
    def of(cls, matrix: jax.Array) -> "Cholesky":
        # Not lax.linalg.cholesky: inlined in a large program, XLA can lose its calling convention.
        return cls(jnp.linalg.cholesky(matrix, symmetrize_input=False))

    @classmethod
    def of_semidefinite(cls, matrix: jax.Array, allowance: float) -> "Cholesky":
        """Lifts the diagonal by the fraction `allowance`, and puts 1 on it in rows of zeros."""
        flat = jnp.all(matrix == 0, axis=0)
        return cls.of(add_diagonal(matrix, jnp.where(flat, 1, allowance * diagonal_of(matrix))))

    def updated(self, rows: jax.Array) -> "Cholesky":
        """The factor of matrix + rows @ rows.T. Using QR, it never squares the condition number."""
        stacked = jnp.concatenate([rows, self.lower], axis=1).T
        return Cholesky(jnp.linalg.qr(stacked, mode="r").T)

    @property
    def ok(self) -> jax.Array:
        return jnp.isfinite(self.lower[-1, -1])

    def whiten(self, v: jax.Array) -> jax.Array:
        """L⁻¹ v."""
        return jax.scipy.linalg.solve_triangular(self.lower, v, lower=True)

    def unwhiten(self, v: jax.Array) -> jax.Array:
        """L⁻ᵀ v."""
        return jax.scipy.linalg.solve_triangular(self.lower, v, lower=True, trans="T")

    def solve(self, v: jax.Array) -> jax.Array:
        return self.unwhiten(self.whiten(v))
