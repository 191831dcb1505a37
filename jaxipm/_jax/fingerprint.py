"""Compares jaxprs by what they compute, derivative rules included.

A fingerprint holds no array and no Python function of the user's, so it is safe as a cache key.
"""

import hashlib
import os
import weakref
from collections.abc import Callable
from typing import Any

import jax
import jax.extend.core as jex
import jax.numpy as jnp
import numpy as np

from jaxipm._jax.trees import Identity

# The solver takes derivatives up to this order, so rules of rules count this far.
_ORDER = 3
_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep
# Python functions among an equation's parameters, which JAX builds anew at each trace.
_CALLABLES = {
    "custom_jvp_call": ("jvp_jaxpr_fun",),
    "custom_vjp_call": ("fwd_jaxpr_thunk", "bwd", "out_trees"),
    "custom_vmap_call": ("rule",),
    "reduce": ("computation",),
}


class Fingerprint:
    """A nested tuple that is hashed only once."""

    def __init__(self, *parts: Any) -> None:
        self._parts, self._hash = parts, hash(parts)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Fingerprint) and self._parts == other._parts)


def structure(jaxpr: Any, order: int = _ORDER) -> Any:
    """Everything that decides a jaxpr's value and its derivatives up to `order`."""
    numbers: dict[Any, int] = {}

    def name(atom: Any) -> Any:
        if isinstance(atom, jex.Literal):
            return (atom.aval, np.asarray(atom.val).tobytes())
        if atom in numbers:
            return numbers[atom]
        numbers[atom] = len(numbers)
        return atom.aval

    inputs = tuple(map(name, [*jaxpr.constvars, *jaxpr.invars]))
    equations = tuple(
        (eqn.primitive, _parameters(eqn, order), *map(name, [*eqn.invars, *eqn.outvars]))
        for eqn in jaxpr.eqns
    )
    return Fingerprint(inputs, equations, tuple(map(name, jaxpr.outvars)))


def _parameters(eqn: Any, order: int) -> tuple:
    skipped = _CALLABLES.get(eqn.primitive.name, ())
    described = [(k, _describe(v, order)) for k, v in eqn.params.items() if k not in skipped]
    rule = _rule(eqn, order - 1) if order and eqn.primitive.name in _RULES else None
    return (rule, *sorted(described))


# jax.numpy hands back the same inner jaxprs at every trace.
_described: weakref.WeakKeyDictionary[Any, dict[int, Any]] = weakref.WeakKeyDictionary()


def _describe(value: Any, order: int) -> Any:
    if isinstance(value, jex.ClosedJaxpr | jex.Jaxpr):
        known = _described.setdefault(value, {})
        if order not in known:
            constants = map(_contents, getattr(value, "consts", ()))
            known[order] = (structure(getattr(value, "jaxpr", value), order), *constants)
        return known[order]
    if isinstance(value, tuple | list):
        return tuple(_describe(item, order) for item in value)
    if isinstance(value, np.ndarray | jax.Array):
        return _contents(value)
    try:
        hash(value)
    except TypeError:
        return Identity(value)
    return (type(value), value)


def _contents(array: Any) -> Any:
    """For an array that is compiled into the code. One that cannot be read equals no other."""
    if isinstance(array, jax.core.Tracer):
        return object()
    if jnp.issubdtype(array.dtype, jax.dtypes.prng_key):
        with jax.ensure_compile_time_eval():
            array = jax.random.key_data(array)
    array = np.asarray(array)
    return (array.shape, array.dtype, hashlib.sha256(array.tobytes()).digest())


def _rule(eqn: Any, order: int) -> Any:
    try:
        return _RULES[eqn.primitive.name](eqn, order)
    except Exception:  # The solve may never need this rule. If it does, it will raise there.
        return object()


def _forward_rule(eqn: Any, order: int) -> Any:
    rule = eqn.params["jvp_jaxpr_fun"]
    source = rule.debug_info.func_src_info or ""
    if _PACKAGE in source:  # our own rules read nothing but their arguments
        return source
    arguments = eqn.invars[eqn.params["num_consts"] :]
    zeros = [eqn.params["symbolic_zeros"] and not _is_inexact(v.aval) for v in arguments]
    jaxpr, constants, zero_results = rule.call_wrapped(*zeros)
    return (structure(jaxpr, order), tuple(zero_results), *map(_contents, constants))


def _reverse_rule(eqn: Any, order: int) -> Any:
    def pull_back(arguments: list[Any], cotangents: list[Any]) -> Any:
        fixed = eqn.params["num_consts"]
        call = lambda *moving: _bind(eqn, *arguments[:fixed], *moving)
        results, transpose = jax.vjp(call, *arguments[fixed:])
        return results, transpose(cotangents)

    cotangents = [v.aval.to_tangent_aval() for v in eqn.outvars]
    return _describe(jax.make_jaxpr(pull_back)([v.aval for v in eqn.invars], cotangents), order)


def _batching_rule(eqn: Any, order: int) -> Any:
    def pair(*arguments: Any) -> Any:
        fixed = len(arguments) - eqn.params["in_tree"].children()[1].num_leaves
        call = lambda *mapped: _bind(eqn, *arguments[:fixed], *mapped)
        return jax.vmap(call)(*(jnp.stack([v, v]) for v in arguments[fixed:]))

    return _describe(jax.make_jaxpr(pair)(*(v.aval for v in eqn.invars)), order)


def _bind(eqn: Any, *arguments: Any) -> list[Any]:
    return list(eqn.primitive.bind(*arguments, **eqn.primitive.get_bind_params(eqn.params)))


def _is_inexact(aval: Any) -> bool:
    return jnp.issubdtype(aval.dtype, jnp.inexact)


_RULES: dict[str, Callable] = {
    "custom_jvp_call": _forward_rule,
    "custom_vjp_call": _reverse_rule,
    "custom_vmap_call": _batching_rule,
}
