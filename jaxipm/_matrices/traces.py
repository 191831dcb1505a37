"""tr(X log X) and tr(X log Y), with rules made for dense Hessians.

A Hessian applies the same derivative of log to every direction. So the quadrature is summed once,
into an operator of side⁴ entries, and all the directions then take a single matrix product.
"""

import functools

import jax
import jax.numpy as jnp

from jaxipm._matrices.spectral import (
    adjoint,
    congruence,
    diagonal_log,
    diagonalize,
    einsum,
    log_resolvents,
    matmul,
    trace_product,
)


def trace_xlogx(x: jax.Array) -> jax.Array:
    spectrum, diagonal, _ = diagonalize(x)
    return _xlogx(spectrum, diagonal)


def trace_xlogy(x: jax.Array, y: jax.Array) -> jax.Array:
    spectrum, diagonal, basis = diagonalize(y)
    return _xlogy(spectrum, diagonal, congruence(adjoint(basis), x))


@jax.custom_jvp
def _xlogx(spectrum: jax.Array, diagonal: jax.Array) -> jax.Array:
    return jnp.sum(spectrum * jnp.log(spectrum))


@_xlogx.defjvp
def _xlogx_jvp(primals: tuple, tangents: tuple) -> tuple:
    _, dx = tangents
    return _xlogx(*primals), trace_product(_log(*primals), dx) + jnp.trace(dx).real


@jax.custom_jvp
def _xlogy(spectrum: jax.Array, diagonal: jax.Array, x: jax.Array) -> jax.Array:
    return jnp.sum(jnp.diagonal(x).real * jnp.log(spectrum))


@_xlogy.defjvp
def _xlogy_jvp(primals: tuple, tangents: tuple) -> tuple:
    _, dy, dx = tangents
    by_x, by_y = _log(*primals[:2]), _log_derivative(*primals)
    return _xlogy(*primals), trace_product(by_x, dx) + trace_product(by_y, dy)


def _sandwich(left: jax.Array, middle: jax.Array, right: jax.Array) -> jax.Array:
    """Σ leftₜ · middle · rightₜ."""
    return einsum("ijkl,jk->il", einsum("tij,tkl->ijkl", left, right), middle)


_log = functools.partial(diagonal_log, _sandwich)


@jax.custom_jvp
def _log_derivative(spectrum: jax.Array, diagonal: jax.Array, x: jax.Array) -> jax.Array:
    """The derivative of log along x."""
    left, right = (jnp.diagonal(v, 0, 1, 2) for v in log_resolvents(spectrum, diagonal))
    return matmul(left.T, right) * x


@_log_derivative.defjvp
def _log_derivative_jvp(primals: tuple, tangents: tuple) -> tuple:
    (spectrum, diagonal, x), (_, dy, dx) = primals, tangents
    left, right = log_resolvents(spectrum, diagonal)
    bend = _sandwich(left, dy, matmul(einsum("tij,jk->tik", right, x), right))
    return _log_derivative(*primals), _sandwich(left, dx, right) - bend - adjoint(bend)
