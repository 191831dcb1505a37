"""The table that `explain` returns. It comes from tracing alone."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxipm._barriers.symmetric import Orthant, SecondOrder, SymmetricCone
from jaxipm._jax.trees import is_traced
from jaxipm._newton.choice import Choice, choose
from jaxipm._newton.factor import Pieces
from jaxipm._newton.hessians import Taylor
from jaxipm._newton.nesterov_todd import NesterovTodd
from jaxipm._problem.assemble import Data, assemble
from jaxipm._problem.objective import Polynomial, Smooth
from jaxipm._problem.problem import Problem
from jaxipm._problem.reading import ReadFormula
from jaxipm._problem.terms import Stack
from jaxipm._sparse.operators import Dense


@dataclasses.dataclass(frozen=True)
class Row:
    """`count` terms of one kind, each a function of `size` affine values. ν is their total."""

    kind: str
    count: int
    size: int
    nu: str
    map: str


@dataclasses.dataclass(frozen=True, repr=False)
class Explanation:
    variables: int
    objective: str
    equalities: str
    terms: tuple[Row, ...]
    notes: tuple[str, ...]
    system: str

    def __repr__(self) -> str:
        cells = [("Term", "Count", "Size", "ν", "Map")]
        cells += [(r.kind, f"{r.count:,}", f"{r.size:,}", r.nu, r.map) for r in self.terms]
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        line = lambda row: "  ".join(map("{:{}{}}".format, row, "<>>><", widths)).rstrip()
        head = [f"Variables: {self.variables:,}", f"Objective: {self.objective}"]
        head.append(f"Equalities: {self.equalities}")
        table = list(map(line, cells)) if self.terms else []
        return "\n".join([*head, *table, *self.notes, f"Newton system: {self.system}"])


def explain_data(data: Data) -> Explanation:
    found: list[Explanation] = []
    jax.eval_shape(lambda abstract: found.append(_explain(data, assemble(abstract)[0])), data)
    return found[0]


def _explain(data: Data, problem: Problem) -> Explanation:
    kinds = [kind for stack in data.terms.stacks for kind in _kinds(stack)]
    rows = [
        Row(kind, *block.shape, nu, _stored(block.operator))
        for (kind, nu), block in zip(kinds, problem.blocks, strict=True)
    ]
    notes = [f"Kept whole: {s.reason}." for s in data.terms.stacks if s.is_plain and s.reason]
    for stack in data.terms.stacks:
        notes += [f"Kept together: {reason}." for p in stack.pieces if (reason := p.reason)]
    equalities = f"{len(problem.A):,}, {_stored(problem.A)}" if len(problem.A) else "none"
    described = (
        _objective(problem.objective),
        equalities,
        tuple(rows),
        tuple(dict.fromkeys(notes)),
    )
    return Explanation(problem.size, *described, _system(problem))


def _stored(matrix: Any) -> str:
    return "dense" if isinstance(matrix, Dense) else f"sparse, {matrix.entries:,} entries"


def _objective(objective: Polynomial | Smooth) -> str:
    if isinstance(objective, Polynomial):
        return "linear" if objective.P is None else f"quadratic, {_stored(objective.P)}"
    if objective.sparse_hessian is None:
        return f"smooth, with a dense Hessian: {objective.reason}"
    return f"smooth, with a Hessian that is {objective.sparse_hessian.whole.sparsity}"


def _total(weights: Any, nu: Any) -> str:
    if nu is None:
        return "estimated"
    return "traced" if is_traced((weights, nu)) else f"{np.sum(np.multiply(weights, nu)):,.9g}"


def _kinds(stack: Stack) -> list[tuple[str, str]]:
    """The kind and ν of each of a stack's blocks."""
    atom, weight = stack.atom, stack.weight
    if stack.pieces:
        total = lambda own, nu: _total(weight, None if nu is None else nu * own.sum(axis=1))
        return [
            (p.kind, f"≤ {total(own, 2)}" if p.nu is None and p.two_sided else total(own, p.nu))
            for p, own in zip(stack.pieces, stack.piece_weights, strict=True)
        ]
    if isinstance(atom, SymmetricCone):
        names = {Orthant: "linear inequality", SecondOrder: "second-order cone"}
        own = stack.nu is None or isinstance(atom, Orthant)
        nu = atom.degree(stack.rows.array.shape[1]) if own else stack.nu
        return [(names.get(type(atom), "matrix inequality"), _total(weight, nu))]
    kind = "formula" if stack.is_plain else "catalogue cone"
    sparsity = f", {atom.reading.sparsity}" if isinstance(atom, ReadFormula) else ""  # type: ignore[union-attr]
    return [(kind + sparsity, _total(weight, stack.nu))]


def _system(problem: Problem) -> str:
    scalings = tuple(
        NesterovTodd.of(b, b.h, b.h) if b.symmetric else Taylor.of(b, b.h).hessian
        for b in problem.blocks
    )
    P = problem.objective.hessian(jnp.zeros(problem.size, problem.dtype))
    choice: Choice = choose(Pieces.of(problem, P, scalings))
    size = f"{choice.rows:,} rows, {choice.entries:,} entries in its factor"
    megabytes = choice.bytes / 1e6
    return f"{choice.kind}, {size}, {megabytes:,.{1 if megabytes >= 1 else 3}f} MB"
