"""Takes the Python numbers out of a jaxpr, so that another value needs no other program."""

import os
from collections.abc import Callable
from typing import Any

import jax
import jax.extend.core as jex
import numpy as np

from jaxipm._jax.trees import pytree

_LIBRARIES = tuple(
    os.path.dirname(path) + os.sep for path in (jax.__file__, os.path.dirname(__file__))
)


@pytree
class Literals:
    """Unlike other data they are known when a function is read, so their signs can count."""

    values: Any


def is_number(eqn: Any, position: int) -> bool:
    """Zeros, infinities and exponents are part of a function's shape."""
    atom = eqn.invars[position]
    if not hasattr(atom, "val") or (eqn.primitive.name, position) == ("pow", 1):
        return False
    value = np.asarray(atom.val)
    real = atom.aval.dtype in (np.float32, np.float64)
    # Bounds are the one place where an integer reaches a call as it was typed.
    real |= eqn.params.get("name") == "clip" and atom.aval.dtype.kind == "i"
    return real and not value.shape and bool(value != 0 and np.isfinite(value))


def without_numbers(jaxpr: Any) -> tuple[Any, Literals | None]:
    """The jaxpr, taking its constants, numbers and inputs in that order; and the numbers."""
    variables, values = [], []

    def hoisted(eqn: Any, position: int) -> Any:
        atom = eqn.invars[position]
        if not is_number(eqn, position):
            return atom
        variables.append(jex.Var(atom.aval))
        values.append(np.asarray(atom.val, atom.aval.dtype))
        return variables[-1]

    eqns = [eqn.replace([hoisted(eqn, i) for i in range(len(eqn.invars))]) for eqn in jaxpr.eqns]
    inputs = [*jaxpr.constvars, *variables, *jaxpr.invars]
    names = jaxpr.debug_info.with_unknown_names()
    wider = jex.Jaxpr([], inputs, jaxpr.outvars, eqns, jaxpr.effects, names)
    return wider, Literals(np.array(values, float)) if values else None


def hides_numbers(eqn: Any) -> bool:
    """Whether it is a `jit` or a `scan` of the user's with numbers inside."""
    if eqn.primitive.name not in ("jit", "scan"):
        return False
    body = eqn.params["jaxpr"].jaxpr
    source = (body.debug_info.func_src_info or "").partition(" at ")[2]
    if eqn.primitive.name == "jit" and source.startswith(_LIBRARIES):
        return False
    return any(
        hides_numbers(inner) or any(is_number(inner, i) for i in range(len(inner.invars)))
        for inner in body.eqns
    )


def scan_counts(params: dict) -> tuple[int, int]:
    """How many constants and carries a scan has. Later releases of JAX give them as a tree."""
    if "ft_in" in params:
        constants, carries, _ = map(len, params["ft_in"].unpack())
        return constants, carries
    return params["num_consts"], params["num_carry"]


def scan_with_numbers_outside(eqn: Any, arguments: list, run: Callable) -> list:
    """The same scan. `run(closed, inputs)` evaluates a jaxpr, and opens what hides numbers."""
    p, (first, count) = eqn.params, scan_counts(eqn.params)
    closed = jax.make_jaxpr(lambda *inputs: run(p["jaxpr"], inputs))(*p["jaxpr"].in_avals)
    body, literals = without_numbers(closed.jaxpr)
    values = literals.values if literals else ()
    pairs = zip(values, body.invars[len(closed.consts) :], strict=False)
    # A number that has been through an equation is passed to the loop, and not written into it.
    numbers = [jax.lax.copy_p.bind(v.aval.dtype.type(value)) for value, v in pairs]

    def step(carry: list, own: list) -> tuple:
        inputs = (*arguments[:first], *carry, *own)
        results = jax.core.eval_jaxpr(body, [], *closed.consts, *numbers, *inputs)
        return results[:count], results[count:]

    options = {key: p[key] for key in ("length", "reverse", "unroll")}
    stacked: list
    carry, stacked = jax.lax.scan(
        step, arguments[first : first + count], arguments[first + count :], **options
    )
    return [*carry, *stacked]
