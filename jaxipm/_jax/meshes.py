"""Batches that live on several devices.

Each device runs its share under `shard_map`, since a loop over the whole batch would have the
devices agree, at every step, on whether to go on.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import PartitionSpec

from jaxipm._jax.loops import manual_axes


def releasing_axes(fn: Callable) -> Callable:
    """`fn`, inside which an enclosing vmap has let go of the mesh axes that it maps over."""

    def call(*args: Any) -> Any:
        mesh = _mesh_of(args, "auto_axes")
        if mesh is None or mesh.size == 1 or mesh.manual_axes or _free_axes(mesh) != 0:
            return fn(*args)
        # This shard_map splits nothing, but vmap lets go inside any.
        return _unchecked(fn, mesh, PartitionSpec(), PartitionSpec())(*args)

    return call


def across_devices(fn: Callable, lockstep: Callable, mapped: list, shared: list) -> Any:
    """`fn` on each device's share of the batch, or `lockstep` if it cannot be shared out."""
    if (mesh := _mesh_of(mapped, "auto_axes")) is None or mesh.size == 1:
        return fn(mapped, shared)
    if mesh.manual_axes or len(mapped[0]) % mesh.size or _free_axes(mesh) != len(mesh.axis_names):
        return lockstep(mapped, shared)
    # Tracing cannot see how the compiler will shard the batch, so it takes every axis.
    split = PartitionSpec(mesh.axis_names)
    return _unchecked(fn, mesh, (split, PartitionSpec()), split)(mapped, shared)


def _mesh_of(tree: Any, kind: str) -> Any:
    """The mesh that the arrays live on, if it has axes of this kind."""
    arrays = (leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array))
    meshes = (jax.typeof(array).sharding.mesh for array in arrays)
    return next((mesh for mesh in meshes if getattr(mesh, kind)), None)


def _unchecked(fn: Callable, mesh: Any, in_specs: Any, out_specs: Any) -> Callable:
    return jax.shard_map(fn, mesh=mesh, in_specs=in_specs, out_specs=out_specs, check_vma=False)


def _free_axes(mesh: Any) -> int | None:
    """How many axes a shard_map may take: a vmap holds the explicit ones that it maps over."""
    count = lambda: jnp.zeros(len(manual_axes()))
    try:
        return jax.eval_shape(_unchecked(count, mesh, (), PartitionSpec())).size
    except ValueError:  # after JAX 0.10, a shard_map that would take none is refused
        return None


def on_any_mesh(fn: Callable, *args: Any) -> Any:
    """`fn(*args)`, free of the typing rules for explicitly sharded arrays, which every constant
    and loop carry would otherwise have to spell out.
    """
    mesh = _mesh_of(args, "explicit_axes")
    if mesh is None or mesh.manual_axes:
        return fn(*args)
    with jax.sharding.use_abstract_mesh(mesh):
        return jax.sharding.auto_axes(fn, out_sharding=PartitionSpec())(*args)
