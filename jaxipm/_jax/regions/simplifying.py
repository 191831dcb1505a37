"""The clean-up that XLA would do on a program, for one that it will see only in pieces.

Calls are inlined, repeated equations shared, and unused ones dropped. A loop loses what it carries
in vain, and what it would compute anew at each pass.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.extend.core as jex
import numpy as np
from jax.interpreters import mlir

from jaxipm._jax.regions.jaxprs import VIEWS, bare, is_variable, rebuilt, with_bodies
from jaxipm._jax.regions.listed import WRITTEN_OUT, WRITTEN_OUT_IF_HOT
from jaxipm._jax.trees import Identity

# The parameter that holds the body of each call.
_CALLS = {
    **dict.fromkeys(("jit", "checkpoint", "remat2", "jaxipm_inlined"), "jaxpr"),
    **dict.fromkeys(("closed_call", "custom_jvp_call"), "call_jaxpr"),
    "custom_vmap_call": "call",
}
_IDENTITIES = ("batched_together", "pvary", "stop_gradient")


def simplified(closed: Any, hot: bool) -> Any:
    """For the CPU. The jaxpr must have no effects. `hot` says that its equations run very often."""
    flat = Flat(hot)
    outputs = flat.call(closed, closed.jaxpr.invars)
    return rebuilt(closed, closed.jaxpr.invars, outputs, _needed(flat.eqns, outputs)[0])


def inlined(closed: Any) -> Callable:
    """The jaxpr as a function that costs nothing to trace, in a program that will be simplified."""
    return functools.partial(_inlined_p.bind, jaxpr=closed)


@functools.lru_cache(maxsize=256)
def _written_out(rule: Callable, avals: tuple, params: tuple) -> Any:
    fn = rule(*avals, **dict(params))
    return fn and jax.make_jaxpr(fn)(*map(bare, avals))


@functools.lru_cache(maxsize=256)
def _empty(aval: Any) -> Any:
    return jax.make_jaxpr(lambda: jax.lax.broadcast(aval.dtype.type(0), aval.shape))()


class Flat:
    """Collects the equations of the jaxprs that it calls, each distinct one once."""

    def __init__(self, hot: bool = False) -> None:
        self.hot, self.rules = hot, WRITTEN_OUT | (WRITTEN_OUT_IF_HOT if hot else {})
        self.eqns: list[Any] = []
        self.known: dict[Any, list] = {}
        self.literals: dict[Any, Any] = {}

    def call(self, closed: Any, arguments: Sequence) -> list:
        jaxpr = getattr(closed, "jaxpr", closed)
        values = dict(zip(jaxpr.invars, arguments, strict=True))
        for v, value in zip(jaxpr.constvars, getattr(closed, "consts", ()), strict=True):
            constant = jex.new_jaxpr_eqn([], [v], _constant_p, {"value": Identity(value)}, set())
            (values[v],) = self.add(constant, [])
        read = lambda atom: self.filled(values[atom] if is_variable(atom) else self.literal(atom))
        for eqn in jaxpr.eqns:
            values.update(zip(eqn.outvars, self.add(eqn, list(map(read, eqn.invars))), strict=True))
        return list(map(read, jaxpr.outvars))

    def filled(self, atom: Any) -> Any:
        """An empty array is made where it is read: as a region's input it would go unused."""
        if 0 not in getattr(atom.aval, "shape", ()):
            return atom
        (eqn,) = _empty(bare(atom.aval)).eqns
        return self.add(eqn, list(map(self.literal, eqn.invars)))[0]

    def literal(self, atom: Any) -> Any:
        value = np.asarray(atom.val)
        return self.literals.setdefault((atom.aval, value.tobytes()), atom)

    def add(self, eqn: Any, arguments: list) -> list:
        name, p = eqn.primitive.name, eqn.params
        if name in _IDENTITIES:
            return arguments
        if name == "convert_element_type" and arguments[0].aval.dtype == p["new_dtype"]:
            return arguments
        body = p.get(_CALLS.get(name))
        if name in self.rules:
            avals = tuple(v.aval for v in eqn.invars)
            body = _written_out(self.rules[name], avals, tuple(p.items()))
        if name == "cond" and (platforms := p.get("branches_platforms")):
            own = next(i for i, names in enumerate(platforms) if names is None or "cpu" in names)
            return self.call(p["branches"][own], arguments[1:])
        if body is not None:
            return self.call(body, arguments)
        if name == "while":
            return self.loop(eqn, arguments)
        try:
            key = (eqn.primitive, tuple(p.items()), *map(id, arguments))
            if (results := self.known.get(key)) is None:
                results = self.known[key] = self.emit(eqn, arguments)
        except TypeError:  # a parameter cannot be hashed
            results = self.emit(eqn, arguments)
        return results

    def emit(self, eqn: Any, arguments: list) -> list:
        results = [jex.Var(v.aval) for v in eqn.outvars]
        eqn = with_bodies(eqn, lambda body: simplified(body, self.hot))
        self.eqns.append(eqn.replace(invars=arguments, outvars=results))
        return results

    def loop(self, eqn: Any, arguments: list) -> list:
        p = eqn.params
        first, last = p["cond_nconsts"], p["cond_nconsts"] + p["body_nconsts"]
        start = arguments[last:]
        test, for_test = self.hoisted(p["cond_jaxpr"], arguments[:first])
        body, for_body = self.hoisted(p["body_jaxpr"], arguments[first:last])
        results = [jex.Var(v.aval) for v in eqn.outvars]
        self.eqns.append(_loop(eqn, test, for_test, body, for_body, start, results))
        return results

    def hoisted(self, closed: Any, constants: list) -> tuple[Any, list]:
        """A loop's jaxpr less the work on its constants alone, and the constants that it takes."""
        inner, carry = Flat(self.hot), closed.jaxpr.invars[len(constants) :]
        inner.literals = self.literals
        carry = [jex.Var(v.aval) for v in carry]
        outputs = inner.call(closed, [*constants, *carry])
        outside = {v: v for v in constants if is_variable(v)}
        read = lambda atom: outside[atom] if is_variable(atom) else atom
        kept, inside = [], set(carry)
        for eqn in inner.eqns:
            fixed = all(v in outside for v in eqn.invars if is_variable(v))
            if fixed:
                results = self.add(eqn, list(map(read, eqn.invars)))
                outside.update(zip(eqn.outvars, results, strict=True))
            if not fixed or eqn.primitive.name in VIEWS:
                kept.append(eqn)
                inside.update(eqn.outvars)
        used = (v for atoms in (*(eqn.invars for eqn in kept), outputs) for v in atoms)
        taken = list(dict.fromkeys(v for v in used if is_variable(v) and v not in inside))
        return rebuilt(closed, [*taken, *carry], outputs, kept), list(map(read, taken))


def _loop(
    like: Any, test: Any, for_test: list, body: Any, for_body: list, start: list, results: list
) -> Any:
    params = {"cond_jaxpr": test, "cond_nconsts": len(for_test)}
    params |= {"body_jaxpr": body, "body_nconsts": len(for_body)}
    return like.replace([*for_test, *for_body, *start], results, params=like.params | params)


def _needed(eqns: Sequence, outputs: Sequence) -> tuple[list, set]:
    """The equations that the outputs depend on, and the variables that those read."""
    live, kept = set(filter(is_variable, outputs)), []
    for eqn in reversed(eqns):
        if not live.isdisjoint(eqn.outvars):
            if eqn.primitive.name == "while":
                eqn = _trimmed(eqn, [v in live for v in eqn.outvars])
            live.update(filter(is_variable, eqn.invars))
            kept.append(eqn)
    return kept[::-1], live


def _trimmed(eqn: Any, wanted: list[bool]) -> Any:
    """A loop that carries only what the wanted results, and its own test, depend on."""
    p = eqn.params
    test, body, count = p["cond_jaxpr"].jaxpr, p["body_jaxpr"].jaxpr, len(wanted)
    only = lambda items: [item for item, flag in zip(items, wanted, strict=True) if flag]
    testing, tested = _needed(test.eqns, test.outvars)
    wanted = [flag or v in tested for flag, v in zip(wanted, test.invars[-count:], strict=True)]
    while True:
        steps, read = _needed(body.eqns, only(body.outvars))
        more = [flag or v in read for flag, v in zip(wanted, body.invars[-count:], strict=True)]
        if more == wanted:
            break
        wanted = more

    def cut(jaxpr: Any, given: list, used: set, outputs: list, eqns: list) -> tuple[Any, list]:
        pairs = [(v, atom) for v, atom in zip(jaxpr.invars, given, strict=False) if v in used]
        inputs = [*(v for v, _ in pairs), *only(jaxpr.invars[-count:])]
        return rebuilt(jaxpr, inputs, outputs, eqns), [atom for _, atom in pairs]

    first = p["cond_nconsts"]
    return _loop(
        eqn,
        *cut(test, eqn.invars[:first], tested, test.outvars, testing),
        *cut(body, eqn.invars[first:-count], read, only(body.outvars), steps),
        only(eqn.invars[-count:]),
        only(eqn.outvars),
    )


_inlined_p = jex.Primitive("jaxipm_inlined")
_inlined_p.multiple_results = True
_inlined_p.def_abstract_eval(lambda *avals, jaxpr: list(map(bare, jaxpr.out_avals)))

_constant_p = jex.Primitive("jaxipm_constant")
mlir.register_lowering(
    _constant_p, lambda ctx, value: [mlir.ir_constant(value.value, aval=ctx.avals_out[0])]
)
