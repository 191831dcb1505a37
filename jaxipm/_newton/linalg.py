"""The dense kernels. Symmetric matrices are read, and in part formed, by their upper triangles."""

import itertools
import math
import os

import jax
import jax.numpy as jnp
import numpy as np

from jaxipm._jax.trees import pytree

# XLA has no symmetric product, so a large one is formed in panels of at least this many rows.
_PANEL = int(os.environ.get("PANEL", 128))
# With this many panels, 56% of the full product is formed; more only add calls.
_MAX_PANELS = 8


def gram(left: jax.Array, right: jax.Array | None = None) -> jax.Array:
    """The upper triangle, at least, of the symmetric matrix left @ right.T."""
    right, size = left if right is None else right, len(left)
    edges = np.linspace(0, size, 1 + np.clip(size // _PANEL, 1, _MAX_PANELS)).astype(int)
    product = lambda a, b: jax.lax.dot_general(a, b, (((1,), (1,)), ((), ())))
    panels = [
        jnp.pad(product(left[start:stop], right[start:]), ((0, 0), (start, 0)))
        for start, stop in itertools.pairwise(edges)
    ]
    return jnp.concatenate(panels)


def add_diagonal(matrix: jax.Array, diagonal: jax.Array) -> jax.Array:
    return jnp.where(jnp.eye(len(matrix), dtype=bool), matrix + diagonal[None], matrix)


def diagonal_of(matrix: jax.Array) -> jax.Array:
    """A strided slice, which compiles to less than the gather in `jnp.diagonal`."""
    return jax.lax.slice(matrix.reshape(-1), (0,), (matrix.size,), (len(matrix) + 1,))


@pytree
class Cholesky:
    """L with L Lᵀ = matrix. It holds NaN if the matrix is not positive definite.

    It is stored flat, in LAPACK's order, so that XLA has no layout to choose and nothing to transpose.
    """

    entries: jax.Array

    @property
    def lower(self) -> jax.Array:
        return self.entries.reshape(math.isqrt(len(self.entries)), -1).T

    @classmethod
    def of(cls, matrix: jax.Array) -> "Cholesky":
        # Not lax.linalg.cholesky: inlined in a large program, XLA can lose its calling convention.
        return cls(jnp.linalg.cholesky(matrix.T, symmetrize_input=False).T.ravel())

    @classmethod
    def of_semidefinite(cls, matrix: jax.Array, allowance: float) -> "Cholesky":
        """Lifts the diagonal by the fraction `allowance`, and puts 1 on it in rows of zeros."""
        flat = jnp.all(matrix == 0, axis=1)
        return cls.of(add_diagonal(matrix, jnp.where(flat, 1, allowance * diagonal_of(matrix))))

    def updated(self, rows: jax.Array) -> "Cholesky":
        """The factor of matrix + rows @ rows.T. Using QR, it never squares the condition number."""
        return Cholesky(jnp.linalg.qr(jnp.concatenate([rows, self.lower], axis=1).T, mode="r").ravel())

    @property
    def ok(self) -> jax.Array:
        return jnp.isfinite(self.entries[-1])

    def whiten(self, v: jax.Array) -> jax.Array:
        """L⁻¹ v."""
        return jax.scipy.linalg.solve_triangular(self.lower, v, lower=True)

    def unwhiten(self, v: jax.Array) -> jax.Array:
        """L⁻ᵀ v."""
        return jax.scipy.linalg.solve_triangular(self.lower, v, lower=True, trans="T")

    def solve(self, v: jax.Array) -> jax.Array:
        return self.unwhiten(self.whiten(v))
