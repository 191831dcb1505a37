"""Splits a barrier into cones and members, in a way that leaves each of them a barrier.

The pieces of a sum need not be barriers, or even convex. But a function that is a sum over
disjoint sets of variables is a barrier only if each of its sums is, and a cone is one anywhere.
"""

import dataclasses
from typing import Any

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph

from jaxipm._reader.cones import find_cones
from jaxipm._reader.curvature import prove_concave
from jaxipm._reader.forms import Form, Tape, Unreadable
from jaxipm._reader.graph import Graph
from jaxipm._reader.hessians import NARROW, Sparsity, find_sparsity
from jaxipm._reader.members import TOO_WIDE, Generic, generic_pieces
from jaxipm._reader.parts import Licence, Piece
from jaxipm._reader.programs import Template, templates
from jaxipm._reader.staging import Structural

_SHARED = "its terms share variables"


@dataclasses.dataclass(eq=False)
class Reading(Structural):
    tape: Tape
    pieces: list[Piece]

    @property
    def stackable(self) -> bool:
        """Only a block of one member can state its own Hessian."""
        return not any(getattr(piece, "sparsity", None) for piece in self.pieces)

    @property
    def nu(self) -> float | None:
        """None unless the program decides it."""
        if any(piece.nu is None for piece in self.pieces):
            return None
        return float(sum(piece.nu * piece.weights.sum() for piece in self.pieces))  # type: ignore[operator]


@dataclasses.dataclass(eq=False)
class Whole(Structural):
    """A function that stays one term, but has a sparse Hessian."""

    tape: Tape
    template: Template
    sparsity: Sparsity
    stackable = False


def read_whole(graph: Graph, result: Form, trusted: bool = False) -> Whole:
    """`trusted` says that the Hessian is semidefinite even without its outer products."""
    # Zero times every variable makes the program's slack the whole variable.
    every = Form.of_columns(1 + np.arange(graph.size)).summed(np.zeros(graph.size, int), 1)
    (template,) = templates(graph, (result + every.times(0.0)).tidy())
    if (sparsity := find_sparsity(template)) is None:
        raise Unreadable("its Hessian is small or dense")
    trusted = trusted or graph.size >= TOO_WIDE
    if sparsity.rank and not (trusted or prove_concave(graph, result.times(-1))[0][0]):
        raise Unreadable("its Hessian is dense")
    return Whole(graph.tape, template, sparsity)


def read_barrier(graph: Graph, result: Form, licence: Licence) -> Reading:
    result = result.only(result.columns > 0)
    columns, slots = np.unique(result.columns, return_inverse=True)
    if not np.any(columns > graph.size):
        raise Unreadable("it is affine")
    ones = np.ones(len(slots), int)
    terms = Form(ones, result.columns, result.refs, result.factors).summed(slots, len(columns))
    weights = -np.bincount(slots, np.where(result.refs == 0, result.factors, np.nan))
    # A weight such as 49 · (1/49) is meant to be whole.
    weights = np.where(np.isclose(weights, weights.round(), 1e-15, 0), weights.round(), weights)
    # A cone needs a scale to balance a square against, which an inequality does not give.
    found = find_cones(graph, columns, weights, curved=not licence.convex_terms)

    # Each cone is one group of terms; a matrix has a term for each of its pivots.
    cone_of, first = np.full(len(columns), -1), 0
    for candidates in found:
        cone_of[candidates.entries] = first + candidates.owners
        first += candidates.owners.max() + 1
    logs = graph.is_op(columns, "log") & (weights >= 1)
    generic, apart = cone_of < 0, np.full(len(columns), licence.convex_terms)
    if generic.any() and not licence.convex_terms:
        apart = _wide_and_convex(graph, columns, generic, logs) & licence.any_path
        rest = np.flatnonzero(~apart)
        if generic[rest].any():
            generic[rest] = _with_companions(graph, columns[rest], cone_of[rest], logs[rest])

    pieces: list[Piece] = []
    for candidates in found:
        if len(kept := np.unique(candidates.owners[~generic[candidates.entries]])):
            pieces += candidates.build(kept)
    if len(at := np.flatnonzero(generic)):
        owners = np.unique(_components(graph, columns[at])[columns[at]], return_inverse=True)[1]
        if (free := apart[at]).any() and _cheaper_apart(graph, columns[at[free]], owners[free]):
            own = np.where(free, len(at) + np.arange(len(at)), owners)
            owners = np.unique(own, return_inverse=True)[1]
        pieces += generic_pieces(graph, terms.take(at), owners, logs[at], licence)
    for piece in pieces:
        if isinstance(piece, Generic) and piece.size > NARROW:
            if licence.any_path and piece.logs == 1 and (piece.concave or licence.convex_terms):
                # One logarithm of a sum of n terms bends as much as n logarithms do. With less
                # weight than they would have, the path hugs its boundary and steps are short.
                piece.weights, piece.boost = piece.weights * piece.size, piece.size
            elif piece.logs != 1:
                piece.reason = _SHARED if piece.concave else _why_whole(graph, columns, weights)
    if len(pieces) == 1 and isinstance(only := pieces[0], Generic) and not licence.convex_terms:
        plain = only.needs_start and not only.sparsity and len(only.weights) == 1
        if plain and only.size + NARROW > graph.size:
            raise Unreadable(_SHARED if only.concave else _why_whole(graph, columns, weights))
    return Reading(graph.tape, pieces)


def _wide_and_convex(graph: Graph, columns: Any, other: np.ndarray, logs: np.ndarray) -> np.ndarray:
    """Which terms that are not cones lie in a wide group where each is -log of concave.

    Such terms need no companions to be convex. As one member they would take √ν steps.
    """
    labels, concave = _components(graph, columns[other]), np.zeros(len(columns), bool)
    widths = np.bincount(labels[1 : graph.size + 1], minlength=len(labels))[labels[columns]]
    at = np.flatnonzero(other & logs & (widths > NARROW))
    concave[at] = prove_concave(graph, graph.argument(columns[at]))[0]
    return concave & ~np.isin(labels[columns], labels[columns[other & ~concave]])


def _cheaper_apart(graph: Graph, columns: np.ndarray, owners: np.ndarray) -> bool:
    """Whether a Hessian for each term is smaller than one for each group of them."""

    def entries(owners: np.ndarray) -> int:
        owners, below = graph.below(owners, columns)
        return int(np.sum(np.bincount(owners[below <= graph.size]) ** 2))

    return entries(np.arange(len(columns))) <= entries(owners)


def _why_whole(graph: Graph, columns: np.ndarray, weights: np.ndarray) -> str:
    if np.isnan(weights).any():
        return f"{_SHARED}, and have weights that are data"
    if np.any(graph.is_op(columns, "log") & (weights < 1)):
        return f"{_SHARED}, and a -log has a weight under 1"
    return f"{_SHARED}, and one is neither a cone nor known to be -log of concave"


def _components(graph: Graph, columns: np.ndarray) -> np.ndarray:
    """A label for each column of the graph. Terms that share a variable share their label."""
    reached = graph.below(0 * columns, columns)[1]
    inputs = graph.arguments(reached)
    heads, tails = np.repeat(reached, graph.arities[reached])[inputs.rows], inputs.columns
    edges = (np.ones(np.count_nonzero(tails), bool), (heads[tails > 0], tails[tails > 0]))
    matrix = scipy.sparse.coo_array(edges, shape=(graph.kinds.size,) * 2)
    return scipy.sparse.csgraph.connected_components(matrix, directed=False)[1].astype(int)


def _with_companions(graph: Graph, columns: Any, cone_of: Any, logs: np.ndarray) -> np.ndarray:
    """Which terms are not cones, or must stay with one that is not.

    In a large problem of logarithms, a cone that reaches beyond one such group stays apart.
    """
    other, labels = cone_of < 0, _components(graph, columns)
    among = lambda flags: np.isin(labels[columns], labels[columns[flags]])
    widths = np.bincount(labels[1 : graph.size + 1], minlength=len(labels))[labels[columns]]
    generic = among(other)
    at = np.flatnonzero(generic & ~other & (widths > NARROW) & ~among(other & ~logs))
    owners, below = graph.below(cone_of[at], columns[at])
    owners, variables = owners[below <= graph.size], below[below <= graph.size]
    labels = _components(graph, columns[other])
    spread = owners[1:][(np.diff(owners) == 0) & (np.diff(labels[variables]) != 0)]
    beyond = owners[~np.isin(labels[variables], labels[columns[other]])]
    generic[at] = ~np.isin(cone_of[at], np.r_[spread, beyond])
    return generic
