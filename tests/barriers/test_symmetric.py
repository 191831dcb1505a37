"""The Jordan algebras and Nesterov-Todd frames, against autodiff of the barriers."""

import functools
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.barriers.compiling import oracles, quick_jit
from tests.catalogue import SYMMETRIC_CONES

pytestmark = pytest.mark.parametrize("name", SYMMETRIC_CONES)
close = functools.partial(assert_allclose, rtol=1e-11, atol=1e-12)


@functools.cache
def load(name):
    F = SYMMETRIC_CONES[name]()
    cone, size = F._node.atom, len(F.interior)
    s, z, v = 0.3 * np.random.default_rng(0).uniform(-1, 1, size=(3, size))
    s, z = s + F.interior, z + 2 * F.interior
    matrix = lambda fn: jax.vmap(fn, out_axes=1)(jnp.eye(size))

    @quick_jit
    def describe(s, z):
        frame = cone.frame(s, z)
        maps = {key: matrix(getattr(frame, key)) for key in ("scale", "unscale", "divide")}
        table = jax.vmap(lambda u: matrix(lambda v: cone.product(u, v)))(jnp.eye(size))
        rest = {"relative": matrix(frame.relative), "standard": matrix(cone.standard)}
        spectrum = cone.eigenvalues(cone.standard(s))
        return maps | rest | {"point": frame.point, "table": table, "eigenvalues": spectrum}

    compiled = quick_jit(oracles(cone))
    frame = lambda s, z: types.SimpleNamespace(**jax.device_get(describe(s, z)))
    table = frame(s, z).table
    times = lambda u: np.tensordot(u, table, 1)
    evaluate = lambda x, d=v: jax.device_get(compiled(x, d))
    return types.SimpleNamespace(
        e=cone.identity(size), nu=F.nu, s=s, z=z, v=v, frame=frame, times=times, evaluate=evaluate
    )


def test_jordan_axioms(name):
    c = load(name)
    close(c.times(c.e), np.eye(len(c.e)))
    close(c.times(c.s) @ c.v, c.times(c.v) @ c.s)
    close(c.times(c.s), c.times(c.s).T)
    square = c.times(c.times(c.s) @ c.s)
    close(square @ c.times(c.s), c.times(c.s) @ square)


def test_the_algebra_gives_the_barrier(name):
    c = load(name)
    frame, (_, g, hessian, _) = c.frame(c.s, c.z), c.evaluate(c.s)
    Q = frame.standard
    close(Q @ Q, np.eye(len(Q)))
    inverse = -Q @ g
    close(c.times(Q @ c.s) @ inverse, c.e)
    quadratic = 2 * c.times(inverse) @ c.times(inverse) - c.times(c.times(inverse) @ inverse)
    close(Q @ quadratic @ Q, hessian)
    assert len(frame.eigenvalues) == c.nu
    close(frame.eigenvalues.sum(), c.e @ Q @ c.s)
    close(-np.log(frame.eigenvalues).sum(), c.evaluate(c.s)[0] - c.evaluate(Q @ c.e)[0])


def test_frame_scales_both_points_to_one(name):
    c = load(name)
    frame = c.frame(c.s, c.z)
    W = frame.scale
    close(frame.unscale, W.T)
    close(W @ c.s, frame.point)
    close(np.linalg.solve(W.T, c.z), frame.point)
    close(c.times(frame.point) @ frame.divide, np.eye(len(W)))
    scaling_point = np.linalg.solve(W, c.e)
    close(c.evaluate(scaling_point)[2], W.T @ W)


def test_frame_on_the_central_path_is_the_hessian(name):
    c = load(name)
    _, g, hessian, _ = c.evaluate(c.s)
    frame = c.frame(c.s, -g)
    close(frame.scale.T @ frame.scale, hessian)
    close(frame.point, c.e)


def test_relative_is_an_automorphism_onto_the_identity(name):
    c = load(name)
    frame = c.frame(c.s, c.z)
    F = lambda v: c.evaluate(frame.standard @ v)[0]
    close(frame.relative @ frame.point, c.e)
    close(F(frame.relative @ (frame.point + c.v)) - F(c.e), F(frame.point + c.v) - F(frame.point))


def test_frame_is_not_finite_outside(name):
    c = load(name)
    for s, z in ((-c.s, c.z), (c.s, -c.z), (-c.s, -c.z)):
        assert not np.isfinite(c.frame(s, z).point).all()
