"""The entries of tests/catalogue.py written a second time, without jaxipm.

`FORMULAS` are the barriers. `MARGINS` describe the sets: each is positive exactly in the interior.
A margin's `k` moves the entry's parameters, as `MOVED` does for the barrier.
"""

import jax
import jax.numpy as jnp
import numpy as np

from jaxipm import barriers
from tests.catalogue import CENTER, LOWER, METRIC, RAYS, UPPER, WEIGHTS, G, H

ROOT2 = np.sqrt(2)
TILT = np.cos(np.arange(RAYS.size)).reshape(RAYS.shape)
REWEIGHT = np.array([1.0, -0.25, -0.75])
# The first entry of these is bounded above.
HYPOGRAPHS = {"canonical_exponential", "exponential", "geometric_mean", "logdet_perspective"}


def symmetric(v, xp=jnp):
    if len(v) == 3:
        return xp.array([[v[0], v[1] / ROOT2], [v[1] / ROOT2, v[2]]])
    a, b, c = v[1] / ROOT2, v[2] / ROOT2, v[4] / ROOT2
    return xp.array([[v[0], a, b], [a, v[3], c], [b, c, v[5]]])


def determinant(v):
    return v[0] * v[2] - v[1] ** 2 / 2


def log_2x2(v):
    """The logarithm, packed like v, as the line through the two eigenvalues."""
    mean, radius = (v[0] + v[2]) / 2, jnp.sqrt((v[0] - v[2]) ** 2 / 4 + v[1] ** 2 / 2)
    slope = jnp.log((mean + radius) / (mean - radius)) / (2 * radius)
    return slope * v + (jnp.log(mean + radius) - slope * (mean + radius)) * np.array([1, 0, 1])


def minimum(fn, x, data):
    """min fn(·, data). One differentiable Newton step from the minimiser gives a right Hessian."""
    fixed = jax.lax.stop_gradient(data)

    def damped_newton(_, state):
        gradient = jax.grad(fn)(state[0], fixed)
        inverse = jnp.linalg.inv(jax.hessian(fn)(state[0], fixed))
        step = inverse @ gradient
        return state[0] - step / (1 + jnp.sqrt(step @ gradient)), inverse

    x, inverse = jax.lax.fori_loop(0, 40, damped_newton, (x, jnp.eye(len(x))))
    return fn(x - inverse @ jax.grad(fn)(x, data), data)


def logs(*values):
    return sum(jnp.sum(jnp.log(v)) for v in values)


def p_norm(s):
    def lifted(free, s):
        u, w, y = s[0], s[1:], jnp.append(free, s[0] - jnp.sum(free))
        return -logs(y ** (2 / 3) * u ** (4 / 3) - w**2) - 2 / 3 * logs(y) - logs(u)

    floors = jnp.abs(s[1:]) ** 3 / s[0] ** 2
    start = (floors + (s[0] - jnp.sum(floors)) / 3)[:-1]
    return minimum(lifted, jax.lax.stop_gradient(start), s)


def universal(x):
    fan = [RAYS[[0, i, i + 1]] for i in (1, 2, 3)]
    return jnp.log(sum(abs(np.linalg.det(piece)) / jnp.prod(piece @ x) for piece in fan))


def canonical(s):
    x, y, z = s
    slack = jnp.log(z / y) - x / y
    kappa = jax.lax.fori_loop(0, 60, lambda _, kappa: slack - jnp.log(1 + kappa) / 2, slack)
    return -logs(z, y, y) + jnp.log((1 + kappa) / kappa**3) / 2


def spectral_norm(s):
    u, a, b = s[0], s[1:4], s[4:]
    return logs(u) - logs((u**2 - a @ a) * (u**2 - b @ b) - (a @ b) ** 2)


def nuclear_norm(p):
    def priced(s, p):
        u, a, b = s[0], s[1:3], s[3:]
        return p @ s + logs(u) - logs((u**2 - a @ a) * (u**2 - b @ b) - (a @ b) ** 2)

    return -minimum(priced, jnp.eye(5)[0], p)


def mean_2x2(x, y):
    """The geometric mean of two matrices, which for a side of 2 is a combination of them."""
    a, b = determinant(x) ** 0.5, determinant(y) ** 0.5
    return (a * b / determinant(x / a + y / b)) ** 0.5 * (x / a + y / b)


def operator_perspective(s):
    t, x, y = s[:3], s[3:6], s[6:]
    return -logs(determinant(t + mean_2x2(x, y)), determinant(x), determinant(y))


def quantum_relative_entropy(s):
    t, x, y = s[0], s[1:4], s[4:]
    return -logs(t - x @ (log_2x2(x) - log_2x2(y)), determinant(x), determinant(y))


FORMULAS = {
    "ball": lambda x: -logs(1.5**2 - (x - CENTER) @ (x - CENTER)),
    "box": lambda x: -logs(x[0] + 1, 2 - x[0], x[1], 3 - x[2]),
    "ellipsoid": lambda x: -logs(1 - (x - CENTER) @ METRIC @ (x - CENTER)),
    "polytope": lambda x: -logs(H - G @ x),
    "hermitian_psd": lambda s: -logs(determinant(s) - s[3] ** 2 / 2),
    "nonnegative": lambda s: -logs(s),
    "psd": lambda s: -logs(jnp.linalg.det(symmetric(s))),
    "rotated_second_order": lambda s: -logs(2 * s[0] * s[1] - s[2:] @ s[2:]),
    "second_order": lambda s: -logs(s[0] ** 2 - s[1:] @ s[1:]),
    "canonical_exponential": canonical,
    "entropic": lambda p: -minimum(lambda x, p: p @ x + universal(x), jnp.array([1.0, 0, 0]), p),
    "exponential": lambda s: -logs(s[1] * jnp.log(s[2] / s[1]) - s[0], s[1:]),
    "generalized_power": lambda s: (
        -logs(jnp.prod(s[:3] ** (2 * WEIGHTS)) - s[3:] @ s[3:], s[:3] ** (1 - WEIGHTS))
    ),
    "geometric_mean": lambda s: -logs(jnp.cbrt(jnp.prod(s[1:])) - s[0], s[1:]),
    "hyperbolic": lambda s: -logs(jnp.prod(s) * jnp.sum(1 / s)),
    "infinity_norm": lambda s: 2 * logs(s[0]) - logs(s[0] ** 2 - s[1:] ** 2),
    "logdet_perspective": lambda s: (
        -logs(s[1] * jnp.log(determinant(s[2:] / s[1])) - s[0], s[1], determinant(s[2:]))
    ),
    "nuclear_norm": nuclear_norm,
    "operator_perspective": operator_perspective,
    "p_norm": p_norm,
    "power": lambda s: -logs(s[0] ** 0.6 * s[1] ** 1.4 - s[2] ** 2, s[0] ** 0.7, s[1] ** 0.3),
    "quantum_entropy": lambda s: (
        -logs(s[0] - s[2:] @ log_2x2(s[2:] / s[1]), s[1], determinant(s[2:]))
    ),
    "quantum_relative_entropy": quantum_relative_entropy,
    "relative_entropy": lambda s: -logs(s[0] - s[1:3] @ jnp.log(s[1:3] / s[3:]), s[1:]),
    "spectral_norm": spectral_norm,
    "universal": universal,
}


def least(v):
    return np.linalg.eigvalsh(symmetric(v, np))[0]


def where_positive(margin, *conditions):
    """`margin()` if it is defined, which is when the conditions are positive."""
    worst = min(np.min(condition) for condition in conditions)
    return min(worst, margin()) if worst > 0 else worst


def divergence(x, y):
    (a, u), (b, v) = np.linalg.eigh(symmetric(x, np)), np.linalg.eigh(symmetric(y, np))
    return a @ np.log(a) - a @ (u.T @ v) ** 2 @ np.log(b)


def facets(rays):
    return np.cross(rays[:5], np.roll(rays[:5], -1, axis=0))


def exponential_margin(s, k):
    return where_positive(lambda: s[1] * np.log(s[2] / s[1]) - s[0], s[1:])


def power_margin(weights, s):
    u, w = np.split(s, [len(weights)])
    return where_positive(lambda: np.prod(u**weights) - np.linalg.norm(w), u)


norm = np.linalg.norm
MARGINS = {
    "ball": lambda x, k: 1.5 + k - norm(x - CENTER - k / 2),
    "box": lambda x, k: min(np.min(x - LOWER - k), np.min(UPPER + 2 * k - x)),
    "ellipsoid": lambda x, k: 1 - (x - CENTER) @ (METRIC + k) @ (x - CENTER),
    "polytope": lambda x, k: np.min(H + k - (G + k) @ x),
    "hermitian_psd": lambda s, k: s[0] + s[2] - norm([s[0] - s[2], ROOT2 * s[1], ROOT2 * s[3]]),
    "nonnegative": lambda s, k: np.min(s),
    "psd": lambda s, k: least(s),
    "rotated_second_order": lambda s, k: s[0] + s[1] - norm([s[0] - s[1], *(ROOT2 * s[2:])]),
    "second_order": lambda s, k: s[0] - norm(s[1:]),
    "canonical_exponential": exponential_margin,
    "entropic": lambda s, k: np.min(facets(RAYS + k * TILT) @ s),
    "exponential": exponential_margin,
    "generalized_power": lambda s, k: power_margin(WEIGHTS + k * REWEIGHT, s),
    "geometric_mean": lambda s, k: where_positive(lambda: np.cbrt(np.prod(s[1:])) - s[0], s[1:]),
    # The cubic along the direction is the derivative of Π(t + sᵢ).
    "hyperbolic": lambda s, k: -np.max(np.roots(np.polyder(np.poly(-s))).real),
    "infinity_norm": lambda s, k: s[0] - norm(s[1:], np.inf),
    "logdet_perspective": lambda s, k: where_positive(
        lambda: s[1] * np.log(determinant(s[2:] / s[1])) - s[0], s[1], least(s[2:])
    ),
    "nuclear_norm": lambda s, k: s[0] - norm(s[1:].reshape(2, 2), "nuc"),
    "operator_perspective": lambda s, k: where_positive(
        lambda: least(s[:3] + mean_2x2(s[3:6], s[6:])), least(s[3:6]), least(s[6:])
    ),
    "p_norm": lambda s, k: s[0] - norm(s[1:], 3 + k),
    "power": lambda s, k: power_margin(np.array([0.3 + k, 0.7 - k]), s),
    "quantum_entropy": lambda s, k: where_positive(
        lambda: s[0] - divergence(s[2:], [s[1], 0, s[1]]), s[1], least(s[2:])
    ),
    "quantum_relative_entropy": lambda s, k: where_positive(
        lambda: s[0] - divergence(s[1:4], s[4:]), least(s[1:4]), least(s[4:])
    ),
    "relative_entropy": lambda s, k: where_positive(
        lambda: s[0] - s[1:3] @ np.log(s[1:3] / s[3:]), s[1:]
    ),
    "spectral_norm": lambda s, k: s[0] - norm(s[1:].reshape(2, 3), 2),
    "universal": lambda s, k: np.min((RAYS + k * TILT) @ s),
}
MOVED = {
    "ball": lambda k: barriers.ball(CENTER + k / 2, 1.5 + k),
    "box": lambda k: barriers.box(LOWER + k, UPPER + 2 * k),
    "ellipsoid": lambda k: barriers.ellipsoid(CENTER, METRIC + k),
    "polytope": lambda k: barriers.polytope(G + k, H + k),
    "entropic": lambda k: barriers.entropic(RAYS + k * TILT),
    "generalized_power": lambda k: barriers.generalized_power(WEIGHTS + k * REWEIGHT, 2),
    "p_norm": lambda k: barriers.p_norm(4, 3 + k),
    "power": lambda k: barriers.power(0.3 + k),
    "universal": lambda k: barriers.universal(RAYS + k * TILT),
}


def boundary_point(name, inside, k=0.0):
    """Where a fixed ray from `inside` leaves the set, by bisection. `k` also turns the ray."""
    ray = 0.4 * np.cos(2.0 * np.arange(len(inside)) + 1 + k)
    ray[0] = 1 if name in HYPOGRAPHS else -1
    near, far = 0.0, 8.0
    for _ in range(60):
        middle = (near + far) / 2
        near, far = (middle, far) if MARGINS[name](inside + middle * ray, k) > 0 else (near, middle)
    return inside + near * ray
