"""Batches that live on several devices.

Each device runs its share under `shard_map`, since a loop over the whole batch would have the
devices agree, at every step, on whether to go on.
"""

from collections.abc import Callable
from typing import Any

import jax
from jax.sharding import PartitionSpec

from jaxipm._jax.deferred import when_lowering
from jaxipm._jax.precision import precisely


def across_devices(fn: Callable, lockstep: Callable, mapped: list, shared: list) -> Any:
    """`fn` on each device's share of the batch, or `lockstep` if it cannot be shared out."""
    if (mesh := _mesh_of(mapped, "auto_axes")) is None or mesh.size == 1:
        return fn(mapped, shared)
    if mesh.manual_axes or mapped[0].shape[0] % mesh.size != 0:
        return lockstep(mapped, shared)
    # Tracing cannot see how the compiler will shard the batch, so it takes every axis.
    split = PartitionSpec(mesh.axis_names)

    @precisely
    def shared_out(*args: Any) -> Any:
        if not _axes_are_free(mesh):  # a vmap that is not under jit lowers while it is active
            return lockstep(*args)
        specs: dict[str, Any] = {"in_specs": (split, PartitionSpec()), "out_specs": split}
        return jax.shard_map(fn, mesh=mesh, check_vma=False, **specs)(*args)

    # A vmap holds the explicit axes that it maps over, and no shard_map inside it may take them.
    return when_lowering(shared_out, lockstep, mapped, shared)


def _axes_are_free(mesh: Any) -> bool:
    split = PartitionSpec(mesh.axis_names)
    try:
        probe = jax.shard_map(lambda v: v, mesh=mesh, in_specs=split, out_specs=split)
        jax.eval_shape(probe, jax.ShapeDtypeStruct((mesh.size,), bool))
    except ValueError:
        return False
    return True


def _mesh_of(tree: Any, kind: str) -> Any:
    """The mesh that the arrays live on, if it has axes of this kind."""
    arrays = (leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array))
    meshes = (jax.typeof(array).sharding.mesh for array in arrays)
    return next((mesh for mesh in meshes if getattr(mesh, kind)), None)


def on_any_mesh(fn: Callable, *args: Any) -> Any:
    """`fn(*args)`, free of the typing rules for explicitly sharded arrays, which every constant
    and loop carry would otherwise have to spell out.
    """
    mesh = _mesh_of(args, "explicit_axes")
    if mesh is None or mesh.manual_axes:
        return fn(*args)
    with jax.sharding.use_abstract_mesh(mesh):
        return jax.sharding.auto_axes(fn, out_sharding=PartitionSpec())(*args)
