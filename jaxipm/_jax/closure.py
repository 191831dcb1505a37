"""Turns a user's function into code plus data, so that its data can be batched and differentiated.

Everything that the function closes over is hoisted out of its jaxpr. Two functions that trace to
the same code compare equal, so they share one compilation and can be stacked.
"""

import collections
from collections.abc import Callable
from typing import Any

import jax
import jax.extend.core as jex
import jax.numpy as jnp
import numpy as np

from jaxipm._jax.captured import Identity, snapshot
from jaxipm._jax.loops import vary
from jaxipm._jax.precision import precisely
from jaxipm._jax.trees import Layout, is_traced, pytree, ravel, static

# Traces kept for reuse. Each pins its function's data, so the number is modest.
_CACHE_SIZE = 1024

_ADVICE = {
    jax.errors.TracerArrayConversionError: "calls NumPy on its argument. Use jax.numpy instead",
    jax.errors.TracerBoolConversionError: (
        "branches in Python on its argument. Use jnp.where or jax.lax.cond; a barrier needs no "
        "branch for points outside its domain, where NaN or inf will do"
    ),
    jax.errors.ConcretizationTypeError: (
        "turns its argument into a Python number, as float() and the math module do. "
        "Use jax.numpy instead"
    ),
}


class Code:
    """A jaxpr that compares by what it computes."""

    def __init__(self, jaxpr: Any, output: Layout) -> None:
        # Constants become plain inputs, so that cached code never keeps a tracer alive.
        inputs, names = [*jaxpr.constvars, *jaxpr.invars], jaxpr.debug_info.with_unknown_names()
        self.jaxpr = jex.Jaxpr([], inputs, jaxpr.outvars, jaxpr.eqns, jaxpr.effects, names)
        self.inputs = (jaxpr.constvars, jaxpr.invars)
        self.output = output
        self.mesh = jax.sharding.get_abstract_mesh()
        self._key = (structure(self.jaxpr), len(jaxpr.constvars), output, self.mesh)
        self._hash = hash(self._key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Code) and self._key == other._key)


@pytree
class Closure:
    """A function from a flat vector to a flat vector; `code.output` is the original layout."""

    constants: list[Any]
    arguments: list[Any]
    code: Code = static()

    def __call__(self, x: jax.Array) -> jax.Array:
        inputs = (*self.constants, *vary((*self.arguments, x)))
        if jax.sharding.get_abstract_mesh() != self.code.mesh:
            return _replay(self.code.jaxpr, inputs)[0]
        return jax.core.eval_jaxpr(self.code.jaxpr, [], *inputs)[0]


def _replay(jaxpr: Any, inputs: Any) -> list[Any]:
    """Evaluates a jaxpr that was traced under another view of the mesh.

    Unlike `eval_jaxpr` it forgets that view: the equations' contexts and their shardings.
    """
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))
    read = lambda atom: atom.val if isinstance(atom, jex.Literal) else values[atom]
    for eqn in jaxpr.eqns:
        arguments, primitive = [read(atom) for atom in eqn.invars], eqn.primitive
        if primitive.name == "jit":
            inner = eqn.params["jaxpr"]
            results = _replay(inner.jaxpr, [*inner.consts, *arguments])
        elif primitive.name == "reshard":
            results = arguments
        else:
            params = {k: None if k.endswith("sharding") else v for k, v in eqn.params.items()}
            results = primitive.bind(*arguments, **primitive.get_bind_params(params))
            results = results if primitive.multiple_results else [results]
        values.update(zip(eqn.outvars, results, strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def vary_arguments(tree: Any) -> Any:
    """`vary`, except for closures' constants, whose types their code has fixed."""
    is_closure = lambda node: isinstance(node, Closure)
    one = lambda v: Closure(v.constants, vary(v.arguments), v.code) if is_closure(v) else vary(v)
    return jax.tree.map(one, tree, is_leaf=is_closure)


_cache: collections.OrderedDict[Any, tuple[Code, list[Any], dict]] = collections.OrderedDict()


def trace(
    fn: Callable, layout: Layout, dtype: Any, name: str, rewrite: Callable | None = None
) -> Closure:
    """Traces `fn`, a callable pytree, on a variable laid out as `layout`.

    `name` is what error messages call the function. Floating results are cast to `dtype`.
    `rewrite` maps the jaxpr to a better one for the same function.
    """
    leaves, tree = jax.tree.flatten(fn)
    data = [_as_data(leaf, dtype) for leaf in leaves if _is_data(leaf)]
    fixed = tuple(None if _is_data(leaf) else _hashable(leaf) for leaf in leaves)
    context = (
        layout,
        np.dtype(dtype),
        jax.sharding.get_abstract_mesh(),
        jax.dtypes.canonicalize_dtype(float),
    )
    key = (tree, fixed, tuple((leaf.shape, leaf.dtype) for leaf in data), context, rewrite)

    before = snapshot(_functions(fn))
    if key in _cache and _cache[key][2].items() <= before.items():
        _cache.move_to_end(key)
        code, constants, _ = _cache[key]
        return Closure(constants, data, code)

    def call(data: list[Any], x: Any) -> Any:
        remaining = iter(data)
        return jax.tree.unflatten(tree, [next(remaining) if _is_data(v) else v for v in leaves])(x)

    code, constants = _compile(call, data, layout, dtype, name, rewrite)
    if not is_traced(constants):
        _cache[key] = (code, constants, _untouched(before, snapshot(_functions(fn))))
        if len(_cache) > _CACHE_SIZE:
            _cache.popitem(last=False)
    return Closure(constants, data, code)


def _functions(tree: Any) -> list[Any]:
    """The Python functions in a callable pytree, at any depth."""
    is_partial = lambda node: isinstance(node, jax.tree_util.Partial)
    partials = filter(is_partial, jax.tree.leaves(tree, is_leaf=is_partial))
    return [fn for p in partials for fn in (p.func, *_functions((p.args, p.keywords)))]


def _untouched(before: dict[tuple, Any], after: dict[tuple, Any]) -> dict[tuple, Any]:
    """What a function changes itself, such as a counter of its calls, is not its input."""
    changed = {path for path in before if before[path] != after.get(path)}
    return {
        path: token
        for path, token in before.items()
        if not any(path[:depth] in changed for depth in range(len(path) + 1))
    }


def _compile(
    call: Callable, data: list[Any], layout: Layout, dtype: Any, name: str, rewrite: Any
) -> tuple[Code, list[Any]]:
    outputs = []

    @precisely
    def flat(data: list[Any], x: jax.Array) -> jax.Array:
        result = call(data, layout.unravel(x))
        if not jax.tree.leaves(result):
            raise TypeError(f"it returns {result!r}")
        result = jax.tree.map(jnp.asarray, result)
        outputs.append(Layout.of(result))
        result = ravel(result)
        if jnp.iscomplexobj(result):
            raise TypeError("it returns complex numbers; take the real part")
        return result if result.dtype == bool else result.astype(dtype)

    try:
        closed = jax.make_jaxpr(flat)(*vary((data, np.zeros(layout.size, dtype))))
    except (TypeError, ValueError, IndexError, KeyError) as error:
        for kind, advice in _ADVICE.items():
            if isinstance(error, kind):
                raise TypeError(f"{name} {advice}.") from error
        raised = TypeError if isinstance(error, TypeError) else ValueError
        raise raised(f"{name} fails on a variable of shape {layout}: {error}") from error
    constants = [c if isinstance(c, jax.Array) else np.array(c) for c in closed.consts]
    return Code(rewrite(closed.jaxpr) if rewrite else closed.jaxpr, outputs[0]), constants


def _is_data(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array | np.ndarray | np.floating | float)


def _as_data(leaf: Any, dtype: Any) -> Any:
    if isinstance(leaf, float) or (isinstance(leaf, jax.Array) and leaf.weak_type):
        floating = jnp.issubdtype(jnp.result_type(leaf), jnp.floating)
        target = dtype if floating else leaf.dtype  # type: ignore[union-attr]
        return np.asarray(leaf, target) if isinstance(leaf, float) else leaf.astype(target)
    return leaf


def _hashable(value: Any) -> Any:
    try:
        hash(value)
    except TypeError:
        return Identity(value)
    return (type(value), value)


def structure(jaxpr: Any) -> tuple:
    """Everything that decides what a jaxpr computes, without its variables' identities."""
    numbers: dict[Any, int] = {}

    def name(atom: Any) -> Any:
        if isinstance(atom, jex.Literal):
            return (atom.aval, np.asarray(atom.val).tobytes())
        return (atom.aval, numbers.setdefault(atom, len(numbers)))

    inputs = tuple(map(name, [*jaxpr.constvars, *jaxpr.invars]))
    equations = tuple(
        (eqn.primitive, _parameters(eqn), *map(name, [*eqn.invars, *eqn.outvars]))
        for eqn in jaxpr.eqns
    )
    return (inputs, equations, tuple(map(name, jaxpr.outvars)))


def _parameters(eqn: Any) -> tuple:
    def describe(value: Any) -> Any:
        if isinstance(value, jex.ClosedJaxpr | jex.Jaxpr):
            if len(getattr(value, "consts", ())):
                return Identity(value)
            return structure(getattr(value, "jaxpr", value))
        if isinstance(value, tuple):
            return tuple(map(describe, value))
        return _hashable(value)

    parameters = dict(eqn.params)
    if eqn.primitive is jex.primitives.custom_jvp_call_p and not parameters.get("num_consts"):
        # The rule is rebuilt at each trace. With nothing captured, it follows from the function.
        parameters.pop("jvp_jaxpr_fun", None)
    return tuple((key, describe(value)) for key, value in sorted(parameters.items()))
