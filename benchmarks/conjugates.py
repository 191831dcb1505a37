"""A conjugate cone beside the cone itself, on two problems with the same matrix.

A pair (s, z) on the boundaries of the cone and its dual is the solution of one, and (z, s) that of
the other. Run `python -m benchmarks.conjugates`.
"""

import jax
import numpy as np

import jaxipm
from benchmarks.harness import HEADER, Comparison, as_row, timed
from jaxipm import barriers

AGREEMENT = 1e-6


def exponential_pair(rng, count):
    ratio, sizes = rng.normal(size=count), 1 + rng.random((2, count))
    s = sizes[0] * [ratio, np.ones(count), np.exp(ratio)]
    z = sizes[1] * [-np.exp(ratio), (ratio - 1) * np.exp(ratio), np.ones(count)]
    return s.T.ravel(), z.T.ravel()


def spectral_pair(rng, side, rank):
    U, _, Vt = np.linalg.svd(rng.normal(size=(side, side)))
    active, share = np.arange(side) < rank, 0.1 + 0.8 * rng.random(side)
    s, z = U * np.where(active, 1, share) @ Vt, U * np.where(active, -share, 0) @ Vt
    return np.r_[1, s.ravel()], np.r_[share[active].sum(), z.ravel()]


def planted(G, s, z):
    """c, G and h, with the solution x = 1; and the optimal value."""
    c = -G.T @ z
    return (c, G, G.sum(axis=1) + s), c.sum()


def _side(cones, G, s, z):
    data, value = planted(G, s, z)
    side = timed(jax.jit(lambda *data: jaxipm.solve_conic(*data, cones)), *jax.device_put(data))
    error = abs(side.result.value - value) / max(abs(value), 1)
    return side, error if side.result.success else np.inf


def conjugates():
    rng = np.random.default_rng(0)
    for name, cone, count, pair in (
        ("50 dual exponential cones", barriers.exponential(), 50, exponential_pair(rng, 50)),
        ("Dual of the spectral norm, side 10", barriers.spectral_norm(10, 10), 1, None),
    ):
        s, z = pair or spectral_pair(rng, 10, 3)
        G = rng.normal(size=(len(s), len(s) // 3))
        dual, dual_error = _side([cone.conjugate()] * count, G, z, s)
        own, error = _side([cone] * count, G, s, z)
        yield Comparison.of(name, "The cone itself", dual, own, (dual_error, error), AGREEMENT)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print(HEADER, *map(as_row, conjugates()), sep="\n")
