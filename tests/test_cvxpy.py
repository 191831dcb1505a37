"""The CVXPY solver, against CVXPY's own tests and closed forms."""

import importlib
import sys

import cvxpy as cp
import jax
import numpy as np
import pytest
from cvxpy.tests import solver_test_helpers

import jaxipm
from jaxipm.cvxpy import JAXIPM

# The first two need native bounds, and the third a solver of extended precision.
NOT_APPLICABLE = ("test_lp_bound_attr", "test_qp_bound_attr", "test_lp_7")
STANDARD = {
    f"{suite_name}.{name}": getattr(suite, name)
    for suite_name, suite in vars(solver_test_helpers).items()
    if suite_name.startswith("StandardTest")
    for name in vars(suite)
    if name.startswith("test_") and not name.startswith("test_mi_") and name not in NOT_APPLICABLE
}


def test_the_standard_tests_are_all_found():
    assert len(STANDARD) >= 34


@pytest.mark.slow
@pytest.mark.parametrize("name", STANDARD)
def test_standard(name):
    STANDARD[name](solver=JAXIPM())


class Allocation:
    """Minimises cost·x subject to weights·x = total and x ≥ 0. One shape serves most tests."""

    def __init__(self, cost=(1.0, 2.0, 3.0), weights=(1.0, 1.0, 1.0), total=1.0):
        self.x = cp.Variable(3)
        self.cost = cp.Parameter(3, value=np.array(cost))
        self.total = cp.Parameter(value=total)
        self.budget, self.signs = np.array(weights) @ self.x == self.total, self.x >= 0
        self.problem = cp.Problem(cp.Minimize(self.cost @ self.x + 10), [self.budget, self.signs])

    def solve(self, solver=None, **options):
        self.problem.solve(solver=solver or JAXIPM(), **options)
        return self.problem.solver_stats


@pytest.fixture
def compilations():
    events = []

    def listen(event, seconds, **details):
        if event.endswith("backend_compile_duration"):
            events.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield events
    jax.monitoring.unregister_event_duration_listener(listen)


def test_solution_duals_and_statistics():
    lp = Allocation()
    stats = lp.solve()
    np.testing.assert_allclose(lp.x.value, [1, 0, 0], atol=1e-7)
    np.testing.assert_allclose(lp.signs.dual_value, [0, 1, 2], atol=1e-7)
    assert lp.budget.dual_value == pytest.approx(-1, abs=1e-7)
    assert lp.problem.solution.opt_val == pytest.approx(11, abs=1e-7)
    assert stats.solver_name == "JAXIPM"
    assert isinstance(stats.extra_stats, jaxipm.Solution)
    assert stats.num_iters == stats.extra_stats.steps > 0
    assert stats.solve_time > 0


def test_an_infeasible_problem_has_a_farkas_certificate():
    lp = Allocation(total=-1.0)
    lp.solve()
    y, z = lp.budget.dual_value, lp.signs.dual_value
    assert lp.problem.status == cp.INFEASIBLE
    assert np.all(z >= 0)
    assert lp.total.value * y < 0
    np.testing.assert_allclose(z / y, 1, atol=1e-7)


def test_an_unbounded_problem_has_a_ray():
    cost, weights = np.array([-1.0, 0.0, 1.0]), np.array([1.0, -1.0, 1.0])
    lp = Allocation(cost, weights)
    ray = lp.solve().extra_stats.x
    assert (lp.problem.status, lp.problem.value) == (cp.UNBOUNDED, -np.inf)
    assert cost @ ray == pytest.approx(-1)
    assert abs(weights @ ray) < 1e-7
    assert ray.min() > -1e-7


def test_new_parameter_values_do_not_recompile(compilations):
    x, target, radius = cp.Variable(7), cp.Parameter(7), cp.Parameter(nonneg=True)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x) - 2 * target @ x), [cp.norm(x) <= radius])
    counts = []
    for k, warm_start in enumerate((True, True, False, True)):
        target.value, radius.value = np.arange(7.0) + k, 1.0 + k
        problem.solve(solver=JAXIPM(), warm_start=warm_start)
        expected = radius.value**2 - 2 * radius.value * np.linalg.norm(target.value)
        assert problem.value == pytest.approx(expected, rel=1e-7)
        counts.append(len(compilations))
    assert counts[0] == counts[-1] > 0


def test_float64_without_changing_the_settings():
    lp = Allocation(total=1 + 1e-9)
    jax.config.update("jax_enable_x64", False)
    try:
        stats = lp.solve(tol=1e-12)
        assert not jax.config.jax_enable_x64
        assert "OPTIMAL" in repr(stats.extra_stats)
    finally:
        jax.config.update("jax_enable_x64", True)
    assert stats.extra_stats.x.dtype == np.float64
    assert lp.x.value[0] - 1 == pytest.approx(1e-9, abs=1e-11)


def test_a_warm_start_saves_steps():
    lp = Allocation()
    lp.solve()
    lp.cost.value = lp.cost.value + [1e-3, 0, -1e-3]
    warm = lp.solve(warm_start=True)
    assert lp.problem.value == pytest.approx(11.001, abs=1e-7)
    assert warm.num_iters < lp.solve(warm_start=False).num_iters


def test_a_cold_solve_is_that_of_solve_conic():
    lp = Allocation()
    cones = [jaxipm.barriers.nonnegative(3)]
    direct = jaxipm.solve_conic(lp.cost.value, -np.eye(3), np.zeros(3), cones, A=[[1, 1, 1]], b=[1])
    assert lp.solve().num_iters == direct.steps
    np.testing.assert_allclose(lp.x.value, direct.x, atol=1e-12)


def test_solving_again_after_an_infeasible_problem():
    lp = Allocation()
    for total, value in ((1.0, 11), (-1.0, np.inf), (2.0, 12)):
        lp.total.value = total
        lp.solve()
        assert lp.problem.value == pytest.approx(value, abs=1e-7)


def test_keywords_of_solve_override_the_solvers_options():
    lp = Allocation()
    steps = lambda *solver, **options: lp.solve(*solver, warm_start=False, **options).num_iters
    with pytest.warns(jaxipm.SolveWarning), pytest.warns(UserWarning, match="inaccurate"):
        assert steps(JAXIPM(max_steps=1)) == 1
    needed = steps()
    assert needed > 1
    assert steps(JAXIPM(max_steps=1), max_steps=50) == needed
    assert steps(use_quad_obj=False) == needed


def test_another_method_with_history_and_verbose(capfd):
    lp = Allocation()
    stats = lp.solve(JAXIPM(method=jaxipm.ShortStep()), history=5, verbose=True)
    assert lp.problem.value == pytest.approx(11, abs=1e-7)
    assert stats.extra_stats.history.x.shape == (5, 3)
    rows = [line for line in capfd.readouterr().out.splitlines() if line.strip()[:1].isdigit()]
    assert len(rows) >= stats.num_iters > Allocation().solve().num_iters


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
def test_the_step_limit_is_a_user_limit():
    lp = Allocation()
    with pytest.warns(jaxipm.SolveWarning, match="Raise max_steps"):
        assert lp.solve(max_steps=1).num_iters == 1
    assert lp.problem.status == cp.USER_LIMIT


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
def test_a_tolerance_out_of_reach_is_inaccurate():
    lp = Allocation(weights=(0.7, 0.3, 0.1))
    with pytest.warns(jaxipm.SolveWarning, match="Loosen tol"):
        lp.solve(tol=1e-300)
    assert lp.problem.status == cp.OPTIMAL_INACCURATE
    assert lp.problem.value == pytest.approx(10 + 1 / 0.7, abs=1e-7)


def test_a_failure_raises_with_the_solutions_message():
    problem = Allocation().problem
    data, chain, inverse_data = problem.get_problem_data(JAXIPM())
    data["c"] = data["c"] * np.nan
    run = chain.solver.solve_via_data(data, False, False, {})
    with pytest.raises(cp.SolverError, match="INVALID_DATA: The data holds NaN"):
        problem.unpack_results(run, chain, inverse_data)


def test_unknown_options_are_named():
    with pytest.raises(TypeError, match="'eps'.*tol"):
        JAXIPM(eps=1e-3)
    with pytest.raises(TypeError, match="'max_iters'.*max_steps"):
        Allocation().solve(max_iters=3)


def test_a_missing_cvxpy_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "cvxpy", None)
    monkeypatch.delitem(sys.modules, "jaxipm.cvxpy")
    with pytest.raises(ImportError, match=r'pip install "\.\[cvxpy\]"'):
        importlib.import_module("jaxipm.cvxpy")
