"""Small problems whose status is easy to get wrong. All run under `jit`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse

import jaxipm
from benchmarks import restated
from jaxipm import Status

SIDE = 4


@jax.jit
@jax.vmap
def transport(cost, marginals):
    sums = np.r_[np.kron(np.eye(SIDE), np.ones(SIDE)), np.kron(np.ones(SIDE), np.eye(SIDE))]
    return jaxipm.solve_lp(cost.ravel(), A=sums.astype(cost.dtype), b=marginals, lb=0)


@pytest.mark.parametrize(
    ("dtype", "price", "share"), [(np.float32, 1e9, 0.7), (np.float64, 1e16, 0.9)], ids=["32", "64"]
)
def test_forbidden_pairs_at_a_huge_price(dtype, price, share):
    """Beside such a price, the other costs are rounding errors. So only a share is sure: in
    float64, 96% of 1,024 such problems."""
    rng = np.random.default_rng(0)
    forbidden = (rng.random((64, SIDE, SIDE)) < 0.4) & ~np.eye(SIDE, dtype=bool)
    costs = np.where(forbidden, price, rng.integers(1, 20, forbidden.shape)).astype(dtype)
    best = np.array([cost[scipy.optimize.linear_sum_assignment(cost)].sum() for cost in costs])
    s = transport(costs, np.ones((64, 2 * SIDE), dtype))
    assert s.success.mean() >= share
    np.testing.assert_allclose(s.value[s.success], best[s.success], rtol=1e-4)


def test_marginals_whose_totals_differ_by_less_than_the_tolerance():
    rng = np.random.default_rng(0)
    costs, marginals = rng.random((64, SIDE, SIDE)), rng.dirichlet(np.ones(SIDE), (64, 2))
    exact = transport(costs, marginals.reshape(64, -1))
    marginals[:, 0, 0] += 10 ** rng.uniform(-14, -9, 64)
    s = transport(costs, marginals.reshape(64, -1))
    assert s.success.all()
    np.testing.assert_allclose(s.value, exact.value, atol=1e-7)


def test_a_network_whose_arcs_all_cross_a_cut_the_wrong_way():
    """Flow can circle without limit, so x runs off as fast as the certificate forms."""
    rng, nodes, arcs = np.random.default_rng(0), 200, 400
    tails = rng.integers(0, nodes, arcs)
    ends = np.stack([tails, (tails + rng.integers(1, nodes, arcs)) % nodes])
    outwards = (ends[0] < nodes / 2) & (ends[1] >= nodes / 2)
    at = np.where(outwards, ends[::-1], ends).ravel(), np.tile(np.arange(arcs), 2)
    A = scipy.sparse.csr_array((np.repeat([1.0, -1.0], arcs), at), (nodes, arcs))
    b = np.maximum(rng.normal(size=(32, arcs)), 0) @ A.T
    b[:, [0, -1]] += np.outer(1 - b[:, : nodes // 2].sum(axis=1), [1, -1])
    costs = rng.random((32, arcs)) * (np.arange(32) % 2)[:, None]
    solve = lambda c, b: jaxipm.solve_lp(c, A=jaxipm.Sparse(A), b=b, lb=0.0)
    s = jax.jit(jax.vmap(solve))(costs, b)
    proven = np.asarray(s.status == Status.INFEASIBLE)
    assert proven.mean() > 0.9 and not s.success.any()
    np.testing.assert_allclose(np.sum(b * s.y, axis=1)[proven], -1)
    assert np.min(s.y[proven] @ A.toarray()) > -1e-7


def test_a_closed_link_stops_a_product_that_needs_only_a_trace():
    """Long chains run from one hub to the product, which takes less and less from each."""
    paths, length = 10, 30
    size = 2 + paths * length
    S = np.zeros((size - 1, size))
    S[0, 0] = 1
    for k, need in enumerate(np.geomspace(1, 1e-5, paths)):
        rows = 1 + k * length + np.arange(length)
        S[rows, rows + 1], S[np.r_[0, rows[:-1]], rows + 1], S[rows[-1], 1] = 1, -1, -need
    lb, ub = np.where(np.arange(size) % 2, -1e3, 0), np.r_[10, np.full(size - 1, 1e3)]
    lb[-9] = ub[-9] = 0
    solve = lambda A: jaxipm.solve_lp(-np.eye(size)[1], A=A, b=np.zeros(size - 1), lb=lb, ub=ub)
    s = jax.jit(solve)(jaxipm.Sparse(S))
    assert s.success and abs(s.value) < 1e-6


def test_a_cart_that_cannot_get_behind_a_wall_in_float32():
    steps, A, B = 30, np.array([[1, 0.1], [0, 1]]), np.array([[0.005], [0.1]])
    E = np.c_[np.eye(2 * steps) - np.kron(np.eye(steps, k=-1), A), -np.kron(np.eye(steps), B)]
    P = np.diag(np.r_[np.tile([10, 1], steps), np.full(steps, 0.1)])
    q, ub = (
        np.r_[np.tile([-100, 0], steps), np.zeros(steps)],
        np.r_[np.tile([9, 2], steps), [1] * steps],
    )

    def plan(wall):
        b, top = (
            np.r_[6.0, np.zeros(2 * steps - 1)],
            jnp.asarray(ub, float).at[: 2 * steps : 2].set(wall),
        )
        return jaxipm.solve_qp(jaxipm.Sparse(P), q, A=jaxipm.Sparse(E), b=b, lb=-ub, ub=top).status

    with jax.enable_x64(False):
        status = jax.jit(jax.vmap(plan))(jnp.array([4, 5.8, 5.9, 6.1]))
    assert status.tolist() == [Status.INFEASIBLE] * 3 + [Status.OPTIMAL]


def test_the_value_is_the_objective_as_it_was_written():
    def solve(t):
        return jaxipm.solve(lambda x: jnp.sum((x - t) ** 2), jaxipm.barriers.box(0 * t, t - 0.5))

    with jax.enable_x64(False):
        s = jax.jit(jax.vmap(solve))(jnp.array([[10.0, 11, 8], [1000.25, 1001.5, 998]]))
    assert s.success.all()
    np.testing.assert_allclose(s.value, 0.75, rtol=1e-3)


@pytest.mark.slow
def test_a_perspective_that_ends_by_its_apex_is_convex():
    """At a level under one scenario in five, the entropic value at risk is the worst loss."""
    returns = np.random.default_rng(0).normal(size=(16, 5, 2)) / 50

    def solve(R):
        risk = lambda v: v[2] * (jax.nn.logsumexp(-R @ v[:2] / v[2]) - np.log(0.5))
        return jaxipm.solve(risk, lambda v: -jnp.log(v).sum(), np.ones(3) / 2, A=[[1, 1, 0]], b=[1])

    s, mixes = jax.jit(jax.vmap(solve))(returns), np.linspace([0, 1], [1, 0], 10**5)
    assert s.success.all()
    np.testing.assert_allclose(s.value, (-returns @ mixes.T).max(axis=1).min(axis=1), atol=1e-6)


@pytest.mark.parametrize(
    "form",
    ["inequality", *(pytest.param(f, marks=pytest.mark.slow) for f in ("barrier", "catalogue"))],
)
def test_restated_problems(form):
    verdicts = np.concatenate(
        [restated.trial(family, form, 100)[0] for family in restated.FAMILIES]
    )
    assert "wrong" not in verdicts and np.mean(verdicts == "right") >= 0.99
