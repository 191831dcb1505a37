"""`operator_perspective`, against SciPy's functions of matrices."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

import jaxipm
from jaxipm import Status, barriers, hvec, svec
from tests.barriers.compiling import quick_jit

KINDS = [("log", False, True), ("log", True, False), (0.3, True, True), (-1, False, False)]
KINDS += [(-0.4, True, False), (1.5, False, True), (2, True, False)]
every_kind = pytest.mark.parametrize(("function", "trace", "hermitian"), KINDS)


def definite(seed, hermitian, side=3):
    real, imaginary = np.random.default_rng(seed).normal(size=(2, side, side))
    root = real + 1j * imaginary if hermitian else real
    return root @ root.conj().T / side + np.eye(side) / 2


def perspective(function, X, Y):
    root = scipy.linalg.sqrtm(X)
    ratio = np.linalg.inv(root) @ Y @ np.linalg.inv(root)
    if function == "log":
        return -root @ scipy.linalg.logm(ratio) @ root
    power = scipy.linalg.fractional_matrix_power(ratio, function)
    return (-1 if 0 < function < 1 else 1) * root @ power @ root


@every_kind
def test_value_slope_and_centre(function, trace, hermitian):
    F = barriers.operator_perspective(3, function, trace=trace, hermitian=hermitian)
    pack, logdet = hvec if hermitian else svec, lambda M: np.linalg.slogdet(M)[1]
    X, Y, room, E = (definite(seed, hermitian) for seed in range(4))
    T = perspective(function, X, Y) + room
    point = lambda T, X, Y: np.r_[np.trace(T).real if trace else pack(T), pack(X), pack(Y)]

    def exact(h):
        left = T - perspective(function, X + h * E, Y - h * E)
        head = np.log(np.trace(left).real) if trace else logdet(left)
        return -head - logdet(X + h * E) - logdet(Y - h * E)

    evaluate = quick_jit(lambda s: (F(s), F.gradient(s)))
    value, gradient = evaluate(point(T, X, Y))
    assert F.nu == (7 if trace else 9)
    assert_allclose(value, exact(0), rtol=1e-11)
    assert_allclose(gradient @ point(0 * T, E, -E), (exact(1e-5) - exact(-1e-5)) / 2e-5, rtol=1e-6)
    assert_allclose(-evaluate(F.interior)[1], F.interior, atol=1e-12)
    for outside in (point(T - 1.01 * room, X, Y), point(T, -X, -Y), point(T, X, -Y)):
        assert evaluate(outside)[0] == np.inf


@pytest.mark.parametrize("function", [0, 1, 2.5, -1.01, np.nan, "exp", None, [0.5], 1j])
def test_a_bad_function_is_refused_with_the_ranges(function):
    with pytest.raises(ValueError, match=r'"log" or a power in \[-1, 0\), \(0, 1\) or \(1, 2\]'):
        barriers.operator_perspective(2, function)


def test_a_traced_power_is_refused():
    with pytest.raises(TypeError, match="must be a constant"):
        jax.jit(lambda p: barriers.operator_perspective(2, p).nu)(0.5)


@pytest.mark.slow
@every_kind
def test_passes_verify(function, trace, hermitian):
    F = barriers.operator_perspective(2, function, trace=trace, hermitian=hermitian)
    report = jaxipm.verify(F, nu=F.nu)
    assert report.ok, report


@pytest.mark.slow
@pytest.mark.parametrize(("dtype", "atol"), [(np.float64, 1e-6), (np.float32, 3e-3)])
def test_the_least_bound_is_the_perspective(dtype, atol):
    """The slack has 135 entries, of which T's 45 move."""
    F, size = barriers.operator_perspective(9, 0.3), 45
    X, Y = definite(0, False, 9), definite(1, False, 9)
    c, G = np.asarray(svec(np.eye(9)), dtype), -np.eye(3 * size, size, dtype=dtype)
    h = jnp.concatenate([np.zeros(size), svec(X), svec(Y)]).astype(dtype)
    solution = quick_jit(lambda h: jaxipm.solve_conic(c, G, h, [F]))(h)
    assert solution.status == Status.OPTIMAL
    assert_allclose(solution.x, svec(perspective(0.3, X, Y)), atol=atol)
