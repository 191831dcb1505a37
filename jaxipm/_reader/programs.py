"""A member of a stack as a short program: layers of like operations, joined by linear maps."""

import collections
import dataclasses
import functools
import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxipm._jax.trees import pytree, static, sum_along
from jaxipm._reader.forms import Form, Unreadable
from jaxipm._reader.graph import REDUCTIONS, Graph, Op
from jaxipm._reader.numbers import Numbers, is_run
from jaxipm._reader.staging import Structural
from jaxipm._sparse.matrix import SparseMatrix
from jaxipm._sparse.pattern import Pattern, spans
from jaxipm._sparse.product import pick

# A map with no more entries than this is written out, so that XLA fuses it across the members.
_WRITTEN_OUT = 16
# Each layer is compiled several times over, for the derivatives.
_MOST_LAYERS = 64


@dataclasses.dataclass
class Link:
    """One argument of a layer: an offset, plus a matrix times each of some earlier layers.

    The numbers are positions in the list of a program's coefficients.
    """

    offset: int
    matrices: list[tuple[int, Pattern, int]]
    # Whether the offset may be an infinite limit. All the link's coefficients are then data.
    limits: bool = False


@dataclasses.dataclass(eq=False)
class Template(Structural):
    """Members that compute alike. Layer 0 is the slack, and the last link gives the result."""

    members: np.ndarray
    # The columns of the graph that make up each member's slack.
    slack: np.ndarray
    ops: list[Op]
    links: list[list[Link]]
    # The entries that add up to each vector of coefficients, where each goes, and its length.
    recipes: list[tuple[Form, np.ndarray, int]]
    # The one value in each vector that is all zeros, or a long run of 1 or of -1.
    shared: list[float | None]

    def program(self, numbers: Numbers) -> "Program":
        count = len(self.members)
        data = [
            numbers.totals(form, into, count * size).reshape(count, size) if known is None else None
            for (form, into, size), known in zip(self.recipes, self.shared, strict=True)
        ]
        return Program(data, self)


@pytree
class Program:
    data: list[Any]
    template: Template = static()

    def coefficients(self, position: int, dtype: Any) -> Any:
        known = self.template.shared[position]
        if known is None:
            return self.data[position]
        return jnp.full(self.template.recipes[position][2], known, dtype)

    def follow(self, link: Link, values: list[jax.Array]) -> jax.Array:
        dtype, known = values[0].dtype, self.template.shared[link.offset]
        terms = [
            _times(pattern, self.coefficients(position, dtype), values[layer])
            for layer, pattern, position in link.matrices
        ]
        if known != 0 or not terms:
            terms.append(jnp.asarray(self.coefficients(link.offset, dtype)))
        return functools.reduce(operator.add, terms)

    def run(self, s: jax.Array, nudges: Any = None) -> tuple[jax.Array, list[list[jax.Array]]]:
        """The result, and each layer's arguments. `nudges` are added to the layers' values."""
        values, arguments = [s], []
        for i, (op, links) in enumerate(zip(self.template.ops, self.template.links, strict=False)):
            arguments.append([self.follow(link, values) for link in links])
            whole = op.name in REDUCTIONS
            value = op(arguments[i][0].reshape(-1, op.arity)) if whole else op(*arguments[i])
            values.append(value if nudges is None else value + nudges[i])
        return self.follow(self.template.links[-1][0], values)[0], arguments


def _times(pattern: Pattern, values: Any, v: jax.Array) -> jax.Array:
    (height, _), rows, columns = pattern.shape, pattern.rows, pattern.columns
    if np.array_equal(rows, np.arange(height)) and height:
        return values * _entries(v, columns)
    if height == 1:
        return sum_along(values * _entries(v, columns))[None]
    if pattern.size <= _WRITTEN_OUT and height <= _WRITTEN_OUT:
        terms, zero = jnp.unstack(values * _entries(v, columns)), jnp.zeros((), v.dtype)
        own = lambda row: [terms[entry] for entry in np.flatnonzero(rows == row)] or [zero]
        return jnp.stack([functools.reduce(operator.add, own(row)) for row in range(height)])
    if pattern.size == pattern.shape[0] * pattern.shape[1]:
        return jnp.reshape(values, pattern.shape) @ v
    return SparseMatrix(pattern, jnp.asarray(values)) @ v


def _entries(v: jax.Array, at: np.ndarray) -> jax.Array:
    """A few are taken by slices, which unlike a gather have no scatter for their gradient."""
    if len(at) > _WRITTEN_OUT:
        return pick(v, at)
    runs = np.split(at, 1 + np.flatnonzero(np.diff(at) != 1))
    return jax.lax.concatenate([jax.lax.slice_in_dim(v, r[0], r[-1] + 1) for r in runs], 0)


def templates(graph: Graph, results: Form) -> list[Template]:
    """Sorts the members, whose values are the rows of `results`, by how they are computed."""
    count = len(results)
    owners, columns = graph.below(results.rows, results.columns)
    graph.require_evaluable(columns)
    keys = (owners << 32) + columns
    layers = graph.depths.array[columns] * len(graph.ops) + graph.kinds.array[columns]
    arities = graph.arities[columns]

    # Each member's rows: the arguments of its operations, layer by layer, and then its result.
    order = np.lexsort((layers, owners))
    holders = np.r_[np.repeat(owners[order], arities[order]), np.arange(count)]
    by_member = np.argsort(holders, kind="stable")
    rows = Form.stack([graph.arguments(columns[order]), results]).take(by_member)
    linear, holders = rows.only(rows.columns > 0), holders[by_member]
    entry_owners = holders[linear.rows]
    sources = np.searchsorted(keys, (entry_owners << 32) + linear.columns)
    if count > 1:
        # Variables are numbered as they are met, so that their places in x do not matter.
        met = np.full(len(keys), len(sources))
        np.minimum.at(met, sources, np.arange(len(sources)))
        met[columns > graph.size] = len(sources)
        order = np.lexsort((met, layers, owners))
    local = np.empty(len(order), int)
    local[order] = np.arange(len(order)) - np.searchsorted(owners, owners[order])

    bounds = [np.searchsorted(v, np.arange(count + 1)) for v in (owners, holders, entry_owners)]
    marks = (layers[order], linear.counts, local[sources])
    alike = collections.defaultdict(list)
    for i in range(count):
        key = tuple(v[b[i] : b[i + 1]].tobytes() for v, b in zip(marks, bounds, strict=True))
        alike[key].append(i)

    found = []
    for members in map(np.array, alike.values()):
        own, at, entries = (b[members, None] + np.arange(np.diff(b)[members[0]]) for b in bounds)
        wiring = (marks[0][own[0]], marks[2][entries[0]])
        found.append(_template(graph, members, columns[order][own], rows.take(at), *wiring))
    return found


def _template(
    graph: Graph, members: Any, columns: np.ndarray, rows: Form, layers: Any, sources: Any
) -> Template:
    """`layers` has the layer of each of a member's columns, and `sources` those that it reads."""
    labels, firsts, sizes = np.unique(layers, return_index=True, return_counts=True)
    if len(labels) > _MOST_LAYERS:
        raise Unreadable("its terms are too long to be compiled apart")
    if not len(labels) or labels[0]:
        raise Unreadable("a term does not depend on the variable")
    ops = [list(graph.ops)[label % len(graph.ops)] for label in labels[1:]]
    template = Template(members, columns[:, : sizes[0]], ops, [], [], [])
    count, height = len(members), len(rows) // len(members)
    linear, constant = rows.only(rows.columns > 0), rows.only(rows.columns == 0)
    layer_of = np.repeat(np.arange(len(labels)), sizes)

    def coefficients(form: Form, into: np.ndarray, size: int, as_data: bool) -> int:
        known = np.bincount(into, form.factors, count * size)
        plain = is_run(known) and (known[0] == 0 or (abs(known[0]) == 1 and len(known) > 1))
        template.recipes.append((form, into, size))
        template.shared.append(known[0] if plain and not (as_data or form.refs.any()) else None)
        return len(template.shared) - 1

    def link(at: np.ndarray, limits: bool = False) -> Link:
        offsets = constant.take(np.arange(count)[:, None] * height + at)
        as_data = limits and bool(offsets.refs.any() or np.isinf(offsets.factors).any())
        entries = spans(linear.starts[at], linear.counts[at])
        row, source = np.repeat(np.arange(len(at)), linear.counts[at]), sources[entries]
        matrices = []
        for layer in np.unique(layer_of[source]):
            here, shape = layer_of[source] == layer, (len(at), int(sizes[layer]))
            pattern, slots = Pattern.gather(row[here], source[here] - firsts[layer], shape)
            every = np.arange(count)[:, None]
            taken = (every * len(sources) + entries[here]).ravel()
            form = Form(np.ones_like(taken), 0 * taken, linear.refs[taken], linear.factors[taken])
            into = (every * pattern.size + slots).ravel()
            position = coefficients(form, into, pattern.size, as_data)
            matrices.append((int(layer), pattern, position))
        return Link(coefficients(offsets, offsets.rows, len(at), as_data), matrices, as_data)

    first = 0
    for op, size in zip(ops, sizes[1:], strict=True):
        at, first = first + np.arange(size * op.arity), first + size * op.arity
        by_argument = [at] if op.name in REDUCTIONS else at.reshape(size, op.arity).T
        template.links.append([link(at, op.raised) for at in by_argument])
    template.links.append([link(np.array([first]))])
    return template
