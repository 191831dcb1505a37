"""Loops that also work inside `shard_map`, where a carry must vary as its updates do."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.extend.core as jex
import jax.numpy as jnp
from jax.interpreters import ad, batching, mlir

T = TypeVar("T")


def manual_axes() -> tuple[Any, ...]:
    """The mesh axes of the enclosing `shard_map`, if any."""
    return tuple(jax.sharding.get_abstract_mesh().manual_axes)


def varying_axes(tree: Any) -> set[Any]:
    avals = map(jax.typeof, jax.tree.leaves(tree))
    return {axis for aval in avals for axis in aval.manual_axis_type.varying}


def vary(tree: T) -> T:
    """Marks every leaf as differing from device to device. Outside `shard_map` it does nothing."""
    if not (axes := manual_axes()):
        return tree

    def mark(leaf: Any) -> Any:
        missing = tuple(axis for axis in axes if axis not in varying_axes(leaf))
        return jax.lax.pcast(leaf, missing, to="varying") if missing else leaf

    return jax.tree.map(mark, tree)


def vary_like(tree: T, inputs: Any) -> T:
    """Undoes `vary` along the axes on which every device had the same `inputs`."""
    if not manual_axes():
        return tree
    kept = varying_axes(inputs)

    def unmark(leaf: Any) -> Any:
        if not (extra := tuple(varying_axes(leaf) - kept)):
            return leaf
        if jnp.issubdtype(leaf.dtype, jnp.floating):
            return jax.lax.pmean(leaf, extra)
        return jax.lax.pmax(leaf.astype(jnp.int32), extra).astype(leaf.dtype)

    return jax.tree.map(unmark, tree)


def while_loop(keep_going: Callable[[T], Any], body: Callable[[T], T], start: T) -> T:
    """`lax.while_loop`, with a carry that may start from constants."""
    start = batched_together(vary(start))
    return jax.lax.while_loop(keep_going, lambda carry: vary(body(carry)), start)


def batched_together(tree: T) -> T:
    """The identity. Under `vmap`, if one leaf is batched then all become so.

    Otherwise JAX batches a loop's body again for each leaf that it finds to be batched, and that
    multiplies through nested loops.
    """
    leaves, structure = jax.tree.flatten(tree)
    if not leaves:
        return tree
    return jax.tree.unflatten(structure, _together_p.bind(*map(jnp.asarray, leaves)))


def _batch_all(axis_data: Any, leaves: Any, axes: Any) -> tuple:
    if all(axis is None for axis in axes):
        return _together_p.bind(*leaves), axes
    fronted = [
        batching.bdim_at_front(leaf, axis, axis_data.size, axis_data.explicit_mesh_axis)
        for leaf, axis in zip(leaves, axes, strict=True)
    ]
    return _together_p.bind(*fronted), [0] * len(leaves)


_together_p = jex.Primitive("batched_together")
_together_p.multiple_results = True
_together_p.def_impl(lambda *leaves: leaves)
_together_p.def_abstract_eval(lambda *avals: avals)
batching.fancy_primitive_batchers[_together_p] = _batch_all
ad.primitive_jvps[_together_p] = lambda leaves, tangents: (_together_p.bind(*leaves), tangents)
mlir.register_lowering(_together_p, lambda ctx, *leaves: leaves)


def blank(fn: Callable[..., T], *args: Any) -> T:
    """Zeros shaped like `fn(*args)`.

    Starting a loop from these lets its first pass do the first call, so `fn` is compiled once.
    """
    return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), jax.eval_shape(fn, *args))
