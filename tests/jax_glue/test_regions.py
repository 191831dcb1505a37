"""Merging kernels changes no result, and keeps the program small."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxipm
from benchmarks.conjugates import exponential_pair, planted
from jaxipm._jax.regions.listed import IS_SUPPORTED
from jaxipm._jax.schedules import scheduled
from jaxipm._native.dense import cholesky, cholesky_solve, triangular_solve, weighted_gram
from jaxipm._native.kernel import expects_compiled
from jaxipm._native.small import triangle_of
from jaxipm._sparse.pattern import Pattern
from jaxipm._sparse.product import accumulate, product

rng = np.random.default_rng(0)


def compiled(fn, *args):
    return jax.jit(fn).lower(*args).compile().as_text()


def assert_same(fn, *args, transform=lambda fn: fn, tol=1e-12):
    found, expected = (jax.jit(transform(f))(*args) for f in (scheduled(fn, 1), fn))
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(a, b, rtol=tol, atol=tol)


@pytest.mark.parametrize(("dtype", "tol"), [(np.float32, 1e-3), (np.float64, 1e-11)])
def test_products_and_reductions_of_every_shape(dtype, tol):
    """XLA hands some of these to libraries, which a region cannot call."""
    shapes = [(1, 300), (300, 1), (2, 2000), (63, 63), (9, 9), (4000, 1), (70, 70)]
    each = lambda M: (M @ M[0], M[:, 0] @ M, M[:3] @ M[:3].T, M.sum(0), M.max(), (M > 0).any(1))
    matrices = [rng.normal(size=shape).astype(dtype) for shape in shapes]
    assert_same(lambda matrices: list(map(each, matrices)), matrices, tol=tol)
    pairs = [
        ((7, 7), (7, 7)),
        ((8, 2), (2, 2)),
        ((80, 7, 7), (80, 7, 7)),
        ((9, 20, 20), (9, 20, 1)),
    ]
    pairs += [((4, 1, 900), (4, 900, 1)), ((1, 60), (60, 60))]
    factors = [[rng.normal(size=shape).astype(dtype) for shape in pair] for pair in pairs]
    assert_same(lambda factors: [a @ b for a, b in factors], factors, tol=tol)


@pytest.mark.skipif(not IS_SUPPORTED, reason="this jaxlib gets no regions")
def test_a_long_reduction_is_one_loop():
    def reductions(v):
        whole = v.astype(np.int32)
        return v.sum(), v.max(), v.min(), whole.max(), whole.min(), (v > 0).all(), (v < 0).any()

    vectors = [sign * rng.uniform(1, 9, size) for size, sign in ((33, 1), (4000, -1), (9000, 1))]
    fn = lambda vectors: list(map(reductions, vectors))
    assert_same(fn, vectors)
    assert "reduce-window(" not in compiled(scheduled(fn, 1), vectors)


def test_a_very_long_sum_keeps_its_digits_in_float32():
    found = jax.jit(scheduled(jnp.sum, 1))(np.full(2**21, 0.1, np.float32))
    assert found == pytest.approx(0.1 * 2**21, rel=1e-5)


@pytest.mark.parametrize(("dtype", "tol"), [(np.complex64, 1e-4), (np.complex128, 1e-12)])
def test_complex_arithmetic(dtype, tol):
    def fn(M):
        N = jnp.where(M == M.T, -M, M.conj() / (M + 9)) - jnp.pad(M[1:], ((1, 0), (0, 0)))
        parts = jax.lax.complex(N.imag, N.real)[np.array([2, 0])]
        return parts, N.sum(), N.ravel().sum(), N @ M, jnp.abs(N), N.real.astype(dtype) * M

    assert_same(fn, (rng.normal(size=(9, 9, 2)) @ [1, 1j]).astype(dtype), tol=tol)


@pytest.mark.parametrize("shape", [(1, 1), (2, 5, 5), (70, 70)])
def test_the_kernels_stand_in_for_lapack(shape):
    """Each must read the same triangle, so the other one is not its mirror."""
    linalg, flags = jax.lax.linalg, list(itertools.product([False, True], repeat=3))

    def fn(M, B):
        results = [linalg.cholesky(M, symmetrize_input=False)]
        results.append(jnp.isnan(linalg.cholesky(-M, symmetrize_input=False)[..., -1, -1]))
        for left, lower, transposed in flags:
            options = {"left_side": left, "lower": lower, "transpose_a": transposed}
            results.append(linalg.triangular_solve(M, B if left else B.mT, **options))
        for lower in (False, True):
            vectors, values = linalg.eigh(M, lower=lower, symmetrize_input=False)
            results += [values, vectors * values[..., None, :] @ vectors.mT]
        return results

    M = rng.normal(size=shape) + 4 * shape[-1] * np.eye(shape[-1])
    assert_same(fn, M, B := rng.normal(size=(*shape[:-1], 3)), tol=1e-10)
    if IS_SUPPORTED and expects_compiled():
        assert 'target="lapack' not in compiled(scheduled(fn, 1), M, B)


def test_inputs_that_the_compiler_would_leave_unused():
    """Each of these can abort the process."""
    large = rng.normal(size=3000)
    fn = lambda x, empty, n: (x * large[:2] + jnp.sum(jnp.sin(large) * x[0]) + empty.sum(), 0 * n)
    assert_same(fn, np.ones(2), np.zeros(0), np.arange(3))


def test_loops_that_carry_idle_and_repeated_values():
    def fn(x, limit):
        def body(state):
            i, a, b, idle, empty = state
            ordered = jnp.sort(a + jnp.exp(x @ x))  # no region can hold it
            return i + 1, b + ordered, a, idle + 1, empty

        return jax.lax.while_loop(lambda s: s[0] < limit, body, (0, x, x, x, x[:0]))[:3]

    nested = lambda fn: jax.vmap(jax.vmap(fn, (1, None)), (None, 0))
    assert_same(fn, rng.uniform(1, 2, (3, 4)), np.arange(5), transform=nested)


@pytest.mark.parametrize("side", [1, 5])
def test_small_kernels_written_out(side):
    pattern = Pattern(np.array([0, 0, 2, 3]), np.array([0, 2, 1, 1]), (4, 3))

    def fn(rows, weights):
        lower = cholesky(weighted_gram(rows, weights))
        solves = [triangular_solve(lower, rows, flag) for flag in (False, True)]
        solves.append(jax.vmap(cholesky_solve, (None, 1))(lower, rows))
        sparse = [product(pattern, weights[:4], weights[: 3 + flag], flag) for flag in (0, 1)]
        spoilt = jnp.isfinite(cholesky(-lower @ lower.T)[-1, -1])
        return lower, solves, sparse, accumulate(weights[:4], pattern.columns, 3), spoilt

    arguments = rng.normal(size=(3, side, 8)), rng.uniform(1, 2, (3, 8))
    assert_same(fn, *arguments, transform=jax.vmap, tol=1e-10)


def test_a_small_triangle_keeps_the_least_singular_value():
    left, right = (np.linalg.qr(rng.normal(size=(rows, 4)))[0] for rows in (9, 4))
    values = np.array([1, 1e-4, 1e-8, 1e-12])
    upper = jax.jit(triangle_of)(left * values @ right)
    np.testing.assert_allclose(np.linalg.svd(upper, compute_uv=False), values, rtol=1e-3)


def sizes(fn, *args):
    text = compiled(fn, *args)
    return text.count(" fusion("), text.count(" = ")


@pytest.mark.skipif(not IS_SUPPORTED, reason="this jaxlib gets no regions")
def test_the_number_of_fusions():
    """Compiling costs by the fusion and by the instruction. A batch adds only a few loops."""
    qp = lambda *data: jaxipm.solve_qp(*data).x
    data = np.eye(5), np.ones(5), rng.normal(size=(8, 5)), np.ones(8)
    ball = lambda x: -jnp.log(1 - x @ x)
    short = lambda c: jaxipm.solve(c, ball, np.zeros(5), method=jaxipm.ShortStep()).x
    batch = (np.stack([array] * 99) for array in data)
    counts = sizes(qp, *data), sizes(short, data[1]), sizes(jax.vmap(qp), *batch)
    # Later releases wrap even a single operation in a fusion.
    allowance = 1 if jax.__version_info__ < (0, 11) else 1.25
    assert np.all(np.array(counts) <= allowance * np.array([(520, 9000), (220, 3700), (580, 9000)]))


@pytest.mark.slow
def test_optimised_regions_keep_the_digits_of_a_conjugate_step():
    """Its products cancel only if each use of an entry is rounded alike."""
    s, z = exponential_pair(np.random.default_rng(0), 50)
    data, value = planted(rng.normal(size=(150, 50)), z, s)
    cones = [jaxipm.barriers.exponential().conjugate()] * 50
    options = {"xla_backend_optimization_level": 3, "xla_llvm_disable_expensive_passes": False}
    solution = jax.jit(lambda: jaxipm.solve_conic(*data, cones), compiler_options=options)()
    assert solution.success and solution.value == pytest.approx(value, rel=1e-8)
