"""Reaching the central path from an interior point.

Both ways head for the minimiser of t₀·c + F. That is the analytic centre while t₀ = 0. A set may
have no centre, so t₀ is made positive once the iterates have run far from where they began.
"""

from typing import Any

import jax.numpy as jnp

from jaxipm._jax.trees import select
from jaxipm._methods.path.damping import damped_length, searched_step
from jaxipm._methods.path.local import Geometry, Local
from jaxipm._methods.path.state import Move

# In units of x. Going over it on a bounded set costs nothing but the switch.
FAR = 100.0


def approach(
    geometry: Geometry, auxiliary: bool, here: Local, last: Move, nu: Any, far: Any, active: Any
) -> Move:
    """`last` led to `here`."""
    switching = far & (last.t == 0)
    t = jnp.where(switching, 1 / here.c.norm, last.t)
    anchor = select(switching, here.pull(t), here.anchor)

    # Near the minimiser, adding `gain` to the decrement gives the first t of the main path.
    near, gain = (1 / 6, 1 / 12) if auxiliary else (1 / 20, 1 / 20)
    joining = ~last.joined & (here.pull(t).norm <= near)
    t, joined = jnp.where(joining, t + gain / here.c.norm, t), last.joined | joining

    if auxiliary:
        # With t₀ = 0 the anchor's norm is about √ν at most; otherwise it may be more.
        size = jnp.maximum(jnp.sqrt(nu), jnp.where(t > 0, anchor.norm, 0))
        kept = jnp.where(joined, 0, 1 - 1 / (8 * size))
        step = geometry.newton_step(here, here.pull(t).plus(-kept, anchor))
        return Move(step, t, kept * anchor.form, joined)
    if geometry.concordant:
        step = damped_length(here.pull(t).norm) * geometry.newton_step(here, here.pull(t))
    else:
        step = searched_step(geometry, here, t, active)
    return Move(step, t, jnp.zeros_like(step), joined)
