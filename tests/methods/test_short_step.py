"""The theorems, recomputed from the history with NumPy."""

import functools

import jax
import numpy as np
import pytest
import scipy.linalg

import jaxipm
from jaxipm import Barrier, ShortStep, Status, barriers
from tests.problems import SETS, known, logs, unit_ball

METHODS = {
    "classic": ShortStep(),
    "delta": ShortStep("delta", delta=0.08, start="newton"),
    "adaptive": ShortStep("adaptive"),
    "optimal": ShortStep("optimal"),
}


@functools.cache
def run(name, schedule):
    p = known(name)
    barrier, method = Barrier(p.barrier, nu=p.nu), METHODS[schedule]
    s = jaxipm.solve(p.c, barrier, p.x0, A=p.A, b=p.b, method=method, tol=1e-7, history=2000)
    assert s.status == Status.OPTIMAL and s.certified
    return p, s, jax.tree.map(lambda rows: np.asarray(rows)[: int(s.steps)], s.history)


def dual_norms(p, xs, vector):
    """‖vector(k, g)‖* on the feasible subspace, at each iterate."""
    basis = np.eye(3) if p.A is None else scipy.linalg.null_space(p.A)
    gs, Hs = jax.vmap(jax.grad(p.barrier))(xs), jax.vmap(jax.hessian(p.barrier))(xs)
    norms = []
    for k, (g, H) in enumerate(zip(np.asarray(gs), np.asarray(Hs), strict=True)):
        v = basis.T @ vector(k, g)
        norms.append(np.sqrt(v @ np.linalg.solve(basis.T @ H @ basis, v)))
    return np.array(norms)


@pytest.mark.slow
@pytest.mark.parametrize("schedule", METHODS)
@pytest.mark.parametrize("name", SETS)
def test_invariant_step_bound_and_gap(name, schedule):
    p, s, rows = run(name, schedule)
    first = np.argmax(rows.phase == 1)
    assert first > 0 and np.all(rows.phase[first:] == 1) and np.isnan(s.history.t[int(s.steps)])
    x, t, root = rows.x[first - 1 :], rows.t[first - 1 :], np.sqrt(p.nu)
    after = dual_norms(p, x, lambda k, g: t[k] * p.c + g)
    before = dual_norms(p, x[:-1], lambda k, g: t[k + 1] * p.c + g)
    np.testing.assert_allclose(rows.decrement[first - 1 :], after, atol=1e-4)

    steps, gap = len(t) - 1, float(s.gap)
    if schedule == "classic":
        np.testing.assert_allclose(t[1:] / t[:-1], 1 + 1 / (8 * root))
        assert after.max() <= 1 / 9 and before.max() <= 1 / 4
        assert steps <= np.ceil(10 * root * np.log(6 * p.nu / (5 * gap * t[0])))
    elif schedule == "delta":
        np.testing.assert_allclose(t[1:] / t[:-1], 1 + 0.08 / root)
        assert after.max() <= 0.08
        assert steps <= 2 / 0.08 * root * np.log(2 * p.nu / (gap * t[0])) + 1
    elif schedule == "optimal":
        np.testing.assert_allclose(before, 0.4429, atol=1e-4)
        assert after.max() <= 0.213
        assert np.diff(np.log(t)).min() >= (0.4429 - 0.213) / (root + 0.4429)
        assert steps <= 0.7 * np.sum(run(name, "adaptive")[2].phase == 1)
    else:
        np.testing.assert_allclose(before, 1 / 4, atol=1e-4)
        assert after.max() <= 1 / 9
        assert np.diff(np.log(t)).min() >= (1 / 4 - 1 / 9) / (root + 1 / 4)

    assert np.all(x @ p.c - p.optimum <= rows.gap[first - 1 :])
    assert 0 <= s.value - p.optimum <= gap <= 1e-7 * max(1, abs(p.optimum))
    np.testing.assert_array_equal(s.x, x[-1])


@pytest.mark.parametrize(
    ("schedule", "near", "gain"), [("classic", 1 / 6, 12), ("delta", 1 / 20, 20)]
)
def test_the_main_path_is_joined_at_the_analytic_center(schedule, near, gain):
    p, _, rows = run("polytope", schedule)
    last = np.argmax(rows.t > 0) - 1
    center = rows.x[last : last + 1]
    assert dual_norms(p, center, lambda k, g: g)[0] <= near
    cost = dual_norms(p, center, lambda k, g: p.c)[0]
    assert rows.t[last + 1] == pytest.approx(1 / (gain * cost))
    if schedule == "classic":
        assert rows.decrement[: last + 1].max() <= 1 / 9
        range_ = center[0] @ p.c - p.optimum
        assert np.sum(rows.phase == 1) <= np.ceil(
            10 * np.sqrt(p.nu) * np.log(11 * p.nu * range_ / rows.gap[-1])
        )


@pytest.mark.parametrize("start", ["auxiliary", "newton"])
def test_unbounded_sets(start):
    solve = functools.partial(
        jaxipm.solve, barrier=Barrier(logs, nu=2), x0=np.ones(2), method=ShortStep(start=start)
    )
    s = solve(np.array([3.0, 4.0]))
    assert s.success and 0 <= s.value <= s.gap
    s = solve(np.array([-3.0, 4.0]))
    assert s.status == Status.UNBOUNDED and s.x @ np.array([-3.0, 4.0]) < 0 and s.x.min() > -1e-9
    s = solve(np.zeros(2))
    assert s.success and s.gap == 0 and s.steps == 0
    with pytest.warns(jaxipm.SolveWarning, match="optimal set is unbounded"):
        assert solve(np.array([1.0, 0.0])).status == Status.NUMERICAL_ERROR


def test_nu_is_estimated_and_certified_only_when_exact():
    s = jaxipm.solve([3.0, 4.0], Barrier(unit_ball, opaque=True), np.zeros(2), method=ShortStep())
    assert s.success and not s.certified and s.nu == pytest.approx(1, rel=0.02)
    s = jaxipm.solve([3.0, 4.0], Barrier(logs, opaque=True), np.ones(2), method=ShortStep())
    assert s.success and s.certified and s.nu == pytest.approx(2)


def test_a_declared_nu_that_is_too_low_is_caught():
    barrier = Barrier(logs, nu=1)
    with pytest.warns(jaxipm.SolveWarning, match="nu is too low"):
        s = jaxipm.solve(np.ones(4), barrier, np.ones(4), method=ShortStep())
    assert s.status == Status.NOT_A_BARRIER
    s = jaxipm.solve(np.ones(4), barrier, np.ones(4))
    assert s.success and not s.certified and s.nu == pytest.approx(4, rel=1e-3)


def test_infeasibility_is_proved_before_the_path():
    s = jaxipm.solve(np.ones(2), barriers.nonnegative(2), A=[[1, 1]], b=[-1], method=ShortStep())
    assert s.status == Status.INFEASIBLE
    np.testing.assert_allclose(s.z, s.y[0], rtol=1e-7)
    assert s.y[0] == pytest.approx(1)


@pytest.mark.parametrize("options", [{"schedule": "fast"}, {"delta": 0.5}, {"start": "middle"}])
def test_bad_options_are_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        ShortStep(**options)
