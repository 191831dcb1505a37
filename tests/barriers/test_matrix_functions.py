"""The truth here is the Daleckii-Krein formula, with divided differences in 150-digit decimals."""

import decimal
import functools
import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

from jaxipm import logdet, logm, powm, sqrtm
from tests.barriers.compiling import quick_jit

SPECTRA = {
    "identity": [1.0, 1.0, 1.0],
    "repeated": [0.5, 3.0, 3.0],
    "nearly repeated": [2.0, 2.0 + 1e-12, 2.0 + 1e-6],
    "ill conditioned": [1e-10, 1e-5, 1.0],
    "ill conditioned and repeated": [1e-10, 1e-10, 1.0],
}
FUNCTIONS = {
    "logm": (logm, decimal.Decimal.ln, 4),
    "powm": (lambda X: powm(X, -1.5), lambda x: x ** decimal.Decimal("-1.5"), 3),
    "sqrtm": (sqrtm, decimal.Decimal.sqrt, 3),
    "traced powm": (lambda X: jax.jit(powm)(X, 1.75), lambda x: x ** decimal.Decimal("1.75"), 3),
    "logdet": (lambda X: jnp.full_like(X, logdet(X)), decimal.Decimal.ln, 4),
}
DIRECTION = np.array([[1.0, 0.5, 0.25], [0.5, 2.0, 0.75], [0.25, 0.75, 1.5]])
ROTATION = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]


def divided_difference(f, points):
    with decimal.localcontext(prec=150):
        x = [decimal.Decimal(p) * (1 + i * decimal.Decimal("1e-25")) for i, p in enumerate(points)]
        return float(sum(f(a) / math.prod(a - b for b in x if b != a) for a in x))


def exact_derivative(name, spectrum, E, order):
    """The derivative of that order along E, at the diagonal matrix."""
    difference = functools.cache(functools.partial(divided_difference, FUNCTIONS[name][1]))
    result = np.zeros((3, 3))
    for path in itertools.product(range(3), repeat=order + 1):
        weight = math.prod(E[i, j] for i, j in itertools.pairwise(path))
        result[path[0], path[-1]] += weight * difference(tuple(sorted(spectrum[i] for i in path)))
    result *= math.factorial(order)
    return np.full((3, 3), np.trace(result)) if name == "logdet" else result


@functools.cache
def derivatives(name, highest):
    """(X, E) ↦ f(X) and its derivatives along E, in forward mode."""

    def tower(X, E, order):
        if order == 0:
            return [FUNCTIONS[name][0](X)]
        lower, higher = jax.jvp(lambda X: tower(X, E, order - 1), (X,), (E,))
        return [*lower, higher[-1]]

    return quick_jit(functools.partial(tower, order=highest))


def local_direction(spectrum):
    """A direction of about unit local norm, as a solver's steps are."""
    return DIRECTION * np.sqrt(np.outer(spectrum, spectrum))


@pytest.mark.parametrize("name", FUNCTIONS)
@pytest.mark.parametrize("case", SPECTRA)
def test_every_entry_of_every_derivative(name, case):
    spectrum, E = SPECTRA[case], local_direction(SPECTRA[case])
    for order, actual in enumerate(derivatives(name, FUNCTIONS[name][2])(np.diag(spectrum), E)):
        assert_allclose(actual, exact_derivative(name, spectrum, E, order), rtol=1e-10, atol=1e-20)


@pytest.mark.parametrize("name", FUNCTIONS)
@pytest.mark.parametrize("case", SPECTRA)
def test_in_a_rotated_basis(name, case):
    """Rounding the input already moves the least eigenvalue by eps times the condition number."""
    spectrum, E = SPECTRA[case], local_direction(SPECTRA[case])
    rotate = lambda matrix: ROTATION @ matrix @ ROTATION.T
    results = derivatives(name, FUNCTIONS[name][2])(rotate(np.diag(spectrum)), rotate(E))
    for order, actual in enumerate(results):
        expected = exact_derivative(name, spectrum, E, order)
        expected = expected if name == "logdet" else rotate(expected)
        allowed = 100 * np.finfo(float).eps * max(spectrum) / min(spectrum)
        assert_allclose(actual, expected, rtol=0, atol=allowed * (1 + np.abs(expected).max()))


@pytest.mark.parametrize("name", FUNCTIONS)
def test_reverse_mode_under_vmap(name):
    fn, _, order = FUNCTIONS[name]

    def derivative(X, E):
        along = lambda t: jnp.sum(DIRECTION * fn(X + t * E))
        for _ in range(order):
            along = jax.grad(along)
        return along(0.0)

    spectra = list(SPECTRA.values())
    X, E = (np.stack([make(s) for s in spectra]) for make in (np.diag, local_direction))
    exact = [exact_derivative(name, s, local_direction(s), order) for s in spectra]
    expected = np.sum(DIRECTION * exact, axis=(1, 2))
    assert_allclose(quick_jit(jax.vmap(derivative))(X, E), expected, rtol=1e-10)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_single_precision(name):
    for spectrum in ([1.0, 1.0, 1.0], [1e-5, 1e-5, 1.0]):
        E = local_direction(spectrum)
        results = derivatives(name, 2)(np.diag(np.float32(spectrum)), np.float32(E))
        for order, actual in enumerate(results):
            assert actual.dtype == np.float32
            expected = exact_derivative(name, spectrum, E, order)
            assert_allclose(actual, expected, rtol=2e-5, atol=1e-20)


@pytest.mark.parametrize("name", FUNCTIONS)
@pytest.mark.parametrize("spectrum", [[-1.0, -1.0, 1.0], [1.0, 1.0, -1e-9], [np.nan, 1.0, 1.0]])
def test_is_nan_outside_the_cone(name, spectrum):
    results = derivatives(name, FUNCTIONS[name][2])(np.diag(spectrum), DIRECTION)
    assert np.isnan(results).all()


def test_hermitian_batches_and_the_exponent():
    rng = np.random.default_rng(1)
    root = rng.normal(size=(2, 3, 3)) + 1j * rng.normal(size=(2, 3, 3))
    X, E = root @ root.conj().mT + np.eye(3), root + root.conj().mT

    @quick_jit
    def evaluate(X):
        slope = jax.grad(lambda t: logdet(X + t * E).sum())
        by_exponent = jax.jvp(lambda p: powm(X, p), (2.0,), (1.0,))
        return logdet(X), jax.grad(slope)(0.0), jax.jvp(logm, (X,), (E,)), sqrtm(X), by_exponent

    value, curvature, (log, d_log), half, (square, d_square) = evaluate(X)
    relative = np.linalg.solve(X, E)
    assert_allclose(value, np.linalg.slogdet(X)[1], rtol=1e-13)
    assert_allclose(curvature, -np.einsum("bij,bji", relative, relative).real.sum(), rtol=1e-12)
    for i in range(2):
        back, d_back = scipy.linalg.expm_frechet(log[i], d_log[i])
        assert_allclose([back, d_back], [X[i], E[i]], atol=1e-12)
    assert_allclose(half @ half, X, atol=1e-12)
    assert_allclose([square, d_square], [X @ X, X @ X @ log], atol=1e-10)


def test_hessian_of_logdet_factorises_no_batch():
    basis = np.ones((7, 4, 4))
    barrier = lambda x: -logdet(np.eye(4) + jnp.tensordot(x, basis, 1))
    lines = str(jax.make_jaxpr(jax.jacfwd(jax.grad(barrier)))(np.zeros(7))).splitlines()
    results = [line.split("=")[0] for line in lines if "= triangular_solve" in line]
    assert results and all("[4,4]" in result for result in results)


def test_bad_arguments_are_named():
    for fn in (logdet, logm, sqrtm):
        with pytest.raises(ValueError, match=f"{fn.__name__} needs a square matrix"):
            fn(np.ones((2, 3)))
    with pytest.raises(ValueError, match="p must be a real scalar"):
        powm(np.eye(2), [1, 2])
