"""Searching along a step, inside the true domain even if a formula is also finite outside it."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxipm._jax.loops import while_loop
from jaxipm._problem.problem import Block

# The fraction of the Dikin radius covered by each hop.
_HOP = 0.95
# An ellipsoid also covers what is behind it, so the next is centred this much further on.
_LEAP = 0.8
# Curvature this many times that at both ends means that a boundary lies between them.
_SPIKE = 100.0
# A barrier scaled by a huge constant has tiny ellipsoids; after this many hops it is believed.
_MAX_HOPS = 500
# A step must gain this share of the decrease that its slope promises.
ARMIJO = 0.25
# Enough to shorten a step by a factor of 10¹².
_MAX_HALVINGS = 40


def stays_inside(block: Block, s: jax.Array, ds: jax.Array, active: Any) -> jax.Array:
    """Whether the segment from s to s + ds lies in the domain, given that both ends look fine.

    It covers the segment with Dikin ellipsoids, which a self-concordant barrier's domain contains.
    Each takes one second derivative along the segment, and no Hessian.
    """
    if not block.unguarded:
        return jnp.asarray(True)
    unweighted = lambda F, s, ds, weight: _march(lambda s: F(s) / weight, s, ds, active)
    return jnp.all(block.each(unweighted, s, ds, block.weight))


def _march(F: Callable, s: jax.Array, ds: jax.Array, active: Any) -> jax.Array:
    eps = float(jnp.finfo(s.dtype).eps)

    def hop(state: tuple) -> tuple:
        at, start, stop, ceiling, _, hops = state
        slope = lambda s: jax.jvp(F, (s,), (ds,))
        (value, first), (_, second) = jax.jvp(slope, (s + at * ds,), (ds,))
        # The first two hops visit the two ends; the rest go on from the near one.
        ceiling = jnp.where(hops < 2, jnp.maximum(ceiling, _SPIKE * (second + 1)), ceiling)
        fine = jnp.isfinite(value) & (second > -(eps**0.5) * (1 + first**2)) & (second <= ceiling)
        reach = _HOP * jax.lax.rsqrt(jnp.maximum(second, eps))
        stop = jnp.where(hops == 0, 1 - reach, stop)
        joined = (hops > 0) & (at - reach <= start)
        start = jnp.where(joined, at + reach, start)
        at = jnp.minimum(start + jnp.where(joined, _LEAP * reach, 0), stop)
        return at, start, stop, ceiling, fine, hops + 1

    def unfinished(state: tuple) -> jax.Array:
        _, start, stop, _, fine, hops = state
        return active & fine & (start < stop) & (hops < _MAX_HOPS)

    zero, one = jnp.zeros((), s.dtype), jnp.ones((), s.dtype)
    return while_loop(unfinished, hop, (one, zero, one, zero, jnp.asarray(True), 0))[4]


def backtrack(acceptable: Any, length: jax.Array, active: Any) -> jax.Array:
    """The first of length, length/2, ... that is acceptable, or 0."""
    halve = lambda state: (state[0] / 2, acceptable(state[0] / 2), state[2] + 1)
    searching = lambda state: active & ~state[1] & (state[2] < _MAX_HALVINGS)
    length, ok, _ = while_loop(searching, halve, (2 * length, jnp.asarray(False), 0))
    return jnp.where(ok, length, 0)
