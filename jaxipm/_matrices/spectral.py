"""Hermitian matrices in their eigenbasis.

f(X) = U f(UᴴXU) Uᴴ holds for every unitary U, so the eigenvectors can count as constant. Functions
here take the spectrum for their value, and the `diagonal` matrix UᴴXU to carry the derivatives. In
that basis the scales of the eigenvalues stay apart, so small ones keep their relative accuracy.
"""

import functools

import jax
import jax.numpy as jnp

from jaxipm._matrices.guarded import eigh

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
