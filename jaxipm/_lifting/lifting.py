"""Lifts one function: decides which kinks can be, and gives the result as functions of (x, t)."""

import collections
import dataclasses
import functools
import itertools
from typing import Any

import jax
import jax.extend.core as jex
import jax.numpy as jnp
import numpy as np

from jaxipm._barriers.barrier import Barrier, product
from jaxipm._barriers.expression import Node, Product, Term
from jaxipm._barriers.symmetric import Orthant
from jaxipm._jax.closure import Closure, Code
from jaxipm._jax.trees import Layout
from jaxipm._lifting.atoms import ATOMS, classify
from jaxipm._lifting.calls import above, below, is_affine
from jaxipm._lifting.model import Model
from jaxipm._lifting.values import LiftedNumbers, Values
from jaxipm._lifting.walk import KinkWalk
from jaxipm._problem.status import Cause
from jaxipm._reader.forms import Form, Unreadable
from jaxipm._reader.graph import Graph, Op
from jaxipm._reader.interpret import CALLS, read
from jaxipm._reader.staging import Staged
from jaxipm._sparse.pattern import Index

# Only these, applied to the variable, make an atom that needs lifting. Two are names of calls.
_SIGNS = "abs clamp div eigh ge gt le lt max min pow reduce_max reduce_min sign sort sqrt svd top_k"
_SIGNS_OF_KINKS = frozenset([*_SIGNS.split(), "det", "slogdet"])
# Operations with kinks for which there is no atom, by the names that a user knows.
_NO_ATOMS = {"select_n": "where", "scatter-max": "segment_max", "scatter-min": "segment_min"}
_NO_ATOMS |= {name: name for name in ("argmax", "argmin", "cummax", "cummin", "reduce_window_max")}


@dataclasses.dataclass(frozen=True)
class Kink:
    """An atom, and the entries of the function's result that hold it."""

    name: str
    entries: np.ndarray


@dataclasses.dataclass(eq=False)
class Lifting:
    """A function f(x) as the least `result` over t, subject to the other forms."""

    # Kinks that make the function not convex, and kinks that stay as they were written.
    wrong: list[Kink] = dataclasses.field(default_factory=list)
    left: list[Kink] = dataclasses.field(default_factory=list)
    # How many there are of each atom that was lifted.
    counts: dict[str, int] = dataclasses.field(default_factory=dict)
    graph: Any = None
    variables: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros(0, int))
    # The result; "curved" rows that are at most 0; "slacks" that lie in `cones`; "equalities";
    # and the "starts" of t. Without any, the function is to be used as it is.
    forms: dict[str, Form] = dataclasses.field(default_factory=dict)
    cones: Node | None = None
    provisos: dict[Cause, Form] = dataclasses.field(default_factory=dict)

    def size(self, part: str) -> int:
        return len(self.forms.get(part, ()))


def lifting_of(closure: Closure) -> Lifting:
    if not _may_have_kinks(closure.code):
        return _NONE
    found = read(closure, _lift, walker=KinkWalk)
    return _NONE if isinstance(found, Unreadable) else found


_NONE = Lifting()


@functools.lru_cache(maxsize=1024)
def _may_have_kinks(code: Code) -> bool:
    """Spares most smooth functions a second reading."""
    return _shows_signs(code.jaxpr, code.jaxpr.invars[-1:])


def _shows_signs(jaxpr: Any, variables: list) -> bool:
    moving = set(map(id, variables))
    for eqn in jaxpr.eqns:
        moves = [id(v) in moving for v in eqn.invars]
        if not any(moves):
            continue
        moving.update(map(id, eqn.outvars))
        names = {eqn.primitive.name, eqn.params.get("name")}
        if names & {*_SIGNS_OF_KINKS, *_NO_ATOMS} and ("div" not in names or moves[1]):
            return True
        for inner in jex.jaxprs_in_params(eqn.params):
            # A loop may carry the variable into any of its inputs.
            passed = moves if eqn.primitive.name in CALLS else [True] * len(inner.invars)
            if _shows_signs(inner, list(itertools.compress(inner.invars, passed))):
                return True
    return False


def _lift(graph: Graph, result: Form) -> Lifting:
    """What no rule covers stays a formula, with all the kinks in it, wherever they are used."""
    kinds = classify(graph)
    count = len(kinds)
    is_kink = np.array([*(atom.kink for atom in ATOMS), False])[kinds]
    varying = above(graph, (graph.kinds.array == 0) & (np.arange(count) > 0))
    present = is_kink & varying & below(graph, result.columns, flat=False)
    wanted = present.copy()
    while wanted.any():
        model = Model(graph, ATOMS, kinds, wanted)
        rows = model.finish(result)
        unruly = _unruly(model, np.flatnonzero(present & ~wanted))
        if not (staying := wanted & below(graph, unruly, flat=False)[:count]).any():
            break
        wanted &= ~staying

    def described(name: str, marked: np.ndarray) -> Kink:
        marked = np.pad(marked, (0, graph.kinds.size - count))
        return Kink(name, np.flatnonzero(result.any(above(graph, marked)[result.columns])))

    def by_atom(marked: np.ndarray) -> list[Kink]:
        return [described(ATOMS[i].name, marked & (kinds == i)) for i in np.unique(kinds[marked])]

    lifting = Lifting(left=by_atom(present & ~wanted))
    names = np.array(list(map(_unknown_kink, graph.ops)))[graph.kinds.array[:count]]
    names[~(varying & below(graph, result.columns, flat=False)[:count])] = ""
    lifting.left += [described(name, names == name) for name in np.unique(names) if name]
    if not wanted.any():
        return lifting
    wrong = np.concatenate([unruly, *model.wrong.values()]).astype(int)
    if (inside := wanted & below(graph, wrong, flat=False)[:count]).any():
        own = inside & np.isin(np.arange(count), wrong)
        return Lifting(wrong=by_atom(own if own.any() else inside))
    lifted = (ATOMS[kinds[column]].name for column in set(model.lifted) if is_kink[column])
    lifting.counts = dict(sorted(collections.Counter(lifted).items()))
    return _assembled(lifting, model, rows)


def _unknown_kink(op: Op) -> str:
    name = op.parameters[0].eqn.primitive.name if op.name == "opaque" else op.name
    return _NO_ATOMS.get(name, "")


def _unruly(model: Model, left: np.ndarray) -> np.ndarray:
    """Columns that no rule covers, whose wrong sign may do no harm, or that may undo those `left`.

    Kinks undo each other in celu, in max(a, 0) + log1p(exp(-|a|)), and in m + log Σ exp(a - m)
    for m = max(a). Lifting one of them would leave a function that is not convex.
    """
    graph, lifted = model.graph, np.array(model.lifted, int)
    places = lambda columns, exact: _places(graph, columns, exact)
    found = [np.array(model.unruly, int), lifted[np.isin(places(lifted, True), places(left, True))]]
    for beneath, listed in model.wrong.items():
        columns = np.array(listed, int)
        refused = model.sharp[columns] | (model.trait("ordered", columns) & (not beneath))
        found.append(columns[~refused])
        if beneath in ("exp", "logaddexp"):
            ours, theirs = places(columns := columns[refused], False), places(lifted, False)
            found += [columns[np.isin(ours, theirs)], lifted[np.isin(theirs, ours)]]
    return np.concatenate(found)


def _places(graph: Graph, columns: np.ndarray, exact: bool) -> np.ndarray:
    """Numbers that are equal for kinks at the same place, or at least on the same columns."""
    rows, arities = graph.arguments(columns), graph.arities[columns]
    owners = np.repeat(np.arange(len(columns)), arities)[rows.rows]
    if not exact:
        owners, read = np.unique(np.stack([owners, rows.columns]), axis=1)
        return np.bincount(owners, np.sqrt(read), len(columns))
    total = lambda values: np.bincount(owners, np.abs(rows.factors) * values, len(columns))
    return np.round(total(np.sin(1 + rows.columns + np.pi**2 * rows.refs)) / total(1), 12)


def _assembled(lifting: Lifting, model: Model, result: Form) -> Lifting:
    graph, rows = model.graph, Form.stack(model.rows)
    linear = is_affine(graph, rows)
    if not linear.all():
        model.start_inside()
    slacks = rows.take(np.flatnonzero(linear)).times(-1)
    members: list[Barrier] = []
    for cone, own in model.cones:
        members += [cone] * (len(own) // Layout.of(cone._point).size)
    factors: list[tuple[Node, int]] = [(Term(Orthant()), len(slacks))] * bool(len(slacks))
    if members:
        factors.append((product(*members)._node, sum(len(own) for _, own in model.cones)))
    if factors:
        nodes, sizes = zip(*factors, strict=True)
        lifting.cones = Product(nodes, sizes, Index(np.arange(len(nodes))))
    lifting.forms = {
        "result": result,
        "curved": rows.take(np.flatnonzero(~linear)),
        "slacks": Form.stack([slacks, *(own for _, own in model.cones)]),
        "equalities": Form.stack(model.equalities),
        "starts": Form.stack(model.starts),
    }
    lifting.provisos = {cause: Form.stack(forms) for cause, forms in model.provisos.items()}
    lifting.graph = graph
    lifting.variables = np.concatenate([lifting.variables, *model.columns])
    return lifting


def evaluate(lifting: Lifting, part: str, closure: Closure, x: Any, t: Any) -> jax.Array:
    """One of the forms."""
    return _staged(lifting, part, closure, x, t)(closure, x, t)


def _staged(lifting: Lifting, part: str, *arguments: Any) -> Staged:
    def compute(closure: Closure, x: jax.Array, t: jax.Array) -> jax.Array:
        graph = lifting.graph
        blocks = [(1 + np.arange(graph.size), x), (lifting.variables, t)]
        return Values(graph, LiftedNumbers(graph.tape, closure), blocks)(lifting.forms[part])

    return Staged.of(lifting, part, compute, *arguments)


def fault(lifting: Lifting, closure: Closure) -> jax.Array:
    """The cause, if the data breaks a proviso, and otherwise 0."""

    def compute(closure: Closure) -> jax.Array:
        numbers, cause = LiftedNumbers(lifting.graph.tape, closure), jnp.zeros((), np.int32)
        for candidate, form in lifting.provisos.items():
            broken = jnp.any(numbers.coefficients(form.refs, form.factors) < 0)
            cause = jnp.where(broken, np.int32(candidate), cause)
        return cause

    return _run(Staged.of(lifting, "fault", compute, closure), closure)


def starts(lifting: Lifting, closure: Closure, x: jax.Array) -> jax.Array:
    """The start of t. Where x is outside an argument's domain, it is 1."""
    arguments = (closure, x, np.zeros(len(lifting.variables), x.dtype))
    return _finite(_run(_staged(lifting, "starts", *arguments), *arguments))


_run = jax.jit(lambda staged, *arguments: staged(*jax.lax.stop_gradient(arguments)))
_finite = jax.jit(lambda t: jnp.where(jnp.isfinite(t), t, 1))
