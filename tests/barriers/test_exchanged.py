"""Conjugate terms, whose steps use the barrier that they are the conjugate of."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxipm
from jaxipm import Status, barriers
from tests.barriers.compiling import quick_jit

pytestmark = pytest.mark.slow
ROWS, COLUMNS = 3, 4
TARGET = np.random.default_rng(0).normal(size=(ROWS, COLUMNS))


def shrunk(target, weight):
    """The minimiser of ½‖W - target‖² + weight·‖W‖*."""
    U, values, Vt = np.linalg.svd(target, full_matrices=False)
    return U * np.maximum(values - weight, 0) @ Vt


def shrink(target, weight, **options):
    P = jnp.diag(jnp.ones(1 + target.size, target.dtype).at[0].set(0))
    objective = jaxipm.Quadratic(P, jnp.append(weight, -target.ravel()))
    return jaxipm.solve(objective, barriers.nuclear_norm(*target.shape), **options)


@pytest.mark.parametrize(("dtype", "atol"), [(np.float64, 1e-5), (np.float32, 1e-2)])
def test_a_batch_of_every_rank(dtype, atol):
    values = np.linalg.svd(TARGET, compute_uv=False)
    weights = np.array([values[2] / 2, values[1:].mean(), values[:2].mean(), 2 * values[0]], dtype)
    solutions = quick_jit(jax.vmap(shrink, (None, 0)))(TARGET.astype(dtype), weights)
    assert np.all(solutions.status == Status.OPTIMAL) and solutions.x.dtype == dtype
    assert_allclose(solutions.x[:, 1:], [shrunk(TARGET, w).ravel() for w in weights], atol=atol)


def test_a_warm_start():
    cold = quick_jit(shrink)(TARGET, 1.0)
    warm = quick_jit(lambda old: shrink(jnp.asarray(TARGET), 1.01, warm_start=old))(cold)
    assert warm.status == Status.OPTIMAL and warm.steps < cold.steps
    assert_allclose(warm.x[1:], shrunk(TARGET, 1.01).ravel(), atol=1e-5)


def test_derivatives_agree_with_the_plain_form():
    """The dual of the exponential cone is also a linear image of that cone."""
    plain = barriers.exponential().compose(lambda p: jnp.stack([p[0] - p[1], -p[0], p[2]]))
    targets = np.array([[-1.0, -2.0, 0.5], [0.3, 1.0, -1.0], [-1.0, 1.0, 3.0]])

    def jacobians(cone):
        def nearest(target):
            solution = jaxipm.solve(jaxipm.Quadratic(np.eye(3), -target), cone)
            return solution.x, solution

        return quick_jit(jax.vmap(jax.jacrev(nearest, has_aux=True)))(targets)

    (actual, solutions), (expected, truth) = map(
        jacobians, (2 * barriers.exponential().conjugate(), plain)
    )
    assert np.all(solutions.status == Status.OPTIMAL) and np.all(truth.status == Status.OPTIMAL)
    assert_allclose(solutions.x, truth.x, atol=1e-5)
    assert_allclose(actual, expected, atol=1e-4)


def test_certificates():
    cone, size = barriers.nuclear_norm(2, 2), 5
    run = quick_jit(lambda c, G, h: jaxipm.solve_conic(c, G, h, [cone]))
    h, entry = np.array([1.0, 2, 0, 0, 0]), -np.eye(size)[:, [2]]
    infeasible = run(np.ones(1), entry, h)
    assert infeasible.status == Status.INFEASIBLE
    assert infeasible.z[0] >= np.linalg.norm(infeasible.z[1:].reshape(2, 2), 2)
    assert run(-np.ones(1), -np.eye(size, 1), h).status == Status.UNBOUNDED
