"""Hyperbolicity cones.

A homogeneous polynomial q of degree d is hyperbolic along e if t ↦ q(x + t·e) has only real roots
for every x. Its cone holds the x for which they are all negative.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxipm._barriers.arguments import module_for, read_array, read_size, require
from jaxipm._barriers.barrier import Barrier, cone
from jaxipm._jax.closure import Closure, trace
from jaxipm._jax.loops import vary, vary_like, while_loop
from jaxipm._jax.trees import Layout, as_pytree, is_traced

# log₂ q(2e)/q(e) is the degree up to rounding; single precision stays well within this.
_DEGREE_TOLERANCE = 1e-3


def hyperbolic(polynomial: Callable, direction: Any, *, degree: int | None = None) -> Barrier:
    """The hyperbolicity cone of `polynomial`: the region around `direction` where it has no zero.

    The barrier is -log |polynomial(x)|, and ν is the degree.

    Args:
        polynomial: A homogeneous polynomial of a flat vector, as a JAX function. It must be
            hyperbolic along `direction`, which is not checked.
        direction: A point of the cone's interior.
        degree: Found from the polynomial by default, and then traced if its data is.

    Example:
        >>> orthant = hyperbolic(jnp.prod, jnp.ones(3))
        >>> orthant.nu, bool(orthant.contains(jnp.array([-1.0, -1.0, 1.0])))
        (3, False)
    """
    if not callable(polynomial):
        raise TypeError(f"polynomial must be a function, but is a {type(polynomial).__name__}.")
    direction = 1.0 * read_array("direction", direction, ndim=1)
    degree = _read_degree(polynomial, direction, degree)
    interior = direction * (degree**0.5 / module_for(direction).linalg.norm(direction))
    parameters = (as_pytree(polynomial), direction, degree)
    return cone(_hyperbolic, *parameters, nu=degree, interior=interior)


def _read_degree(polynomial: Callable, direction: Any, declared: int | None) -> Any:
    declared = None if declared is None else read_size("degree", declared)
    with jax.ensure_compile_time_eval():
        values = [polynomial(jnp.asarray(scale * direction)) for scale in (1, 2)]
    if np.size(values[0]) != 1:
        raise ValueError(f"polynomial must return a scalar, not shape {np.shape(values[0])}.")
    if is_traced(values):
        growth = jax.lax.stop_gradient(values[1] / values[0]).reshape(())
        return declared or jnp.round(jnp.log2(growth)).astype(int)
    once, twice = (np.asarray(value, float).item() for value in values)
    require(
        0 < abs(once) < np.inf, f"direction is not inside the cone: polynomial is {once} there."
    )
    growth = twice / once
    found = round(math.log2(growth)) if 1 < growth < np.inf else 0
    if found < 1 or abs(math.log2(growth) - found) > _DEGREE_TOLERANCE:
        raise ValueError(
            f"polynomial is not homogeneous: doubling direction scales it by {growth}."
        )
    require(declared in (None, found), f"degree is {declared}, but polynomial has degree {found}.")
    return found


def _hyperbolic(polynomial: Callable, direction: Any, degree: Any, s: jax.Array) -> jax.Array:
    closure = trace(polynomial, Layout.vector(len(s)), s.dtype, "polynomial")
    inputs = (closure, jnp.asarray(direction, s.dtype), jnp.asarray(degree, s.dtype), s)
    return vary_like(_barrier(*inputs), inputs)


@jax.jit
def _barrier(closure: Closure, direction: jax.Array, degree: jax.Array, s: jax.Array) -> jax.Array:
    fixed, direction, x = jax.lax.stop_gradient((closure, *vary((direction, s))))
    q = lambda x: fixed(x)[0]
    # With its roots in [-1, 1] the polynomial cannot overflow.
    radius = _root_radius(q, direction, x)
    inside = _roots_are_negative(q, direction, degree, x / radius)
    value = -jnp.log(jnp.sign(q(direction)) * closure(s / radius)[0]) - degree * jnp.log(radius)
    return jnp.where(inside, value, jnp.nan)


def _root_radius(q: Callable, direction: jax.Array, x: jax.Array) -> jax.Array:
    """The 2-norm of the roots, which is the local norm of x at `direction`."""
    slope = lambda point: jax.jvp(lambda y: jnp.log(jnp.abs(q(y))), (point,), (x,))[1]
    return jnp.sqrt(-jax.jvp(slope, (direction,), (x,))[1])


def newton_descent(q: Callable, direction: jax.Array, x: jax.Array, t: jax.Array) -> jax.Array:
    """The Newton step δ on t ↦ q(x + t·e). The largest root, if below t, is in [t - dδ, t - δ]."""
    value, slope = jax.jvp(q, (x + t * direction,), (direction,))
    return value / slope


def _roots_are_negative(q: Callable, direction: jax.Array, degree: Any, x: jax.Array) -> jax.Array:
    """Newton's method from above, until the bracket on the largest root leaves out zero.

    It never needs to converge, so a repeated root, near which q is mere rounding, does no harm.
    """
    # Each step cuts the distance to the root by 1 - 1/d, so these reach eps² from the start.
    most_steps = -2 * degree * math.log(jnp.finfo(x.dtype).eps)

    def undecided(state: tuple) -> jax.Array:
        steps, t, descent = state
        return (t > 0) & (descent > 0) & (t <= (degree - 1) * descent) & (steps < most_steps)

    def descend(state: tuple) -> tuple:
        steps, t, _ = state
        descent = newton_descent(q, direction, x, t)
        return steps + 1, t - descent, descent

    # Twice the radius is clear of every root.
    start = jnp.asarray(2, x.dtype)
    _, t, _ = while_loop(undecided, descend, descend((0 * start, start, start)))
    return t <= 0
