"""tr(X log X) and tr(X log Y)."""

import jax
import jax.numpy as jnp

from jaxipm._matrices.resolvents import diagonal_log
from jaxipm._matrices.spectral import adjoint, congruence, diagonalize, trace_product


def trace_xlogx(x: jax.Array) -> jax.Array:
    spectrum, diagonal, _ = diagonalize(x)
    return _xlogx(spectrum, diagonal)


def trace_xlogy(x: jax.Array, y: jax.Array) -> jax.Array:
    spectrum, diagonal, basis = diagonalize(y)
    return trace_product(congruence(adjoint(basis), x), diagonal_log(spectrum, diagonal))


@jax.custom_jvp
def _xlogx(spectrum: jax.Array, diagonal: jax.Array) -> jax.Array:
    """Its gradient is log X + I, which spares its derivatives one order of the logarithm's."""
    return jnp.sum(spectrum * jnp.log(spectrum))


@_xlogx.defjvp
def _xlogx_jvp(primals: tuple, tangents: tuple) -> tuple:
    _, dx = tangents
    return _xlogx(*primals), trace_product(diagonal_log(*primals), dx) + jnp.trace(dx).real
