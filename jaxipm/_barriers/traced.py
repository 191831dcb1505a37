"""A formula as the solver holds it: traced to code and data, and acting on a flat slack."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp

from jaxipm._jax.trees import pytree, static


@pytree
class TracedFormula:
    fn: Any  # a `Closure`, or a member that was read from one
    domain: Any
    conic: bool = static()
    # As in `Formula`.
    opaque: bool = static(default=False, kw_only=True)
    boundary: Any = dataclasses.field(default=None, kw_only=True)
    dual: Any = dataclasses.field(default=None, kw_only=True)

    def __call__(self, s: jax.Array) -> jax.Array:
        value = self.fn(s)[0]
        return value if self.domain is None else jnp.where(jnp.all(self.domain(s)), value, jnp.nan)
