import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from jax.tree_util import Partial

from jaxipm import Barrier, barriers, estimate_nu


def cube(x):
    return -jnp.sum(jnp.log(1 - x**2))


def ball(x):
    return -jnp.log(1 - x @ x)


def polyhedron(G, h, x):
    return -jnp.sum(jnp.log(h - G @ x))


def height(G, h, x):
    """‖∇F‖*² of a polyhedron: the squared length of the ones' projection on its scaled rows."""
    rows = G / (h - G @ x)[:, None]
    return np.sum(np.linalg.qr(rows)[0].sum(axis=0) ** 2)


def six_rows(G, h):
    """Pads with rows that constrain nothing, so that all small polyhedra share one compilation."""
    spare = 6 - len(h)
    return Partial(polyhedron, np.pad(1.0 * G, [(0, spare), (0, 0)]), np.r_[h, np.ones(spare)])


STARTS = [np.zeros(20), np.linspace(-0.9, 0.9, 20), np.r_[1 - 1e-12, np.zeros(19)]]


@pytest.mark.parametrize("x0", [*STARTS, np.full(20, 1 - 1e-10)])
def test_a_cube_has_one_for_each_dimension(x0):
    estimate = estimate_nu(cube, x0)
    assert 0.98 * 20 < estimate.nu <= 20
    assert estimate.bounded and not estimate.exact
    squares = np.asarray(estimate.witness) ** 2
    assert np.sum(2 * squares / (1 + squares)) == pytest.approx(float(estimate.nu), rel=1e-4)


def test_rounding_in_single_precision_does_not_inflate_a_ball():
    for x0 in [np.zeros(10), np.full(10, 0.316227)]:
        estimate = estimate_nu(ball, x0.astype(np.float32))
        assert estimate.nu.dtype == np.float32
        assert 0.98 < estimate.nu <= 1


@pytest.mark.parametrize("x0", [np.full(3, 0.25), np.full(3, 1e-12), np.full(3, 1 / 3 - 1e-10)])
def test_a_simplex_has_its_dimension_even_from_a_corner_that_looks_like_a_cone(x0):
    estimate = estimate_nu(six_rows(np.r_[-np.eye(3), np.ones((1, 3))], [0, 0, 0, 1.0]), x0)
    assert 0.98 * 3 < estimate.nu <= 3 and not estimate.exact


@pytest.mark.parametrize("apex", [np.zeros(3), np.array([5.0, -2.0, 1.0])])
def test_a_cone_is_exact_about_any_apex(apex):
    G = -np.array([[1, 1, 0], [1, -1, 0], [1, 0, 1], [1, 0, -1], [2, 1, 1.0]])
    estimate = estimate_nu(six_rows(G, G @ apex), apex + np.array([1, 0.3, -0.2]))
    assert estimate.exact and estimate.nu == pytest.approx(5, rel=1e-12)
    assert repr(estimate) == "NuEstimate(nu=5, exact)"


def test_flat_directions_and_unbounded_sets():
    slab = six_rows(np.array([[1, 2, 3], [-1, -2, -3]]), [1.0, 1.0])
    gutter = six_rows(np.array([[1, 1, 0], [-1, -1, 0], [0, 1, 1]]), [1.0, 1.0, 1.0])
    assert 0.98 < estimate_nu(slab, np.zeros(3)).nu <= 1
    assert 1.96 < estimate_nu(gutter, np.zeros(3)).nu <= 2


@pytest.mark.parametrize("seed", range(3))
def test_a_random_polyhedron_matches_an_independent_search(seed):
    rng = np.random.default_rng(seed)
    G, h = rng.standard_normal((6, 3)), np.ones(6)
    loss = lambda x: -height(G, h, x) if np.all(G @ x < h - 1e-7) and x @ x < 1e10 else 0
    starts = [x for x in rng.standard_normal((40, 3)) if loss(x) < 0]
    best = -min(scipy.optimize.minimize(loss, x, method="Nelder-Mead").fun for x in starts)
    estimate = estimate_nu(six_rows(G, h), np.zeros(3))
    assert estimate.nu > 0.98 * best
    assert estimate.nu <= height(G, h, np.asarray(estimate.witness)) * (1 + 1e-9)


def test_the_search_stays_out_of_a_false_domain():
    # The formula is also finite wherever an even number of slacks are negative.
    G = np.random.default_rng(0).standard_normal((12, 3))
    estimate = estimate_nu(lambda x: -jnp.log(jnp.prod(1 - G @ x)), np.zeros(3))
    assert np.all(G @ estimate.witness < 1) and estimate.nu >= 3


def test_a_linear_term_makes_nu_infinite():
    estimate = estimate_nu(lambda x: x - jnp.log(x), 1.0)
    assert not estimate.bounded and estimate.nu == np.inf
    assert (estimate.witness - 1) ** 2 > 1e8


def test_pytrees_under_jit_and_vmap():
    def nu(weight):
        barrier = lambda v: -weight * jnp.log(v["a"]) - jnp.log(1 - v["b"] @ v["b"])
        return estimate_nu(barrier, {"a": 1.0, "b": jnp.zeros(2)})

    estimate = jax.jit(jax.vmap(nu))(jnp.array([1.0, 3.0]))
    np.testing.assert_allclose(estimate.nu, [2, 4], rtol=0.02)
    assert estimate.witness["b"].shape == (2, 2)


def test_a_barrier_supplies_its_point_and_its_declared_nu_is_ignored():
    assert estimate_nu(Barrier(lambda x: -jnp.log(x), nu=7, interior=2.0)).nu == 1


def test_a_polytope_needs_no_point():
    G, h = np.r_[-np.eye(2), np.ones((1, 2))], np.array([-3.0, -3.0, 7.0])
    assert 1.96 < estimate_nu(barriers.polytope(G, h)).nu <= 2
    with pytest.raises(ValueError, match="empty"):
        estimate_nu(barriers.polytope(G, np.array([-3.0, -3.0, 5.0])))


def test_keys_and_repeated_calls(caplog):
    first = estimate_nu(cube, STARTS[0])
    with jax.log_compiles():
        again = estimate_nu(cube, STARTS[0])
    assert "Compiling" not in caplog.text
    np.testing.assert_array_equal(first.witness, again.witness)
    other = estimate_nu(cube, STARTS[0], key=jax.random.key(1))
    assert not np.array_equal(first.witness, other.witness)


def test_mistakes_name_the_argument():
    with pytest.raises(ValueError, match="x0 must be strictly inside"):
        estimate_nu(cube, np.full(20, 2.0))
    with pytest.raises(ValueError, match="x0 is needed"):
        estimate_nu(cube)
    with pytest.raises(ValueError, match="barrier must return a scalar"):
        estimate_nu(lambda x: -jnp.log(x), np.ones(2))
    with pytest.raises(TypeError, match="barrier must be a JAX function"):
        estimate_nu(np.ones(2), np.ones(2))
