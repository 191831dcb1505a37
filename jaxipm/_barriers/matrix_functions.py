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

# Gauss-Legendre nodes for the derivative of log, by bits of precision. The relative error is about
# exp(-4π·nodes / log κ), which is rounding up to a condition number κ of 1e10, or 1e7 in float32.
_NODES = {32: 24, 64: 64}
# The Taylor series of exp reaches double precision at this degree on [-1, 1].
_TAYLOR_DEGREE = 18
# exp overflows in double precision before its argument reaches 2 to this power.
_MOST_SQUARINGS = 10

_matmul = functools.partial(jnp.matmul, precision="highest")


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
    return _each(functools.partial(_in_eigenbasis, _log), _read("logm", matrix))


def powm(matrix: Any, p: Any) -> jax.Array:
    """A positive definite matrix to the real power p, and NaN for any other matrix.

    It is differentiable in p too.
    """
    matrix = _read("powm", matrix)
    if np.shape(p) != () or jnp.iscomplexobj(p):
        raise ValueError(f"p must be a real scalar, but is {p!r}.")
    p = jnp.asarray(p, jnp.finfo(matrix.dtype).dtype)

    def power(spectrum: jax.Array, diagonal: jax.Array) -> jax.Array:
        return _exp(p.astype(diagonal.dtype) * _log(spectrum, diagonal))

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
    return (matrix + _adjoint(matrix)) / 2


def _each(fn: Callable, matrices: jax.Array) -> jax.Array:
    for _ in range(matrices.ndim - 2):
        fn = jax.vmap(fn)
    return fn(matrices)


def _adjoint(matrix: jax.Array) -> jax.Array:
    return jnp.swapaxes(matrix, -1, -2).conj()


def _congruence(factor: jax.Array, matrix: jax.Array) -> jax.Array:
    return _matmul(_matmul(factor, matrix), _adjoint(factor))


def trace_product(left: jax.Array, right: jax.Array) -> jax.Array:
    """tr(left @ right) for Hermitian matrices."""
    return jnp.sum(left.conj() * right).real


@jax.custom_jvp
def _logdet(matrix: jax.Array) -> jax.Array:
    root = jnp.linalg.cholesky(matrix, symmetrize_input=False)
    return 2 * jnp.sum(jnp.log(jnp.diagonal(root).real))


@_logdet.defjvp
def _logdet_jvp(primals: tuple, tangents: tuple) -> tuple:
    inverse, _ = _inverse(*primals)
    return _logdet(*primals), trace_product(inverse, *tangents)


@jax.custom_jvp
def _inverse(matrix: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The inverse, and some W that factors it as WᴴW."""
    root = jnp.linalg.cholesky(matrix, symmetrize_input=False)
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)
    whitener = jax.scipy.linalg.solve_triangular(root, identity, lower=True)
    return _matmul(_adjoint(whitener), whitener), whitener


@_inverse.defjvp
def _inverse_jvp(primals: tuple, tangents: tuple) -> tuple:
    inverse, whitener = _inverse(*primals)
    # Multiplying by the inverse itself would smear the rounding of its large eigenvalues over the
    # small ones. W need not stay triangular, since any factor gives the same inverse.
    change = -_matmul(_congruence(whitener, *tangents), whitener)
    return (inverse, whitener), (_matmul(_adjoint(whitener), change), change / 2)


def _in_eigenbasis(fn: Callable, matrix: jax.Array) -> jax.Array:
    """f(X) = U f(UᴴXU) Uᴴ holds for every unitary U, so the eigenvectors can count as constant.

    `fn` gets the spectrum, and UᴴXU to carry the derivatives. There the scales of the eigenvalues
    stay apart, so that small ones keep their relative accuracy.
    """
    spectrum, basis = jnp.linalg.eigh(jax.lax.stop_gradient(matrix), symmetrize_input=False)
    spectrum = jnp.where(jnp.all(spectrum > 0), spectrum, jnp.nan)
    return _congruence(basis, fn(spectrum, _congruence(_adjoint(basis), matrix)))


@jax.custom_jvp
def _log(spectrum: jax.Array, diagonal: jax.Array) -> jax.Array:
    return jnp.diag(jnp.log(spectrum)).astype(diagonal.dtype)


@_log.defjvp
def _log_jvp(primals: tuple, tangents: tuple) -> tuple:
    """d log X = ∫ (X + t)⁻¹ dX (X + t)⁻¹ dt over t > 0."""
    (spectrum, diagonal), (_, change) = primals, tangents
    shifts, weights = _quadrature(spectrum[0], spectrum[0] + spectrum[-1])
    resolvents = _resolvents(shifts[:, None] + spectrum[None], diagonal)
    weighted = weights.astype(diagonal.dtype)[:, None, None] * resolvents
    left = jnp.einsum("tij,jk->tik", weighted, change, precision="highest")
    return _log(*primals), jnp.einsum("tik,tkl->il", left, resolvents, precision="highest")


def _quadrature(low: jax.Array, high: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Nodes and weights for integrals over t > 0 of functions with poles in [-high, -low].

    In u = log((t + high) / (t + low)) the range is finite, and every pole is π away from it.
    """
    roots, weights = np.polynomial.legendre.leggauss(_NODES[jnp.finfo(low.dtype).bits])
    done, left, weights = (np.asarray(v / 2, low.dtype) for v in (1 + roots, 1 - roots, weights))
    length = jnp.log(high / low)
    t = -low * jnp.expm1(length * left) / jnp.expm1(-length * done)
    return t, weights * length * (t + low) * ((t + high) / (high - low))


@jax.custom_jvp
def _resolvents(shifted_spectra: jax.Array, diagonal: jax.Array) -> jax.Array:
    """(X + t)⁻¹ for each shift t."""
    return jax.vmap(jnp.diag)(1 / shifted_spectra).astype(diagonal.dtype)


@_resolvents.defjvp
def _resolvents_jvp(primals: tuple, tangents: tuple) -> tuple:
    resolvents = _resolvents(*primals)
    left = jnp.einsum("tij,jk->tik", resolvents, tangents[1], precision="highest")
    return resolvents, -_matmul(left, resolvents)


def _exp(diagonal: jax.Array) -> jax.Array:
    """Scaling and squaring. On a diagonal matrix it adds only positive terms to each derivative."""
    size = jnp.max(jnp.abs(jax.lax.stop_gradient(diagonal)))
    halve = size > 2 ** np.arange(_MOST_SQUARINGS, dtype=size.dtype)
    small = diagonal * jnp.prod(jnp.where(halve, 0.5, 1)).astype(diagonal.dtype)
    identity = jnp.eye(len(diagonal), dtype=diagonal.dtype)

    def horner(series: jax.Array, order: jax.Array) -> tuple[jax.Array, None]:
        return identity + _matmul(small, series) / order, None

    def square(power: jax.Array, halved: jax.Array) -> tuple[jax.Array, None]:
        return _matmul(power, jnp.where(halved, power, identity)), None

    orders = np.arange(_TAYLOR_DEGREE - 1, 0, -1).astype(diagonal.dtype)
    series, _ = jax.lax.scan(horner, identity + small / _TAYLOR_DEGREE, orders)
    return jax.lax.scan(square, series, halve)[0]


@jax.custom_jvp
def trace_xlogx(matrix: jax.Array) -> jax.Array:
    """tr(X log X), whose gradient log X + I needs no derivative of the logarithm."""
    return trace_product(matrix, logm(matrix))


@trace_xlogx.defjvp
def _trace_xlogx_jvp(primals: tuple, tangents: tuple) -> tuple:
    (matrix,), (change,) = primals, tangents
    logarithm = logm(matrix)
    derivative = trace_product(logarithm, change) + jnp.trace(change).real
    return trace_product(matrix, logarithm), derivative
