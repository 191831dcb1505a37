import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import jaxipm

rng = np.random.default_rng(0)
G, X, V = rng.standard_normal((9, 4)), rng.uniform(-0.05, 0.05, 4), rng.standard_normal(4)
ROWS = G / (1 - G @ X)[:, None]
GRADIENT, HESSIAN = ROWS.sum(axis=0), ROWS.T @ ROWS


def polytope(x):
    return -jnp.sum(jnp.log(1 - G @ x))


def orthant(x):
    return -jnp.sum(jnp.log(x))


@pytest.mark.parametrize("barrier", [polytope, jaxipm.barriers.polytope(G, np.ones(9))])
def test_norms(barrier):
    assert jaxipm.local_norm(barrier, X, V) ** 2 == pytest.approx(V @ HESSIAN @ V)
    assert jaxipm.dual_norm(barrier, X, V) ** 2 == pytest.approx(V @ np.linalg.solve(HESSIAN, V))


@pytest.mark.parametrize(
    ("objective", "slope", "curvature"),
    [
        (None, 0, 0),
        (V, V, 0),
        (jaxipm.Quadratic(G.T @ G, V), G.T @ G @ X + V, G.T @ G),
        (lambda x: jnp.sum(jnp.exp(x)), np.exp(X), np.diag(np.exp(X))),
    ],
)
def test_newton_step_for_each_kind_of_objective(objective, slope, curvature):
    gradient = 3 * slope + GRADIENT
    step = -np.linalg.solve(3 * curvature + HESSIAN, gradient)
    np.testing.assert_allclose(jaxipm.newton_step(polytope, X, objective, 3), step, rtol=1e-10)
    assert jaxipm.newton_decrement(polytope, X, objective, 3) ** 2 == pytest.approx(
        -gradient @ step
    )


def test_dependent_equalities_may_fix_a_flat_direction():
    A = np.array([[1.0, 1, 1, 1], [0, 1, 0, -1], [1e6, 2e6, 1e6, 0]])
    x, basis = np.array([1.0, 2, 3, 4]), scipy.linalg.null_space(A[:2])
    gradient, hessian = V - np.r_[1 / x[:3], 0], np.diag(np.r_[x[:3] ** -2, 0])
    step = -basis @ np.linalg.solve(basis.T @ hessian @ basis, basis.T @ gradient)
    np.testing.assert_allclose(jaxipm.newton_step(lambda x: orthant(x[:3]), x, V, A=A), step)


def test_pytree_variables():
    barrier = lambda v: -jnp.log(v["a"]) + orthant(v["b"])
    x = {"a": 2.0, "b": np.array([[1.0, 4.0]])}
    # On a cone the Newton step doubles the point.
    chex.assert_trees_all_close(jaxipm.newton_step(barrier, x), x, rtol=1e-7)
    assert jaxipm.local_norm(barrier, x, x) == pytest.approx(np.sqrt(3))
    assert jaxipm.dikin_ellipsoid(barrier, x).contains({"a": 0.1, "b": x["b"]})


def test_transformations():
    xs = rng.uniform(0.5, 2, (3, 4))
    # On the orthant λ = ‖x·c - 1‖.
    residual = xs * V - 1
    expected = residual * V / np.linalg.norm(residual, axis=1, keepdims=True)
    decrement = lambda x: jaxipm.newton_decrement(orthant, x, V)
    np.testing.assert_allclose(jax.jit(jax.vmap(jax.grad(decrement)))(xs), expected)
    scaled = lambda weight: jaxipm.local_norm(lambda x: weight * orthant(x), xs[0], xs[0])
    assert jax.grad(scaled)(4.0) == pytest.approx(0.5)
    assert np.all(jax.grad(lambda h: jaxipm.local_norm(orthant, xs[0], h))(np.zeros(4)) == 0)


def test_a_barrier_follows_changes_in_what_its_function_captures():
    weight = 1.0
    barrier = jaxipm.Barrier(lambda x: -weight * jnp.log(x))
    assert jaxipm.local_norm(barrier, 1.0, 1.0) == 1
    weight = 4.0
    assert jaxipm.local_norm(barrier, 1.0, 1.0) == 2


def test_dikin_ellipsoid():
    ellipsoid = jaxipm.dikin_ellipsoid(polytope, X, radius=0.5)
    axes = np.asarray(ellipsoid.axes)
    np.testing.assert_allclose(axes.T @ HESSIAN @ axes, np.eye(4) / 4, atol=1e-12)
    np.testing.assert_allclose(
        axes.T @ axes, np.diag(0.25 / np.linalg.eigvalsh(HESSIAN)), atol=1e-12
    )
    assert ellipsoid.contains(X + 0.99 * axes[:, 1]) and not ellipsoid.contains(
        X + 1.01 * axes[:, 1]
    )


def test_damping():
    shares = [jaxipm.damping(2, rule) for rule in ("full", "damped", "intermediate")]
    np.testing.assert_allclose(shares, [1, 1 / 3, 3 / 7])


def test_outside_the_domain_is_nan_although_derivatives_are_finite():
    outside = np.array([1.0, -1, 1, 1])
    assert np.isnan(jaxipm.local_norm(orthant, outside, V))
    assert np.isnan(jaxipm.dual_norm(orthant, outside, V))
    assert np.isnan(jaxipm.newton_step(orthant, outside, V)).all()


def test_mistakes_name_the_argument():
    with pytest.raises(ValueError, match="h has shape"):
        jaxipm.local_norm(polytope, X, V[:3])
    with pytest.raises(ValueError, match="A has shape"):
        jaxipm.newton_step(polytope, X, A=np.ones((1, 3)))
    with pytest.raises(ValueError, match="rule must be"):
        jaxipm.damping(1.0, "half")
    with pytest.raises(ValueError, match="radius must be positive"):
        jaxipm.dikin_ellipsoid(polytope, X, 0.0)
