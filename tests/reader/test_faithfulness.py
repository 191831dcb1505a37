"""A reading computes what its function does, or the function is kept whole."""

import jax
import jax.extend.core as jex
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental.sparse import BCOO
from jax.scipy.special import entr, xlogy

import jaxipm
from jaxipm._barriers.idioms import with_better_rules
from jaxipm._jax.closure import Closure, Code, trace
from jaxipm._jax.trees import Layout, as_pytree
from jaxipm._reader.barrier import Licence, read_barrier
from jaxipm._reader.forms import Unreadable
from jaxipm._reader.interpret import read
from jaxipm._reader.numbers import Numbers
from jaxipm._reader.objective import read_affine
from tests.reader.spellings import SIZE, linear_maps

X = np.sin(np.arange(1.0, SIZE + 1))
LIMITS = np.where(np.arange(SIZE) % 3, np.arange(SIZE), np.inf)
PADDED = BCOO((X[:5], np.array([[0, 1], [2, 3], [0, 1], [3, 4], [1, 0]])), shape=(3, 4))
KEY = jax.random.key(0)


def traced(fn, rewrite=None):
    return trace(as_pytree(fn), Layout.vector(SIZE), np.float64, "function", rewrite)


def as_read(closure):
    reading = read(closure, read_affine)
    G, h = Numbers(reading.tape, closure).affine(reading.rows, SIZE)
    return h - G @ X


AFFINE = {
    "apply to numbers": lambda x: x - jnp.full(SIZE, 9.0).at[1].apply(jnp.sqrt),
    "apply to data": lambda x: x - jnp.asarray(X + 2).at[1:3].apply(jnp.log),
    "permuting broadcast": lambda x: lax.broadcast_in_dim(x.reshape(3, 4), (4, 2, 3), (2, 0)),
    "permuted data": lambda x: x + lax.broadcast_in_dim(X.reshape(3, 4), (4, 3), (1, 0)).ravel(),
    "BCOO": lambda x: PADDED @ x.reshape(4, 3),
    "BCOO on the right": lambda x: jnp.reshape(x, (2, 2, 3)) @ PADDED,
    "a key": lambda x: x - jax.random.normal(KEY, (SIZE,)),
}


@pytest.mark.parametrize("name", AFFINE)
def test_unusual_moves(name):
    both = jax.jit(lambda: (as_read(traced(AFFINE[name])), AFFINE[name](jnp.asarray(X)).ravel()))()
    np.testing.assert_allclose(*both, atol=1e-12)


@pytest.mark.parametrize(
    "select",
    [
        lambda i, v: jnp.asarray(v)[i],
        lambda i, v: lax.dynamic_slice(v, (i[0],), (2,)),
        lambda i, v: jnp.where(jnp.zeros(SIZE, bool).at[i].set(True), v, 1.0),
    ],
)
def test_a_traced_selection_leaves_out_what_is_not_finite(select):
    fn = lambda i: lambda x: select(i, (LIMITS - x) * np.where(LIMITS < 99, 2, np.nan))
    ours, theirs = jax.jit(lambda i: (as_read(traced(fn(i))), fn(i)(X)))(np.array([1, 5]))
    assert np.isfinite(theirs).all()
    np.testing.assert_allclose(ours, theirs)


def test_what_cannot_be_read_entry_by_entry_is_kept_whole():
    def check(i):
        for fn in (
            lambda x: x.at[1].apply(jnp.sqrt),
            lambda x: lax.cond(i[0] > 0, lambda: (x, x[SIZE:]), lambda: (-x, x[SIZE:]))[0],
            lambda x: jnp.log(x)[i],
        ):
            assert isinstance(read(traced(fn), lambda graph, rows: rows), Unreadable)

    jax.eval_shape(check, np.array([1, 5]))


def test_a_parameter_from_a_newer_jax_keeps_the_function_whole():
    by_matrix = ("gather", "dynamic_slice", "conv_general_dilated", "triangular_solve")
    tried = set()
    for closure in map(traced, linear_maps(np.random.default_rng(0), 4)):
        jaxpr = closure.code.jaxpr
        (last,) = (eqn for eqn in jaxpr.eqns if jaxpr.outvars[0] in eqn.outvars)
        if last.primitive.name in by_matrix or "kernel" in last.params:
            continue
        newer = last.replace(params={**last.params, "novelty": 1})
        eqns = [newer if eqn is last else eqn for eqn in jaxpr.eqns]
        changed = jex.Jaxpr([], jaxpr.invars, jaxpr.outvars, eqns, debug_info=jaxpr.debug_info)
        code = Code(changed, closure.code.output, 1)
        reading = read(Closure(closure.fixed, closure.arguments, code), read_affine)
        assert isinstance(reading, Unreadable) and "novelty" in str(reading)
        tried.add(last.primitive.name)
    assert len(tried) >= 5


@pytest.mark.parametrize(
    "entropy",
    [entr, lambda q: -xlogy(q, q), jax.jit(entr), lambda q: lax.map(entr, q), jax.vmap(entr)],
)
def test_an_empty_bin_has_finite_derivatives(entropy):
    W, x = np.abs(np.outer(X, [1, 2, 0])), np.abs(X)
    ours = traced(lambda p: entropy(p @ W).sum(), with_better_rules)
    expand = lambda fn: jax.tree.leaves((fn(x), jax.grad(fn)(x), jax.hessian(fn)(x)))
    functions = (lambda p: ours(p)[0], lambda p: entr(p @ W[:, :2]).sum())
    for found, right in zip(*jax.jit(lambda: list(map(expand, functions)))(), strict=True):
        np.testing.assert_allclose(found, right, rtol=1e-12)


def test_a_matrix_of_data_under_slogdet_has_derivatives():
    def offsets(C):
        closure = traced(lambda x: -jnp.linalg.slogdet(x[0] * jnp.eye(9) - C)[1])
        reading = read(closure, read_barrier, Licence())
        return reading.pieces[0].part(Numbers(reading.tape, closure), X + 9, np.True_).h.sum()

    gradient = jax.jit(jax.grad(offsets))(np.ones((9, 9)))
    np.testing.assert_allclose(gradient, np.where(np.eye(9), -1, -(0.5**0.5)))


def test_a_singular_quadratic_has_no_boundary_along_its_null_space():
    def solved(P, far):
        barrier = lambda x: -jnp.log(1 - x @ P @ x) - jnp.log(far - x[1]) - jnp.log(x[1] + 1)
        s = jaxipm.solve(-jnp.ones(2, np.float32), barrier, jnp.zeros(2, np.float32))
        return s.value, s

    P, far = np.diag(np.float32([1, 0])), np.float32([0.5, 1e6, 1e8])
    by_P, s = jax.jit(jax.vmap(jax.grad(solved, has_aux=True), (None, 0)))(P, far)
    # Beside the last, x[0] is under the rounding of the value, so its derivative may be refused.
    assert s.success[:2].all()
    np.testing.assert_allclose(s.value, -1 - far, rtol=1e-4)
    np.testing.assert_allclose(by_P[0], np.outer([1, 0.5], [1, 0.5]) / 2, rtol=2e-2)


def test_quadratic_inequalities_in_any_units_and_with_infinite_limits():
    """The nearest point to c + (3, -4) in a disc about c, whose limit may be infinite."""
    offset = np.float32([3, -4])

    def solved(unit, c, limit, bound):
        g = lambda x: (unit * ((x - c) @ (x - c) - limit), x[0] - bound)
        return jaxipm.solve(lambda x: jnp.sum((x - c - offset) ** 2), x0=0 * offset, inequality=g)

    cases = [(u, c, 1, np.inf) for u in (1, 1e-7, 1e3) for c in (0, 100)]
    cases += [(1e7, 0, 1, np.inf), (1, 0, np.inf, 9)]
    unit, c, limit, bound = np.float32(cases).T
    s = jax.jit(jax.vmap(solved))(unit, c, limit, bound)
    assert s.success.all()
    shrunk = np.where(limit > 1, 1, 0.2)[:, None]
    np.testing.assert_allclose(s.x - c[:, None], shrunk * offset, atol=1e-3)
    np.testing.assert_allclose(s.z_inequality[0] * unit, np.where(limit > 1, 0, 4), atol=2e-2)


@pytest.mark.parametrize(("dtype", "farthest"), [(np.float32, 1e3), (np.float64, 1e5)])
def test_a_large_optimum_is_not_taken_for_infeasibility(dtype, farthest):
    """The least squared radius that covers the points 0 and d."""

    def solved(d):
        g = lambda v: (v[0] - jnp.stack([0 * d, d])) ** 2 - v[1]
        return jaxipm.solve(np.array([0, 1], dtype), x0=np.zeros(2, dtype), inequality=g)

    d = np.geomspace(2, farthest, 20, dtype=dtype)
    s = jax.jit(jax.vmap(solved))(d)
    assert s.success.all()
    np.testing.assert_allclose(s.value, d**2 / 4, rtol=10 * np.finfo(dtype).eps ** 0.5)


def test_a_permuting_broadcast_has_a_gradient():
    weights = np.arange(12.0).reshape(4, 3)
    fn = lambda x: jnp.sum(weights * lax.broadcast_in_dim(x.reshape(3, 4), (4, 3), (1, 0)))
    closure = traced(fn, with_better_rules)
    np.testing.assert_allclose(jax.grad(lambda x: closure(x)[0])(X), weights.T.ravel())
