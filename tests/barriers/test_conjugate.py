import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxipm import Barrier, barriers, product, solve
from jaxipm._barriers.symmetric import SymmetricCone
from tests.barriers.compiling import oracles, quick_jit
from tests.catalogue import SYMMETRIC_CONES

SHEAR = np.array([[2.0, 1.0, 0.0], [-1.0, 1.0, 0.5], [0.5, 0.0, 1.0]])


def sheared_orthant(matrix):
    """A user's barrier, with a false domain and no ν."""
    formula = lambda x: -jnp.log(jnp.prod(matrix @ x))
    return Barrier(formula, interior=np.linalg.solve(SHEAR, np.ones(3)))


def sheared_dual(matrix, p):
    return -3 - jnp.sum(jnp.log(jnp.linalg.solve(matrix.T, p)))


@pytest.fixture(scope="module")
def sheared():
    dual = sheared_orthant(SHEAR).conjugate()
    return dual, quick_jit(oracles(dual))


def test_finds_nu_and_an_interior_point(sheared):
    assert sheared[0].nu == 3
    assert_allclose(sheared[0].interior, SHEAR.T @ np.ones(3))


@pytest.mark.parametrize(
    ("slacks", "rtol"),
    [
        ([1, 2, 3], 1e-12),
        ([1e-10, 1, 2], 1e-4),
        ([1e-10, 1e-10, 1], 1e-4),
        ([1e9, 1e8, 1e9], 1e-12),
    ],
)
def test_matches_the_closed_form_up_to_the_boundary(sheared, slacks, rtol):
    slacks, change = np.array(slacks, float), np.array([0.5, -1.0, 2.0])
    d = SHEAR.T @ (slacks * change)
    value, g, hessian, third = sheared[1](SHEAR.T @ slacks, d)
    inverse = np.linalg.inv(SHEAR)
    assert_allclose(value, -3 - np.log(slacks).sum(), rtol=rtol)
    for actual, expected in [
        (g, -inverse @ (1 / slacks)),
        (hessian, inverse / slacks**2 @ inverse.T),
        (third, -2 * inverse @ (change**2 / slacks)),
    ]:
        assert_allclose(actual, expected, atol=rtol * np.abs(expected).max())


def test_is_finite_exactly_on_the_dual_cone(sheared):
    slacks = np.vstack([np.random.default_rng(0).normal(size=(60, 3)), [-1e-10, 1, 1], [0, 0, 0]])
    finite = [bool(np.isfinite(sheared[1](p, p)[0])) for p in slacks @ SHEAR]
    assert finite == list((slacks > 0).all(axis=1))


def test_fourth_derivative_with_data_that_is_closed_over():
    def derivative(dual):
        along = lambda t, k: dual(SHEAR + k * np.eye(3), SHEAR.T @ np.ones(3) + t * SHEAR[0])
        return jax.grad(jax.jacfwd(jax.grad(jax.grad(along)), 1), 1)

    computed = derivative(lambda matrix, p: sheared_orthant(matrix).conjugate()(p))
    expected = quick_jit(derivative(sheared_dual))(0.1, 0.05)
    assert_allclose(quick_jit(computed)(0.1, 0.05), expected, rtol=1e-10)


@pytest.mark.parametrize(
    "make",
    [
        *SYMMETRIC_CONES.values(),
        lambda: 2.5 * product(barriers.exponential(), 2 * barriers.second_order(2)),
        lambda: barriers.box(np.zeros(2), np.inf) + barriers.nonnegative(2),
        lambda: barriers.p_norm(3, 1.5),
    ],
    ids=[*SYMMETRIC_CONES, "product", "sum", "p_norm"],
)
def test_gradient_map_is_an_isometry_onto_the_dual_cone(make):
    F = make()
    dual = F.conjugate()

    @quick_jit
    def both(x):
        p = -F.gradient(x)
        return F(x) + dual(p), -dual.gradient(p), F.hessian(x), dual.hessian(p)

    x = F.interior + 0.2 * np.cos(np.arange(len(F.interior)))
    total, back, hessian, dual_hessian = jax.device_get(both(x))
    assert dual.nu == F.nu
    assert_allclose(total, -F.nu, rtol=1e-13)
    assert_allclose(back, x, atol=1e-13)
    assert_allclose(hessian @ dual_hessian, np.eye(len(x)), atol=1e-12)


@pytest.mark.parametrize("name", SYMMETRIC_CONES)
def test_symmetric_cones_keep_their_structure(name):
    F = SYMMETRIC_CONES[name]()
    assert isinstance(F.conjugate()._node.atom, SymmetricCone)
    twice = (3 * F).conjugate().conjugate()
    value, expected = quick_jit(lambda x: (twice(x), 3 * F(x)))(2 * F.interior)
    assert_allclose(value, expected, rtol=1e-14)


def test_dual_cones_in_a_solve():
    """min aᵀp over a dual cone with p·b = 1 is the largest t for which a - t·b is in the cone."""
    F = product(sheared_orthant(SHEAR), 2 * barriers.nonnegative(2), barriers.second_order(2))
    b, dual = np.asarray(F.interior), F.conjugate()
    run = quick_jit(lambda a: solve(a, dual, A=b[None], b=np.ones(1)))
    for slacks in ([1, 2, 3, 4, 5, 6], [6, 5, 4, 2, 3, 7], [3, 4, 5, 6, 7, 0.5]):
        a = np.r_[np.linalg.solve(SHEAR, slacks[:3]), slacks[3:5], np.sqrt(2) * slacks[5] + 1, 1]
        solution = run(a)
        assert solution.success
        assert_allclose(solution.value, min(slacks), rtol=1e-7)


def test_variable_that_is_a_pytree():
    F = Barrier(lambda v: -jnp.log(v["a"]) - 1.5 * jnp.log(v["b"]), interior={"a": 1, "b": 2})
    dual = F.conjugate()
    assert_allclose(dual.nu, 2.5)
    value = quick_jit(lambda p: dual(p))(np.float32([2, 3]))
    assert value.dtype == np.float32
    assert_allclose(value, -2.5 - np.log(2) - 1.5 * np.log(3 / 1.5), rtol=1e-6)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: barriers.ball(np.zeros(2), 1.0), "barrier of a cone"),
        (lambda: Barrier(lambda x: -jnp.log(x[0]), interior=np.ones(2)), "holds no line"),
        (lambda: Barrier(lambda x: -jnp.log(x[0]), interior=-np.ones(1)), "not finite"),
        (lambda: Barrier(lambda x: -jnp.log(x[0])), "knows none"),
        (lambda: barriers.nonnegative(3).compose(lambda x: SHEAR @ x), "knows none"),
    ],
)
def test_mistakes_are_named(make, message):
    with pytest.raises(ValueError, match=message):
        make().conjugate()
