"""Flattens a barrier's expression tree into affine maps and stacks of like terms.

This runs in Python on every call, so it only sorts and stacks. The arithmetic is left to
`assemble`, which is compiled.
"""

import collections
import dataclasses
from typing import Any

import jax
import numpy as np

from jaxipm._barriers.expression import (
    Formula,
    Node,
    Preimage,
    Product,
    Rows,
    Scaled,
    Shift,
    Sum,
    Term,
    not_scalar,
)
from jaxipm._barriers.idioms import with_better_rules
from jaxipm._barriers.symmetric import Orthant, SecondOrder, SymmetricCone
from jaxipm._barriers.traced import TracedFormula
from jaxipm._jax.closure import trace
from jaxipm._jax.trees import Layout, as_array, pytree, ravel, stack, static
from jaxipm._problem.reading import AffineMap, ReadFormula, read_term
from jaxipm._reader.barrier import Reading, Whole
from jaxipm._reader.parts import FREE_PADDING, PADDED_GROWTH
from jaxipm._sparse.matrix import SparseMatrix
from jaxipm._sparse.pattern import Index, spans

# Which entries of which source a map or a term reads. Source 0 is the variable, and source i + 1
# is the result of map i.
Span = tuple[int, range]

# Each reading is compiled apart, so one code may have no more than this many.
_MOST_READINGS = 4


@pytree
class Leading:
    """A barrier on the first coordinates of a longer vector."""

    inner: Node
    layout: Layout = static()


@pytree
class Map:
    fn: Rows | Shift | AffineMap
    reads: Span = static()


@pytree
class Stack:
    """Terms of one kind, with a leading axis on their data. Each row of an orthant is a member."""

    atom: TracedFormula | ReadFormula | SymmetricCone
    weight: Any
    nu: Any
    interior: Any
    # The sources that it reads, and the rows of their concatenation that each member takes.
    sources: tuple[int, ...] = static()
    rows: Index = static()
    # Where each row's multiplier lies in the solution's z. Padding has -1 here and in `rows`.
    positions: Index = static()
    # Why a formula was not split into terms.
    reason: str = static(default="")
    inequality: bool = static(default=False)

    @property
    def pieces(self) -> list:
        reading = getattr(self.atom, "reading", None)
        return reading.pieces if isinstance(reading, Reading) else []

    @property
    def piece_weights(self) -> list:
        """For each piece, the weights of its members in each term."""
        return self.atom.weights if isinstance(self.atom, ReadFormula) else []

    @property
    def is_plain(self) -> bool:
        """Whether it is a function that the user wrote."""
        formula = self.atom.formula if isinstance(self.atom, ReadFormula) else self.atom
        return isinstance(formula, TracedFormula) and not formula.conic


@pytree
class Terms:
    maps: tuple[Map, ...]
    stacks: tuple[Stack, ...]
    # x0, if a function that has been read needs it to tell which piece of its domain is meant.
    start: Any = None

    @property
    def needs_start(self) -> bool:
        """Whether some term knows no interior point of its own."""
        return any(s.is_plain and s.interior is None for s in self.stacks)

    @property
    def needs_feasible_start(self) -> bool:
        """Whether every term needs a start inside its set."""
        bare = all(s.is_plain and s.interior is None for s in self.stacks)
        return bare and all(piece.needs_start for s in self.stacks for piece in s.pieces)


@dataclasses.dataclass
class _Copies:
    """One term, applied to several spans of one source."""

    data: tuple
    source: int
    starts: np.ndarray
    size: int
    offsets: np.ndarray  # in the solution's z
    reason: str
    inequality: bool


def flatten_terms(
    node: Node, layout: Layout, dtype: Any, *, opaque: bool = False, any_path: bool = False
) -> Terms:
    """`opaque` leaves every formula unread. `any_path` lets a reading change the central path."""
    walk = _Walk(layout.size, dtype, opaque, any_path)
    walk.visit(node, (0, range(layout.size)), layout, 1.0)
    groups = (part for group in walk.stackable_groups() for part in _by_size(group))
    return Terms(tuple(walk.maps), tuple(_stack(group, walk.lengths) for group in groups))


def _by_size(group: list[_Copies]) -> list[list[_Copies]]:
    """Splits second-order cones into as few stacks as padding allows."""
    if not isinstance(group[0].data[0], SecondOrder):
        return [group]
    parts: list[list[_Copies]] = [[]]
    count = entries = 0
    for copies in sorted(group, key=lambda copies: copies.size):
        new = len(copies.starts)
        count, entries = count + new, entries + new * copies.size
        if count * copies.size > PADDED_GROWTH * entries + FREE_PADDING:
            parts.append([])
            count, entries = new, new * copies.size
        parts[-1].append(copies)
    return parts


def _stack(group: list[_Copies], lengths: list[int]) -> Stack:
    sources = tuple(dict.fromkeys(copies.source for copies in group))
    bases = dict(zip(sources, np.cumsum([0, *(lengths[i] for i in sources)]), strict=False))
    counts = np.array([len(copies.starts) for copies in group])
    sizes = np.repeat([copies.size for copies in group], counts)
    starts = np.concatenate([bases[copies.source] + copies.starts for copies in group])
    offsets = np.concatenate([copies.offsets for copies in group])
    if isinstance(group[0].data[0], Orthant):
        rows, positions = spans(starts, sizes)[:, None], spans(offsets, sizes)[:, None]
        counts = counts * [copies.size for copies in group]
    else:
        within = np.arange(sizes.max())
        rows, positions = (
            np.where(within < sizes[:, None], first[:, None] + within, -1)
            for first in (starts, offsets)
        )
    data = stack([copies.data for copies in group])
    if counts.max() > 1:
        data = jax.tree.map(lambda leaf: _repeated(leaf, counts), data)
    atom, weight, nu, interior = data
    reason = group[0].reason
    if isinstance(atom, ReadFormula) and len(rows) > 1 and not atom.reading.stackable:
        atom, reason = atom.formula, "it is wide, and one of several like it"
    places = (sources, Index(rows), Index(positions))
    return Stack(atom, weight, nu, interior, *places, reason, group[0].inequality)


def _repeated(array: Any, counts: np.ndarray) -> Any:
    if len(counts) == 1:
        return array.repeat(counts[0], axis=0)
    return array[np.repeat(np.arange(len(counts)), counts)]


class _Walk:
    def __init__(self, size: int, dtype: Any, opaque: bool, any_path: bool) -> None:
        self.dtype, self.opaque, self.any_path = dtype, opaque, any_path
        self.maps: list[Map] = []
        # Of each source.
        self.lengths, self.is_dense = [size], [False]
        self.groups: dict[Any, list[_Copies]] = collections.defaultdict(list)
        self.offset = 0

    def visit(self, node: Node | Leading, reads: Span, layout: Layout, weight: Any) -> None:
        source, span = reads
        match node:
            case Scaled():
                self.visit(node.inner, reads, layout, weight * node.weight)
            case Leading():
                self.visit(node.inner, (source, span[: node.layout.size]), node.layout, weight)
            case Sum():
                for part in node.parts:
                    self.visit(part, reads, layout, weight)
            case Product():
                self.visit_product(node, reads, weight)
            case Preimage():
                fn, output = self.trace_map(node.map, layout)
                sparse = isinstance(fn, Shift) or isinstance(getattr(fn, "G", None), SparseMatrix)
                sparse |= isinstance(fn, AffineMap) and not fn.dense
                self.maps.append(Map(fn, reads))
                self.lengths.append(output.size)
                self.is_dense.append(self.is_dense[source] or not sparse)
                self.visit(node.inner, (len(self.maps), range(output.size)), output, weight)
            case Term():
                self.add_term(node, reads, np.zeros(1, int), layout, weight)
                self.offset += len(span)

    def visit_product(self, node: Product, reads: Span, weight: Any) -> None:
        (source, span), order = reads, node.order.array
        starts, lengths = node.spans(len(span))
        terms = [factor for factor in node.factors if isinstance(factor, Term)]
        if len(terms) == len(node.factors):
            positions = np.split(np.argsort(order, stable=True), np.bincount(order).cumsum())
            for term, at in zip(terms, positions, strict=False):
                self.add_term(term, reads, starts[at], Layout.vector(int(lengths[at[0]])), weight)
            self.offset += len(span)
            return
        for kind, start, length in zip(order, starts, lengths, strict=True):
            piece = (source, span[start : start + length])
            self.visit(node.factors[kind], piece, Layout.vector(int(length)), weight)

    def trace_map(self, fn: Any, layout: Layout) -> tuple[Rows | Shift | AffineMap, Layout]:
        if isinstance(fn, Rows | Shift):
            fn.check(layout.size)
            size = len(fn.h) if isinstance(fn, Rows) else layout.size + (fn.head is not None)
            return fn, Layout.vector(size)
        affine = AffineMap.of(fn, layout, self.dtype, "affine_fn")
        return affine, affine.fn.code.output

    def add_term(
        self, term: Term, reads: Span, starts: np.ndarray, layout: Layout, weight: Any
    ) -> None:
        """A copy of `term` at each of these starts within the span."""
        term.check(layout)
        if not layout.size:
            return
        (source, span), interior, reason = reads, None, ""
        atom: Any = term.atom
        if isinstance(atom, Formula):
            if term.interior is not None:
                interior = self.floating(ravel(term.interior))
                layout = Layout.of(term.interior)
            atom = self.trace_formula(atom, layout)
            reading = "" if self.opaque else read_term(term, atom, layout.size, self.any_path)
            if isinstance(reading, Reading | Whole):
                atom = ReadFormula.of(atom, reading)
            else:
                reason = reading
        nu = None if term.nu is None else self.floating(term.nu)
        data = (atom, self.floating(weight), nu, interior)
        at = (span.start + starts, layout.size, self.offset + starts)
        self.add(_Copies(data, source, *at, reason, getattr(term.atom, "inequality", False)))

    def add(self, copies: _Copies) -> None:
        leaves, structure = jax.tree.flatten(copies.data)
        size = None if isinstance(copies.data[0], Orthant | SecondOrder) else copies.size
        shapes = tuple((v.shape, v.dtype) for v in leaves)
        # Wide terms that differ in their numbers are better compiled apart than left unread.
        reading = getattr(copies.data[0], "reading", None)
        own = reading is not None and not reading.stackable and id(reading)
        self.groups[structure, shapes, size, self.is_dense[copies.source], own].append(copies)

    def stackable_groups(self) -> list[list[_Copies]]:
        """Terms that differ only in their indices share a stack if unread, and not otherwise."""
        by_code = collections.defaultdict(list)
        for kind, group in self.groups.items():
            if isinstance(atom := group[0].data[0], ReadFormula):
                numbers = (v.tobytes() for v in jax.tree.leaves(atom.formula.fn.literals))
                by_code[atom.formula.fn.code, *numbers].append(kind)
        reason = "it is one of many that differ in their indices; write their sum as one function"
        for kinds in (kinds for kinds in by_code.values() if len(kinds) > _MOST_READINGS):
            for copies in [copies for kind in kinds for copies in self.groups.pop(kind)]:
                data = (copies.data[0].formula, *copies.data[1:])
                self.add(dataclasses.replace(copies, data=data, reason=reason))
        return list(self.groups.values())

    def trace_formula(self, formula: Formula, layout: Layout) -> TracedFormula:
        fn = trace(formula.fn, layout, self.dtype, "barrier", with_better_rules)
        if fn.code.output.size != 1:
            raise ValueError(not_scalar("barrier", fn.code.output))
        domain = formula.domain and trace(formula.domain, layout, self.dtype, "domain")
        boundary = formula.boundary and trace(formula.boundary, layout, self.dtype, "boundary")
        dual = formula.dual and self.trace_formula(formula.dual, layout)
        options: dict = {"opaque": formula.opaque, "boundary": boundary, "dual": dual}
        return TracedFormula(fn, domain, formula.conic, **options)

    def floating(self, value: Any) -> Any:
        return as_array(value).astype(self.dtype)
