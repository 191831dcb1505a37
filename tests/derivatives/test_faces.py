"""Solutions and derivatives on curved and ill-conditioned faces."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxipm
from benchmarks import curved
from jaxipm import Barrier, Status, barriers
from jaxipm._methods.face.system import FaceSystem

QUICK = [("ball with bounds", "inequality"), ("log of an entropy's minimiser", "catalogue")]
SLOW = [("semidefinite cone", "solve_conic"), ("p-norm ball", "plain barrier")]


@pytest.mark.parametrize(
    "case", [*QUICK, *(pytest.param(c, marks=pytest.mark.slow) for c in SLOW)], ids=", ".join
)
def test_curved_layers_in_float32(case):
    with jax.enable_x64(False):
        assert curved.accuracy(*case, count=400).shortfalls == []


@pytest.mark.parametrize(
    ("dtype", "tilts"), [(np.float32, [0.05, 0.01]), (np.float64, [1e-3, 1e-5])], ids=["32", "64"]
)
def test_two_active_rows_at_a_small_angle(dtype, tilts):
    def outputs(h, tilt):
        G, eye = jnp.array([[1, 1 + tilt], [-1, -1]], dtype), np.eye(2, dtype=dtype)
        s = jaxipm.solve_qp(eye, 0 * eye[0], G, h)
        return jnp.stack([s.value, s.x[1]]), s.status

    tilts = np.array(tilts, dtype)
    h = np.stack([-tilts, 0 * tilts], axis=1)
    slopes, status = jax.jit(jax.vmap(jax.jacrev(outputs, has_aux=True)))(h, tilts)
    assert np.all(status == Status.OPTIMAL)
    np.testing.assert_allclose(slopes[:, :, 0] * tilts[:, None], [[-2, 1]] * 2, rtol=1e-2)


def test_a_stiff_penalty_beside_a_soft_objective():
    """The first row is active, so u is the projection of w on 2 u₀ - u₁ = -1/2."""

    def total(w, penalty):
        P, G = jnp.diag(jnp.array([1, 1, penalty])), jnp.array([[2.0, -1, -1]])
        ub = jnp.array([1, 1, np.inf])
        return jaxipm.solve_qp(P, jnp.append(-w, 0), G, [-0.5], lb=-ub, ub=ub).x[:2].sum()

    with jax.enable_x64(False):
        gradients = jax.jit(jax.vmap(jax.grad(total), (None, 0)))
        found = gradients(jnp.array([1, -1.5]), jnp.array([1e4, 1e6, 1e8]))
    np.testing.assert_allclose(found, [[0.6, 1.2]] * 3, atol=1e-3)


@pytest.mark.slow
def test_risk_budgets_in_float32():
    """With a diagonal covariance each weight is in proportion to √(budget/variance)."""

    def solved(scores, variances):
        g = lambda y: -jax.nn.softmax(scores) @ jnp.log(y)
        start = jnp.ones_like(scores)
        return jaxipm.solve(
            lambda y: variances @ y**2, barriers.nonnegative(6), start, inequality=g
        ).x

    exact = lambda scores, variances: jnp.sqrt(jax.nn.softmax(scores) / variances)
    first = lambda f: jax.jit(jax.vmap(jax.grad(lambda *a: (y := f(*a))[0] / y.sum())))
    rng = np.random.default_rng(0)
    data = np.float32([rng.normal(size=(300, 6)), 10 ** rng.uniform(-1, 1, (300, 6))])
    with jax.enable_x64(False):
        np.testing.assert_allclose(first(solved)(*data), first(exact)(*data), atol=1e-5)


@pytest.mark.slow
def test_an_opaque_term_mixes_with_bounds_to_second_order():
    def project(v):
        ball = Barrier(lambda x: -jnp.log(1 - x @ x), interior=np.zeros(3), opaque=True)
        return jaxipm.solve(lambda x: jnp.sum((x - v) ** 2), barriers.nonnegative(3) + ball).x

    exact = lambda v: (p := jnp.maximum(v, 0)) / jnp.linalg.norm(p)
    both = lambda f: jax.jit(jax.jacfwd(lambda v: 2 * (jax.jacrev(f)(v),), has_aux=True))
    v = np.array([3.0, 0.01, -1])
    for found, true, error in zip(both(project)(v), both(exact)(v), (1e-4, 1e-6), strict=True):
        np.testing.assert_allclose(found, true, atol=error)


def test_a_sparse_problem_is_finished_on_its_curved_face():
    v = 2 * np.random.default_rng(0).normal(size=(200, 3))

    def project(v):
        g = lambda x: jnp.sum(x**2, axis=1) - 1
        return jaxipm.solve(lambda x: jnp.sum((x - v) ** 2), x0=0 * v, inequality=g).x

    exact = lambda v: v / jnp.maximum(jnp.linalg.norm(v, axis=1, keepdims=True), 1)
    found, true = (jax.jvp(f, (v,), (v[::-1],)) for f in (project, exact))
    np.testing.assert_allclose(found, true, atol=1e-10)


def test_a_derivative_that_cannot_be_had_is_reported(monkeypatch):
    solve = FaceSystem.solve
    monkeypatch.setattr(FaceSystem, "solve", lambda *args: (solve(*args)[0], jnp.ones(())))
    run = lambda v: ((s := jaxipm.solve_qp(np.eye(7), -v, lb=0)).x.sum(), s)
    _, s = jax.jit(jax.grad(run, has_aux=True))(np.arange(7) - 2.5)
    assert s.status == Status.INACCURATE and "derivative" in s.message


def test_projections_on_the_semidefinite_cone_with_one_tiny_eigenvalue():
    """Between such an eigenvector and the others, the face's factor is at its roughest."""
    name, rng = "semidefinite cone", np.random.default_rng(0)
    values = rng.choice([-1, 1], (200, curved.SIDE)) * 10 ** rng.uniform(0, 2, (200, curved.SIDE))
    values[:, 0] *= 1e-3 * np.abs(values).max(axis=1) / np.abs(values[:, 0])
    bases = np.linalg.qr(rng.normal(size=(200, curved.SIDE, curved.SIDE)))[0]
    a = np.asarray(jaxipm.svec(bases * values[:, None] @ bases.mT), np.float32)
    jacobian, (x, solution) = curved.differentiated(name, "solve_conic")(a)
    sure = np.asarray(solution.success)
    assert sure.mean() >= 0.98
    assert curved.errors(name, a, x, jacobian)[1][sure].max() < curved.JACOBIAN_ERROR
