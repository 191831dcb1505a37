import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial

from jaxipm import Barrier, estimate_nu, verify

SIZE, ROWS = 20, 40
POLYHEDRA = {
    "orthant": (np.pad(-np.eye(SIZE), [(0, SIZE), (0, 0)]), np.repeat([0.0, 1.0], SIZE), 1.0),
    "box": (np.r_[np.eye(SIZE), -np.eye(SIZE)], np.ones(ROWS), 0.0),
    "random": (np.random.default_rng(0).standard_normal((ROWS, SIZE)), np.ones(ROWS), 0.0),
}


def weighted_logs(weights, G, h, x):
    return -weights @ jnp.log(h - G @ x)


def polyhedron(name, weight=1.0, row=0):
    G, h, start = POLYHEDRA[name]
    weights = np.where(np.arange(ROWS) == row, weight, 1.0)
    return Partial(weighted_logs, weights, G, h), np.full(SIZE, start)


def on_half_line(a, b, c, x):
    return a * x - b * jnp.log(x) + c * x * jnp.log(x)


def on_interval(quartic, wave, x):
    return -jnp.log(1 - quartic * x**4 - (1 - quartic) * x**2) + wave * jnp.cos(3 * x)


def second_and_third(fn, report):
    second = jax.grad(jax.grad(lambda s: fn(report.witness + s * report.direction)))
    return jax.jit(jax.value_and_grad(second))(0.0)


def assert_not_self_concordant(fn, report):
    second, third = second_and_third(fn, report)
    assert abs(third) > 2 * second**1.5 > 0


def test_the_logarithm_passes_although_its_inequality_is_tight():
    report = verify(Partial(on_half_line, 0.0, 1.0, 0.0), 1.0, nu=1)
    assert report.ok and report.failed == () and report.witness is None
    assert report.homogeneous and report.nu == 1 and report.false_domain is None
    assert "numerical evidence and no proof" in str(report)


def test_a_linear_term_leaves_self_concordance_but_not_a_finite_nu():
    report = verify(Partial(on_half_line, 1.0, 1.0, 0.0), 1.0)
    assert report.failed == ("finite_nu",)
    assert report.nu == np.inf and (report.witness - 1) ** 2 > 1e8


def test_the_entropy_does_not_blow_up():
    entropy = Partial(on_half_line, 0.0, 0.0, 1.0)
    report = verify(entropy, 1.0)
    assert report.failed == ("self_concordant", "blows_up", "finite_nu")
    assert_not_self_concordant(entropy, report)
    edge = report.checks["blows_up"]
    assert edge.witness > 0 >= edge.witness + edge.direction and abs(entropy(edge.witness)) < 1e-3


def reciprocal(x):
    return 1 / x


@pytest.mark.parametrize("x0", [1e-3, 1.0, 50.0])
def test_the_reciprocal_is_not_blamed_for_its_concave_false_domain(x0):
    report = verify(reciprocal, x0)
    assert report.failed == ("self_concordant", "finite_nu")
    assert report.scale is None and report.false_domain < 0
    # The ratio is 6x⁻⁴ / (2 (2x⁻³)^1.5), which passes 1 at x = 8/9.
    assert report.witness > 8 / 9


def test_homogeneity_does_not_excuse_a_halved_cone_barrier():
    halved = lambda v: -0.5 * jnp.log(v["t"] ** 2 - v["x"] @ v["x"])
    report = verify(halved, {"t": 1.0, "x": np.zeros(2)})
    assert report.failed == ("self_concordant",) and report.homogeneous and report.scale == 2
    assert report.witness["x"].shape == report.direction["x"].shape == (2,)
    assert report.false_domain["t"] < 0
    assert "Multiplying the function by 2 " in str(report)


@pytest.mark.parametrize("x0", [0.0, 0.7])
def test_no_factor_mends_a_quartic(x0):
    quartic = Partial(on_interval, 1.0, 0.0)
    report = verify(quartic, x0)
    assert report.failed == ("self_concordant",) and report.scale is None
    assert_not_self_concordant(quartic, report)


@pytest.mark.parametrize("x0", [0.0, 0.95])
def test_a_dent_is_found_from_inside_it_and_from_outside(x0):
    dented = Partial(on_interval, 0.0, 0.3)
    report = verify(dented, x0)
    assert report.failed == ("convex",)
    assert second_and_third(dented, report)[0] < 0


@pytest.mark.parametrize("name", POLYHEDRA)
def test_sums_of_logarithms_pass(name):
    assert verify(*polyhedron(name), nu=ROWS).ok


@pytest.mark.parametrize("name", POLYHEDRA)
@pytest.mark.parametrize(("weight", "row"), [(0.95, 3), (0.99, 11), (0.999, 19)])
def test_one_light_logarithm_among_many_is_found(name, weight, row):
    barrier, x0 = polyhedron(name, weight, row)
    report = verify(barrier, x0)
    assert report.failed == ("self_concordant",)
    assert 1 <= report.scale * weight < 1.002
    G, h, _ = POLYHEDRA[name]
    weights, rates = barrier.args[0], G @ report.direction / (h - G @ report.witness)
    assert abs(weights @ rates**3) > (weights @ rates**2) ** 1.5


def test_a_declared_nu_that_is_too_low():
    barrier, x0 = polyhedron("box")
    report = verify(barrier, x0, nu=0.9 * SIZE)
    assert report.failed == ("declared_nu",)
    assert np.sum(2 * report.witness**2 / (1 + report.witness**2)) > 0.9 * SIZE
    assert verify(barrier, x0, nu=SIZE).ok


def test_a_barriers_own_nu_point_and_domain_are_checked():
    cut_disc = Barrier(
        lambda x: -2 * jnp.log(1 - x @ x), nu=1.5, interior=np.zeros(2), domain=lambda x: x[0] < 0.5
    )
    report = verify(cut_disc)
    assert report.failed == ("blows_up", "declared_nu")
    assert report.witness[0] == pytest.approx(0.5)
    assert verify(cut_disc, nu=2).failed == ("blows_up",)


def test_a_kink_is_found_although_every_smooth_piece_passes():
    report = verify(lambda x: -jnp.log(1 - jnp.abs(x)), 0.5)
    assert report.failed == ("self_concordant",) and abs(report.witness) < 1e-3


def test_flat_directions_are_reported_and_allowed():
    G, h, _ = POLYHEDRA["random"]
    few = G * (np.arange(ROWS) < 15)[:, None]
    report = verify(Partial(weighted_logs, np.ones(ROWS), few, h), np.zeros(SIZE))
    assert report.ok and "flat in 5 of 20" in str(report)


def test_a_set_far_from_the_origin_raises_no_alarm():
    G, h, _ = POLYHEDRA["box"]
    x0 = np.full(SIZE, 1e9)
    assert verify(Partial(weighted_logs, np.ones(ROWS), G, h + G @ x0), x0, nu=SIZE).ok


def test_a_start_outside_the_domain_fails_alone():
    report = verify(reciprocal, 0.0)
    assert report.failed == ("interior",) and report.witness == 0 and not report


def test_single_precision_neither_raises_nor_hides_an_alarm():
    with jax.enable_x64(False):
        assert verify(*polyhedron("random"), nu=ROWS).ok
        report = verify(*polyhedron("random", 0.999))
        assert jnp.ones(1).dtype == np.float32
    assert report.failed == ("self_concordant",) and report.witness.dtype == np.float32


def test_a_function_that_insists_on_single_precision():
    def ball(weight, x):
        return -weight * jnp.log(jax.lax.sub(np.float32(1), x @ x))

    x0 = np.zeros(3, np.float32)
    assert verify(Partial(ball, 1.0), x0, nu=1).ok
    assert verify(Partial(ball, 0.9), x0).failed == ("self_concordant",)


def test_the_result_depends_only_on_the_key():
    barrier, x0 = polyhedron("random", 0.9)
    first, again = verify(barrier, x0), verify(barrier, x0)
    other = verify(barrier, x0, key=jax.random.key(1))
    np.testing.assert_array_equal(first.direction, again.direction)
    assert other.failed == first.failed and not np.array_equal(other.direction, first.direction)
    assert first.nu == pytest.approx(float(estimate_nu(barrier, x0).nu), rel=0.02)


def test_mistakes_name_the_argument():
    with pytest.raises(ValueError, match="nu must be"):
        verify(reciprocal, 1.0, nu=0.5)
    with pytest.raises(TypeError, match="barrier calls NumPy"):
        verify(lambda x: -np.log(x), 1.0)
    with pytest.raises(TypeError, match="cannot run under jit"):
        jax.jit(lambda x: verify(reciprocal, x).ok)(1.0)
