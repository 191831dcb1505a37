"""Sorts a jaxpr's equations into as few regions as the others leave room for."""

import collections
from typing import Any

import jax.extend.core as jex
from jax.extend.mlir.dialects import stablehlo as hlo
from jax.interpreters import mlir

from jaxipm._jax.regions.carries import with_packed_carries
from jaxipm._jax.regions.jaxprs import VIEWS, is_variable, rebuilt, renamed, with_bodies
from jaxipm._jax.regions.listed import fits
from jaxipm._jax.regions.sharing import with_shared_results

# These move no data, in a region or outside one.
_FREE = ("reshape", "squeeze")
_MARKS = {"xla_cpu_small_call": "true", "inlineable": "false"}


def grouped(closed: Any) -> Any:
    """For a jaxpr that has been simplified. The result can only be lowered."""
    jaxpr = with_packed_carries(closed).jaxpr
    stages, readers = _staged(jaxpr)
    eqns: list = []
    names: dict = {}
    for stage in sorted(stages, reverse=True):
        own = stages[stage][::-1]
        for eqn in own if stage % 2 else [_region(closed, own, stage, readers)]:
            # A view may be made several times.
            arguments = renamed(eqn.invars, names)
            names.update((v, jex.Var(v.aval)) for v in eqn.outvars)
            eqns.append(eqn.replace(arguments, renamed(eqn.outvars, names)))
    return rebuilt(closed, jaxpr.invars, renamed(jaxpr.outvars, names), eqns)


def _staged(jaxpr: Any) -> tuple[dict[int, list], dict[Any, set[int]]]:
    """The equations of each stage, last first, and the stages that read each variable.

    Stages count back from the end. Regions have the even ones, and other equations the odd ones.
    Each equation runs as late as it can, so that few results pass from one region to another.
    """
    stages: dict[int, list] = collections.defaultdict(list)
    readers: dict[Any, set[int]] = collections.defaultdict(set)
    for v in filter(is_variable, jaxpr.outvars):
        readers[v].add(-1)
    for eqn in reversed(jaxpr.eqns):
        if not (wanted := set().union(*(readers[v] for v in eqn.outvars))):
            continue
        name = eqn.primitive.name
        places = wanted if name in VIEWS else {max(wanted)}
        if not fits(eqn):
            places = {stage + 1 - stage % 2 for stage in places}
            eqn = with_bodies(eqn, grouped)
        elif name not in _FREE:
            places = {stage + stage % 2 for stage in places}
        for place in places:
            stages[place].append(eqn)
        for v in filter(is_variable, eqn.invars):
            readers[v] |= places
    return stages, readers


def _region(like: Any, eqns: list, stage: int, readers: dict[Any, set[int]]) -> Any:
    def is_read_outside(name: str, v: Any) -> bool:
        if name in VIEWS:  # other regions have their own copy
            return stage - 1 in readers[v] and name not in _FREE
        return min(readers[v], default=stage) < stage

    made = {v for eqn in eqns for v in eqn.outvars}
    used = (v for eqn in eqns for v in eqn.invars)
    inputs = list(dict.fromkeys(v for v in used if is_variable(v) and v not in made))
    outputs = [v for eqn in eqns for v in eqn.outvars if is_read_outside(eqn.primitive.name, v)]
    # XLA aborts on an unused input, which its own simplifying may leave. So all are returned.
    body = rebuilt(like, inputs, [*outputs, *inputs], with_shared_results(eqns, outputs))
    unused = [jex.Var(v.aval) for v in inputs]
    return eqns[-1].replace(inputs, [*outputs, *unused], _region_p, {"jaxpr": body})


def _lower_region(ctx: Any, *operands: Any, jaxpr: Any) -> Any:
    # XLA would copy a constant operand into the region, and so leave that input unused.
    if operands:
        operands = tuple(hlo.OptimizationBarrierOp(list(operands)).results)
    results = mlir.core_call_lowering(ctx, *operands, name="region", call_jaxpr=jaxpr)
    marks: Any = {key: mlir.ir.StringAttr.get(value) for key, value in _MARKS.items()}
    results[0].owner.attributes["mhlo.frontend_attributes"] = mlir.ir.DictAttr.get(marks)
    return results


_region_p = jex.Primitive("jaxipm_region")
_region_p.multiple_results = True
mlir.register_lowering(_region_p, _lower_region)
