"""Proves that forms are concave, by the rules for composing convex functions."""

import numpy as np

from jaxipm._reader.forms import Form
from jaxipm._reader.graph import Graph, Op

# What a form must be. An operation needs nothing more if `_SETTLED`, and has no rule if `_UNKNOWN`.
_CONCAVE, _AFFINE, _CONVEX, _LOG_CONVEX, _SQUARES, _SETTLED, _UNKNOWN = range(-1, 6)
# An operation's curvature, and what that needs of its arguments.
_RULES = {
    **dict.fromkeys(("exp", "expm1", "logaddexp"), (_CONVEX, _CONVEX)),
    **dict.fromkeys(("square", "cosh", "_xlogx"), (_CONVEX, _AFFINE)),
    **dict.fromkeys(("log", "sqrt"), (_CONCAVE, _CONCAVE)),
}


def prove_concave(graph: Graph, rows: Form) -> tuple[np.ndarray, Form]:
    """Which rows are concave, provided that the coefficients in the form returned are all ≥ 0."""
    count = len(rows)
    failed, provisos, holders = np.zeros(count, bool), [], [np.zeros(0, int)]
    owners, wanted = np.arange(count), np.full(count, _CONCAVE)
    while len(rows):
        owner, want, columns = owners[rows.rows], wanted[rows.rows], rows.columns
        curvature, needs = _classify(graph, columns, want)
        affine = (columns <= graph.size) | graph.is_op(columns, "stop_gradient")
        positive = want > _CONVEX
        sign = np.where(positive, 1, np.where(affine, 0, want * curvature))
        wrong = np.where(affine, positive & (columns > 0), (needs == _UNKNOWN) | (want == _AFFINE))
        wrong |= (want == _LOG_CONVEX) & (columns > 0) & ~graph.is_op(columns, "exp", "abs")
        failed[owner[wrong | ((rows.refs == 0) & (sign * rows.factors < 0))]] = True
        at = np.flatnonzero((rows.refs != 0) & (sign != 0))
        signed = (sign * rows.factors)[at]
        provisos.append(Form(np.ones(len(at), int), 0 * at, rows.refs[at], signed))
        holders.append(owner[at])
        going = ~affine & ~failed[owner] & (needs != _SETTLED)
        owner, needs, columns = np.unique(np.stack([owner, needs, columns])[:, going], axis=1)
        rows, arities = graph.arguments(columns), graph.arities[columns]
        owners, wanted = np.repeat(owner, arities), np.repeat(needs, arities)
    return ~failed, Form.stack(provisos).summed(np.concatenate(holders), count)


def _rule(op: Op) -> tuple[int, int]:
    p = op.parameters[0] if op.name == "power" else None
    if p is None:
        return _RULES.get(op.name, (_AFFINE, _UNKNOWN))
    if 0 < p < 1:
        return _CONCAVE, _CONCAVE
    # Other whole powers are finite on both sides of zero, and not convex across it.
    return _CONVEX, (_AFFINE if p % 1 or (p > 0 and p % 2 == 0) else _UNKNOWN)


def _classify(graph: Graph, columns: np.ndarray, want: np.ndarray) -> tuple:
    curvature, needs = np.array([_rule(op) for op in graph.ops])[graph.kinds.array[columns]].T
    # A log of a sum of exponentials, and a root of a sum of squares, are convex.
    for name, under, need in (
        ("log", ("exp", "abs"), _LOG_CONVEX),
        ("sqrt", ("square",), _SQUARES),
    ):
        inner = graph.argument(columns[at := np.flatnonzero(graph.is_op(columns, name))])
        there = graph.is_op(inner.columns, *under)
        convex = ~inner.any(~there & (inner.columns > 0)) & inner.any(there & (inner.factors > 0))
        curvature[at[convex]], needs[at[convex]] = _CONVEX, need
    at = np.flatnonzero(graph.is_op(columns, "mul", "xlogy"))
    at = at[_is_entropy(graph, columns[at])]
    curvature[at], needs[at] = _CONVEX, _SETTLED
    needs[(want == _LOG_CONVEX) & graph.is_op(columns, "abs")] = _LOG_CONVEX
    return curvature, needs


def _is_entropy(graph: Graph, columns: np.ndarray) -> np.ndarray:
    """Whether each product is a log a, for an affine a."""

    def same(a: Form, b: Form) -> np.ndarray:
        return (graph.pruned(a + b.times(-1)).counts == 0) & ~a.any(a.columns > graph.size)

    left, right = graph.factors(columns)
    found = graph.is_op(columns, "xlogy") & same(left, right)
    for a, b in ((left, right), (right, left)):
        plain = graph.is_op(b.columns, "log") & (b.refs == 0) & (b.factors > 0)
        at = np.flatnonzero((b.counts == 1) & b.any(plain) & graph.is_op(columns, "mul"))
        found[at] |= same(a.take(at), graph.argument(b.columns[b.starts[at]]))
    return found
