"""The compiled sparse product and its derivatives, against dense ones."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import PartitionSpec

from jaxipm._native import library
from jaxipm._sparse.pattern import Pattern
from jaxipm._sparse.product import product


def example(seed, shape, density):
    rng = np.random.default_rng(seed)
    pattern = Pattern(*np.nonzero(rng.random(shape) < density), shape)
    return rng, pattern, rng.normal(size=pattern.size)


def dense_product(pattern, values, x, transposed=False):
    matrix = jnp.zeros(pattern.shape).at[pattern.rows, pattern.columns].set(values)
    return x @ matrix if transposed else matrix @ x


@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize(
    ("shape", "density"), [((0, 3), 1), ((1, 1), 1), ((40, 30), 0.04), ((150, 200), 0.3)]
)
def test_batches_match_dense_products(shape, density, transposed):
    rng, pattern, values = example(0, shape, density)
    matrix = np.zeros(shape)
    matrix[pattern.rows, pattern.columns] = values
    x, scales = rng.normal(size=(13, shape[not transposed])), np.array([1, np.nan, -2])
    times = functools.partial(product, pattern, transposed=transposed)
    nested = jax.jit(jax.vmap(jax.vmap(times, (None, 0)), (0, None)))
    expected = scales[::2, None, None] * (x @ (matrix if transposed else matrix.T))
    for dtype, tolerance in [(np.float64, 1e-12), (np.float32, 1e-4)]:
        found = nested(np.outer(scales, values).astype(dtype), x.astype(dtype))
        assert found.dtype == dtype
        np.testing.assert_allclose(np.asarray(found)[::2], expected, atol=tolerance)


def test_it_is_one_call_on_the_cpu_and_none_on_a_gpu():
    _, pattern, values = example(1, (9, 7), 0.4)
    traced = jax.jit(jax.vmap(functools.partial(product, pattern, values))).trace(np.ones((5, 7)))
    assert traced.lower().as_text().count("@jaxipm_product") == (library.library() is not None)
    assert "@jaxipm_" not in traced.lower(lowering_platforms=("cuda",)).as_text()


def test_derivatives_through_scans_and_linear_solves():
    rng, pattern, values = example(2, (6, 6), 0.4)

    def derivatives(times):
        def loss(both):
            values, x = both[6:], both[:6]
            x, _ = jax.lax.scan(lambda x, _: (jnp.sin(times(values, x, True)), None), x, length=2)
            solve = lambda apply, b: jnp.linalg.solve(jax.vmap(apply, 0, 1)(jnp.eye(6)), b)
            apply = lambda v: 5 * v + times(values, v)
            return jnp.sum(jax.lax.custom_linear_solve(apply, x, solve, solve) ** 2)

        return jax.jit(lambda v: (jax.hessian(loss)(v), jax.jacrev(jax.grad(loss))(v)))

    point = np.concatenate([rng.normal(size=6), values])
    found = derivatives(functools.partial(product, pattern))(point)
    expected = derivatives(functools.partial(dense_product, pattern))(point)
    np.testing.assert_allclose(found, expected, atol=1e-12)


def test_gradients_of_shared_values_across_devices():
    rng, pattern, values = example(3, (8, 5), 0.5)
    x = rng.normal(size=(4, 5))
    mesh = jax.make_mesh((2,), ("batch",), (jax.sharding.AxisType.Auto,))
    split = PartitionSpec("batch")
    batch = lambda times: jax.vmap(functools.partial(times, pattern), (None, 0))
    shared_out = jax.shard_map(
        batch(product), mesh=mesh, in_specs=(PartitionSpec(), split), out_specs=split
    )
    gradient = lambda fn: jax.jit(jax.grad(lambda v: jnp.sum(fn(v, x) ** 2)))(values)
    np.testing.assert_allclose(gradient(shared_out), gradient(batch(dense_product)), atol=1e-12)
