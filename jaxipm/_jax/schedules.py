"""How a solve and a batch of solves are run, which is decided when the program is lowered.

On the CPU the members of a batch run one after another, so none waits for another, and the program
is compiled as for one. A GPU runs the whole batch in lockstep.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.extend.core as jex
import numpy as np
from jax import lax
from jax.interpreters import batching, mlir, partial_eval

from jaxipm._jax.batching import in_chunks
from jaxipm._jax.compiling import without_collecting
from jaxipm._jax.meshes import across_devices
from jaxipm._jax.precision import precisely
from jaxipm._jax.regions.carries import Packing
from jaxipm._jax.regions.grouping import grouped
from jaxipm._jax.regions.jaxprs import bare, rebuilt
from jaxipm._jax.regions.listed import IS_SUPPORTED
from jaxipm._jax.regions.simplifying import inlined, simplified

# For each enclosing vmap, from the outermost: whether it maps each operand, along its first axis.
Levels = tuple[tuple[bool, ...], ...]


def scheduled(fn: Callable, member_bytes: int, hot: bool = False) -> Callable:
    """`fn`, which works on about `member_bytes` of memory. It cannot be differentiated.

    `hot` says that even one call takes very many small steps.
    """
    fn = _traced_once(fn)

    @without_collecting()
    def bind(member: Callable, flags: Sequence[bool], leaves: list) -> Any:
        own = [leaf[0] if flag else leaf for leaf, flag in zip(leaves, flags, strict=True)]
        closed, shapes = jax.make_jaxpr(member, return_shape=True)(*own)
        jaxpr, flags = closed.jaxpr, (*[False] * len(closed.consts), *flags)
        body = rebuilt(jaxpr, [*jaxpr.constvars, *jaxpr.invars], jaxpr.outvars, jaxpr.eqns)
        options = {"levels": (flags,) * any(flags), "member_bytes": member_bytes, "hot": hot}
        run = _by_chunks if jaxpr.effects else _scheduled_p.bind
        results = run(*closed.consts, *leaves, jaxpr=body, **options)
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    def flattened(args: tuple) -> tuple[Callable, list]:
        leaves, structure = jax.tree.flatten(args)
        return lambda *leaves: fn(*jax.tree.unflatten(structure, leaves)), leaves

    def alone(*args: Any) -> Any:
        member, leaves = flattened(args)
        return bind(member, [False] * len(leaves), leaves)

    @precisely
    def rule(size: int, is_mapped: list, *args: Any) -> tuple:
        (member, leaves), flags = flattened(args), list(map(bool, jax.tree.leaves(is_mapped)))
        whole = jax.vmap(lambda *sides: member(*_joined(flags, *sides)), (0, None))
        own = lambda *sides: bind(member, flags, _joined(flags, *sides))
        result = across_devices(own if size != 0 else whole, whole, *_split(flags, leaves))
        return result, jax.tree.map(lambda _: True, result)

    batched = jax.custom_batching.custom_vmap(alone)
    batched.def_vmap(rule)
    return batched


def _traced_once(fn: Callable) -> Callable:
    """`jit`'s cache tells "no mesh" from the empty one that rules run under, so name the mesh."""
    jitted = jax.jit(fn)

    def call(*args: Any) -> Any:
        with jax.sharding.use_abstract_mesh(jax.sharding.get_abstract_mesh()):
            return jitted(*args)

    return call


def _split(flags: Sequence[bool], operands: Sequence) -> tuple[list, list]:
    pairs = list(zip(operands, flags, strict=True))
    return [v for v, flag in pairs if flag], [v for v, flag in pairs if not flag]


def _joined(flags: Sequence[bool], mapped: list, shared: list) -> list:
    sources = {True: iter(mapped), False: iter(shared)}
    return [next(sources[flag]) for flag in flags]


def _over(levels: Levels, fn: Callable) -> Callable:
    for flags in reversed(levels):
        fn = jax.vmap(fn, tuple(0 if flag else None for flag in flags))
    return fn


@precisely
def _in_lockstep(*operands: Any, jaxpr: Any, levels: Levels, **_: Any) -> list:
    return _over(levels, jex.jaxpr_as_fun(jaxpr))(*operands)


@precisely
def _by_chunks(*operands: Any, jaxpr: Any, levels: Levels, member_bytes: int, hot: bool) -> list:
    """For a CPU without regions, where a member alone would spend its time on dispatch."""
    fn = jex.jaxpr_as_fun(jaxpr)
    if not levels:
        return fn(*operands)
    member = lambda *sides: fn(*_joined(levels[-1], *sides))
    chunked = lambda *operands: in_chunks(member, member_bytes, *_split(levels[-1], operands))
    return _over(levels[:-1], chunked)(*operands)


def _in_turn(member: Callable, flags: Sequence[bool], *operands: Any) -> list:
    """A loop rather than a scan, so that what the members share is moved out of it."""
    count = len(_split(flags, operands)[0][0])

    def results(i: Any) -> list:
        at = lambda v: lax.dynamic_index_in_dim(v, i, 0, False, allow_negative_indices=False)
        return member(*(at(v) if flag else v for v, flag in zip(operands, flags, strict=True)))

    def body(state: tuple) -> tuple:
        i, wholes = state
        write = lambda whole, part: lax.dynamic_update_index_in_dim(
            whole, part, i, 0, allow_negative_indices=False
        )
        return i + 1, list(map(write, wholes, packing.pack(*results(i))))

    first = np.int32(0)
    packing = Packing(jax.eval_shape(results, first))
    empty = [
        lax.full((count, *v.shape), 0, v.dtype)
        for v in jax.eval_shape(packing.pack, *packing.avals)
    ]
    return packing.unpack(*lax.while_loop(lambda state: state[0] < count, body, (first, empty))[1])


def _takes_regions(ctx: Any) -> bool:
    """An exported program must suit any XLA, and partitioning might put messages in a region."""
    module = ctx.module_context
    if hasattr(axes := module.axis_context, "manual_axes"):
        alone = all(name in axes.manual_axes or size == 1 for name, size in axes.mesh.shape.items())
    else:
        alone = getattr(axes, "num_devices", None) == 1
    return IS_SUPPORTED and alone and not module.lowering_parameters.for_export


@without_collecting()
def _lower_for_cpu(ctx: Any, *operands: Any, **params: Any) -> Any:
    if not _takes_regions(ctx) or 0 in _batch_shape(ctx.avals_in, params["levels"]):
        return mlir.lower_fun(_by_chunks)(ctx, *operands, **params)
    jaxpr, levels = params["jaxpr"], params["levels"]
    if levels:
        fn = inlined(jaxpr)
        for flags in reversed(levels):
            fn = functools.partial(_in_turn, fn, flags)
        jaxpr = jax.make_jaxpr(fn)(*map(bare, ctx.avals_in))
    jaxpr = grouped(simplified(jaxpr, params["hot"] or bool(levels)))
    return mlir.core_call_lowering(ctx, *operands, name="solve", call_jaxpr=jaxpr)


def _batch_shape(avals: Sequence, levels: Levels) -> tuple:
    firsts = [flags.index(True) for flags in levels]
    return tuple(avals[i].shape[sum(f[i] for f in levels[:k])] for k, i in enumerate(firsts))


def _results(*avals: Any, jaxpr: Any, levels: Levels, **_: Any) -> list:
    batch = _batch_shape(avals, levels)
    spread = lambda v: v.sharding.update(spec=jax.P(*[None] * len(batch), *v.sharding.spec))
    return [v.update(shape=batch + v.shape, sharding=spread(v)) for v in jaxpr.out_avals]


def _batched(operands: Any, axes: Any, *, levels: Levels, **params: Any) -> tuple:
    flags = tuple(axis is not None for axis in axes)
    pairs = zip(operands, axes, strict=True)
    fronted = [v if axis is None else jax.numpy.moveaxis(v, axis, 0) for v, axis in pairs]
    results = _scheduled_p.bind(*fronted, levels=(flags, *levels), **params)
    return results, [0] * len(results)


def _without_unused(used: list[bool], *rest: Any) -> tuple[list[bool], Any]:
    """XLA cannot see into a region to drop them."""
    eqn = rest[-1]  # later releases of JAX pass more before it
    if not any(used):
        return [False] * len(eqn.invars), None
    jaxpr = eqn.params["jaxpr"].jaxpr
    body = rebuilt(jaxpr, jaxpr.invars, _split(used, jaxpr.outvars)[0], jaxpr.eqns)
    kept = eqn.replace(outvars=_split(used, eqn.outvars)[0], params=eqn.params | {"jaxpr": body})
    return [True] * len(eqn.invars), kept


_scheduled_p = jex.Primitive("jaxipm_scheduled")
_scheduled_p.multiple_results = True
_scheduled_p.def_impl(_in_lockstep)
_scheduled_p.def_abstract_eval(_results)
batching.primitive_batchers[_scheduled_p] = _batched
partial_eval.dce_rules[_scheduled_p] = _without_unused
mlir.register_lowering(_scheduled_p, mlir.lower_fun(_in_lockstep))
mlir.register_lowering(_scheduled_p, _lower_for_cpu, platform="cpu")
