"""The Hessian of a wide program, as a sparse matrix plus a few long outer products.

It is the sum, over the operations, of their second derivatives carried back to the slack by the
Jacobians of their arguments, each weighted by the result's derivative in that operation.
"""

import dataclasses
import functools
import itertools
import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from jaxipm._jax.loops import vary
from jaxipm._reader.forms import MOST_ENTRIES
from jaxipm._reader.graph import REDUCTIONS, Op
from jaxipm._reader.programs import Link, Program, Template
from jaxipm._reader.staging import Structural
from jaxipm._sparse.matrix import SparseMatrix, stack_rows
from jaxipm._sparse.product import pick
from jaxipm._sparse.structured import Structured

# Up to this size dense autodiff is as fast, and compiles to less.
NARROW = 100
# Longer rows are kept as outer products, if there are no more than this many.
_LONG_ROW, _MOST_LONG_ROWS = 64, 64
# A sparse Hessian must take fewer products than this share of a dense one's entries.
_SPARSE_SHARE = 0.25


@dataclasses.dataclass(eq=False)
class Sparsity(Structural):
    # For each layer that the gradient passes through, which of its rows are long.
    long: dict[int, np.ndarray]

    @property
    def rank(self) -> int:
        return sum(int(rows.sum()) for rows in self.long.values())

    def __str__(self) -> str:
        return f"sparse plus rank {self.rank}" if self.rank else "sparse"


def _moving(op: Op, links: list[Link]) -> list[int]:
    """The arguments that derivatives flow through."""
    first = 1 if op.name == "select_n" else 0
    return [] if op.flat else [i for i in range(first, len(links)) if links[i].matrices]


def _pairs(op: Op, links: list[Link]) -> list[tuple[int, int]]:
    """The pairs of arguments in which the second derivative may not be zero."""
    if op.name in ("abs", "max", "min", "select_n"):
        return []
    linear = {"mul": (0, 1), "div": (0,), "xlogy": (0,), "xlog1py": (0,)}.get(op.name, ())
    pairs = itertools.combinations_with_replacement(_moving(op, links), 2)
    return [(i, j) for i, j in pairs if i != j or i not in linear]


def _active(template: Template) -> list[int]:
    """The layers, counted from 0 after the slack, that the gradient passes through."""
    reached = {layer for layer, _, _ in template.links[-1][0].matrices}
    for i in reversed(range(len(template.ops))):
        for k in _moving(template.ops[i], template.links[i]) if i + 1 in reached else ():
            reached |= {layer for layer, _, _ in template.links[i][k].matrices}
    return [i for i, op in enumerate(template.ops) if i + 1 in reached and not op.flat]


def find_sparsity(template: Template) -> Sparsity | None:
    """None if the Hessian is better left dense."""
    size = template.slack.shape[1]
    if size <= NARROW or len(template.members) > 1:
        return None
    budget = min(_SPARSE_SHARE * size**2, MOST_ENTRIES)
    jacobians, lengths, work = {0: scipy.sparse.eye_array(size, format="csr")}, {}, 0
    for i in _active(template):
        if (op := template.ops[i]).name in REDUCTIONS:
            return None
        arguments: dict[int, Any] = {}
        for k in _moving(op, links := template.links[i]):
            for layer, p, _ in (m for m in links[k].matrices if m[0] in jacobians):
                work += np.diff(jacobians[layer].indptr)[p.columns].sum()
                if work > budget:
                    return None
                matrix = scipy.sparse.csr_array((np.ones(p.size), (p.rows, p.columns)), p.shape)
                arguments[k] = arguments.get(k, 0) + matrix @ jacobians[layer]
        if arguments:
            jacobians[i + 1] = sum(arguments.values())
            counts = {k: np.diff(J.indptr).astype(float) for k, J in arguments.items()}
            pairs = [(a, b) for a, b in _pairs(op, links) if a in counts and b in counts]
            products = sum((counts[a] * counts[b] for a, b in pairs), 0 * min(counts.items())[1])
            lengths[i] = (products, len(pairs) == 1 and pairs[0][0] == pairs[0][1])
    for longest in (_LONG_ROW**2, np.inf):
        long = {i: (cost > longest) & unary for i, (cost, unary) in lengths.items()}
        products = sum(cost[~long[i]].sum() for i, (cost, _) in lengths.items())
        if Sparsity(long).rank <= _MOST_LONG_ROWS and products <= budget:
            return Sparsity(long)
    return None


def hessian(program: Program, sparsity: Sparsity, s: jax.Array) -> Structured:
    template, dtype = program.template, s.dtype
    sizes = [
        template.recipes[links[0].offset][2] // (op.arity if op.name in REDUCTIONS else 1)
        for op, links in zip(template.ops, template.links, strict=False)
    ]
    nudges = vary([jnp.zeros(size, dtype) for size in sizes])
    slopes, arguments = jax.grad(lambda v: program.run(s, v), has_aux=True)(nudges)
    total = lambda matrices: functools.reduce(operator.add, matrices)
    jacobians: dict[int, Any] = {0: None}
    base = [SparseMatrix.empty((len(s), len(s)), dtype)]
    plus: list[SparseMatrix] = []
    minus: list[SparseMatrix] = []

    def carried(layer: int, pattern: Any, position: int) -> SparseMatrix:
        matrix = SparseMatrix(pattern, jnp.asarray(program.coefficients(position, dtype)))
        return matrix if layer == 0 else matrix @ jacobians[layer]

    for i, long in sparsity.long.items():
        op, links, at = template.ops[i], template.links[i], vary(arguments[i])
        terms = {k: [m for m in links[k].matrices if m[0] in jacobians] for k in _moving(op, links)}
        J = {k: total(carried(*m) for m in matrices) for k, matrices in terms.items() if matrices}
        jacobians[i + 1] = total(J[k].times(_partial(op, k)(*at)) for k in J)
        for a, b in (pair for pair in _pairs(op, links) if set(pair) <= set(J)):
            weights = slopes[i] * _partial(_partial(op, a), b)(*at)
            if len(short := np.flatnonzero(~long)):
                cross = J[a].rows(short).T @ J[b].rows(short).times(pick(weights, short))
                base += [cross] if a == b else [cross, cross.T]
            if len(rows := np.flatnonzero(long)):
                for sign, group in ((1, plus), (-1, minus))[: 1 if op.raised else 2]:
                    roots = jnp.sqrt(jnp.maximum(sign * pick(weights, rows), 0))
                    group.append(J[a].rows(rows).times(roots))
    stacked = lambda rows: stack_rows(rows) if rows else None
    return Structured(total(base), stacked(plus), stacked(minus))


def _partial(fn: Any, position: int) -> Any:
    """The derivative of an elementwise function in one argument."""

    def derivative(*at: jax.Array) -> jax.Array:
        alone = lambda v: fn(*at[:position], v, *at[position + 1 :])
        return jax.jvp(alone, (at[position],), (jnp.ones_like(at[position]),))[1]

    return derivative
