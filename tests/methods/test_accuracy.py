"""x and its gradients, against closed forms; and hard problems with known answers."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxipm
from benchmarks import exact, layers
from jaxipm import Status


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "spelling", "x64"),
    [
        ("simplex", "solve_qp", False),
        ("box", "smooth objective", True),
        ("ball", "catalogue", False),
        ("ball", "plain barrier", True),
        ("entropy", "catalogue", True),
    ],
)
def test_float32_layers_match_their_closed_forms(name, spelling, x64):
    with jax.enable_x64(x64):
        found = layers.accuracy(name, spelling, count=256)
    assert found.solved.all()
    assert found.x.max() <= layers.X_ERROR
    assert np.mean(found.gradient <= layers.GRADIENT_ERROR) >= layers.GRADIENT_SHARE


def test_a_large_entry_does_not_blur_a_small_one():
    first = lambda a: jaxipm.solve_qp(jnp.eye(2, dtype=a.dtype), -a, lb=0).x[0]
    a = jnp.array([[0.3, 100], [-0.1, 100]], jnp.float32)
    x, gradient = jax.jit(jax.vmap(jax.value_and_grad(first)))(a)
    np.testing.assert_allclose(x, [0.3, 0], atol=1e-6)
    np.testing.assert_allclose(gradient, [[1, 0], [0, 0]], atol=1e-5)


@pytest.mark.slow
def test_a_wrong_guess_at_the_active_set_is_corrected():
    """The two largest entries differ by about 1, so the second is only just in or out."""
    a = np.random.default_rng(0).normal(size=(512, layers.SIZE)).astype(np.float32) * 20
    a[:, 0] = 2 * np.abs(a).max(axis=1)
    a[:, 1] = a[:, 0] - np.linspace(0.8, 1.2, len(a))
    x, (solved, _) = jax.jit(jax.vmap(layers.layer("l1 ball", "solve_qp")))(a)
    expected = [layers.CLOSED_FORMS["l1 ball"](v, v)[0] for v in a.astype(float)]
    assert solved.all()
    np.testing.assert_allclose(x, expected, atol=layers.X_ERROR)


@pytest.mark.parametrize("tilt", [1e-6, 1e-8, 1e-10])
def test_an_inequality_nearly_parallel_to_an_equality(tilt):
    G, A = np.array([[1, 1 + tilt]]), np.ones((1, 2))
    solution = jax.jit(jaxipm.solve_qp)(np.eye(2), np.zeros(2), G, [-100 * tilt], A, [0.0])
    x = 100 * tilt / (G[0, 1] - 1)
    # At a smaller tilt, the rounding of G x alone moves the value by more than the tolerance.
    assert solution.status in (Status.OPTIMAL, *[Status.INACCURATE] * (tilt < 1e-8))
    np.testing.assert_allclose(solution.x, [x, -x], rtol=max(1e-7, 1e-16 / tilt))
    np.testing.assert_allclose(solution.value, x**2, rtol=max(1e-7, 1e-16 / tilt))
    np.testing.assert_allclose([solution.z, -solution.y], 2 * x / tilt, rtol=1e-5)


def test_rounding_that_multipliers_magnify_is_not_taken_for_accuracy():
    def solve(tilt):
        G, h = jnp.array([[1, 1 + tilt]]), -100 * tilt[None]
        return jaxipm.solve_qp(np.eye(2), np.zeros(2), G, h, np.ones((1, 2)), np.zeros(1))

    tilts = np.logspace(-10, -7, 100)
    s, exact = jax.jit(jax.vmap(solve))(tilts), (100 * tilts / ((1 + tilts) - 1)) ** 2
    assert s.success.mean() > 0.6
    np.testing.assert_allclose(s.value[s.success], exact[s.success], rtol=2e-8)


@pytest.mark.slow
def test_an_entropy_layer_learns_as_its_closed_form_does():
    rng = np.random.default_rng(0)
    features = jnp.asarray(rng.normal(size=(32, 4)), jnp.float32)
    labels = (features @ jnp.asarray(rng.normal(size=(4, 3)), jnp.float32) > 0).astype(jnp.float32)

    def trained(layer):
        loss = lambda W: jnp.mean((jax.vmap(layer)(features @ W) - labels) ** 2)

        def adam(state, k):
            W, mean, square = state
            value, gradient = jax.value_and_grad(loss)(W)
            mean, square = 0.9 * mean + 0.1 * gradient, 0.999 * square + 0.001 * gradient**2
            W -= 0.3 * mean / (1 - 0.9**k) / (jnp.sqrt(square / (1 - 0.999**k)) + 1e-8)
            return (W, mean, square), value

        start = (jnp.zeros((4, 3), jnp.float32),) * 3
        (W, *_), losses = jax.lax.scan(adam, start, jnp.arange(1, 301, dtype=jnp.float32))
        return float(losses[-1]), jnp.abs(features @ W).max()

    loss, logit = trained(lambda a: layers.layer("entropy", "catalogue")(a)[0])
    assert logit > 20
    assert loss == pytest.approx(trained(jax.nn.sigmoid)[0], rel=0.05)


def test_x_can_be_held_strictly_inside_linear_terms():
    disc = lambda x: -jnp.log(4 - x @ x)
    solve = lambda c: jaxipm.solve(c, jaxipm.barriers.box(1, 3) + disc, jnp.zeros(2, c.dtype))
    costs = np.random.default_rng(0).normal(size=(64, 2)).astype(np.float32)
    solutions = jax.jit(jax.vmap(solve))(costs)
    assert solutions.success.all()
    assert np.all(solutions.x > 1) and np.all(np.sum(solutions.x**2, axis=1) < 4)


def test_p_may_be_indefinite_by_rounding_only():
    v = np.array([0.6, -1.3, 0.9]) * math.pi / 3
    printed = np.round(np.outer(v, v), 9)
    assert np.linalg.eigvalsh(printed)[0] < -1e-11
    P = np.stack([np.diag([1, 1, -1e-16]), printed, printed, np.diag([1, 1, -1e-6])])
    q = np.stack([[-0.5, 0, 1], v, v, np.zeros(3)])
    bound = np.array([1, 1, np.inf, 1])
    solve = lambda P, q, bound: jaxipm.solve_qp(P, q, lb=-bound, ub=bound)
    solutions = jax.vmap(solve)(P, q, bound)
    assert solutions.status.tolist() == [Status.OPTIMAL] * 3 + [Status.INVALID_DATA]
    np.testing.assert_allclose(solutions.value[:3], [-1.125, -0.5, -0.5], atol=1e-7)


@pytest.mark.slow
def test_an_optimum_that_is_not_attained_is_approached():
    cp = pytest.importorskip("cvxpy")
    from jaxipm.cvxpy import JAXIPM

    z = np.array([[1.0, 1], [1, -1]]) @ cp.Variable(2)
    problem = cp.Problem(cp.Maximize(z[0] - cp.sum(cp.logistic(z))))
    assert abs(problem.solve(solver=JAXIPM())) < 1e-8 and problem.status == "optimal"


def test_the_exact_simplex_method_agrees_with_highs_on_tame_data():
    data = exact.problems(60, spread=0)
    values = list(map(exact.exact_value, *data))
    assert {math.inf, -math.inf} < set(values)
    np.testing.assert_allclose(values, exact.highs(*data), atol=1e-7)


def test_sure_statuses_hold_in_exact_arithmetic():
    data = exact.problems(300, spread=3)
    verdicts = list(map(exact.judge, exact.ours(*data), *data))
    assert "wrong" not in verdicts
    assert verdicts.count("right") >= 0.98 * len(verdicts)
