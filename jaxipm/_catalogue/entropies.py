"""The cones of relative entropy, classical and quantum, and of the log-determinant."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from jaxipm._barriers.arguments import read_size
from jaxipm._barriers.barrier import Barrier, cone
from jaxipm._barriers.symmetric import Semidefinite
from jaxipm._matrices.functions import logdet
from jaxipm._matrices.traces import trace_xlogx, trace_xlogy

# One more Newton step from this decrement puts the central point within rounding.
_CENTERED = 1e-7
# Damped Newton takes about √d steps to the central point, so this is ample for any dense problem.
_MOST_CENTERING_STEPS = 1000


def _relative_entropy(s: jax.Array) -> jax.Array:
    t, (p, q) = s[0], jnp.split(s[1:], 2)
    return -jnp.log(t - jnp.sum(p * jnp.log(p / q))) - jnp.sum(jnp.log(s[1:]))


def relative_entropy(n: int) -> Barrier:
    """(t, p, q) in 1 + 2n entries: t ≥ Σ pᵢ log(pᵢ/qᵢ), with p, q ≥ 0.

    The barrier is -log(t - Σ pᵢ log(pᵢ/qᵢ)) - Σ log pᵢ - Σ log qᵢ, and ν = 2n + 1.
    """
    n = read_size("n", n)
    return cone(
        _relative_entropy, nu=2 * n + 1, interior=np.repeat(central_entries(n, n), [1, n, n])
    )


def _logdet_perspective(matrices: Semidefinite, s: jax.Array) -> jax.Array:
    u, v, matrix = s[0], s[1], matrices.unpack(s[2:])
    log_ratio, log_v = logdet(matrix / v), jnp.log(v)
    return -jnp.log(v * log_ratio - u) - log_ratio - (len(matrix) + 1) * log_v


def logdet_perspective(side: int, *, hermitian: bool = False) -> Barrier:
    """(u, v, svec W): u ≤ v·log det(W/v), with v ≥ 0 and W ⪰ 0. `hermitian` packs by `hvec`.

    The barrier is -log(v·log det(W/v) - u) - log v - log det W, and ν = side + 2.
    """
    side, matrices, identity = read_matrices(side, hermitian)
    t, v, w = central_entries(1, side)
    return cone(_logdet_perspective, matrices, nu=side + 2, interior=np.r_[-t, v, w * identity])


def _quantum_entropy(matrices: Semidefinite, s: jax.Array) -> jax.Array:
    t, v, matrix = s[0], s[1], matrices.unpack(s[2:])
    return -jnp.log(t - v * trace_xlogx(matrix / v)) - jnp.log(v) - logdet(matrix)


def quantum_entropy(side: int, *, hermitian: bool = False) -> Barrier:
    """(t, v, svec X): t ≥ tr X·log(X/v), with v ≥ 0 and X ⪰ 0. `hermitian` packs by `hvec`.

    The barrier is -log(t - tr X·log(X/v)) - log v - log det X, and ν = side + 2. At v = 1, -t is
    at most the von Neumann entropy of X.
    """
    side, matrices, identity = read_matrices(side, hermitian)
    t, x, v = central_entries(side, 1)
    return cone(_quantum_entropy, matrices, nu=side + 2, interior=np.r_[t, v, x * identity])


def _quantum_relative_entropy(matrices: Semidefinite, s: jax.Array) -> jax.Array:
    t, (x, y) = s[0], map(matrices.unpack, jnp.split(s[1:], 2))
    return -jnp.log(t - trace_xlogx(x) + trace_xlogy(x, y)) - logdet(x) - logdet(y)


def quantum_relative_entropy(side: int, *, hermitian: bool = False) -> Barrier:
    """(t, svec X, svec Y): t ≥ tr X(log X - log Y), with X, Y ⪰ 0. `hermitian` packs by `hvec`.

    The barrier is -log(t - tr X(log X - log Y)) - log det X - log det Y, and ν = 2·side + 1.
    """
    side, matrices, identity = read_matrices(side, hermitian)
    t, x, y = central_entries(side, side)
    interior = np.r_[t, x * identity, y * identity]
    return cone(_quantum_relative_entropy, matrices, nu=2 * side + 1, interior=interior)


def read_matrices(side: int, hermitian: bool) -> tuple[int, Semidefinite, np.ndarray]:
    side, matrices = read_size("side", side), Semidefinite(bool(hermitian))
    return side, matrices, matrices.identity(side**2 if hermitian else side * (side + 1) // 2)


@functools.cache
def central_entries(a_count: int, b_count: int, power: float = 0.0) -> tuple[float, ...]:
    """The central point s = -∇F(s), which minimises F + ½‖s‖², of the epigraph of a perspective.

    By symmetry it has three distinct entries (t, a, b), and there F is
    -log(t - d·a·g(b/a)) - a_count·log a - b_count·log b, where d is the larger count. g is -log, or
    else the convex one of ± that `power`.
    """
    counts, d = np.array([1, a_count, b_count]), max(a_count, b_count)
    sign = -1 if 0 <= power < 1 else 1
    point = np.array([1.0 + d * (sign > 0), 1, 1])
    for _ in range(_MOST_CENTERING_STEPS):
        t, a, b = point
        g = sign * ((b / a) ** power if power else np.log(b / a))
        # The slope of g, times its argument.
        slope, slack = power * g if power else -1, t - d * a * g
        normal = np.array([1, d * (slope - g), -d * slope * a / b]) / slack
        bend, inverse = np.array([0, 1 / a, -1 / b]), np.array([0, 1 / a, 1 / b])
        gradient = counts * (point - inverse) - normal
        hessian = np.diag(counts * (1 + inverse**2)) + np.outer(normal, normal)
        hessian += (power - 1) * slope * d * a / slack * np.outer(bend, bend)
        step = -np.linalg.solve(hessian, gradient)
        decrement = np.sqrt(-gradient @ step)
        point = point + step / (1 + decrement)
        if decrement < _CENTERED:
            break
    return tuple(point)
