"""Cheap compiler settings are used only where JAX allows them and they cost nothing."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxipm._jax import compiling


def test_only_a_small_eager_call_is_compiled_cheaply(monkeypatch):
    asked, accepted = [], compiling._accepted
    monkeypatch.setattr(compiling, "_accepted", lambda *some: asked.extend(some) or accepted(*some))
    total = compiling.jit_by_size(jnp.sum, lambda x: 2 * (len(x) < 3))
    small = np.ones(2)
    assert total(np.ones(3)) == 3
    assert jax.jit(lambda: total(small))() == jax.vmap(total)(small[None])[0] == 2
    assert not asked
    _, pull_back = jax.vjp(lambda x: x * total(small), 1.0)
    assert asked and jax.jit(pull_back)(1.0) == (2,) and total(small) == 2
    assert jax.jit(lambda: total(small))() == 2


def test_an_unknown_option_is_left_out():
    name = "xla_no_such_option"
    accepted = dict(compiling._accepted((name, True), ("xla_backend_optimization_level", 0)))
    assert name not in accepted and "xla_backend_optimization_level" in accepted
