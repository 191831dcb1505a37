"""A function is read afresh at every call, and equal code shares a compilation."""

import dataclasses
import functools
import gc
import weakref

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxipm
from jaxipm import barriers
from jaxipm._jax.closure import trace
from jaxipm._jax.trees import Layout, as_pytree

c, x0 = np.array([3.0, 4.0]), np.zeros(2)


def ball(r, x):
    return -jnp.log(r**2 - x @ x)


def code(fn):
    return trace(as_pytree(fn), Layout.vector(2), np.float64, "barrier").code


def class_attribute():
    class Ball:
        def __call__(self, x):
            return ball(self.r, x)

    return Ball(), functools.partial(setattr, Ball, "r")


def slots():
    @dataclasses.dataclass(slots=True)
    class Ball:
        r: object = None

        def barrier(self, x):
            return ball(self.r, x)

    instance = Ball()
    return instance.barrier, functools.partial(setattr, instance, "r")


def behind_partial():
    state = {}
    fn = functools.partial(lambda get, x: ball(get("r"), x), state.get)
    return fn, functools.partial(state.__setitem__, "r")


@dataclasses.dataclass
class Dated:
    r: object
    dates: np.ndarray

    def __call__(self, x):
        return ball(self.r, x)


def dataclass_with_arrays():
    instance = Dated(None, np.arange(3).astype("datetime64[D]"))
    return instance, functools.partial(setattr, instance, "r")


def nnx_parameter():
    nnx = pytest.importorskip("flax.nnx")

    class Ball(nnx.Module):
        def __init__(self):
            self.r = nnx.Param(jnp.ones(()))

        def barrier(self, x):
            return ball(self.r[...], x)

    model = Ball()
    return model.barrier, lambda r: model.r.set_value(r)


STATES = [class_attribute, slots, behind_partial, dataclass_with_arrays]


@pytest.mark.parametrize("make", [*STATES, nnx_parameter])
def test_changed_state_is_seen(make):
    fn, set_radius = make()
    for r in (1.0, 2.0):
        set_radius(jnp.asarray(r, np.float64))
        assert jaxipm.solve(c, fn, x0).value == pytest.approx(-5 * r)


@pytest.mark.parametrize("make", STATES)
def test_state_that_becomes_traced_has_its_gradient(make):
    fn, set_radius = make()

    def value(r):
        set_radius(r)
        return jaxipm.solve(c, fn, x0).value

    value(jnp.asarray(1.0, np.float64))
    assert jax.grad(value)(jnp.asarray(2.0, np.float64)) == pytest.approx(-5)


def test_callables_that_hold_arrays_compare_as_pytrees():
    first, second = (jaxipm.Barrier(Dated(1.0, np.arange(3))) for _ in range(2))
    assert jax.tree.structure(first) != jax.tree.structure(second)
    dated = jax.tree_util.Partial(lambda _, x: ball(1.0, x), np.arange(3).astype("datetime64[D]"))
    assert code(dated) == code(lambda x: ball(1.0, x))


def with_rule(order, factor):
    """exp, with its derivative of this order multiplied by `factor`."""
    fn = jax.custom_jvp(lambda x: jnp.exp(x))
    slope = with_rule(order - 1, factor) if order > 1 else lambda x: factor * fn(x)
    fn.defjvps(lambda dx, _, x: slope(x) * dx)
    return fn


def with_reverse_rule(factor):
    fn = jax.custom_vjp(lambda x: jnp.exp(x))
    fn.defvjp(lambda x: (jnp.exp(x), x), lambda x, bar: (factor * jnp.exp(x) * bar,))
    return fn


def with_batching_rule(factor):
    fn = jax.custom_batching.custom_vmap(lambda x: jnp.exp(x))
    fn.def_vmap(lambda _, batched, x: (factor * jnp.exp(x), batched[0]))
    return fn


def in_a_loop(factor):
    body = lambda state: (state[0] + 1, jax.jit(lambda y: y * factor)(state[1]))
    return lambda x: jax.lax.while_loop(lambda state: state[0] < 2, body, (0, x))[1]


@pytest.mark.parametrize("factor", [float, functools.partial(np.full, 2)], ids=["number", "array"])
@pytest.mark.parametrize(
    "make",
    [
        *(functools.partial(with_rule, order) for order in (1, 2, 3)),
        with_reverse_rule,
        with_batching_rule,
        in_a_loop,
    ],
)
def test_code_is_equal_exactly_when_its_rules_and_inner_constants_are(make, factor):
    assert code(make(factor(1.0))) == code(make(factor(1.0))) != code(make(factor(2.0)))


def test_a_corrected_rule_is_used():
    state = {"slope": 0.5}
    square = jax.custom_jvp(lambda x: x * x)
    square.defjvps(lambda dx, _, x: 2 * state["slope"] * x * dx)
    objective = lambda x: jnp.sum(square(x) - x)
    before = code(objective)
    state["slope"] = 1.0
    assert code(objective) != before
    solution = jaxipm.solve(objective, barriers.box(-2, 2), x0)
    chex.assert_trees_all_close(solution.x, np.full(2, 0.5), atol=1e-6)


def test_arrays_in_an_inner_jit_are_data():
    shifted = lambda center: jax.jit(lambda x: jax.jit(lambda y: y - center)(x))
    first, second = (
        trace(as_pytree(shifted(np.full(2, v))), Layout.vector(2), np.float64, "fn") for v in (1, 2)
    )
    assert first.code == second.code
    chex.assert_trees_all_close(second(x0), np.full(2, -2.0))


def test_a_function_met_many_times_is_traced_once():
    chex.clear_trace_counter()
    disc = jaxipm.Barrier(chex.assert_max_traces(lambda x: ball(1.0, x), n=1), interior=x0)
    jax.eval_shape(lambda c: jaxipm.solve(c, jaxipm.product(*[disc] * 5)).x, np.ones(10))


def test_no_array_or_tracer_is_kept_alive():
    def solve(center):
        return jaxipm.solve(c, lambda x: ball(1.0, x - center), x0).value

    centers = [jnp.full(2, 0.1 * k) for k in range(3)]
    references = list(map(weakref.ref, centers))
    assert [float(solve(v)) for v in centers] == pytest.approx([-5, -4.3, -3.6])
    del centers
    gc.collect()
    assert all(reference() is None for reference in references)
    with jax.checking_leaks():
        jax.eval_shape(jax.grad(solve), x0)
