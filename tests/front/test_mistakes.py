"""Each usual mistake gets an error or a status that says what to do."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxipm
from jaxipm import Quadratic, Status, barriers, solve
from tests.problems import unit_ball

c, x0 = np.array([3.0, 4.0]), np.zeros(2)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: solve(c, lambda x: -jnp.log(1 - x**2), x0), "barrier must return a scalar"),
        (lambda: solve(lambda x: x, unit_ball, x0), "objective must return a scalar"),
        (lambda: solve(c, lambda x: -np.log(1 - x @ x), x0), "barrier calls NumPy"),
        (lambda: solve(c, lambda x: -math.log(1 - x @ x), x0), "math module"),
        (lambda: solve(c, lambda x: unit_ball(x) if x @ x < 1 else jnp.inf, x0), "jnp.where"),
        (lambda: solve(c, unit_ball), "x0 is needed"),
        (lambda: solve(c, unit_ball, np.zeros(3)), r"objective has shape \(2,\)"),
        (lambda: solve(c, barriers.nonnegative(3)), "acts on 3 entries"),
        (lambda: solve(c, 1.0, x0), "barrier must be"),
        (lambda: solve(c, unit_ball, x0, A=np.ones((1, 3)), b=[1]), "A has 3 columns"),
        (lambda: solve(c, unit_ball, x0, A=np.ones((1, 2))), "without b"),
        (lambda: solve(c, unit_ball, x0, equality=lambda x: x @ x), "equality is not affine"),
        (lambda: solve(c, barriers.nonnegative(2).compose(jnp.abs)), r"affine_fn \(abs\) is not"),
        (lambda: solve(Quadratic(np.eye(3), c), unit_ball, x0), "P has shape"),
        (lambda: solve(c, unit_ball, x0, method=jaxipm.ShortStep), "with the brackets"),
        (lambda: solve(c, unit_ball, x0, tol=0), "tol must be positive"),
        (lambda: solve(c, unit_ball, x0, smoothing=-1.0), "smoothing"),
        (lambda: solve(c + 1j, unit_ball, x0), "real numbers"),
        (lambda: jaxipm.solve_lp(c, np.eye(2), [1, 2, 3]), "h has shape"),
        (lambda: jaxipm.solve_lp(c, lb=[0, 0, 0]), "lb has shape"),
        (
            lambda: jaxipm.solve_conic(c, np.eye(2), c, [barriers.exponential()]),
            "3 rows, but G has 2",
        ),
        (lambda: jaxipm.solve_conic(c, np.eye(2), c, [unit_ball]), "interior="),
    ],
)
def test_errors_at_trace_time(call, words):
    with pytest.raises((TypeError, ValueError), match=words):
        call()


def shaped(k, x):
    """A ball's barrier, less a bump of height k[1] that spoils its convexity, for radius² k[0]."""
    return -jnp.log(k[0] - x @ x) + k[1] * jnp.exp(-50 * jnp.sum((x - k[2]) ** 2))


@pytest.mark.parametrize(
    ("cost", "k", "start", "status"),
    [
        (c, [1, 0, 0], [1.0, 0.0], Status.BAD_START),
        (c, [1, 0, 0], [2.0, 0.0], Status.BAD_START),
        (c, [1, 0, 0], [np.nan, 0.0], Status.BAD_START),
        ([np.inf, 0.0], [1, 0, 0], x0, Status.INVALID_DATA),
        (c, [np.nan, 0, 0], x0, Status.INVALID_DATA),
        (c, [1, 5, 0], x0, Status.NOT_A_BARRIER),
        ([1.0, 1.0], [1, 5, -0.4], x0, Status.NOT_A_BARRIER),
    ],
)
def test_statuses_warn_or_throw(cost, k, start, status):
    barrier = jax.tree_util.Partial(shaped, np.array(k, float))
    with pytest.warns(jaxipm.SolveWarning, match=status.name):
        s = solve(cost, barrier, start)
    assert s.status == status and not s.success and status.name in repr(s)
    assert np.isfinite(s.x).all() and not np.isnan(s.value) and s.gap == np.inf
    with pytest.raises(jaxipm.SolveError, match=status.name):
        solve(cost, barrier, start, throw=True)


def test_a_concave_objective_and_a_map_with_steps():
    with pytest.warns(jaxipm.SolveWarning, match="not convex"):
        assert solve(lambda x: -x @ x, barriers.box([-1, -1], [1, 2])).status == Status.INVALID_DATA
    with pytest.warns(jaxipm.SolveWarning, match="not affine"):
        solve(c, barriers.nonnegative(2).compose(lambda x: x + jnp.round(x)))


def test_a_tolerance_too_tight_for_float32_and_too_few_steps():
    single = lambda **options: solve(
        c.astype(np.float32), unit_ball, x0.astype(np.float32), **options
    )
    with pytest.warns(jaxipm.SolveWarning, match="float64"):
        s = single(tol=1e-10, max_steps=200)
    assert s.status == Status.INACCURATE and s.value == pytest.approx(-5, abs=1e-3)
    with pytest.warns(jaxipm.SolveWarning, match="max_steps"):
        assert single(max_steps=2).steps == 2


def test_throw_and_verbose_under_jit(capsys):
    opaque = jaxipm.Barrier(unit_ball, opaque=True)
    solve_from = jax.jit(lambda x0: solve(c, opaque, x0, throw=True, verbose=True))
    steps = int(solve_from(x0).steps)
    jax.effects_barrier()
    lines = capsys.readouterr().out.splitlines()
    assert "decrement" in lines[0] and [int(line.split()[0]) for line in lines[1:]] == [
        *range(1, steps + 1)
    ]
    with pytest.raises(jax.errors.JaxRuntimeError, match="BAD_START"):
        jax.block_until_ready(solve_from(x0 + 1))
