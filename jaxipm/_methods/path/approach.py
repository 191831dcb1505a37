"""Reaching the central path from an interior point.

Both ways head for the minimiser of t₀·c + F. That is the analytic centre while t₀ = 0. A set may
have no centre, so t₀ is made positive once the iterates have run far from where they began.
"""

from typing import Any

import jax
import jax.numpy as jnp

from jaxipm._jax.trees import pytree
from jaxipm._methods.path.damping import damped_length, searched_step
from jaxipm._methods.path.local import Geometry
from jaxipm._methods.path.state import Path, gap_bound

# In units of x. Going over it on a bounded set costs nothing but the switch.
FAR = 100.0


@pytree
class Approach:
    """x nearly minimises t·cᵀx + F - anchorᵀx. The anchor is σ·g(x₀) on the auxiliary path."""

    path: Path
    anchor: jax.Array
    # Whether t is already the main path's first value.
    joined: jax.Array

    @property
    def cause(self) -> jax.Array:
        return self.path.cause


def approach_step(
    geometry: Geometry, auxiliary: bool, state: Approach, far: Any, active: jax.Array
) -> Approach:
    c, here, t, nu = geometry.c, state.path.here, state.path.t, state.path.nu
    c_norm = geometry.norm(here, c)
    switching = far & (t == 0)
    t = jnp.where(switching, 1 / c_norm, t)
    anchor = jnp.where(switching, t * c + here.gradient, state.anchor)

    # Near the minimiser, adding `gain` to the decrement gives the first t of the main path.
    near, gain = (1 / 6, 1 / 12) if auxiliary else (1 / 20, 1 / 20)
    joining = ~state.joined & (geometry.norm(here, t * c + here.gradient) <= near)
    t, joined = jnp.where(joining, t + gain / c_norm, t), state.joined | joining

    # With t₀ = 0 the anchor's norm is about √ν at most; otherwise it may be more.
    shrink = 1 - 1 / (
        8 * jnp.maximum(jnp.sqrt(nu), jnp.where(t > 0, geometry.norm(here, anchor), 0))
    )
    anchor = jnp.where(joined | (not auxiliary), 0, shrink * anchor)

    pull = t * c + here.gradient - anchor
    step = geometry.newton_step(here, pull)
    if not auxiliary:
        damped = damped_length(geometry.norm(here, pull)) * step
        step = damped if geometry.concordant else searched_step(geometry, here, t, active)
    here = geometry.at(here.x + step, active)
    decrement = geometry.norm(here, t * c + here.gradient - anchor)
    gap = jnp.where(joined, gap_bound(nu, decrement, t), jnp.inf)
    return Approach(Path(state.cause, here, t, decrement, gap, nu), anchor, joined)
