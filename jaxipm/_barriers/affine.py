"""Checks that a function is affine, and reads off its matrix."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxipm._jax.closure import Closure, Code, trace
from jaxipm._jax.loops import vary
from jaxipm._jax.trees import Layout, largest


def trace_affine(fn: Callable, layout: Layout, dtype: Any, name: str) -> Closure:
    """Traces `fn`, and raises a ValueError if its Jacobian depends on the variable."""
    require_affine(closure := trace(fn, layout, dtype, name), fn, name)
    return closure


def require_affine(closure: Closure, fn: Callable, name: str) -> None:
    if not _has_constant_jacobian(closure.code):
        label = getattr(getattr(fn, "func", fn), "__name__", "<lambda>")
        label = name if label == "<lambda>" else f"{name} ({label})"
        raise ValueError(
            f"{label} is not affine: its Jacobian depends on the variable. Only sums, constant "
            "multiples and rearrangements of the variable's entries are allowed; put anything "
            "else inside the barrier's own function."
        )


@functools.lru_cache(maxsize=1024)
def _has_constant_jacobian(code: Code) -> bool:
    def derivative(constants: list[Any], *arguments: Any) -> Any:
        *data, x = arguments
        closure = Closure(constants, data, code)
        # vmap knows which results depend on a mapped input, and refuses to leave those unmapped.
        along = lambda point: jax.jvp(closure, (point,), (x,))[1]
        return jax.vmap(along, out_axes=None)(x[None])

    constants, arguments = ([v.aval for v in group] for group in code.inputs)
    try:
        jax.eval_shape(derivative, constants, *arguments)
    except ValueError:
        return False
    return True


def matrix_form(closure: Closure, size: int, dtype: Any) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Gᵀ and h with `closure(x) = h - G x`, and whether that holds at a trial point.

    The trial catches steps, such as rounding, whose derivative is zero.
    """
    h, linear = jax.linearize(closure, vary(jnp.zeros(size, dtype)))
    transposed = -jax.vmap(linear)(vary(jnp.eye(size, dtype=dtype)))
    trial = 7 * jnp.cos(jnp.arange(size, dtype=dtype))
    expected, actual = h - trial @ transposed, closure(trial)
    allowance = jnp.finfo(dtype).eps ** 0.4 * largest(jnp.where(jnp.isinf(h), 0, actual))
    rounding = jnp.finfo(dtype).eps ** 0.4 * (jnp.abs(trial) @ jnp.abs(transposed))
    return transposed, h, ~jnp.any(jnp.abs(actual - expected) > allowance + rounding)
