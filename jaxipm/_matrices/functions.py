"""Functions of positive definite matrices, real or Hermitian, for use in barriers.

Autodiff through `eigh` divides by differences of eigenvalues, so it fails at the identity. Here no
factorisation is differentiated: each rule is a product of matrices whose own rules are the same
kind of product, so derivatives of every order exist in both modes.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxipm._matrices.resolvents import diagonal_log, diagonal_power
from jaxipm._matrices.spectral import (
    adjoint,
    congruence,
    diagonalize,
    matmul,
    trace_product,
)
from jaxipm._matrices.watch import note

# The Taylor series of exp reaches double precision at this degree on [-1, 1].
_TAYLOR_DEGREE = 18
# exp overflows in double precision before its argument reaches 2 to this power.
_MOST_SQUARINGS = 10


def logdet(matrix: Any) -> jax.Array:
    """log det of a positive definite matrix, and NaN for any other.

    As in `logm`, `powm` and `sqrtm`, only the symmetric (or Hermitian) part of the matrix counts,
    and leading axes are batch axes.

    Example:
        >>> bool(jnp.isnan(logdet(-jnp.eye(2))))  # although the determinant is 1
        True
    """
    return _each(_logdet, _read("logdet", matrix))


def logm(matrix: Any) -> jax.Array:
    """The logarithm of a positive definite matrix, and NaN for any other."""
    return _each(functools.partial(_in_eigenbasis, diagonal_log), _read("logm", matrix))


def powm(matrix: Any, p: Any) -> jax.Array:
    """A positive definite matrix to the real power p, and NaN for any other matrix.

    It is differentiable in p too. A p that is not traced makes derivatives in the matrix quicker.
    """
    matrix = _read("powm", matrix)
    if np.shape(p) != () or jnp.iscomplexobj(p):
        raise ValueError(f"p must be a real scalar, but is {p!r}.")
    if not isinstance(p, jax.core.Tracer) and np.isfinite(p):
        constant = functools.partial(diagonal_power, float(p))
        return _each(functools.partial(_in_eigenbasis, constant), matrix)
    p = jnp.asarray(p, jnp.finfo(matrix.dtype).dtype)

    def power(spectrum: jax.Array, diagonal: jax.Array) -> jax.Array:
        return _exp(p.astype(diagonal.dtype) * diagonal_log(spectrum, diagonal))

    return _each(functools.partial(_in_eigenbasis, power), matrix)


def sqrtm(matrix: Any) -> jax.Array:
    """The positive definite square root of a positive definite matrix, and NaN for any other."""
    return powm(_read("sqrtm", matrix), 0.5)


def _read(name: str, value: Any) -> jax.Array:
    matrix = jnp.asarray(value)
    if matrix.ndim < 2 or matrix.shape[-1] != matrix.shape[-2]:
        raise ValueError(f"{name} needs a square matrix, but got shape {matrix.shape}.")
    if not jnp.issubdtype(matrix.dtype, jnp.inexact):
        matrix = matrix.astype(float)
    note(matrix)
    return (matrix + adjoint(matrix)) / 2


def _each(fn: Callable, matrices: jax.Array) -> jax.Array:
    for _ in range(matrices.ndim - 2):
        fn = jax.vmap(fn)
    return fn(matrices)


@jax.custom_jvp
def _logdet(matrix: jax.Array) -> jax.Array:
    root = jnp.linalg.cholesky(matrix, symmetrize_input=False)
    return 2 * jnp.sum(jnp.log(jnp.diagonal(root).real))


@_logdet.defjvp
def _logdet_jvp(primals: tuple, tangents: tuple) -> tuple:
    inverse, _ = _inverse(*primals)
    return _logdet(*primals), trace_product(inverse, *tangents)


@jax.custom_jvp
def factors(matrix: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Some L with L Lᴴ = matrix, and L⁻¹. Use them only where any such L would do."""
    root = jnp.linalg.cholesky(matrix, symmetrize_input=False)
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)
    return root, jax.scipy.linalg.solve_triangular(root, identity, lower=True)


@factors.defjvp
def _factors_jvp(primals: tuple, tangents: tuple) -> tuple:
    root, whitener = factors(*primals)
    half = congruence(whitener, *tangents) / 2
    return (root, whitener), (matmul(root, half), -matmul(half, whitener))


@jax.custom_jvp
def _inverse(matrix: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The inverse, and some W that factors it as WᴴW."""
    _, whitener = factors(matrix)
    return matmul(adjoint(whitener), whitener), whitener


@_inverse.defjvp
def _inverse_jvp(primals: tuple, tangents: tuple) -> tuple:
    inverse, whitener = _inverse(*primals)
    # Multiplying by the inverse itself would smear the rounding of its large eigenvalues over the
    # small ones. W need not stay triangular, since any factor gives the same inverse.
    change = -matmul(congruence(whitener, *tangents), whitener)
    return (inverse, whitener), (matmul(adjoint(whitener), change), change / 2)


def _in_eigenbasis(fn: Callable, matrix: jax.Array) -> jax.Array:
    spectrum, diagonal, basis = diagonalize(matrix)
    return congruence(basis, fn(spectrum, diagonal))


def _exp(diagonal: jax.Array) -> jax.Array:
    """Scaling and squaring. On a diagonal matrix it keeps the relative accuracy of every entry."""
    size = jnp.max(jnp.abs(jax.lax.stop_gradient(diagonal)))
    halve = size > 2 ** np.arange(_MOST_SQUARINGS, dtype=size.dtype)
    small = diagonal * jnp.prod(jnp.where(halve, 0.5, 1)).astype(diagonal.dtype)
    identity = jnp.eye(len(diagonal), dtype=diagonal.dtype)

    def horner(series: jax.Array, order: jax.Array) -> tuple[jax.Array, None]:
        return identity + matmul(small, series) / order, None

    def square(power: jax.Array, halved: jax.Array) -> tuple[jax.Array, None]:
        return matmul(power, jnp.where(halved, power, identity)), None

    orders = jnp.asarray(np.arange(_TAYLOR_DEGREE - 1, 0, -1), diagonal.dtype)
    series, _ = jax.lax.scan(horner, identity + small / _TAYLOR_DEGREE, orders)
    return jax.lax.scan(square, series, halve)[0]
