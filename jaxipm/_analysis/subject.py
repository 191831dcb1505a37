"""Reads the barrier and the point that an analysis is about."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxipm._barriers.barrier import Barrier, as_barrier
from jaxipm._barriers.expression import Node, not_scalar
from jaxipm._barriers.variable import on_arrays
from jaxipm._front.solve import solve
from jaxipm._jax.closure import Closure, trace
from jaxipm._jax.trees import Layout, PyTree, as_pytree, as_variable, is_traced, pytree, ravel


@pytree
class Scalar:
    """A traced function from a flat vector to a number."""

    closure: Closure

    def __call__(self, x: jax.Array) -> jax.Array:
        return self.closure(x)[0]


@pytree
class _Expression:
    node: Node

    def __call__(self, x: PyTree) -> jax.Array:
        return self.node(x)


def trace_scalar(fn: Callable, layout: Layout, dtype: Any, name: str) -> Scalar:
    closure = trace(as_pytree(fn), layout, dtype, name)
    if closure.code.output.size != 1:
        raise ValueError(not_scalar(name, closure.code.output))
    return Scalar(closure)


def trace_barrier(barrier: Barrier | Callable, layout: Layout, dtype: Any) -> Scalar:
    as_barrier(barrier)  # raises unless it is callable
    fn = _Expression(on_arrays(barrier._node, layout)) if isinstance(barrier, Barrier) else barrier
    return trace_scalar(fn, layout, dtype, "barrier")


def read_point(name: str, point: PyTree) -> tuple[Any, Layout]:
    """The point as a flat floating vector, and its layout."""
    point = as_variable(point)
    flat, layout = ravel(point), Layout.of(point)
    if not any(jnp.issubdtype(flat.dtype, kind) for kind in (jnp.floating, jnp.integer)):
        raise TypeError(f"{name} must hold numbers, but has dtype {flat.dtype}.")
    if not layout.size:
        raise ValueError(f"{name} has no entries.")
    dtype = flat.dtype if jnp.issubdtype(flat.dtype, jnp.floating) else float
    return flat.astype(jax.dtypes.canonicalize_dtype(np.promote_types(dtype, "float32"))), layout


def starting_point(barrier: Barrier | Callable, x0: PyTree | None) -> PyTree:
    """`x0` if given, else the barrier's interior point, else one found by a solve."""
    barrier = as_barrier(barrier)
    if x0 is not None:
        return x0
    if (interior := barrier.interior) is not None:
        return interior
    if barrier._point is None:
        raise ValueError(
            "x0 is needed, since the barrier knows no point of its domain. "
            "Pass one, or use Barrier(fn, interior=...)."
        )
    solution = solve(jax.tree.map(jnp.zeros_like, barrier._point), barrier)
    inside = solution.success & barrier.contains(solution.x)
    if not is_traced(inside) and not inside:
        raise ValueError(
            "The barrier's domain seems to be empty: a solve found no interior point. "
            "If you know one, pass it as x0."
        )
    return solution.x
