"""The compiled dense kernels, against NumPy and SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

from jaxipm import smat, svec
from jaxipm._native import dense, packed


def everything(rows, weights, rhs):
    gram = dense.weighted_gram(rows, weights)
    lower = dense.cholesky(jnp.where(np.tri(len(gram), k=-1), jnp.nan, gram))
    solves = [
        [dense.triangular_solve(lower, b, transposed) for transposed in (False, True)]
        + [dense.cholesky_solve(lower, b)]
        for b in (rhs, rhs[:, 0])
    ]
    return [gram, lower, *solves[0], *solves[1]]


def reference(rows, weights, rhs):
    gram = rows * weights @ rows.T
    lower = np.linalg.cholesky(gram)
    solves = [scipy.linalg.solve_triangular(lower, rhs, t, lower=True) for t in "NT"]
    solves.append(np.linalg.solve(gram, rhs))
    return [gram, lower, *solves, *(x[:, 0] for x in solves)]


def example(n, columns, members):
    rng = np.random.default_rng(n)
    weights = rng.uniform(1, 2, (members, 3 * n + 1))
    return rng.normal(size=(n, 3 * n + 1)), weights, rng.normal(size=(n, columns))


@pytest.mark.parametrize(
    ("n", "columns", "dtype"),
    [
        (1, 2, float),
        (3, 1, float),
        (4, 4, "f4"),
        (5, 7, "f4"),
        (10, 3, float),
        (39, 61, "f4"),
        (211, 2, "f4"),
        (601, 130, float),
    ],
)
def test_batches_match_scipy_and_an_indefinite_member_harms_no_other(n, columns, dtype):
    rows, weights, rhs = example(n, columns, 3)
    weights[1] *= -1
    batch = jax.jit(jax.vmap(everything, (None, 0, None)))
    results = [np.asarray(v) for v in batch(*(v.astype(dtype) for v in (rows, weights, rhs)))]
    assert np.isnan(results[1][1][np.tril_indices(n)]).all()
    for member in (0, 2):
        for found, expected in zip(results, reference(rows, weights[member], rhs), strict=True):
            assert found.dtype == dtype
            tolerance = 300 * np.finfo(dtype).eps * np.abs(expected).max()
            np.testing.assert_allclose(found[member], expected, rtol=0, atol=tolerance)


def test_a_member_of_nan_gives_nan_and_harms_no_other():
    rows, weights, rhs = example(9, 2, 2)
    weights[0] = np.nan
    results = jax.jit(jax.vmap(everything, (None, 0, None)))(rows, weights, rhs)
    for found, expected in zip(results, reference(rows, weights[1], rhs), strict=True):
        assert np.isnan(found[0]).all()
        np.testing.assert_allclose(found[1], expected, atol=1e-12)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("n", [1, 2, 3, 9, 70])
def test_spectra_match_numpy(n, dtype):
    rng, limits = np.random.default_rng(n), np.finfo(dtype)
    M, grades = rng.normal(size=(n, n)), np.logspace(0, -30, n)
    Q, steps = np.linalg.qr(M)[0], np.abs(np.arange(n) - n // 2)
    hard = [M + M.T, 0 * M, np.eye(n), np.ones((n, n)), Q * grades @ Q.T, Q * (steps % 2) @ Q.T]
    hard += [np.outer(g, g) * (M + M.T) for g in (grades, grades[::-1])]
    hard += [np.diag(steps) + np.eye(n, k=1) + np.eye(n, k=-1)]
    hard += [(M + M.T) * size for size in (limits.max / 1e3, limits.tiny / limits.eps**2)]
    matrices = np.stack([*hard, M * np.nan, M * np.inf]).astype(dtype)
    both = jax.jit(jax.vmap(lambda M: (dense.eigvalsh(M), *dense.eigh(M))))
    results = [np.asarray(v, float) for v in both(np.tril(matrices))]
    assert all(np.isnan(v[-2:]).all() for v in results)
    ends = jax.vmap(packed.spectrum_ends, (0, None))(svec(matrices), np.ones(n, dtype))
    assert np.isnan(ends[-2:]).all()
    parts = zip(matrices[:-2].astype(float), *results, np.asarray(ends), strict=False)
    for matrix, alone, values, V, outer in parts:
        expected, rounding = np.linalg.eigvalsh(matrix), 10 * n * limits.eps
        allowed = rounding * np.abs(expected).max()
        np.testing.assert_allclose([alone, values], [expected] * 2, rtol=0, atol=allowed)
        np.testing.assert_allclose(outer, expected[[0, -1]], rtol=0, atol=allowed)
        np.testing.assert_allclose(V.T @ V, np.eye(n), atol=rounding)
        np.testing.assert_allclose(matrix @ V, V * values, rtol=0, atol=allowed)


@pytest.mark.parametrize(
    ("n", "dtype"), [(1, float), (7, "f4"), (18, float), (101, "f4"), (131, float)]
)
def test_packed_products_match_numpy(n, dtype):
    R, M = np.random.default_rng(n).normal(size=(2, 3, n, n)).astype(dtype)
    V, weights, orders = M[0] + M[0].T, R[:, 0], list(np.ndindex(2, 2))

    def all_of(R, weights):
        both = [smat(packed.congruence(R, svec(V), adjoint)) for adjoint in (False, True)]
        products = [packed.times(R, M[1], order) for order in orders]
        return [*both, *products, packed.spectrum_ends(svec(V), weights)]

    R[1] = np.nan
    results = list(map(np.asarray, jax.jit(jax.vmap(all_of))(R, weights)))
    assert all(np.isnan(found[1]).all() for found in results)
    for member in (0, 2):
        own, w = R[member].astype(float), weights[member].astype(float)
        expected = [own @ V @ own.T, own.T @ V @ own]
        expected += [(own.T if i else own) @ (M[1].T if j else M[1]) for i, j in orders]
        expected += [np.linalg.eigvalsh(V * np.outer(w, w))[[0, -1]]]
        for found, wanted in zip(results, expected, strict=True):
            allowed = 30 * np.finfo(dtype).eps * np.abs(wanted).max()
            np.testing.assert_allclose(found[member], wanted, rtol=0, atol=allowed)


def test_empty_matrices():
    assert dense.cholesky(jnp.ones((0, 0))).shape == (0, 0)
    assert dense.cholesky_solve(jnp.eye(3), jnp.ones((3, 0))).shape == (3, 0)
    np.testing.assert_array_equal(dense.weighted_gram(jnp.ones((2, 0)), jnp.ones(0)), 0 * np.eye(2))


def test_gradients_and_exports():
    rows, weights, rhs = example(6, 1, 4)

    def energy(weights):
        lower = dense.cholesky(dense.weighted_gram(jnp.asarray(rows), weights))
        return rhs[:, 0] @ dense.cholesky_solve(lower, jnp.asarray(rhs[:, 0]))

    both = jax.jit(jax.vmap(jax.value_and_grad(energy)))
    exported = jax.export.export(both, platforms=("cpu", "cuda"))(weights)
    assert "@jaxipm_" not in exported.mlir_module()
    x = np.array([np.linalg.solve(rows * w @ rows.T, rhs[:, 0]) for w in weights])
    for value, gradient in (both(weights), exported.call(weights)):
        np.testing.assert_allclose(value, x @ rhs[:, 0], rtol=1e-12)
        np.testing.assert_allclose(gradient, -((x @ rows) ** 2), atol=1e-14)
