"""Flattens a barrier's expression tree into affine maps and stacks of like terms.

This runs in Python on every call, so it only sorts and stacks. The arithmetic is left to
`assemble`, which is compiled.
"""

import collections
from typing import Any

import jax

from jaxipm._barriers.affine import trace_affine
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
from jaxipm._barriers.idioms import with_fast_logdets
from jaxipm._barriers.symmetric import Orthant, SymmetricCone
from jaxipm._jax.closure import Closure, trace
from jaxipm._jax.trees import Layout, as_array, pytree, ravel, stack, static
from jaxipm._problem.problem import TracedFormula

# Which entries of which source a map or a term reads. Source 0 is the variable, and source i + 1
# is the result of map i.
Span = tuple[int, range]


@pytree
class Map:
    fn: Rows | Shift | Closure
    reads: Span = static()


@pytree
class Stack:
    """Terms of one kind and size, with a leading axis on their data."""

    atom: TracedFormula | SymmetricCone
    weight: Any
    nu: Any
    interior: Any
    reads: tuple[Span, ...] = static()
    # Where each term's multipliers start in the solution's z.
    offsets: tuple[int, ...] = static()


@pytree
class Terms:
    maps: tuple[Map, ...]
    stacks: tuple[Stack, ...]
    dense_rows: int = static()

    @property
    def needs_start(self) -> bool:
        """Whether some term knows no interior point of its own."""
        return any(isinstance(s.atom, TracedFormula) and s.interior is None for s in self.stacks)


def flatten_terms(node: Node, layout: Layout, dtype: Any) -> Terms:
    walk = _Walk(dtype)
    walk.visit(node, (0, range(layout.size)), layout, 1.0)
    stacks = []
    for members in walk.groups.values():
        data, reads, offsets = zip(*members, strict=True)
        atom, weight, nu, interior = stack(data)
        stacks.append(Stack(atom, weight, nu, interior, reads, offsets))
    dense = (len(span) for s in stacks for source, span in s.reads if walk.is_dense[source])
    return Terms(tuple(walk.maps), tuple(stacks), sum(dense))


class _Walk:
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        self.maps: list[Map] = []
        self.is_dense = [False]
        self.groups: dict[Any, list] = collections.defaultdict(list)
        self.offset = 0

    def visit(self, node: Node, reads: Span, layout: Layout, weight: Any) -> None:
        source, span = reads
        match node:
            case Scaled():
                self.visit(node.inner, reads, layout, weight * node.weight)
            case Sum():
                for part in node.parts:
                    self.visit(part, reads, layout, weight)
            case Product():
                for factor, own in zip(node.factors, node.ranges(len(span)), strict=True):
                    piece = (source, span[own.start : own.stop])
                    self.visit(factor, piece, Layout.vector(len(own)), weight)
            case Preimage():
                fn, output = self.trace_map(node.map, layout)
                self.maps.append(Map(fn, reads))
                self.is_dense.append(self.is_dense[source] or not isinstance(fn, Shift))
                self.visit(node.inner, (len(self.maps), range(output.size)), output, weight)
            case Term():
                node.check(layout)
                if span:
                    self.add_term(node, reads, layout, weight)

    def trace_map(self, fn: Any, layout: Layout) -> tuple[Rows | Shift | Closure, Layout]:
        if isinstance(fn, Rows | Shift):
            fn.check(layout.size)
            size = len(fn.h) if isinstance(fn, Rows) else layout.size + (fn.head is not None)
            return fn, Layout.vector(size)
        closure = trace_affine(fn, layout, self.dtype, "affine_fn")
        return closure, closure.code.output

    def add_term(self, term: Term, reads: Span, layout: Layout, weight: Any) -> None:
        atom: Any = term.atom
        interior = None
        if isinstance(atom, Formula):
            if term.interior is not None:
                interior = self.floating(ravel(term.interior))
                layout = Layout.of(term.interior)
            atom = self.trace_formula(atom, layout)
        nu = None if term.nu is None else self.floating(term.nu)
        data = (atom, self.floating(weight), nu, interior)
        leaves, structure = jax.tree.flatten(data)
        size = None if isinstance(atom, Orthant) else layout.size
        kind = (structure, tuple((v.shape, v.dtype) for v in leaves), size, self.is_dense[reads[0]])
        self.groups[kind].append((data, reads, self.offset))
        self.offset += layout.size

    def trace_formula(self, formula: Formula, layout: Layout) -> TracedFormula:
        fn = trace(formula.fn, layout, self.dtype, "barrier", with_fast_logdets)
        if fn.code.output.size != 1:
            raise ValueError(not_scalar("barrier", fn.code.output))
        domain = formula.domain and trace(formula.domain, layout, self.dtype, "domain")
        return TracedFormula(fn, domain, formula.conic)

    def floating(self, value: Any) -> Any:
        return as_array(value).astype(self.dtype)
