"""The pieces from which matrix logarithms get their derivatives.

f(X) = U f(UᴴXU) Uᴴ holds for every unitary U, so the eigenvectors can count as constant. Functions
here take the spectrum for their value, and the `diagonal` matrix UᴴXU to carry the derivatives. In
that basis the scales of the eigenvalues stay apart, so small ones keep their relative accuracy.

d log X = ∫ (X + t)⁻¹ dX (X + t)⁻¹ dt over t > 0, and the derivative of each resolvent is again a
product of resolvents. No difference of eigenvalues appears at any order.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxipm._matrices.guarded import eigh

# Gauss-Legendre nodes, by bits of precision. The relative error is about exp(-4π·nodes / log κ),
# which is near rounding up to a condition number κ of 1e10, or 1e7 in float32.
_NODES = {32: 24, 64: 64}

matmul = functools.partial(jnp.matmul, precision="highest")
einsum = functools.partial(jnp.einsum, precision="highest")


def adjoint(matrix: jax.Array) -> jax.Array:
    return jnp.swapaxes(matrix, -1, -2).conj()


def congruence(factor: jax.Array, matrix: jax.Array) -> jax.Array:
    return matmul(matmul(factor, matrix), adjoint(factor))


def trace_product(left: jax.Array, right: jax.Array) -> jax.Array:
    """tr(left @ right) for Hermitian matrices."""
    return jnp.sum(left.conj() * right).real


def diagonalize(matrix: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The spectrum, which is NaN unless it is positive, UᴴXU and U."""
    spectrum, basis = eigh(jax.lax.stop_gradient(matrix))
    spectrum = jnp.where(jnp.all(spectrum > 0), spectrum, jnp.nan)
    return spectrum, congruence(adjoint(basis), matrix), basis


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def diagonal_log(sandwich: Callable, spectrum: jax.Array, diagonal: jax.Array) -> jax.Array:
    """`sandwich(L, dX, R)` is Σ Lₜ dX Rₜ, in the order of products that suits the caller."""
    return jnp.diag(jnp.log(spectrum)).astype(diagonal.dtype)


@diagonal_log.defjvp
def _diagonal_log_jvp(sandwich: Callable, primals: tuple, tangents: tuple) -> tuple:
    left, right = log_resolvents(*primals)
    return diagonal_log(sandwich, *primals), sandwich(left, tangents[1], right)


def log_resolvents(spectrum: jax.Array, diagonal: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Stacks L and R with d log X = Σ Lₜ dX Rₜ: resolvents, with and without their weights."""
    shifts, weights = _quadrature(spectrum[0], spectrum[0] + spectrum[-1])
    resolvents = _resolvents(shifts[:, None] + spectrum[None], diagonal)
    return weights.astype(diagonal.dtype)[:, None, None] * resolvents, resolvents


def _quadrature(low: jax.Array, high: jax.Array) -> tuple[Any, Any]:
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
    return jax.vmap(jnp.diag)(1 / shifted_spectra).astype(diagonal.dtype)


@_resolvents.defjvp
def _resolvents_jvp(primals: tuple, tangents: tuple) -> tuple:
    resolvents = _resolvents(*primals)
    return resolvents, -matmul(einsum("tij,jk->tik", resolvents, tangents[1]), resolvents)
