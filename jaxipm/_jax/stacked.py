"""Primitives that take a batch as it comes.

Each vmap adds a leading axis to every operand, of length 1 where the operand is shared. The
parameter `axes` counts them.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.interpreters import batching, mlir

from jaxipm._jax.loops import varying_axes
from jaxipm._jax.regions.jaxprs import bare


def register_stacked(primitive: Any) -> None:
    def batched(operands: Any, mapped: Any, *, axes: int, **params: Any) -> tuple:
        leading = [
            operand[None] if axis is None else jnp.moveaxis(operand, axis, 0)
            for operand, axis in zip(operands, mapped, strict=True)
        ]
        results = primitive.bind(*leading, axes=axes + 1, **params)
        return results, [0] * len(results)

    primitive.multiple_results = True
    batching.primitive_batchers[primitive] = batched


def stacked_results(operands: Sequence, axes: int, results: list[tuple[tuple, Any]]) -> list:
    """The abstract results, from the shape and dtype of one member's."""
    batch = jax.lax.broadcast_shapes(*(operand.shape[:axes] for operand in operands))
    like = operands[0]
    sharding = like.sharding.update(spec=jax.sharding.PartitionSpec())
    return [
        like.update(shape=batch + shape, dtype=np.dtype(dtype), weak_type=False, sharding=sharding)
        for shape, dtype in results
    ]


def vary_alike(arrays: Sequence[jax.Array]) -> list[jax.Array]:
    """Under shard_map, a cotangent has the right type only if all operands vary alike."""
    axes = varying_axes(arrays)
    lacking = (tuple(axes - varying_axes(array)) for array in arrays)
    return [
        jax.lax.pcast(array, missing, to="varying") if missing else array
        for array, missing in zip(arrays, lacking, strict=True)
    ]


def over_members(fn: Callable, axes: int, in_turn: bool = False) -> Callable:
    """`fn` on operands with batch axes, for all members at once or `in_turn`."""
    if not axes:
        return lambda *operands: list(fn(*operands))
    inner = over_members(fn, axes - 1, in_turn)

    def mapped(*operands: jax.Array) -> list[jax.Array]:
        in_axes = [None if operand.shape[0] == 1 else 0 for operand in operands]
        own = [operand[0] if operand.shape[0] == 1 else operand for operand in operands]
        if in_turn and (free := [i for i, axis in enumerate(in_axes) if axis == 0]):
            member = of_some(inner, own, free)
            return jax.lax.map(lambda values: member(*values), [own[i] for i in free])
        return jax.vmap(inner, in_axes, axis_size=None if 0 in in_axes else 1)(*own)

    return mapped


def of_some(fn: Callable, operands: Sequence, free: list[int]) -> Callable:
    """`fn` as a function of the operands at the positions `free`."""

    def partial(*values: Any) -> Any:
        given = dict(zip(free, values, strict=True))
        return fn(*(given.get(i, operand) for i, operand in enumerate(operands)))

    return partial


def lower_plainly(fn: Callable, ctx: Any, *operands: Any) -> Any:
    ctx = ctx.replace(avals_in=[*map(bare, ctx.avals_in)], avals_out=[*map(bare, ctx.avals_out)])
    return mlir.lower_fun(fn)(ctx, *operands)
