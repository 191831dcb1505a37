"""Turns a user's function into code plus data, so that its data can be batched and differentiated.

A function is traced at every call, since nothing else can tell what Python state it reads. All the
arrays and numbers that it reads are hoisted out of its jaxpr. Two functions that trace to the same
code compare equal, so they share one compilation and can be stacked.
"""

import contextlib
import contextvars
import dataclasses
import functools
import weakref
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.extend.core as jex
import jax.numpy as jnp
import numpy as np

from jaxipm._jax.fingerprint import Fingerprint, structure
from jaxipm._jax.literals import Literals, hides_numbers, scan_with_numbers_outside, without_numbers
from jaxipm._jax.loops import vary
from jaxipm._jax.precision import precisely
from jaxipm._jax.trees import Identity, Layout, is_traced, pytree, ravel, static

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

    def __init__(self, jaxpr: Any, output: Layout, moving: int) -> None:
        """The last inputs, so many of them, are the arguments. The others are constants."""
        # Constants become plain inputs, so that cached code never keeps a tracer alive.
        inputs, names = [*jaxpr.constvars, *jaxpr.invars], jaxpr.debug_info.with_unknown_names()
        self.jaxpr = jex.Jaxpr([], inputs, jaxpr.outvars, jaxpr.eqns, jaxpr.effects, names)
        self.inputs = (inputs[: len(inputs) - moving], inputs[len(inputs) - moving :])
        self.output = output
        self.mesh = jax.sharding.get_abstract_mesh()
        self.key = Fingerprint(structure(self.jaxpr), moving, output, self.mesh)

    @property
    def variable(self) -> Any:
        """The type of the flat vector that it takes."""
        return self.jaxpr.invars[-1].aval

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Code) and self.key == other.key)


@pytree
class Closure:
    """A function from a flat vector to a flat vector; `code.output` is the original layout."""

    constants: list[Any]
    arguments: list[Any]
    code: Code = static()
    literals: Literals | None = None

    @property
    def fixed(self) -> list[Any]:
        """The code's constants, which end with its numbers."""
        if self.literals is None:
            return self.constants
        values, wanted = self.literals.values, self.code.inputs[0][len(self.constants) :]
        numbers = values if isinstance(values, np.ndarray) else jnp.unstack(values)
        pairs = zip(numbers, (v.aval.dtype for v in wanted), strict=True)
        return [*self.constants, *(v if v.dtype == own else v.astype(own) for v, own in pairs)]

    def __call__(self, x: jax.Array) -> jax.Array:
        return self.run(vary([*self.arguments, x]))[0]

    def run(self, inputs: list[Any]) -> list[Any]:
        if jax.sharding.get_abstract_mesh() != self.code.mesh:
            return _replay(self.code.jaxpr, [*self.fixed, *inputs])
        return jax.core.eval_jaxpr(self.code.jaxpr, [], *self.fixed, *inputs)


def _replay(jaxpr: Any, inputs: Any) -> list[Any]:
    """Evaluates a jaxpr that was traced under another view of the mesh.

    Unlike `eval_jaxpr` it forgets that view: the equations' contexts and their shardings.
    """

    def apply(eqn: Any, arguments: list[Any]) -> Any:
        if eqn.primitive.name == "jit":
            inner = eqn.params["jaxpr"]
            return _replay(inner.jaxpr, [*inner.consts, *arguments])
        if eqn.primitive.name == "reshard":
            return arguments
        params = {k: None if k.endswith("sharding") else v for k, v in eqn.params.items()}
        return bind(eqn.primitive, arguments, params)

    return interpret(jaxpr, inputs, apply)


def interpret(jaxpr: Any, inputs: Any, apply: Callable) -> list[Any]:
    """Runs a jaxpr, with `apply(equation, arguments)` for each of its equations."""
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))
    read = lambda atom: atom.val if isinstance(atom, jex.Literal) else values[atom]
    for eqn in jaxpr.eqns:
        values.update(zip(eqn.outvars, apply(eqn, list(map(read, eqn.invars))), strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def bind(primitive: Any, arguments: list[Any], params: dict) -> list[Any]:
    results = primitive.bind(*arguments, **primitive.get_bind_params(params))
    return results if primitive.multiple_results else [results]


def vary_arguments(tree: Any) -> Any:
    """`vary`, except for closures' constants, whose types their code has fixed."""
    is_closure = lambda node: isinstance(node, Closure)
    varied = lambda v: dataclasses.replace(v, arguments=vary(v.arguments))
    one = lambda v: varied(v) if is_closure(v) else vary(v)
    return jax.tree.map(one, tree, is_leaf=is_closure)


# The catalogue's formulas read nothing but their arguments, so their traces never go stale.
_catalogue_traces: dict[Any, Closure] = {}
# The JAX trace that a `tracing_once` block runs in, and the functions met in it so far.
_block: contextvars.ContextVar[tuple[Any, dict]] = contextvars.ContextVar("block")
# Code that a compiled program still holds, by its fingerprint before any rewriting.
_rewritten: weakref.WeakValueDictionary[Any, Code] = weakref.WeakValueDictionary()


@contextlib.contextmanager
def tracing_once() -> Iterator[None]:
    """Within this block, a function that is met many times is traced once."""
    token = _block.set((jex.get_opaque_trace_state(), {}))
    try:
        yield
    finally:
        _block.reset(token)


def trace(
    fn: Callable, layout: Layout, dtype: Any, name: str, rewrite: Callable | None = None
) -> Closure:
    """Traces `fn`, a callable pytree, on a variable laid out as `layout`.

    `name` is what error messages call the function. Floating results are cast to `dtype`.
    `rewrite` maps the jaxpr to a better one for the same function.
    """
    # The numbers of a closure in `fn` stay numbers.
    is_known = lambda node: isinstance(node, Literals) and not is_traced(node)
    leaves, tree = jax.tree.flatten(fn, is_known)
    data = [_as_data(leaf, dtype) for leaf in leaves if _is_data(leaf)]

    def call(data: list[Any], x: Any) -> Any:
        remaining = iter(data)
        return jax.tree.unflatten(tree, [next(remaining) if _is_data(v) else v for v in leaves])(x)

    state, met = _block.get((None, {}))
    if lasting := _is_catalogue_formula(fn):
        met = _catalogue_traces
    elif state is None or state != jex.get_opaque_trace_state():
        met = {}
    key = (
        _callee(fn),
        tree,
        tuple(_signature(leaf) for leaf in leaves),
        (layout, np.dtype(dtype), jax.dtypes.canonicalize_dtype(float), rewrite),
        jax.sharding.get_abstract_mesh(),
    )
    closure = met.get(key) or _closure(_trace(call, data, layout, dtype, name), rewrite, lasting)
    if not (lasting and is_traced(closure)):
        met[key] = closure
    return dataclasses.replace(closure, arguments=data)


def _is_catalogue_formula(fn: Callable) -> bool:
    """Whether `fn` is a formula of ours, with no function of the user's among its parameters."""
    within = lambda value, package: str(getattr(value, "__module__", "")).startswith(package)
    return (
        isinstance(fn, jax.tree_util.Partial)
        and within(fn.func, "jaxipm._catalogue.")
        and all(within(type(value), "jaxipm.") for value in fn.args if callable(value))
    )


def _callee(fn: Any) -> Identity:
    fn = fn.func if isinstance(fn, jax.tree_util.Partial) else fn
    return fn if isinstance(fn, Identity) else Identity(fn)


def _signature(leaf: Any) -> Any:
    if _is_data(leaf):
        return (np.shape(leaf), getattr(leaf, "dtype", None), getattr(leaf, "weak_type", False))
    return (type(leaf), leaf) if isinstance(leaf, int | str) else Identity(leaf)


def _trace(call: Callable, data: list[Any], layout: Layout, dtype: Any, name: str) -> tuple:
    """The closed jaxpr, and the layout of its result."""
    outputs = []

    @precisely
    def flat(data: list[Any], x: jax.Array) -> jax.Array:
        result = call(data, layout.unravel(x))
        if not jax.tree.leaves(result):
            raise TypeError(f"it returns {result!r}")
        result = jax.tree.map(lambda v: v if isinstance(v, jax.Array) else jnp.asarray(v), result)
        outputs.append(Layout.of(result))
        # Only "is zero" means the same for a complex number as for its two parts.
        if outputs[0].is_complex and name != "equality":
            raise TypeError("it returns complex numbers; take the real part")
        result = ravel(result)
        settled = result.dtype == bool or (result.dtype == dtype and not result.weak_type)
        return result if settled else result.astype(dtype)

    try:
        closed = jax.make_jaxpr(flat)(*vary((data, np.zeros(layout.size, dtype))))
    except (TypeError, ValueError, IndexError, KeyError) as error:
        for kind, advice in _ADVICE.items():
            if isinstance(error, kind):
                raise TypeError(f"{name} {advice}.") from error
        raised = TypeError if isinstance(error, TypeError) else ValueError
        raise raised(f"{name} fails on a variable of shape {layout}: {error}") from error
    if any(map(_hides_data, closed.jaxpr.eqns)):
        closed = jax.make_jaxpr(functools.partial(_opened, closed))(closed.in_avals)
    return closed, outputs[0]


def _closure(traced: tuple, rewrite: Callable | None, keep_numbers: bool) -> Closure:
    closed, output = traced
    # A copy, since the solve may still be running when the caller next writes to its array.
    constants = [c if isinstance(c, jax.Array) else np.array(c) for c in closed.consts]
    jaxpr, literals = (closed.jaxpr, None) if keep_numbers else without_numbers(closed.jaxpr)
    code = Code(jaxpr, output, moving := len(closed.in_avals))
    if rewrite is not None:
        key = (code.key, rewrite)
        if (known := _rewritten.get(key)) is not None:
            code = known
        elif (better := rewrite(jaxpr)) is not jaxpr:
            code = _rewritten[key] = Code(better, output, moving)
    return Closure(constants, [], code, literals)


def _hides_data(eqn: Any) -> bool:
    """Whether an inner call holds arrays or numbers, which would be compiled in as they are now."""
    if eqn.primitive.name != "jit":
        return hides_numbers(eqn)
    inner = eqn.params["jaxpr"]
    return (
        len(inner.consts) > 0 or hides_numbers(eqn) or any(map(_is_jit_with_data, inner.jaxpr.eqns))
    )


def _is_jit_with_data(eqn: Any) -> bool:
    return eqn.primitive.name == "jit" and _hides_data(eqn)


def _opened(closed: Any, inputs: Any) -> list[Any]:
    """Evaluates a closed jaxpr, and opens each inner call that hides data."""

    def apply(eqn: Any, arguments: list[Any]) -> Any:
        if not _hides_data(eqn):
            with eqn.ctx.manager:
                return bind(eqn.primitive, arguments, eqn.params)
        if eqn.primitive.name == "scan":
            return scan_with_numbers_outside(eqn, arguments, _opened)
        return _opened(eqn.params["jaxpr"], arguments)

    return interpret(closed.jaxpr, [*closed.consts, *inputs], apply)


def _is_data(leaf: Any) -> bool:
    if isinstance(leaf, np.ndarray):
        return jnp.issubdtype(leaf.dtype, jnp.inexact) or leaf.dtype.kind in "biu"
    return isinstance(leaf, jax.Array | np.floating | float)


def _as_data(leaf: Any, dtype: Any) -> Any:
    if isinstance(leaf, float) or (isinstance(leaf, jax.Array) and leaf.weak_type):
        floating = jnp.issubdtype(jnp.result_type(leaf), jnp.floating)
        target = dtype if floating else leaf.dtype  # type: ignore[union-attr]
        return np.asarray(leaf, target) if isinstance(leaf, float) else leaf.astype(target)
    return leaf
