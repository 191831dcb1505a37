"""The dense kernels. Symmetric matrices are read, and in part formed, by their upper triangles."""

import jax
import jax.numpy as jnp

from jaxipm._jax.trees import pytree

# XLA has no symmetric product, so a large one is formed in blocks of at least this many rows.
_BLOCK = 128
# With this many blocks a side, 62% of the full product is formed; more only add calls.
_MAX_BLOCKS = 4


def gram(left: jax.Array, right: jax.Array | None = None) -> jax.Array:
    """The upper triangle, at least, of the symmetric matrix left @ right.T."""
    count = min(max(len(left) // _BLOCK, 1), _MAX_BLOCKS)
    lefts, rights = (jnp.array_split(v, count) for v in (left, left if right is None else right))

    def block(i: int, j: int) -> jax.Array:
        if i > j:
            return jnp.zeros((len(lefts[i]), len(rights[j])), left.dtype)
        return jax.lax.dot_general(lefts[i], rights[j], (((1,), (1,)), ((), ())))

    return jnp.block([[block(i, j) for j in range(count)] for i in range(count)])


def add_diagonal(matrix: jax.Array, diagonal: jax.Array) -> jax.Array:
    return jnp.where(jnp.eye(len(matrix), dtype=bool), matrix + diagonal[None], matrix)


def diagonal_of(matrix: jax.Array) -> jax.Array:
    """A strided slice, which compiles to less than the gather in `jnp.diagonal`."""
    return jax.lax.slice(matrix.reshape(-1), (0,), (matrix.size,), (len(matrix) + 1,))


@pytree
class Cholesky:
    """L with L Lᵀ = matrix. It holds NaN if the matrix is not positive definite."""

    lower: jax.Array

    @classmethod
    def of(cls, matrix: jax.Array) -> "Cholesky":
        # Not lax.linalg.cholesky: inlined in a large program, XLA can lose its calling convention.
        return cls(jnp.linalg.cholesky(matrix.T, symmetrize_input=False))

    @classmethod
    def of_semidefinite(cls, matrix: jax.Array, allowance: float) -> "Cholesky":
        """Lifts the diagonal by the fraction `allowance`, and puts 1 on it in rows of zeros."""
        flat = jnp.all(matrix == 0, axis=1)
        return cls.of(add_diagonal(matrix, jnp.where(flat, 1, allowance * diagonal_of(matrix))))

    def updated(self, rows: jax.Array) -> "Cholesky":
        """The factor of matrix + rows @ rows.T. Using QR, it never squares the condition number."""
        return Cholesky(jnp.linalg.qr(jnp.concatenate([rows, self.lower], axis=1).T, mode="r").T)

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
