"""A Newton step from far off the path."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxipm._methods.path.local import Geometry, Local
from jaxipm._newton.segment import ARMIJO, backtrack, stays_inside

# Up to this decrement the full step converges quadratically.
FULL_STEP = 0.25
# How many rounding errors a barrier's value may hold.
_ROUNDINGS = 100


def damped_length(decrement: jax.Array) -> jax.Array:
    """Stays in the domain, and gains at least λ - log(1 + λ)."""
    return jnp.where(decrement <= FULL_STEP, 1, 1 / (1 + decrement))


def searched_step(geometry: Geometry, here: Local, t: jax.Array, active: Any) -> jax.Array:
    """The Newton step for t·c + F: damped, or longer where that is sure to gain more."""
    problem, pull = geometry.problem, here.pull(t)
    step, decrement = geometry.newton_step(here, pull), pull.norm
    # Without self-concordance no length is safe, and no gain is sure.
    safe = damped_length(decrement) * geometry.concordant
    sure = (decrement - jnp.log1p(decrement)) * geometry.concordant
    sizes = 1 + jnp.abs(here.value) + jnp.abs(here.gradient) @ jnp.abs(here.x)
    rounding = _ROUNDINGS * problem.eps * sizes

    def acceptable(length: jax.Array) -> jax.Array:
        # Written without t·cᵀstep, which is the small difference of huge terms.
        curved = (
            problem.barrier(here.x + length * step) - here.value - length * here.gradient @ step
        )
        gain = length * decrement**2 - curved
        ok = gain >= jnp.maximum(ARMIJO * length * decrement**2, sure)
        ok |= (decrement <= FULL_STEP) & (gain > -rounding)
        ok &= jnp.isfinite(curved)
        for block in problem.blocks:
            ok &= stays_inside(block, block.slack(here.x), -length * block.apply(step), ok)
        return ok | (length <= safe)

    return jnp.maximum(backtrack(acceptable, jnp.ones_like(safe), active), safe) * step
