"""Epigraphs of the ∞-, spectral and nuclear norms, and the hypograph of the geometric mean."""

import math

import jax
import jax.numpy as jnp
import numpy as np

from jaxipm._barriers.arguments import read_size
from jaxipm._barriers.barrier import Barrier, build, cone
from jaxipm._barriers.conjugate import conjugate_formula
from jaxipm._barriers.expression import Formula, Term
from jaxipm._jax.trees import pytree, static
from jaxipm._matrices.functions import logdet


def on_axis(size: int, nu: int) -> np.ndarray:
    """The central point s = -∇F(s) of a norm cone, which lies on its axis and has ‖s‖² = ν."""
    return math.sqrt(nu) * (np.arange(size) == 0)


def _infinity_norm(s: jax.Array) -> jax.Array:
    u, w = s[0], s[1:]
    return (len(w) - 1) * jnp.log(u) - jnp.sum(jnp.log(u - w) + jnp.log(u + w))


def infinity_norm(n: int) -> Barrier:
    """(u, w) in n entries: u ≥ max |wᵢ|.

    The barrier is -Σ log(u² - wᵢ²) + (n - 2) log u, and ν = n.
    """
    n = read_size("n", n, least=2)
    return cone(_infinity_norm, nu=n, interior=on_axis(n, n))


@pytree
class _Shape:
    """Sizes that stay static when the barrier is itself an argument of `jit`."""

    rows: int = static()
    columns: int = static()


def _spectral_norm(shape: _Shape, s: jax.Array) -> jax.Array:
    u, matrix = s[0], s[1:].reshape(shape.rows, shape.columns)
    wide = matrix if shape.rows <= shape.columns else matrix.T
    gram = jnp.matmul(wide, wide.T, precision="highest")
    slack = u**2 * jnp.eye(len(wide), dtype=s.dtype) - gram
    return jnp.where(u > 0, (len(wide) - 1) * jnp.log(u) - logdet(slack), jnp.nan)


def spectral_norm(rows: int, columns: int) -> Barrier:
    """(u, W row by row): u ≥ the largest singular value of the rows × columns matrix W.

    With d = rows ≤ columns the barrier is -log det(u²I - WWᵀ) + (d - 1) log u, and ν = d + 1.
    A tall matrix has the barrier of its transpose.
    """
    rows, columns = read_size("rows", rows), read_size("columns", columns)
    nu = min(rows, columns) + 1
    interior = on_axis(1 + rows * columns, nu)
    return cone(_spectral_norm, _Shape(rows, columns), nu=nu, interior=interior)


def nuclear_norm(rows: int, columns: int) -> Barrier:
    """(u, W row by row): u ≥ the sum of the singular values of the rows × columns matrix W.

    The barrier is the conjugate of that of `spectral_norm`, and has the same ν.
    """
    rows, columns = read_size("rows", rows), read_size("columns", columns)
    nu = min(rows, columns) + 1
    interior = on_axis(1 + rows * columns, nu)
    spectral = Formula(jax.tree_util.Partial(_spectral_norm, _Shape(rows, columns)), None, True)
    return build(Term(conjugate_formula(spectral, interior, nu), nu, interior), nu, interior)


def _geometric_mean(s: jax.Array) -> jax.Array:
    u, logs = s[0], jnp.log(s[1:])
    return -jnp.log(jnp.exp(jnp.mean(logs)) - u) - jnp.sum(logs)


def geometric_mean(n: int) -> Barrier:
    """(u, w) in n entries: u ≤ (Π wᵢ)^(1/d) and w ≥ 0, where d = n - 1. u may be negative.

    The barrier is -log((Π wᵢ)^(1/d) - u) - Σ log wᵢ, and ν = n.
    """
    d = read_size("n", n, least=2) - 1
    # At the central point wᵢ = u - 1/u, and u² solves (d + 1)u⁴ - (3d + 1)u² + d = 0.
    u = -math.sqrt(2 * d / (3 * d + 1 + math.sqrt(5 * d * d + 2 * d + 1)))
    return cone(_geometric_mean, nu=d + 1, interior=np.append(u, np.full(d, u - 1 / u)))
