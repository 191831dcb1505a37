"""Dense factors, solves, Gram matrices and spectra, for batches or for a single large matrix.

On the CPU each is one call with no LAPACK behind it, so a batch neither pays for a call a member
nor can deadlock, and no thread waits for another that a busy machine has set aside.
Derivatives, and other platforms, use JAX's own functions.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxipm._matrices import guarded
from jaxipm._matrices.functions import logdet
from jaxipm._native.kernel import Kernel

# Beyond this side, LAPACK finds eigenvectors the quicker, by divide and conquer.
_LARGEST_BASIS = 320


def cholesky(matrix: jax.Array) -> jax.Array:
    """L with L Lᵀ = matrix, whose upper triangle is read. It is NaN if that is not definite."""
    _check(matrix.shape == (len(matrix),) * 2, matrix)
    return _Cholesky(len(matrix))(matrix)[0]


@jax.custom_jvp
def logdet_by_kernel(matrix: jax.Array) -> jax.Array:
    """`logdet`, whose value alone wakes none of BLAS's threads."""
    return 2 * jnp.sum(jnp.log(jnp.diagonal(cholesky(matrix)).real))


logdet_by_kernel.defjvp(lambda primals, tangents: jax.jvp(logdet, primals, tangents))


def triangular_solve(lower: jax.Array, rhs: jax.Array, transposed: bool = False) -> jax.Array:
    """L⁻¹ rhs, or L⁻ᵀ rhs, for a vector or a matrix."""
    return _solve(lower, rhs, not transposed, transposed)


def cholesky_solve(lower: jax.Array, rhs: jax.Array) -> jax.Array:
    """(L Lᵀ)⁻¹ rhs, for a vector or a matrix."""
    return _solve(lower, rhs, True, True)


def weighted_gram(matrix: jax.Array, weights: jax.Array) -> jax.Array:
    """matrix · diag(weights) · matrixᵀ, in half the work of a product. Weights have any sign.

    The columns may span several axes: XLA computes an array more slowly if it is then flattened.
    """
    _check(matrix.ndim >= 2 and weights.shape == matrix.shape[1:], matrix, weights)
    return _Gram(len(matrix), weights.size)(matrix, weights)[0]


def eigh(matrix: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Ascending eigenvalues and their vectors, from the lower triangle; NaN unless it is finite."""
    values, rows = _spectrum(matrix, True)
    return values, rows.T


def eigvalsh(matrix: jax.Array) -> jax.Array:
    return _spectrum(matrix, False)[0]


def _spectrum(matrix: jax.Array, with_vectors: bool) -> list[jax.Array]:
    _check(matrix.shape == (len(matrix),) * 2, matrix)
    kernel = _Spectrum(len(matrix), with_vectors)
    return (kernel.plain if with_vectors and len(matrix) > _LARGEST_BASIS else kernel)(matrix)


def _solve(lower: jax.Array, rhs: jax.Array, forward: bool, backward: bool) -> jax.Array:
    _check(lower.shape == (len(rhs),) * 2 and rhs.ndim <= 2, lower, rhs)
    columns = rhs[:, None] if rhs.ndim == 1 else rhs
    kernel = _Triangular(len(lower), columns.shape[1], forward, backward)
    return kernel(lower, columns)[0].reshape(rhs.shape)


def _check(fits: bool, *arrays: jax.Array) -> None:
    if not fits:
        raise ValueError(f"Shapes {[array.shape for array in arrays]} do not suit this operation.")


@dataclasses.dataclass(frozen=True)
class Square(Kernel):
    """A kernel whose fields are its structure."""

    side: int

    def results(self, dtype: Any) -> list:
        return [((self.side, self.side), dtype)]

    def structure(self) -> np.ndarray:
        return np.array(dataclasses.astuple(self), np.int32)


@dataclasses.dataclass(frozen=True)
class _Cholesky(Square):
    name = "cholesky"
    uses_lapack = True

    def plain(self, *operands: jax.Array) -> list[jax.Array]:
        # Not lax.linalg.cholesky: inlined in a large program, XLA can lose its calling convention.
        return [jnp.linalg.cholesky(operands[0].T, symmetrize_input=False)]


@dataclasses.dataclass(frozen=True)
class _Triangular(Square):
    columns: int
    forward: bool
    backward: bool
    name = "triangular_solve"
    uses_lapack = True

    def results(self, dtype: Any) -> list:
        return [((self.side, self.columns), dtype)]

    def plain(self, *operands: jax.Array) -> list[jax.Array]:
        lower, x = operands
        if self.forward:
            x = jax.scipy.linalg.solve_triangular(lower, x, lower=True)
        if self.backward:
            x = jax.scipy.linalg.solve_triangular(lower, x, lower=True, trans="T")
        return [x]


@dataclasses.dataclass(frozen=True)
class _Gram(Square):
    terms: int
    name = "weighted_gram"

    def plain(self, *operands: jax.Array) -> list[jax.Array]:
        matrix, weights = operands[0].reshape(self.side, self.terms), operands[1].ravel()
        return [jnp.matmul(matrix * weights[None], matrix.T, precision="highest")]


@dataclasses.dataclass(frozen=True)
class _Spectrum(Square):
    with_vectors: bool
    name = "spectrum"
    uses_lapack = True

    def results(self, dtype: Any) -> list:
        return [((self.side,), dtype), ((self.side * self.with_vectors, self.side), dtype)]

    def plain(self, *operands: jax.Array) -> list[jax.Array]:
        values, vectors = guarded.eigh(operands[0])
        return [values, vectors.T[: self.side * self.with_vectors]]
