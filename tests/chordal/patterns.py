"""Sparse matrix inequalities: minimise wᵀx subject to diag(x) + C ⪰ 0, with C on given edges."""

import numpy as np
import scipy.sparse

import jaxipm


def band(side, width, ring=False):
    i = np.repeat(np.arange(side), width)
    j = i + np.tile(np.arange(1, width + 1), side)
    return np.sort([i, j % side], axis=0)[:, ring | (j < side)]


def arrow(side):
    return np.stack([np.zeros(side - 1, int), np.arange(1, side)])


def random_edges(side, seed):
    """A tree with chords, in no particular order. It may have several pieces."""
    rng = np.random.default_rng(seed)
    later = rng.choice(np.arange(1, side), side + side // (1 + seed % 4))
    earlier = np.maximum(later - rng.geometric(0.3, len(later)), 0)
    return np.unique(np.sort(rng.permutation(side)[[earlier, later]], axis=0), axis=1)


def position(side, i, j):
    return i * side - i * (i + 1) // 2 + j


def conic_form(side, edges, values):
    """G, and the column h, in SciPy. The edges must be in the order of h."""
    rows, nodes = side * (side + 1) // 2, np.arange(side)
    G = scipy.sparse.coo_array(
        (-np.ones(side), (position(side, nodes, nodes), nodes)), (rows, side)
    )
    at = (position(side, *edges), 0 * edges[0])
    return G, scipy.sparse.coo_array((np.sqrt(2) * values, at), (rows, 1))


def planted(side, edges, seed=0):
    """Values on the edges, w, and the solution: x, and the v of the multiplier v vᵀ.

    With the signs of v taken out, the slack is a graph's Laplacian, so it has one null vector.
    """
    rng, (i, j) = np.random.default_rng(seed), edges
    v = rng.uniform(0.7, 1.4, side) * rng.choice([-1, 1], side)
    values = -np.sign(v[i] * v[j]) * rng.uniform(0.5, 2, len(i))
    x = -(np.bincount(i, values * v[j], side) + np.bincount(j, values * v[i], side)) / v
    return values, v**2, x, v


def assert_optimal(side, G, h, c, solution, tol=1e-7):
    """From the raw data, by the conditions themselves."""
    assert solution.status == jaxipm.Status.OPTIMAL
    x, z = np.asarray(solution.x, float), np.asarray(solution.z, float)
    s = h.toarray()[:, 0] - G @ x
    for v in (s, z):
        assert np.linalg.eigvalsh(jaxipm.smat(v))[0] > -tol * np.abs(v).max()
    np.testing.assert_allclose(G.T @ z, -c, atol=tol * np.abs(c).max())
    assert abs(s @ z) < tol * max(abs(c @ x), 1)
    np.testing.assert_allclose(solution.value, c @ x, rtol=tol)
