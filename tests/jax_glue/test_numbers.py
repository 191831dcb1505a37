"""Python numbers in a function are data."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxipm
from jaxipm._front.prepare import Form, prepare
from jaxipm._front.solve import _stated
from tests.jax_glue.test_compiling import compiler_events

c, x0 = np.array([3.0, 4.0]), np.zeros(2)
VALUES = (1, 2.5, np.float64(0.5))


def soft(weight):
    return np.maximum(c - weight, 0)


# For a number r: the arguments of a solve, and its x.
SWEEPS = {
    "radius": (lambda r: (c, lambda x: -jnp.log(r**2 - x @ x), x0), lambda r: -r * c / 5),
    "lasso": (
        lambda r: (lambda x: jnp.sum((x - c) ** 2) / 2 + r * jnp.sum(jnp.abs(x)), None, x0),
        soft,
    ),
}


@pytest.mark.parametrize("name", SWEEPS)
def test_a_sweep_compiles_once(name):
    arguments, answer = SWEEPS[name]
    jaxipm.solve(*arguments(1.5))
    with compiler_events() as events:
        for r in VALUES:
            np.testing.assert_allclose(jaxipm.solve(*arguments(r)).x, answer(r), atol=1e-7)
    assert not [event for event in events if "backend_compile" in event]


def program(objective=c, barrier=None, **options):
    """All that the compiled solve depends on."""
    ready = prepare(Form(), *_stated(objective, barrier), x0, **options)
    leaves, structure = jax.tree.flatten((ready.data, ready.plan))
    return structure, [(np.shape(leaf), np.result_type(leaf)) for leaf in leaves]


def rolled(r):
    return lambda u: jax.lax.scan(lambda state, v: (r * state + v, state), 0.0, u)[0] - 1


SPELLINGS = {
    "bound": lambda r: {"barrier": lambda x: -jnp.sum(jnp.log(r - x) + jnp.log(x + 1))},
    "weight": lambda r: {"barrier": lambda x: -(1 + r) * jnp.log(1 - r * x @ x)},
    "formula": lambda r: {"barrier": lambda x: -jnp.log(r - jnp.sum(jnp.cosh(r * x) - 1))},
    "jit": lambda r: {"barrier": jax.jit(lambda x: -jnp.log(r - jnp.sum(x**4)))},
    "ridge": lambda r: {"objective": lambda x: r * x @ x + c @ x},
    "smooth": lambda r: {"objective": lambda x: jax.nn.logsumexp(x / r) + x @ x},
    "hinge": lambda r: {"objective": lambda x: r * jnp.sum(jnp.maximum(r - x, 0)) + x @ x},
    "norm": lambda r: {"inequality": lambda x: jnp.linalg.norm(x) - r},
    "scan": lambda r: {"objective": lambda x: x @ x, "equality": rolled(r)},
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_another_number_gives_the_same_program(name):
    first, *others = (program(**SPELLINGS[name](r)) for r in (1.0, 2.5, 0.5))
    assert others == [first, first]


def test_a_sign_or_a_power_is_part_of_the_shape():
    quadric = lambda r: program(barrier=lambda x: -jnp.log(1 + x[0] - r * x[1] ** 2))
    assert quadric(1.0) != quadric(-1.0)
    power = lambda p: program(barrier=lambda x: -jnp.log(1 - jnp.sum((1 + x) ** p) / 9))
    assert power(1.5) != power(2.5)


def test_a_number_in_a_scan_is_not_stale():
    for r in (0.5, 3.0):
        x = jaxipm.solve(lambda x: x @ x, None, x0, equality=rolled(r)).x
        np.testing.assert_allclose(x, np.array([r, 1]) / (r**2 + 1), atol=1e-9)


def test_terms_that_differ_in_a_number_are_stacked():
    ball = lambda r: jaxipm.Barrier(lambda x: -r * jnp.log(9 - jnp.sum((x - r) ** 2)))
    (row,) = jaxipm.explain(c, ball(1.0) + ball(2.0), x0).terms
    assert (row.count, row.nu) == (2, "3")
