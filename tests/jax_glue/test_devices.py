"""A batch over several devices solves and differentiates, and its loops do not communicate."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType

import jaxipm
from jaxipm import barriers

pytestmark = pytest.mark.skipif(jax.device_count() < 4, reason="needs four devices")


def collectives(compiled):
    return re.findall(r"= \S+ (?:all-\w+|collective-\w+|reduce-scatter)\(.*", compiled.as_text())


def value(c, radius):
    return jaxipm.solve(c, lambda x: -jnp.log(radius**2 - x @ x), np.zeros(2)).value


@pytest.mark.slow
@pytest.mark.parametrize("how", ["auto", "explicit", "shard_map", "shard_map on one of two axes"])
def test_sharded_batches(how):
    shape, names = ((2, 2), ("batch", "other")) if "two" in how else ((4,), ("batch",))
    kind = AxisType.Explicit if how == "explicit" else AxisType.Auto
    mesh = jax.make_mesh(shape, names, axis_types=(kind,) * len(shape))
    batch = jax.vmap(jax.value_and_grad(value), (0, None))
    if "shard_map" in how:
        batch = jax.shard_map(
            batch, mesh=mesh, in_specs=(jax.P("batch"), jax.P()), out_specs=jax.P("batch")
        )
    c = np.random.default_rng(0).normal(size=(160, 2))
    sharded = jax.device_put(c, jax.NamedSharding(mesh, jax.P("batch")))
    compiled = jax.jit(batch).lower(sharded, 2.0).compile()
    values, gradients = compiled(sharded, 2.0)

    norms = np.linalg.norm(c, axis=1)
    np.testing.assert_allclose(values, -2 * norms, rtol=1e-7)
    np.testing.assert_allclose(gradients, -2 * c / norms[:, None], atol=1e-6)
    assert not [line for line in collectives(compiled) if "while" in line or "two" not in how]


def test_nested_and_unjitted_batches_on_explicit_axes():
    mesh = jax.make_mesh((4,), ("batch",))
    c = np.random.default_rng(0).normal(size=(4, 8, 2))
    sharded = jax.device_put(c, jax.NamedSharding(mesh, jax.P("batch")))
    batch = jax.vmap(lambda c: jaxipm.solve_qp(np.eye(2), c, lb=0.0).x)
    compiled = jax.jit(jax.vmap(batch)).lower(sharded).compile()
    assert not [line for line in collectives(compiled) if "while" in line]
    np.testing.assert_allclose(compiled(sharded), np.maximum(-c, 0), atol=1e-4)

    flat = jax.device_put(c[0], jax.NamedSharding(mesh, jax.P("batch")))
    np.testing.assert_allclose(batch(flat), np.maximum(-c[0], 0), atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("method", [jaxipm.PrimalDual(), jaxipm.LongStep()], ids=repr)
@pytest.mark.parametrize("manual", [False, True], ids=["explicit", "shard_map"])
def test_every_feature_traces_on_a_mesh(method, manual):
    def solve(c, radius):
        cones = jaxipm.product(barriers.exponential(), barriers.psd(2))
        barrier = cones.compose(lambda x: jnp.tile(x, 2) + 2) + barriers.ball(np.zeros(3), radius)
        barrier += barriers.box(-1, 1) + (lambda x: -jnp.log(radius - x[0]))
        options = {"A": [[1, 1, 0], [0, 1, 1]], "b": [0, 0], "smoothing": radius, "history": 3}
        return jaxipm.solve(
            lambda x: (x - c) @ x, barrier, np.zeros(3), method=method, **options
        ).value

    mesh = jax.make_mesh((4,), ("batch",))
    batch = jax.vmap(solve, (0, None))
    if manual:
        batch = jax.shard_map(
            batch, mesh=mesh, in_specs=(jax.P("batch"), jax.P()), out_specs=jax.P("batch")
        )
    c = jax.device_put(np.ones((8, 3)), jax.NamedSharding(mesh, jax.P("batch")))
    with jax.set_mesh(mesh):
        gradients = jax.eval_shape(jax.grad(lambda *args: batch(*args).sum(), (0, 1)), c, 2.0)
    assert [g.shape for g in gradients] == [(8, 3), ()]
