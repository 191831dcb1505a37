"""Walks a jaxpr, through its nested calls, and writes its result as forms over a graph."""

import collections
import contextlib
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.extend.core as jex
import jax.numpy as jnp
import numpy as np

from jaxipm._barriers.entropy import acts_by_entry, origin_of_rule
from jaxipm._jax.closure import Closure, Code
from jaxipm._jax.fingerprint import structure
from jaxipm._jax.literals import scan_counts
from jaxipm._jax.trees import is_traced
from jaxipm._matrices import functions
from jaxipm._native.kernel import Kernel
from jaxipm._reader.forms import MOST_ENTRIES, Form, Unreadable
from jaxipm._reader.graph import WITH_RULES, Graph
from jaxipm._reader.moves import FOLDS, MOVES
from jaxipm._reader.parameters import unknown_parameter
from jaxipm._reader.rules import Rules, is_known, is_positional
from jaxipm._reader.values import Constant, View
from jaxipm._reader.zeros import matrix_support

# A scan is unrolled while that gives no more equations than this, each of which takes 0.1 ms.
_MOST_UNROLLED = 50_000
# Codes whose readings are kept for reuse.
_CACHED = 1024
# So many readings of one code are kept, with different numbers or indices, and so many variables.
_VARIANTS, _VARIANT_ENTRIES = 256, 2**20
CALLS = ("jit", "pjit", "closed_call", "core_call", "checkpoint", "remat2")
_DETERMINANTS: dict[str, Callable] = {"det": jnp.linalg.det, "slogdet": jnp.linalg.slogdet}

_cache: collections.OrderedDict[Any, dict[tuple, dict]] = collections.OrderedDict()


def read(closure: Closure, reader: Callable, *options: Any, walker: Any = None) -> Any:
    """`reader(graph, result, *options)`, or the `Unreadable` that says why not.

    Equal code with equal numbers and indices is read once.
    """
    fixed = closure.fixed
    inputs = [*fixed, *closure.arguments]
    numbers = {i: fixed[i] for i in range(len(closure.constants), len(fixed))}
    integers = {
        i: np.asarray(v) for i, v in enumerate(inputs) if kind_of(v) in "biu" and not is_traced(v)
    }
    key = (closure.code, reader, options, tuple(integers))
    variants = _cache[key] = _cache.pop(key, {})
    values = np.array(list(numbers.values()))
    content = lambda used: tuple(v.tobytes() for v in (values, *(integers[i] for i in used)))
    for used, readings in variants.items():
        if (reading := readings.get(content(used))) is not None:
            return reading
    variable = closure.code.variable
    walk = (walker or Walk)(Graph(variable.size), variable.dtype)
    try:
        with np.errstate(all="ignore"):
            reading = reader(walk.graph, walk.function(closure.code, integers, numbers), *options)
    except Unreadable as reason:
        reading = Unreadable(str(reason))  # without the traceback, which holds the graph
    except (AttributeError, LookupError, TypeError, ValueError) as error:
        # A primitive may take new parameters in any release of JAX. The whole function still works.
        reading = Unreadable(f"reading it failed with {error!r}")
    readings = variants.setdefault(used := tuple(sorted(walk.used)), {})
    readings[content(used)] = reading
    if (len(readings) - 1) * variable.size > _VARIANT_ENTRIES or len(readings) > _VARIANTS:
        del readings[next(iter(readings))]
    if len(_cache) > _CACHED:
        _cache.popitem(last=False)
    return reading


def bind(eqn: Any, *arguments: Any) -> list:
    if eqn.primitive.name == "reshard":
        return list(arguments)
    params = {k: None if k.endswith("sharding") else v for k, v in eqn.params.items()}
    results = eqn.primitive.bind(*arguments, **eqn.primitive.get_bind_params(params))
    return results if eqn.primitive.multiple_results else [results]


def _fixed(value: Any, aval: Any, literal: bool) -> Constant:
    constant = Constant(aval.shape, lambda: [value], is_complex=kind_of(aval) == "c")
    if is_traced(value):
        raise Unreadable("a nested function closes over a traced value")
    if literal or kind_of(aval) in "biu":
        constant.known = np.asarray(value, aval.dtype)
    return constant


def kind_of(aval: Any) -> str:
    return getattr(getattr(aval, "dtype", None), "kind", "?")


class Walk(Rules):
    unrolled = 0

    def function(self, code: Code, integers: dict[int, np.ndarray], numbers: dict) -> Form:
        avals: list[Any] = [v.aval for v in code.jaxpr.invars[:-1]]
        inputs = [
            Constant(a.shape, None, (), i, integers.get(i), frozenset([i]), None, kind_of(a) == "c")
            for i, a in enumerate(avals)
        ]
        for i, number in numbers.items():
            inputs[i].known, inputs[i].origins = np.asarray(number), frozenset()
        size = self.graph.size
        x = View.of(Form.of_columns(1 + np.arange(size)), (size,))
        (result,) = self.call(code.jaxpr, [*inputs, x])
        if isinstance(result, Unreadable):
            raise result
        return self.graph.pruned(self.view(result).rows())

    def support(self, value: Constant) -> np.ndarray | None:
        return matrix_support(self, value, CALLS)

    def call(self, closed: Any, operands: list) -> list:
        jaxpr, consts = getattr(closed, "jaxpr", closed), getattr(closed, "consts", ())
        if any("Named" not in type(effect).__name__ for effect in jaxpr.effects):
            raise Unreadable("it has side effects")
        values = {v: _fixed(c, v.aval, False) for v, c in zip(jaxpr.constvars, consts, strict=True)}
        values.update(zip(jaxpr.invars, operands, strict=True))
        get = lambda v: _fixed(v.val, v.aval, True) if isinstance(v, jex.Literal) else values[v]
        for eqn in jaxpr.eqns:
            # What cannot be read matters only if the result depends on it.
            try:
                results = self.step(eqn, list(map(get, eqn.invars)))
            except Unreadable as reason:
                results = [reason] * len(eqn.outvars)
            values.update(zip(eqn.outvars, results, strict=True))
        return list(map(get, jaxpr.outvars))

    def step(self, eqn: Any, operands: list) -> list:
        name, p = eqn.primitive.name, eqn.params
        for operand in operands:
            if isinstance(operand, Unreadable):
                raise operand
        constant = all(isinstance(operand, Constant) for operand in operands)
        unknown = unknown_parameter(eqn)
        if name == "cond" and not unknown and None in (p.get("branches_platforms") or ()):
            return self.call(p["branches"][p["branches_platforms"].index(None)], operands[1:])
        if constant and (unknown or name not in CALLS or not all(map(is_known, operands))):
            return self.constants(eqn, operands)
        if isinstance(kernel := p.get("kernel"), Kernel) and kernel.name == "product":
            return [self.sparse_product(kernel, *map(self.view, operands))]
        if unknown or not is_positional(eqn, operands):
            return [self.by_its_matrix(eqn, operands, functools.partial(bind, eqn), unknown)]
        if name in CALLS:
            inner = p["jaxpr"] if "jaxpr" in p else p["call_jaxpr"]
            if not constant and is_determinant(eqn):
                value = self.of_matrix(p["name"], operands[0])
                sign = [Unreadable("it uses the sign from slogdet")] * (len(eqn.outvars) - 1)
                return [*sign, value.at(value.index[..., 0])]
            return self.call(inner, operands)
        if name == "custom_jvp_call":
            return self.with_rule(eqn, operands)
        if name == "cond" and is_known(operands[0]):
            return self.call(p["branches"][int(self.index(operands[0]))], operands[1:])
        if name == "scan":
            return self.scan(eqn, operands)
        if not any(v.aval.size for v in eqn.outvars) and name not in MOVES:
            return [self.number(0, v.aval.shape) for v in eqn.outvars]
        return self.equation(eqn, operands)

    def constants(self, eqn: Any, operands: list[Constant]) -> list[Constant]:
        name, make = eqn.primitive.name, functools.partial(bind, eqn)
        results = [
            Constant(v.aval.shape, make, operands, i, is_complex=kind_of(v.aval) == "c")
            for i, v in enumerate(eqn.outvars)
        ]
        if any(kind_of(v.aval) not in "biufc" or v.aval.size > MOST_ENTRIES for v in eqn.outvars):
            return results
        if unknown_parameter(eqn):
            return results
        for result in results:
            result.equation = eqn
        with contextlib.suppress(Unreadable):
            if name in FOLDS and all(map(is_known, operands)):
                folded = FOLDS[name](eqn.params, *(v.known for v in operands))
                folded = folded if isinstance(folded, list) else [folded]
                origins = frozenset().union(*(v.origins for v in operands))
                for result, value, var in zip(results, folded, eqn.outvars, strict=True):
                    result.known, result.origins = np.asarray(value, var.aval.dtype), origins
            elif name in MOVES and kind_of(eqn.outvars[0].aval) == "f":
                # Pieces of one array of data stay one source, however a loop cuts it up.
                indices = operands[MOVES[name][1]]
                if all(is_known(v) and not v.origins for v in indices):
                    for result, view in zip(
                        results, self.move(name, eqn.params, operands), strict=True
                    ):
                        result.view = view
        return results

    def with_rule(self, eqn: Any, operands: list) -> list:
        """Only the derivative rules of JAX and of `logdet` are known to be the true derivatives."""
        inner, (name, source) = eqn.params["call_jaxpr"], origin_of_rule(eqn)
        if name == "_logdet" and source == functions.__file__:
            return self.call(inner, operands)
        if source == "jax":
            if name in ("_det", "_slogdet", "slogdet", "det", "_logsumexp_impl"):
                return self.call(inner, operands)
            if name in WITH_RULES and acts_by_entry(eqn):
                return [self.apply(name, *map(self.view, operands))]
        raise Unreadable(f"{name} has a derivative rule of its own")

    def scan(self, eqn: Any, operands: list) -> list:
        p = eqn.params
        body, length = p["jaxpr"], p["length"]
        self.unrolled += length * len(body.eqns)
        if self.unrolled > _MOST_UNROLLED or not length:
            raise Unreadable("it has a long scan; use vmap or slices")
        first, last = np.cumsum(scan_counts(p))
        if (len(operands), len(eqn.outvars)) != (len(body.in_avals), len(body.out_avals)):
            raise Unreadable("it has a scan that forwards its operands")
        carry, outputs = operands[first:last], []
        slices = [self.unstack(v, length) for v in operands[last:]]
        for i in range(length)[:: -1 if p["reverse"] else 1]:
            results = self.call(body, [*operands[:first], *carry, *(v[i] for v in slices)])
            carry = results[: len(carry)]
            outputs.append(results[len(carry) :])
        return [
            *carry,
            *map(self.restack, zip(*outputs[:: -1 if p["reverse"] else 1], strict=True)),
        ]

    def unstack(self, value: Any, length: int) -> list:
        views = self.move("unstack", {"axis": 0}, [value])
        if not isinstance(value, Constant):
            return views
        known = lambda i: None if value.known is None else np.asarray(value.known[i])
        return [
            Constant(
                value.shape[1:],
                lambda a, i=i: [a[i]],
                [value],
                0,
                known(i),
                value.origins,
                views[i],
                value.is_complex,
            )
            for i in range(length)
        ]

    def restack(self, values: tuple) -> Any:
        if reasons := [v for v in values if isinstance(v, Unreadable)]:
            return reasons[0]
        if all(isinstance(v, Constant) for v in values):
            shape, make = (len(values), *values[0].shape), lambda *arrays: [jnp.stack(arrays)]
            return Constant(shape, make, values, is_complex=values[0].is_complex)
        return self.move("stack", {"axis": 0}, list(values))[0]


def is_determinant(eqn: Any) -> bool:
    """Whether a call computes just what JAX's function of its name does."""
    fn, aval = _DETERMINANTS.get(eqn.params.get("name")), eqn.invars[0].aval
    if fn is None or len(eqn.invars) != 1 or aval.ndim < 2 or aval.shape[-1] != aval.shape[-2]:
        return False
    if kind_of(aval) != "f" and fn is jnp.linalg.det:
        return False
    meaning = lambda closed: structure(getattr(closed, "jaxpr", closed))
    for _ in range(aval.ndim - 1):
        theirs = jax.make_jaxpr(fn)(aval).eqns[-1].params.get("jaxpr")
        if theirs is not None and meaning(theirs) == meaning(eqn.params["jaxpr"]):
            return True
        fn = jax.vmap(fn)
    return False
