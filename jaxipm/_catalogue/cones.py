"""The standard cones."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxipm._barriers.arguments import module_for, read_array, read_size, require
from jaxipm._barriers.barrier import Barrier, build, cone
from jaxipm._barriers.expression import Term
from jaxipm._barriers.symmetric import Orthant, SecondOrder, Semidefinite

# The solution of s = -∇F(s), where primal and dual start on an equal footing.
_EXPONENTIAL_CENTER = (-0.8278383990656786, 0.8051020015847954, 1.2909277098569582)
# Weights typed to a few decimals, or computed in single precision, still count as summing to 1.
_WEIGHT_SUM_TOLERANCE = 1e-5


# Equal cones are one object, so that a product of thousands of them is walked once for each kind.
@functools.lru_cache(maxsize=1024)
def _symmetric(kind: type, size: int, *options: bool) -> Barrier:
    algebra = kind(*options)
    interior = algebra.identity(size)
    if kind is SecondOrder and algebra.rotated:
        interior = 1.0 * (np.arange(size) < 2)
    return build(Term(algebra, None, interior), algebra.degree(size), interior)


def nonnegative(n: int) -> Barrier:
    """x ≥ 0, with the barrier -Σ log xᵢ and ν = n."""
    return _symmetric(Orthant, read_size("n", n, least=0))


def second_order(n: int) -> Barrier:
    """x₀ ≥ ‖x₁..ₙ₋₁‖, with the barrier -log(x₀² - ‖x₁..ₙ₋₁‖²) and ν = 2."""
    return _symmetric(SecondOrder, read_size("n", n))


def rotated_second_order(n: int) -> Barrier:
    """(u, v, w) in n entries: 2uv ≥ ‖w‖², u, v ≥ 0. The barrier is -log(2uv - ‖w‖²); ν = 2."""
    return _symmetric(SecondOrder, read_size("n", n, least=2), True)


def psd(side: int) -> Barrier:
    """smat(x) ⪰ 0, with the barrier -log det smat(x) and ν = side."""
    side = read_size("side", side)
    return _symmetric(Semidefinite, side * (side + 1) // 2)


def hermitian_psd(side: int) -> Barrier:
    """hmat(x) ⪰ 0 in side² entries, with the barrier -log det hmat(x) and ν = side."""
    return _symmetric(Semidefinite, read_size("side", side) ** 2, True)


def _exponential(s: jax.Array) -> jax.Array:
    x, y, z = s
    log_y, log_z = jnp.log(y), jnp.log(z)
    return -jnp.log(y * (log_z - log_y) - x) - log_y - log_z


@functools.cache
def exponential() -> Barrier:
    """(x, y, z): y·exp(x/y) ≤ z. The barrier is -log(y·log(z/y) - x) - log y - log z; ν = 3."""
    return cone(_exponential, nu=3, interior=np.array(_EXPONENTIAL_CENTER))


def _power(alpha: jax.Array, s: jax.Array) -> jax.Array:
    alpha = jnp.asarray(alpha, s.dtype)
    alpha = jnp.where(jnp.all(alpha > 0), alpha / jnp.sum(alpha), jnp.nan)
    logs, w = jnp.log(s[: len(alpha)]), s[len(alpha) :]
    return -jnp.log(jnp.exp(2 * jnp.sum(alpha * logs)) - jnp.sum(w**2)) - jnp.sum(
        (1 - alpha) * logs
    )


def _power_3d(alpha: jax.Array, s: jax.Array) -> jax.Array:
    return _power(jnp.stack([alpha, 1 - alpha]), s)


def power(alpha: Any) -> Barrier:
    """(x, y, z): x^α·y^(1-α) ≥ |z|, for 0 < α < 1. A `generalized_power` in 3 entries; ν = 3."""
    alpha = read_array("alpha", alpha, ndim=0)
    require((alpha > 0) & (alpha < 1), f"alpha must lie strictly between 0 and 1, but is {alpha}.")
    return (_shared_power if type(alpha) is float else _new_power)(alpha)


def _new_power(alpha: Any) -> Barrier:
    xp = module_for(alpha)
    interior = xp.sqrt(xp.asarray([1 + alpha, 2 - alpha, 0 * alpha]))
    return cone(_power_3d, alpha, nu=3, interior=interior)


_shared_power = functools.lru_cache(maxsize=1024)(_new_power)


def generalized_power(alpha: Any, n: int = 1) -> Barrier:
    """(u, w): Π uᵢ^αᵢ ≥ ‖w‖, for d positive weights α that sum to 1, and n entries in w.

    The barrier is -log(Π uᵢ^(2αᵢ) - ‖w‖²) - Σ (1 - αᵢ) log uᵢ, and ν = d + 1.
    """
    alpha = read_array("alpha", alpha, ndim=1)
    valid = (alpha > 0) & (abs(alpha.sum() - 1) < _WEIGHT_SUM_TOLERANCE)
    require(valid & (len(alpha) > 0), f"alpha must be positive and sum to 1, but is {alpha}.")
    xp = module_for(alpha)
    interior = xp.concatenate([xp.sqrt(1 + xp.asarray(alpha)), np.zeros(read_size("n", n))])
    return cone(_power, alpha, nu=len(alpha) + 1, interior=interior)
