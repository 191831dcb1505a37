"""A call that is traced only when the program is lowered, after every vmap has ended."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.extend.core as jex
from jax.interpreters import batching, mlir


def when_lowering(fn: Callable, equivalent: Callable, *args: Any) -> Any:
    """`fn(*args)`. Until then `equivalent` stands in for it. It cannot be differentiated."""
    closed, shapes = jax.make_jaxpr(equivalent, return_shape=True)(*args)
    if closed.effects:
        return equivalent(*args)
    leaves, structure = jax.tree.flatten(args)
    flat = lambda *leaves: jax.tree.leaves(fn(*jax.tree.unflatten(structure, leaves)))
    results = _late_p.bind(*leaves, fn=flat, equivalent=lambda: closed)
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _late_batched(args: Any, axes: Any, *, fn: Callable, equivalent: Callable) -> tuple:
    over = lambda f: jax.vmap(f, tuple(axes))
    results = when_lowering(over(fn), over(jex.jaxpr_as_fun(equivalent())), *args)
    return results, [0] * len(results)


_late_p = jex.Primitive("traced_when_lowering")
_late_p.multiple_results = True
_late_p.def_impl(lambda *args, **params: jax.jit(functools.partial(_late_p.bind, **params))(*args))
_late_p.def_abstract_eval(lambda *args, fn, equivalent: equivalent().out_avals)
batching.primitive_batchers[_late_p] = _late_batched
mlir.register_lowering(_late_p, lambda ctx, *args, fn, equivalent: mlir.lower_fun(fn)(ctx, *args))
