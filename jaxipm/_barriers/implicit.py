"""Derivatives of every order for quantities that an iteration finds."""

import functools
from collections.abc import Callable

import jax
from jax.custom_derivatives import SymbolicZero

from jaxipm._jax.trees import PyTree


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def implicit(derivative: Callable, value: jax.Array, data: PyTree) -> jax.Array:
    """`value`, which was computed without derivatives, as a function of `data`.

    `derivative(value, data, along)` returns its tangent, where `along(fn)` is the tangent of
    `fn(data)`. It is handed the differentiable value, so it can be differentiated in turn.
    """
    return value


@functools.partial(implicit.defjvp, symbolic_zeros=True)
def _implicit_jvp(derivative: Callable, primals: tuple, tangents: tuple) -> tuple:
    value, data = implicit(derivative, *primals), primals[1]
    along = functools.partial(derivative_along, data=data, tangents=tangents[1])
    return value, derivative(value, data, along)


def derivative_along(fn: Callable, data: PyTree, tangents: PyTree) -> jax.Array:
    """The tangent of `fn(data)`, for a rule that gets symbolic zeros.

    Data that stays fixed is left out: its derivative may be costly, or infinite.
    """
    leaves, structure = jax.tree.flatten(data)
    changes = enumerate(jax.tree.leaves(tangents))
    moving = {i: change for i, change in changes if not isinstance(change, SymbolicZero)}

    def of_moving(moved: dict[int, jax.Array]) -> jax.Array:
        return fn(jax.tree.unflatten(structure, [moved.get(i, v) for i, v in enumerate(leaves)]))

    return jax.jvp(of_moving, ({i: leaves[i] for i in moving},), (moving,))[1]
