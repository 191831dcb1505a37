"""Gives a user's plain `vmap` a better schedule than running the whole batch in lockstep.

On the CPU the batch runs in chunks that stay in cache, and that wait only for their own slowest
member. A batch spread over devices runs under `shard_map`, since a loop over all of it would have
the devices agree, at every step, on whether to go on.
"""

import math
import os
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import PartitionSpec

from jaxipm._jax.loops import blank, while_loop

# What a chunk may occupy: about one core's second-level cache.
_CACHE_BYTES = 2**20
# Beyond this many members, dispatch is already negligible and only the waiting grows.
_LARGEST_CHUNK = 64


def in_chunks(fn: Callable, member_bytes: int) -> Callable:
    """`fn`, which works on about `member_bytes` of memory. It cannot be differentiated."""
    fn = jax.jit(fn)
    chunk = min(_LARGEST_CHUNK, 2 ** max(int(math.log2(_CACHE_BYTES / member_bytes)), 0))
    chunk = int(os.environ.get("CH", chunk))

    def rule(size: int, is_mapped: list, *args: Any) -> tuple:
        leaves, structure = jax.tree.flatten(args)
        flags = jax.tree.leaves(is_mapped)
        mapped, shared = ([v for v, f in zip(leaves, flags, strict=True) if f == wanted] for wanted in (True, False))

        def member(mapped: list, shared: list) -> Any:
            sources = {True: iter(mapped), False: iter(shared)}
            return fn(*structure.unflatten(next(sources[bool(flag)]) for flag in flags))

        def on_device(mapped: list, shared: list) -> Any:
            whole = jax.vmap(member, (0, None))
            if len(mapped[0]) <= chunk:
                return whole(mapped, shared)
            chunked = lambda *args: _map_chunks(member, chunk, *args)
            return jax.lax.platform_dependent(mapped, shared, cpu=chunked, default=whole)

        result = _across_devices(on_device, mapped, shared)
        return result, jax.tree.map(lambda _: True, result)

    batched = jax.custom_batching.custom_vmap(fn)
    batched.def_vmap(rule)
    return batched


def _map_chunks(member: Callable, chunk: int, mapped: list, shared: list) -> Any:
    """The last chunk overlaps the one before, so that there is one shape to compile."""
    size = len(mapped[0])
    chunk = math.ceil(size / math.ceil(size / chunk))

    def solve_chunk(start: Any) -> Any:
        own = [jax.lax.dynamic_slice_in_dim(leaf, start, chunk) for leaf in mapped]
        if chunk > 1:
            return jax.vmap(member, (0, None))(own, shared)
        return jax.tree.map(lambda leaf: leaf[None], member([leaf[0] for leaf in own], shared))

    def body(carry: tuple) -> tuple:
        start = jnp.minimum(carry[0], size - chunk)
        write = lambda whole, part: jax.lax.dynamic_update_slice_in_dim(whole, part, start, 0)
        return start + chunk, jax.tree.map(write, carry[1], solve_chunk(start))

    one = blank(lambda mapped: member([leaf[0] for leaf in mapped], shared), mapped)
    empty = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (size, *leaf.shape)), one)
    return while_loop(lambda carry: carry[0] < size, body, (0, empty))[1]


def _across_devices(fn: Callable, mapped: list, shared: list) -> Any:
    """Splits the batch over the mesh that its arrays live on, if they live on one."""
    for sharding in (jax.typeof(leaf).sharding for leaf in mapped):
        mesh = sharding.mesh
        # Where the compiler chooses shardings, tracing cannot see them; the batch takes every axis.
        axes = sharding.spec[0] or tuple(mesh.auto_axes)
        axes = axes if isinstance(axes, tuple) else (axes,)
        devices = math.prod(mesh.shape[axis] for axis in axes)
        if devices > 1 and len(mapped[0]) % devices == 0 and not mesh.manual_axes:
            split = PartitionSpec(axes)
            if sharding.spec[0]:
                mapped = jax.reshard(mapped, jax.NamedSharding(mesh, split))
            specs = {"in_specs": (split, PartitionSpec()), "out_specs": split}
            return jax.shard_map(fn, mesh=mesh, check_vma=False, **specs)(mapped, shared)
    return fn(mapped, shared)
