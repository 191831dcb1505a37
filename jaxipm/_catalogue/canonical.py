"""The canonical barrier of the exponential cone."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxipm._barriers.barrier import Barrier, cone

# The solution of s = -∇F(s).
_CENTER = (-0.9455598096080161, 0.680232447619217, 1.2818738095694215)
# Newton's method for κ starts within a quarter of it, and squares the error with each step.
_NEWTON_STEPS = 4


def canonical_exponential() -> Barrier:
    """(x, y, z): y·exp(x/y) ≤ z, with the barrier that solves log det ∇²F = 2F. ν = 3.

    It is -log z - 2 log y + ½(log(1 + κ) - 3 log κ), where κ + ½ log(1 + κ) = log(z/y) - x/y.
    """
    return cone(_canonical_exponential, nu=3, interior=np.array(_CENTER))


def _canonical_exponential(s: jax.Array) -> jax.Array:
    x, y, z = s
    kappa = _kappa(jnp.log(z / y) - x / y)
    return (jnp.log1p(kappa) - 3 * jnp.log(kappa)) / 2 - jnp.log(z) - 2 * jnp.log(y)


def _slope(kappa: jax.Array) -> jax.Array:
    return 1 + 1 / (2 + 2 * kappa)


@jax.custom_jvp
def _kappa(slack: jax.Array) -> jax.Array:
    kappa = slack - jnp.log1p(slack) / 2
    for _ in range(_NEWTON_STEPS):
        kappa -= (kappa + jnp.log1p(kappa) / 2 - slack) / _slope(kappa)
    return jnp.where(slack > 0, kappa, jnp.nan)


@_kappa.defjvp
def _kappa_jvp(primals: tuple, tangents: tuple) -> tuple:
    kappa = _kappa(*primals)
    return kappa, tangents[0] / _slope(kappa)
