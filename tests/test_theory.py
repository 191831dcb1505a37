"""The inequalities behind interior-point methods, at seeded random points of several barriers."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize

import jaxipm
from jaxipm import barriers
from jaxipm._barriers.symmetric import Orthant, SecondOrder, Semidefinite

# Room for rounding in inequalities that some barriers attain.
SLACK = 1e-7
SAMPLES = 30

data = np.random.default_rng(0)
G = np.r_[data.standard_normal((6, 3)), np.eye(3), -np.eye(3)]
PENCIL = data.standard_normal((6, 3))
IDENTITY = np.array([1.0, 0, 0, 1, 0, 1])
BALL, POLYTOPE = barriers.ball(np.zeros(3), 1.0), barriers.polytope(G, np.ones(12))
# Each with the ν that the calculus of barriers gives it.
BOUNDED = {
    "ball": (BALL, 1),
    "polytope": (POLYTOPE, 12),
    "sum": (BALL + POLYTOPE, 1 + 12),
    "multiple": (2.5 * BALL, 2.5),
    "preimage": (barriers.psd(3).compose(lambda x: IDENTITY + PENCIL @ x) + BALL, 3 + 1),
}
CONES = {
    "orthant": (barriers.nonnegative(3), 3),
    "second order": (barriers.second_order(3), 2),
    "semidefinite": (barriers.psd(2), 2),
    "exponential": (barriers.exponential(), 3),
    "product": (jaxipm.product(barriers.power(0.3), barriers.nonnegative(1)), 3 + 1),
}


class Function:
    """A function's derivatives in NumPy, and random points of its domain."""

    def __init__(self, fn, start, nu=None):
        self.fn, self.start, self.nu = fn, np.asarray(start, float), nu

        def derivatives(x):
            hessian, third = jax.vmap(lambda h: jax.jvp(jax.hessian(fn), (x,), (h,)))(
                jnp.eye(len(x))
            )
            return *jax.value_and_grad(fn)(x), hessian[0], third

        compiled = jax.jit(derivatives)
        self.at = lambda x: [np.asarray(part) for part in compiled(x)]

    def direction(self, x, rng):
        """A random direction of local length 1."""
        noise = rng.standard_normal(len(x))
        return np.linalg.solve(np.linalg.cholesky(self.at(x)[2]).T, noise / np.linalg.norm(noise))

    @functools.cached_property
    def points(self):
        """From near the centre to near the boundary, by a random walk that drifts outwards."""
        rng, points = np.random.default_rng(1), []
        for sample in range(SAMPLES):
            x = self.start
            for _ in range(1 + sample // 3):
                h = self.direction(x, rng)
                x = x + 0.8 * h * (np.sign(self.at(x)[1] @ h) or 1)
            points.append(x)
        return points

    def newton(self, x, c=0.0):
        """The Newton step and decrement of cᵀx + F."""
        _, gradient, hessian, _ = self.at(x)
        step = -np.linalg.solve(hessian, c + gradient)
        return step, np.sqrt(step @ hessian @ step)

    def minimize(self, x, c=0.0, tolerance=1e-8):
        """Damped steps until λ ≤ ¼, then full ones."""
        for _ in range(500):
            step, decrement = self.newton(x, c)
            if decrement < tolerance:
                return x
            x = x + step / (1 + decrement * (decrement > 0.25))
        raise AssertionError("Newton's method did not converge")

    def tilt(self, x, decrement, rng):
        """A c for which cᵀx + F has the given decrement at x."""
        _, gradient, hessian, _ = self.at(x)
        return decrement * hessian @ self.direction(x, rng) - gradient


@functools.cache
def named(name):
    barrier, nu = (BOUNDED | CONES)[name]
    assert barrier.nu == nu
    return Function(barrier, np.zeros(3) if name in BOUNDED else barrier.interior, nu)


@pytest.fixture(params=[*BOUNDED, *CONES])
def F(request):
    return named(request.param)


@pytest.fixture(params=BOUNDED)
def bounded(request):
    return named(request.param)


@pytest.fixture(params=CONES)
def cone(request):
    return named(request.param)


@pytest.fixture
def rng():
    return np.random.default_rng(2)


def concordance(F, x, h):
    _, _, hessian, third = F.at(x)
    return abs(third @ h @ h @ h) / (2 * (h @ hessian @ h) ** 1.5)


# Barriers


def test_the_third_derivative_is_at_most_twice_the_cubed_local_norm(F, rng):
    for x in F.points:
        for h in (F.direction(x, rng), F.newton(x)[0]):
            assert concordance(F, x, h) <= 1 + SLACK


def test_nu_bounds_the_squared_gradient_and_borders_the_hessian(F):
    for x in F.points:
        _, gradient, hessian, _ = F.at(x)
        assert F.newton(x)[1] ** 2 <= F.nu * (1 + SLACK)
        bordered = np.block([[F.nu, gradient], [gradient[:, None], hessian]])
        reference = scipy.linalg.block_diag(F.nu, hessian)  # eigh raises unless H ≻ 0
        assert scipy.linalg.eigh(bordered, reference)[0][0] >= -SLACK


def test_the_value_blows_up_and_the_squared_gradient_reaches_one_at_the_boundary(F):
    x = F.points[0]
    ray, values = -F.newton(x)[0], []
    for _ in range(20):
        x = x + 0.5 * ray / np.sqrt(ray @ F.at(x)[2] @ ray)
        values.append(F.at(x)[0])
    # Near the boundary the slope is at least 1 in local units, so steps of ½ keep gaining ½.
    assert np.all(np.diff(values)[10:] > 0.5)
    assert F.newton(x)[1] ** 2 > 0.99


def test_the_orthant_has_nu_n_and_a_linear_term_makes_it_infinite():
    orthant, tilted = named("orthant"), Function(lambda x: jnp.sum(x - jnp.log(x)), [1.0])
    np.testing.assert_allclose([orthant.newton(x)[1] ** 2 for x in orthant.points], 3)
    for x in np.geomspace(1e-3, 1e6, 8)[:, None]:
        assert concordance(tilted, x, np.ones(1)) == pytest.approx(1)
        assert tilted.newton(x)[1] ** 2 == pytest.approx((x[0] - 1) ** 2)


def test_the_dikin_ellipsoid_is_inside_and_the_hessian_is_stable_on_it(F, rng):
    for x in F.points:
        h, r = F.direction(x, rng), rng.uniform(0, 0.95)
        assert np.isfinite(F.at(x + 0.9999 * h)[0])
        ratios = scipy.linalg.eigh(F.at(x + r * h)[2], F.at(x)[2])[0]
        assert (1 - r) ** 2 - SLACK <= ratios[0] and ratios[-1] <= (1 - r) ** -2 + SLACK


def test_the_gradient_gains_at_most_nu_towards_any_point_of_the_set(F):
    for x in F.points:
        assert np.max((np.array(F.points) - x) @ F.at(x)[1]) <= F.nu


def test_a_restriction_is_a_barrier_with_the_same_nu(rng):
    full, basis = named("sum"), rng.standard_normal((3, 2))
    restricted = Function(full.fn.compose(lambda u: basis @ u), np.zeros(2))
    for u in restricted.points:
        assert concordance(restricted, u, restricted.direction(u, rng)) <= 1 + SLACK
        assert restricted.newton(u)[1] <= full.newton(basis @ u)[1] + SLACK <= np.sqrt(full.nu)


def test_minimising_out_a_variable_leaves_a_barrier_with_the_same_nu(bounded, rng):
    for x in bounded.points:
        for _ in range(60):
            _, gradient, hessian, third = bounded.at(x)
            step = -gradient[2] / hessian[2, 2]
            x = x + [0, 0, step / (1 + abs(step) * np.sqrt(hessian[2, 2]))]
        assert abs(gradient[2]) < 1e-8 * np.sqrt(hessian[2, 2])
        # The minimiser moves along `lift`, which carries the derivatives to the projection.
        lift = np.r_[np.eye(2), -hessian[2:, :2] / hessian[2, 2]]
        reduced, h = lift.T @ hessian @ lift, rng.standard_normal(2)
        assert gradient[:2] @ np.linalg.solve(reduced, gradient[:2]) <= bounded.nu
        cubic = third @ (lift @ h) @ (lift @ h) @ (lift @ h)
        assert abs(cubic) <= 2 * (h @ reduced @ h) ** 1.5 * (1 + SLACK)


def test_logarithmic_homogeneity_and_its_identities(cone, rng):
    for x in cone.points:
        (value, gradient, hessian, _), alpha = cone.at(x), rng.lognormal(sigma=2)
        assert cone.at(alpha * x)[0] == pytest.approx(value - cone.nu * np.log(alpha))
        assert np.linalg.norm(hessian @ x + gradient) < SLACK * np.linalg.norm(gradient)
        assert gradient @ x == pytest.approx(-cone.nu)
        assert cone.newton(x)[1] ** 2 == pytest.approx(cone.nu)


def test_homogeneity_does_not_imply_self_concordance():
    halved = Function(lambda x: -0.5 * jnp.log(x[0] ** 2 - x[1:] @ x[1:]), [1, 0, 0])
    for x in named("second order").points:
        assert halved.newton(x)[1] == pytest.approx(1)
        # Along a ray of the cone's boundary the quadratic is linear, which leaves -½ log s.
        assert concordance(halved, x, np.array([1.0, 1, 0])) == pytest.approx(np.sqrt(2))


# Newton's method


@pytest.mark.parametrize(
    ("rule", "bound"),
    [
        ("full", lambda d: (d / (1 - d)) ** 2),
        ("damped", lambda d: d**2 * (2 + d) / (1 + d)),
        ("intermediate", lambda d: d**2 * (1 + d + d / (1 + d + d**2))),
    ],
)
def test_each_step_length_squares_the_decrement(F, rule, bound, rng):
    for x in F.points:
        decrement = rng.uniform(0.01, 0.95)
        c = F.tilt(x, decrement, rng)
        following = x + float(jaxipm.damping(decrement, rule)) * F.newton(x, c)[0]
        assert F.newton(following, c)[1] <= bound(decrement) + SLACK


def test_a_damped_step_stays_inside_and_gains_for_any_decrement(F, rng):
    for x in F.points:
        decrement = 10 ** rng.uniform(-2, 3)
        c = F.tilt(x, decrement, rng)
        step = F.newton(x, c)[0] / (1 + decrement)
        gain = F.at(x)[0] - F.at(x + step)[0] - c @ step
        assert gain >= decrement - np.log1p(decrement) - SLACK


def test_a_decrement_below_one_bounds_the_distance_to_the_minimum(F, rng):
    for x in F.points:
        decrement = rng.uniform(0.01, 0.95)
        c = F.tilt(x, decrement, rng)
        best = F.minimize(x, c)
        excess = F.at(x)[0] - F.at(best)[0] + c @ (x - best)
        assert 0 < excess <= -decrement - np.log1p(-decrement) + SLACK


def test_damped_then_full_steps_find_the_same_centre_from_everywhere(bounded):
    centres = np.array([bounded.minimize(x) for x in bounded.points])
    assert np.ptp(centres, axis=0).max() < SLACK


# The gap


def optimum(name, c):
    if name == "polytope":
        return scipy.optimize.linprog(c, G, np.ones(len(G)), bounds=(None, None)).fun
    # A point of a cone's central path has c in the dual cone, so the apex is optimal.
    return 0.0 if name in CONES else -np.linalg.norm(c)


@pytest.mark.parametrize("name", ["ball", "multiple", "polytope", *CONES])
def test_the_gap_on_and_near_the_path(name, rng):
    F = named(name)
    for x in F.points:
        t = rng.lognormal(sigma=3)
        for decrement in (0, 1 / 9, rng.uniform(0, 1)):
            c = F.tilt(x, decrement, rng) / t
            gap = c @ x - optimum(name, c)
            excess = (decrement + np.sqrt(F.nu)) * decrement / (1 - decrement)
            assert 0 <= t * gap <= F.nu + excess + SLACK
            assert decrement > 1 / 9 or t * gap < 6 * F.nu / 5


def test_the_gap_bound_holds_for_a_convex_objective_and_for_its_epigraph():
    # The point of the unit ball nearest to this target is 2 away from it.
    target, least = np.array([1.0, 2, 2]), 2**2
    loss = lambda x: (x - target) @ (x - target)
    lifted = Function(lambda v: BALL(v[:3]) - jnp.log(v[3] - loss(v[:3])), [0, 0, 0, 10])
    for t in np.geomspace(0.1, 100, 7):
        # By symmetry the path is x = r·target/3, where 2t(r - 3) + 2r/(1 - r²) = 0.
        r = scipy.optimize.brentq(lambda r, t: t * (r - 3) * (1 - r**2) + r, 0, 1, args=(t,))
        assert 0 < loss(r * target / 3) - least <= 1 / t
        *x, s = lifted.minimize(lifted.start, np.array([0, 0, 0, t]))
        np.testing.assert_allclose(x, r * target / 3, atol=1e-7)
        assert 0 < s - least <= 2 / t


def test_raising_t_raises_the_decrement_by_a_bounded_amount(F, rng):
    for x in F.points:
        decrement, eta = rng.uniform(0, 1), 10 ** rng.uniform(-2, 1)
        raised = F.newton(x, (1 + eta) * F.tilt(x, decrement, rng))[1]
        assert raised <= (1 + eta) * decrement + eta * np.sqrt(F.nu) + SLACK


# Nesterov-Todd scaling


def scaling_point_of_matrices(X, P):
    root = scipy.linalg.sqrtm(X)
    return root @ np.linalg.inv(scipy.linalg.sqrtm(root @ P @ root)) @ root


def scaling_point_of_lorentz(x, p):
    flip = np.diag([1.0, -1, -1])
    x_norm, p_norm = np.sqrt(x @ flip @ x), np.sqrt(p @ flip @ p)
    middle = x / x_norm + flip @ p / p_norm
    return middle * np.sqrt(2 * x_norm / p_norm / (middle @ flip @ middle))


def through(pack, unpack):
    return lambda x, p: pack(
        scaling_point_of_matrices(np.asarray(unpack(x)), np.asarray(unpack(p)))
    )


SYMMETRIC = {
    "orthant": (Orthant(), lambda x, p: np.sqrt(x / p)),
    "second order": (SecondOrder(), scaling_point_of_lorentz),
    "semidefinite": (Semidefinite(), through(jaxipm.svec, jaxipm.smat)),
    "hermitian": (Semidefinite(hermitian=True), through(jaxipm.hvec, jaxipm.hmat)),
}


@pytest.mark.parametrize("name", SYMMETRIC)
def test_the_hessian_at_the_scaling_point_maps_x_to_p(name):
    algebra, scaling_point = SYMMETRIC[name]
    F = named(name) if name in CONES else Function(algebra, algebra.identity(4))

    @jax.jit
    def solver_hessian(x, p):
        frame = algebra.frame(x, p)
        return jax.vmap(lambda v: frame.unscale(frame.scale(v)))(jnp.eye(len(x)))

    # These cones are self-dual, so any two of their points make a primal-dual pair.
    for x, p in zip(F.points[:12], F.points[11::-1], strict=True):
        hessian = F.at(np.asarray(scaling_point(x, p)))[2]
        assert np.linalg.norm(hessian @ x - p) < SLACK * np.linalg.norm(p)
        assert np.linalg.norm(solver_hessian(x, p) - hessian) < SLACK * np.linalg.norm(hessian)


@pytest.mark.parametrize("name", ["orthant", "second order", "semidefinite"])
def test_on_the_path_the_scaling_point_is_x_over_the_root_of_mu(name, rng):
    F, (_, scaling_point) = named(name), SYMMETRIC[name]
    for x in F.points[:12]:
        mu = rng.lognormal()
        w = scaling_point(x, -mu * F.at(x)[1])
        assert np.linalg.norm(w * np.sqrt(mu) - x) < SLACK * np.linalg.norm(x)
