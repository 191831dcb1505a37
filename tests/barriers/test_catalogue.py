"""What every entry of the catalogue must satisfy."""

import functools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxipm import barriers
from tests.barriers.compiling import oracles, quick_jit
from tests.barriers.reference import FORMULAS, MARGINS, boundary_point
from tests.catalogue import CATALOGUE, CONES

every_entry = pytest.mark.parametrize("name", CATALOGUE)
every_cone = pytest.mark.parametrize("name", CONES)


@functools.cache
def load(name):
    F = CATALOGUE[name]()
    compiled = quick_jit(oracles(F))
    evaluate = lambda x, d=None: [np.asarray(v) for v in compiled(x, x if d is None else d)]
    return F, np.asarray(F.interior, float), evaluate


def generic_point(name):
    _, inside, _ = load(name)
    return inside + 0.6 * (boundary_point(name, inside) - inside)


def test_the_table_is_complete():
    assert set(CATALOGUE) == set(barriers.__all__) == set(FORMULAS) == set(MARGINS)


@every_entry
def test_matches_an_independent_formula(name):
    x, formula = generic_point(name), FORMULAS[name]
    reference = lambda x: (formula(x), jax.grad(formula)(x), jax.hessian(formula)(x))
    for actual, expected in zip(load(name)[2](x)[:3], quick_jit(reference)(x), strict=True):
        assert_allclose(actual, expected, rtol=1e-11, atol=1e-12)


@every_entry
@pytest.mark.parametrize("where", ["interior", "generic"])
def test_third_derivative(name, where):
    _, inside, evaluate = load(name)
    x = inside if where == "interior" else generic_point(name)
    d, h = np.sin(1.0 + np.arange(len(x))), 1e-6
    _, _, hessian, third = evaluate(x, d)
    expected = (evaluate(x + h * d)[2] - evaluate(x - h * d)[2]) @ d / (2 * h)
    assert_allclose(third, expected, atol=1e-7 * (1 + np.abs(expected).max()))
    assert abs(third @ d) <= 2 * (d @ hessian @ d) ** 1.5 * (1 + 1e-12)


@every_cone
def test_is_logarithmically_homogeneous(name):
    F, inside, evaluate = load(name)
    for x in (inside, generic_point(name)):
        value, g, hessian, third = evaluate(x)
        assert_allclose(g @ x, -F.nu, rtol=1e-12)
        assert_allclose(hessian @ x, -g, atol=1e-11)
        assert_allclose(third, 2 * g, atol=1e-10)
        for scale in (1e-12, 1e12):
            assert_allclose(evaluate(scale * x)[0], value - F.nu * np.log(scale), rtol=1e-12)


@pytest.mark.parametrize("name", sorted(set(CONES) - {"universal", "entropic"}))
def test_interior_point_is_central(name):
    _, inside, evaluate = load(name)
    assert_allclose(-evaluate(inside)[1], inside, atol=1e-12)


@every_entry
def test_is_finite_exactly_on_its_set(name):
    _, inside, evaluate = load(name)
    noise = np.random.default_rng(0).normal(size=(150, len(inside)))
    edge = boundary_point(name, inside)
    points = np.vstack([inside + noise, noise / 2 - inside, 3 * noise, -inside, 0 * inside])
    points = np.vstack([points, edge + 1e-10 * (edge - inside), edge - 1e-10 * (edge - inside)])
    expected = [bool(MARGINS[name](x, 0.0) > 0) for x in points]
    assert [bool(np.isfinite(evaluate(x)[0])) for x in points] == expected
    assert 10 < sum(expected) < len(points) - 10


@every_entry
def test_is_accurate_near_the_boundary(name):
    """At a distance δ the barrier is -k log δ and a smooth rest, which fixes each derivative."""
    _, inside, evaluate = load(name)
    edge = boundary_point(name, inside)
    d = 1e-10 * (inside - edge)
    _, g, hessian, third = evaluate(edge + d, d)
    k = {"canonical_exponential": 1.5, "p_norm": 3}.get(name, 1)
    assert_allclose([g @ d, d @ hessian @ d, third @ d], [-k, k, -2 * k], rtol=1e-4)


@every_cone
def test_keeps_single_precision(name):
    F, inside, _ = load(name)
    x = inside.astype(np.float32)
    assert {result.dtype for result in jax.eval_shape(oracles(F), x, x)} == {x.dtype}


def test_canonical_barrier_solves_its_equation():
    _, inside, evaluate = load("canonical_exponential")
    for x in (inside, generic_point("canonical_exponential"), [-50, 0.1, 3], [2, 1, 7.4]):
        value, _, hessian, _ = evaluate(np.array(x, float))
        assert_allclose(np.linalg.slogdet(hessian)[1], 2 * value, atol=1e-8)
