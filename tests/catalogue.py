"""One small instance of every catalogue entry, by name."""

import jax.numpy as jnp
import numpy as np

from jaxipm import barriers

# The cone over a pentagon, with one more ray through its interior.
RAYS = np.array(
    [[1, 1, 0], [1, 0.25, 1], [1, -1, 0.5], [1, -0.75, -0.75], [1, 0.5, -1], [2, 0.25, 0.25]]
)
LOWER, UPPER = np.array([-1.0, 0.0, -np.inf]), np.array([2.0, np.inf, 3.0])
CENTER, METRIC = np.array([1.0, -2.0]), np.array([[2.0, 0.5], [0.5, 1.0]])
G, H = np.array([[-1.0, 0.0], [0.0, -1.0], [1.0, 2.0]]), np.array([1.0, 1.0, 2.0])
WEIGHTS = np.array([0.2, 0.3, 0.5])


def elementary_cubic(x):
    """The sum of the products of three of four entries, which is hyperbolic along (1, 1, 1, 1)."""
    return x[0] * x[1] * (x[2] + x[3]) + x[2] * x[3] * (x[0] + x[1])


SETS = {
    "ball": lambda: barriers.ball(CENTER, 1.5),
    "box": lambda: barriers.box(LOWER, UPPER),
    "ellipsoid": lambda: barriers.ellipsoid(CENTER, METRIC),
    "polytope": lambda: barriers.polytope(G, H),
}
SYMMETRIC_CONES = {
    "hermitian_psd": lambda: barriers.hermitian_psd(2),
    "nonnegative": lambda: barriers.nonnegative(3),
    "psd": lambda: barriers.psd(3),
    "rotated_second_order": lambda: barriers.rotated_second_order(4),
    "second_order": lambda: barriers.second_order(3),
}
CONES = SYMMETRIC_CONES | {
    "canonical_exponential": barriers.canonical_exponential,
    "entropic": lambda: barriers.entropic(RAYS),
    "exponential": barriers.exponential,
    "generalized_power": lambda: barriers.generalized_power(WEIGHTS, 2),
    "geometric_mean": lambda: barriers.geometric_mean(4),
    "hyperbolic": lambda: barriers.hyperbolic(elementary_cubic, jnp.ones(4)),
    "infinity_norm": lambda: barriers.infinity_norm(4),
    "logdet_perspective": lambda: barriers.logdet_perspective(2),
    "nuclear_norm": lambda: barriers.nuclear_norm(2, 2),
    "operator_perspective": lambda: barriers.operator_perspective(2, 0.5),
    "p_norm": lambda: barriers.p_norm(4, 3.0),
    "power": lambda: barriers.power(0.3),
    "quantum_entropy": lambda: barriers.quantum_entropy(2),
    "quantum_relative_entropy": lambda: barriers.quantum_relative_entropy(2),
    "relative_entropy": lambda: barriers.relative_entropy(2),
    "spectral_norm": lambda: barriers.spectral_norm(2, 3),
    "universal": lambda: barriers.universal(RAYS),
}
CATALOGUE = SETS | CONES
