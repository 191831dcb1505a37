"""What holds for one entry of the catalogue alone."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
import scipy.linalg
from numpy.testing import assert_allclose

from jaxipm import barriers, hmat, hvec, logdet, logm
from jaxipm._catalogue.hyperbolic import newton_descent
from tests.barriers.compiling import quick_jit
from tests.catalogue import CONES, RAYS


def values(F, points):
    return np.asarray(quick_jit(jax.vmap(F))(np.array(points, float)))


def test_p_norm_for_every_p_and_with_zero_entries():
    @quick_jit
    def evaluate(p, s):
        (value, g), by_p = jax.jvp(
            lambda p: jax.value_and_grad(barriers.p_norm(5, p))(s), (p,), (p,)
        )
        return value, g, by_p[0]

    w = np.array([0.9, -0.3, 0.0, 1e-200])
    for p in (1.0, 1.01, 2.0, 7.0, 500.0, np.inf):
        norm = np.linalg.norm(w, p)
        assert evaluate(p, np.r_[norm * (1 - 1e-10), w])[0] == np.inf
        for distance, rtol in ((1e-10, 1e-4), (0.5, 1e-13), (1e6, 1e-13)):
            s = np.r_[norm * (1 + distance), w]
            value, g, by_p = jax.device_get(evaluate(p, s))
            assert np.isfinite(value)
            assert_allclose(g @ s, -12, rtol=rtol)
            dual = np.inf if p == 1 else 1 / (1 - 1 / p)
            assert np.linalg.norm(g[1:] / g[0], dual) < 1 + 1e-12
            if 1 < p < np.inf and distance == 0.5:
                slope = (evaluate(p * (1 + 1e-6), s)[0] - evaluate(p * (1 - 1e-6), s)[0]) / 2e-6
                assert_allclose(by_p, slope, rtol=1e-6, atol=1e-8)
    assert evaluate(0.5, np.r_[10, w])[0] == np.inf
    assert [barriers.p_norm(5, p).nu for p in (1, 2, np.inf)] == [12, 2, 5]


def test_spectral_norm_of_a_tall_matrix_or_a_row():
    W = np.arange(6.0).reshape(3, 2) / 10
    # As an argument of jit, the barrier must keep its shape static.
    tall = quick_jit(lambda F, s: F(s))(barriers.spectral_norm(3, 2), np.r_[2, W.ravel()])
    assert_allclose(tall, np.log(2) - np.log(4 - scipy.linalg.svdvals(W) ** 2).sum())
    row = values(barriers.spectral_norm(1, 2), [[2, 1, 1], [-2, 1, 1]])
    assert_allclose(row, [-np.log(2), np.inf])


def test_hermitian_variants():
    X, Y = np.array([[2, 0.5j], [-0.5j, 1]]), np.array([[1, 0.2 + 0.3j], [0.2 - 0.3j, 3]])
    log_x, log_y = scipy.linalg.logm(X), scipy.linalg.logm(Y)
    det_x, det_y, x, y = np.trace(log_x).real, np.trace(log_y).real, hvec(X), hvec(Y)
    divergence, entropy = np.trace(X @ (log_x - log_y)).real, np.trace(X @ log_x).real
    for make, s, expected in [
        (barriers.quantum_relative_entropy, np.r_[5, x, y], np.log(5 - divergence) + det_y),
        (barriers.quantum_entropy, np.r_[5, 1, x], np.log(5 - entropy)),
        (barriers.logdet_perspective, np.r_[-5, 1, x], np.log(det_x + 5)),
    ]:
        assert_allclose(values(make(2, hermitian=True), [s]), -expected - det_x, rtol=1e-13)


def test_quantum_relative_entropy_matches_autodiff_through_logm():
    """The cone has rules of its own. Here Y has a repeated eigenvalue, and both are complex."""
    X = np.array([[2, 0.5j, 0.1], [-0.5j, 1, 0.3 + 0.2j], [0.1, 0.3 - 0.2j, 1.5]])
    Y = np.eye(3) + np.outer([1, 1j, 0.5], [1, -1j, 0.5])

    def formula(s):
        X, Y = hmat(s[1:10]), hmat(s[10:])
        return -jnp.log(s[0] - jnp.trace(X @ (logm(X) - logm(Y))).real) - logdet(X) - logdet(Y)

    def reverse_third(F):
        along = lambda fn: lambda s: jax.grad(fn)(s) @ np.cos(np.arange(19))
        return quick_jit(jax.grad(along(along(F))))(np.r_[5, hvec(X), hvec(Y)])

    F = barriers.quantum_relative_entropy(3, hermitian=True)
    assert_allclose(reverse_third(F), reverse_third(formula), atol=1e-12)


@pytest.mark.parametrize("roots", [[-3, -1, 0.5, 0.7, 2], [1] * 5, [-4, 1, 1, 1, 1 + 1e-6]])
def test_newton_descends_to_the_largest_root_at_the_stated_rate(roots):
    step = quick_jit(lambda t: newton_descent(jnp.prod, np.ones(5), -np.array(roots, float), t))
    t = 50.0
    while (distance := t - max(roots)) > 1e-9:
        t -= float(step(t))
        assert -1e-15 <= t - max(roots) <= (1 - 1 / 5) * distance + 1e-14


def test_hyperbolic_cone_of_a_product_is_the_orthant():
    F = barriers.hyperbolic(lambda x: -2 * jnp.prod(x), [1, 1, 1, 1])
    points = np.array(list(itertools.product([-1, -1e-10, 0, 1e-10, 1, 3], repeat=4)))
    inside, result = (points > 0).all(axis=1), values(F, points)
    assert F.nu == 4
    assert list(np.isfinite(result)) == list(inside)
    assert_allclose(result[inside], -np.log(2 * points[inside].prod(axis=1)), rtol=1e-13)


def test_hyperbolic_polynomial_with_traced_coefficients():
    def value(k, **degree):
        lorentz = lambda x: x[0] ** 2 - k * x[1] ** 2
        return barriers.hyperbolic(lorentz, [1.0, 0.0], **degree)(jnp.array([2.0, 1.0]))

    assert_allclose(quick_jit(jax.grad(lambda k: value(k, degree=2)))(1.5), 1 / (4 - 1.5))
    assert_allclose(quick_jit(jax.value_and_grad(value))(1.5), [-np.log(2.5), 1 / 2.5])
    assert quick_jit(lambda: barriers.hyperbolic(jnp.prod, np.ones(3)).nu)() == 3


def test_universal_barrier_is_the_integral():
    """The cone over a square has the integral 2∬ (x₀ + a·x₁ + b·x₂)⁻³ da db."""
    x = np.array([2.0, 0.5, -0.7])
    rays = [[1, a, b] for a in (-1, 0, 1) for b in (-1, 0, 1)] + [[3, 3, 3]]
    integral, _ = scipy.integrate.dblquad(lambda a, b: 2 / (x @ [1, a, b]) ** 3, -1, 1, -1, 1)
    assert_allclose(values(barriers.universal(rays), [x]), np.log(integral), rtol=1e-10)
    traced = quick_jit(lambda rays: barriers.universal(rays)(x))(np.array(rays, float))
    assert_allclose(traced, np.log(integral), rtol=1e-10)


def test_universal_barrier_of_many_facets():
    """The cone over a 4-cube, whose integral is a fourth difference of 1/x₀."""
    corners = np.array(list(itertools.product([-1, 1], repeat=4)))
    rays, x = np.c_[np.ones(16), corners], np.array([2.0, 0.3, -0.4, 0.5, 0.6])
    F = barriers.universal(rays)
    integral = np.sum(corners.prod(axis=1) / (rays @ x)) / x[1:].prod()
    assert F.nu == 5
    assert (rays @ F.interior > 0).all()
    assert_allclose(values(F, [x]), np.log(integral), rtol=1e-11)


def test_the_three_barriers_coincide_on_a_homogeneous_cone():
    points = np.random.default_rng(0).uniform(0.1, 3, size=(4, 3))
    canonical = -np.log(points).sum(axis=1)  # its Hessian has log det = -2 Σ log x
    assert_allclose(values(barriers.universal(np.eye(3)), points), canonical, atol=1e-14)
    assert_allclose(values(barriers.entropic(np.eye(3)), points), canonical - 3, atol=1e-14)


@pytest.mark.parametrize("name", ["p_norm", "entropic", "hyperbolic", "quantum_entropy"])
def test_inner_iterations_under_shard_map_in_single_precision(name):
    F = CONES[name]()
    mesh, rows = jax.make_mesh((1,), ("rows",)), jax.P("rows")
    s = np.float32([F.interior + 0.1 * np.cos(np.arange(len(F.interior)))])
    euler = lambda s: jax.jvp(CONES[name]().gradient, (s,), (s,))
    sharded = jax.shard_map(jax.vmap(euler), mesh=mesh, in_specs=rows, out_specs=rows)
    g, hessian_times_s = jax.device_get(
        quick_jit(sharded)(jax.device_put(s, jax.NamedSharding(mesh, rows)))
    )
    assert_allclose(g[0] @ s[0], -F.nu, rtol=1e-5)
    assert_allclose(hessian_times_s, -g, atol=1e-5)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: barriers.p_norm(3, 0.5), "p must be at least 1"),
        (lambda: barriers.p_norm(3, np.nan), "p must be at least 1"),
        (lambda: barriers.infinity_norm(1), "n must be at least 2"),
        (lambda: barriers.spectral_norm(0, 2), "rows must be at least 1"),
        (lambda: barriers.power(1.0), "strictly between 0 and 1"),
        (lambda: barriers.generalized_power([0.5, 0.6]), "sum to 1"),
        (lambda: barriers.ball([0, 0], -1), "radius must be positive"),
        (lambda: barriers.ellipsoid([0, 0], -np.eye(2)), "positive definite"),
        (lambda: barriers.hyperbolic(jnp.prod, [1, 0]), "direction is not inside"),
        (lambda: barriers.hyperbolic(lambda x: x[0] ** 2 + x[1], [1, 1]), "not homogeneous"),
        (lambda: barriers.hyperbolic(jnp.prod, [1, 1], degree=3), "has degree 2"),
        (lambda: barriers.hyperbolic(lambda x: x, [1, 1]), "must return a scalar"),
        (lambda: barriers.universal(np.ones((100, 5))), "too large"),
        (lambda: barriers.universal(RAYS[:2]), "no fewer rows"),
        (lambda: barriers.universal(np.r_[RAYS, 0 * RAYS]), "not zero"),
        (lambda: barriers.universal(np.r_[RAYS, -RAYS[:1]]), "one side"),
        (lambda: barriers.entropic(RAYS * [1, 1, 0]), "rays must span"),
    ],
)
def test_mistakes_are_named(mistake, message):
    with pytest.raises(ValueError, match=message):
        mistake()
