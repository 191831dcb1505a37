import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxipm import Barrier, barriers, product
from tests.barriers.compiling import quick_jit

X = np.array([0.3, 0.4])
MATRIX = np.array([[1.0, 2.0], [0.5, -0.25], [3.0, 1.0]])


def disc_formula(x):
    return -jnp.log(1 - x @ x)


def disc(**known):
    return Barrier(disc_formula, **({"nu": 1, "interior": np.zeros(2)} | known))


def positive(x):
    return -jnp.sum(jnp.log(x))


@pytest.mark.parametrize(
    ("F", "formula", "nu", "x"),
    [
        (disc() + barriers.nonnegative(2), lambda x: disc_formula(x) + positive(x), 3, X),
        (positive + disc(), lambda x: disc_formula(x) + positive(x), None, X),
        (sum([disc(), disc(), np.float64(1.5) * disc()]), lambda x: 3.5 * disc_formula(x), 3.5, X),
        (
            barriers.nonnegative(3).compose(lambda x: MATRIX @ x + 1),
            lambda x: positive(MATRIX @ x + 1),
            3,
            X,
        ),
        (
            product(2 * disc(), barriers.nonnegative(1), positive),
            lambda x: 2 * disc_formula(x[:2]) + positive(x[2:]),
            None,
            np.r_[X, 1, 2, 3],
        ),
    ],
    ids=["sum", "plain function", "multiples", "preimage", "product"],
)
def test_operations_match_their_formulas(F, formula, nu, x):
    # The barrier is an argument, so it must also survive as a pytree.
    actual = quick_jit(lambda F, x: (F(x), F.gradient(x), F.hessian(x)))(F, x)
    expected = quick_jit(lambda x: (formula(x), jax.grad(formula)(x), jax.hessian(formula)(x)))(x)
    for a, b in zip(actual, expected, strict=True):
        assert_allclose(a, b, rtol=1e-13)
    assert F.nu == nu


def test_interior_points_carry_through():
    assert_allclose((3 * disc()).interior, [0, 0])
    both = product(disc(), barriers.nonnegative(2))
    assert_allclose(both.interior, [0, 0, 1, 1])
    assert both.nu == 3
    assert_allclose((disc(interior=X) + barriers.nonnegative(2)).interior, X)
    assert (disc() + barriers.nonnegative(2)).interior is None
    assert disc().compose(lambda x: x + 5).interior is None


def test_domain_cuts_off_a_false_one():
    formula = lambda s: -jnp.log(s[0] ** 2 - s[1] ** 2)
    assert Barrier(formula).contains([-2.0, 1.0])
    guarded = Barrier(formula, domain=lambda s: s[0] > 0)
    assert guarded([-2.0, 1.0]) == np.inf
    assert_allclose(guarded([2.0, 1.0]), -np.log(3))


def test_pytree_variables():
    F = barriers.nonnegative(2).compose(lambda v: jnp.stack([v["a"], v["a"] + v["b"]]))
    gradient, hessian = quick_jit(lambda v: (F.gradient(v), F.hessian(v)))({"a": 1.0, "b": 1.0})
    assert_allclose([gradient["a"], gradient["b"]], [-1.5, -0.5])
    assert_allclose(hessian, [[1.25, 0.25], [0.25, 0.25]])


@pytest.mark.parametrize(
    ("mistake", "error", "message"),
    [
        (lambda: 0.5 * disc(), ValueError, "alpha must be finite and at least 1"),
        (lambda: disc() * np.ones(2), ValueError, "alpha must be a scalar"),
        (lambda: disc() * disc(), TypeError, "unsupported operand"),
        (lambda: disc() + 1, TypeError, "unsupported operand"),
        (lambda: disc(nu=0.5), ValueError, "nu must be finite and at least 1"),
        (lambda: Barrier(3.0), TypeError, "fn must be a function"),
        (lambda: disc().compose(MATRIX), TypeError, "affine_fn must be a function"),
        (lambda: disc().compose(jnp.sin)(X), ValueError, "not affine"),
        (lambda: disc()(np.ones(3)), ValueError, "acts on 2 entries, but is given 3"),
        (lambda: barriers.psd(2)(np.eye(2)), ValueError, "svec"),
        (lambda: Barrier(jnp.log)(X), ValueError, "must return a scalar"),
        (lambda: product(), ValueError, "at least one"),
        (lambda: product(positive, positive), ValueError, "cannot tell the sizes"),
        (lambda: product(disc(), disc())(X), ValueError, "product on 4 entries"),
    ],
)
def test_mistakes_are_named(mistake, error, message):
    with pytest.raises(error, match=message):
        mistake()
