"""Taking jaxprs apart and putting them together, without tracing them again."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.extend.core as jex

# These only say how to index their operand, so each reader is better off with its own copy.
VIEWS = frozenset(["broadcast_in_dim", "iota", "reshape", "slice", "squeeze", "transpose"])


def is_variable(atom: Any) -> bool:
    return not isinstance(atom, jex.Literal)


def size_of(atoms: Sequence[Any]) -> int:
    """Of the largest."""
    return max((math.prod(getattr(atom.aval, "shape", ())) for atom in atoms), default=0)


def bare(aval: Any) -> Any:
    """Types are settled by now. Without their varying axes, new loops need not mark any."""
    return jax.core.ShapedArray(aval.shape, aval.dtype, sharding=aval.sharding)


def renamed(atoms: Sequence, names: dict) -> list:
    return [names.get(atom, atom) if is_variable(atom) else atom for atom in atoms]


def inner_equations(eqn: Any) -> list:
    return [inner for body in jex.jaxprs_in_params(eqn.params) for inner in body.eqns]


def rebuilt(like: Any, inputs: Sequence, outputs: Sequence, eqns: Sequence) -> Any:
    """A closed jaxpr without constants."""
    names = getattr(like, "jaxpr", like).debug_info.with_unknown_names()
    return jex.ClosedJaxpr(jex.Jaxpr([], inputs, outputs, eqns, debug_info=names), [])


def with_bodies(eqn: Any, fn: Callable) -> Any:
    """The equation, with `fn` of each jaxpr that it runs, if it is a loop or a branch."""
    name, p = eqn.primitive.name, eqn.params
    if name == "cond":
        return eqn.replace(params=p | {"branches": tuple(map(fn, p["branches"]))})
    keys = {"while": ("cond_jaxpr", "body_jaxpr"), "scan": ("jaxpr",)}.get(name, ())
    return eqn.replace(params=p | {key: fn(p[key]) for key in keys}) if keys else eqn
