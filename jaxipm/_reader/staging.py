"""Parts a reading into its structure, which decides the compiled program, and its numbers.

A function is read anew for new Python numbers, and they end up in the reading's coefficients. So
whatever computes with those is traced in turn, to code plus data, as a user's function is.
"""

import dataclasses
import functools
import hashlib
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxipm._jax.closure import Closure, Code
from jaxipm._jax.fingerprint import Fingerprint
from jaxipm._jax.literals import without_numbers
from jaxipm._jax.loops import vary
from jaxipm._jax.precision import precisely
from jaxipm._jax.trees import Layout, pytree, static
from jaxipm._reader.forms import Form, Tape


class Structural:
    """A dataclass that compares by all but its coefficients, so compiled code must not use them."""

    @functools.cached_property
    def _structure(self) -> Fingerprint:
        return Fingerprint(_fields(self))

    def __hash__(self) -> int:
        return hash(self._structure)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Structural) and self._structure == other._structure


def _fields(value: Any) -> tuple:
    return type(value), _describe({k: v for k, v in vars(value).items() if not k.startswith("_")})


def _describe(value: Any) -> Any:
    match value:
        case Structural():
            return value._structure
        case Tape():
            return None
        case Form():
            return _describe((value.counts, value.columns, value.refs))
        case np.ndarray() if value.dtype.kind == "f":
            return value.shape
        case np.ndarray():
            return value.shape, hashlib.sha256(value.tobytes()).digest()
        case list() | tuple() | dict():
            return tuple(map(_describe, value.items() if isinstance(value, dict) else value))
    return _fields(value) if dataclasses.is_dataclass(value) else value


@pytree
class Staged:
    """A function of a closure's data and of some further arrays."""

    own: Closure
    result: Any = static()

    @classmethod
    def of(cls, owner: Any, name: Any, fn: Callable, closure: Closure, *more: Any) -> "Staged":
        """`fn(closure, *more)`, for arrays of these types. The `owner` keeps it under `name`."""
        kept = vars(owner).setdefault("_staged", {})
        if name not in kept:
            kept[name] = _stage(fn, closure.code, more)
        return kept[name]

    def __call__(self, closure: Closure, *more: Any) -> Any:
        varying = vary([*closure.arguments, *more])
        return jax.tree.unflatten(self.result, self.own.run([*closure.fixed, *varying]))


def _stage(fn: Callable, code: Code, more: tuple) -> Staged:
    constants, inputs = ([v.aval for v in group] for group in code.inputs)
    like = lambda v: inputs[-1].update(shape=v.shape, dtype=np.dtype(v.dtype), sharding=None)

    @precisely
    def call(constants: list, arguments: list, more: list) -> Any:
        return fn(Closure(constants, arguments, code), *more)

    trace = jax.make_jaxpr(call, return_shape=True)
    closed, shapes = trace(constants, inputs[:-1], list(map(like, more)))
    jaxpr, literals = without_numbers(closed.jaxpr)
    computed = Code(jaxpr, Layout.of(()), len(closed.in_avals))
    own = Closure(list(map(np.asarray, closed.consts)), [], computed, literals)
    return Staged(own, jax.tree.structure(shapes))
