"""Dense factors, solves, Gram matrices and spectra, for batches or for a single large matrix.

On the CPU each is one call with no LAPACK behind it, so a batch neither pays for a call a member
nor can deadlock, and no thread waits for another that a busy machine has set aside.
Derivatives, and other platforms, use JAX's own functions.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxipm._jax.regions.listed import WRITTEN_OUT
from jaxipm._matrices import guarded
from jaxipm._native.kernel import Kernel, expects_compiled

# Beyond this side, LAPACK finds eigenvectors the quicker, by divide and conquer.
_LARGEST_BASIS = 320


def cholesky(matrix: jax.Array) -> jax.Array:
    """L with L Lᵀ = matrix, whose upper triangle is read. It is NaN if that is not definite."""
    _check(matrix.shape == (len(matrix),) * 2, matrix)
    return _Cholesky(len(matrix))(matrix)[0]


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


def _for_lapack(stand_in: Callable[..., Callable | None]) -> Callable[..., Callable | None]:
    """One call from a user's function would leave BLAS's threads spinning through the solve."""

    def rule(*avals: Any, **params: Any) -> Callable | None:
        matrix = avals[0]
        real = matrix.dtype in (np.float32, np.float64) and all(v.size for v in avals)
        fn = stand_in(matrix.shape[-1], **params) if real and expects_compiled() else None
        for _ in matrix.shape[:-2]:
            fn = fn and jax.vmap(fn)
        return fn

    return rule


def _as_solve(
    side: int, left_side: bool, lower: bool, transpose_a: bool, unit_diagonal: bool, **_: Any
) -> Callable | None:
    def solve(a: jax.Array, b: jax.Array) -> jax.Array:
        a, transposed = a if lower else a.T, transpose_a ^ (not lower) ^ (not left_side)
        x = triangular_solve(a, b if left_side else b.T, transposed)
        return x if left_side else x.T

    return None if unit_diagonal else solve


def _as_eigh(side: int, lower: bool, subset_by_index: Any, **_: Any) -> Callable | None:
    whole = subset_by_index is None and side <= _LARGEST_BASIS
    return (lambda matrix: eigh(matrix if lower else matrix.T)[::-1]) if whole else None


WRITTEN_OUT["cholesky"] = _for_lapack(lambda side: lambda matrix: cholesky(matrix.T))
WRITTEN_OUT["triangular_solve"] = _for_lapack(_as_solve)
WRITTEN_OUT["eigh"] = _for_lapack(_as_eigh)
