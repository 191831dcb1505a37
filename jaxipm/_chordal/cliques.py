"""Finds the cliques of a chordal pattern that holds a given one, and merges them by cost.

Eliminating the nodes in any order fills a pattern in to a chordal one, whose cliques are the
columns of the factor. They form a tree in which the cliques that share a node are connected.
"""

import dataclasses
from typing import Any

import numpy as np

from jaxipm._chordal import costs
from jaxipm._chordal.matrices import Matrices
from jaxipm._sparse.ordering import candidates
from jaxipm._sparse.pattern import Pattern
from jaxipm._sparse.symbolic import Tree, graph_of, inverse, panel_rows

# Splitting costs compiling and some accuracy, so it must make a step this many times cheaper.
_WORTHWHILE = 2
# A smaller matrix is hardly larger than its blocks would be.
_LEAST_SIDE = 16


@dataclasses.dataclass(frozen=True)
class Cliques:
    """Each follows its children. It has `own` nodes, and then those that it shares upwards."""

    nodes: np.ndarray
    sides: np.ndarray
    own: np.ndarray
    parent: np.ndarray
    # The sides that they are padded to, ascending.
    stacks: list[int]


@dataclasses.dataclass(frozen=True)
class _Merged:
    tree: Tree
    # The clique that each column of the tree is its own node of.
    owner: np.ndarray
    sides: np.ndarray
    parent: np.ndarray
    stacks: list[int]
    cost: float


def might_pay(matrices: Matrices, entries: Any) -> Any:
    """A quick look, given how many packed entries of a matrix may be nonzero."""
    return (_WORTHWHILE * entries < matrices.size) & (matrices.side >= _LEAST_SIDE)


def find_cliques(matrices: Matrices, entries: np.ndarray, reads: Pattern) -> Cliques | None:
    """None unless they pay. Row k of `reads` has the variables in the packed entry `entries[k]`."""
    first, second, _ = matrices.coordinates(entries)
    graph = graph_of(Pattern.gather(first, second, (matrices.nodes,) * 2)[0])
    shape = (matrices.count, reads.shape[1])
    by_matrix = Pattern.gather(first[reads.rows] // matrices.side, reads.columns, shape)[0]
    variables = int(np.count_nonzero(reads.column_counts))

    found = []
    for tree in candidates(graph):
        place = inverse(tree.order)
        column = np.minimum(place[first], place[second])[reads.rows]
        by_column = Pattern.gather(column, reads.columns, (matrices.nodes, reads.shape[1]))[0]
        for thrifty in (True, False):
            leader = _leaders(matrices, tree, by_column.row_counts, variables, thrifty)
            found.append(_merged(matrices, tree, leader, by_column))
    best = min(found, key=lambda merged: merged.cost)
    if _WORTHWHILE * best.cost > costs.of_whole(matrices, by_matrix.row_counts, variables):
        return None
    starts = np.r_[0, np.cumsum(best.sides)]
    rows = panel_rows(graph, best.tree.order, best.owner, best.parent, starts)
    own = np.bincount(best.owner)
    return Cliques(best.tree.order[rows], best.sides, own, best.parent, best.stacks)


def _leaders(
    matrices: Matrices, tree: Tree, reads: np.ndarray, variables: int, thrifty: bool
) -> np.ndarray:
    """The last column of each column's clique. A child joins its parent if that is cheaper.

    Along a band that goes on well past the best size, unless it is `thrifty`: then the cost for
    each of the child's own nodes must fall too.
    """
    shared, parent = (tree.counts - 1).tolist(), tree.parent.tolist()
    upward = matrices.packed(tree.counts.astype(np.int64) - 1)
    # Of each clique: its own nodes, the variables in them, and the entries that children share.
    below = np.bincount(tree.parent + 1, upward, len(parent) + 1)[1:]
    state = list(zip([1] * len(parent), reads.tolist(), below.tolist(), strict=True))
    upward, leader = upward.tolist(), list(range(len(parent)))

    def cost(column: int, own: int, read: int, below: float) -> float:
        side = own + shared[column]
        inner = min(read, variables) + min(below, matrices.packed(side))
        width = inner + upward[column]
        return costs.of_block(matrices, side, width) + costs.of_front(inner, width)

    for contained in (True, False):
        for child, above in enumerate(parent):
            if above < 0 or leader[child] != child:
                continue
            above = leader[above]
            mine, theirs = state[child], state[above]
            both = (mine[0] + theirs[0], mine[1] + theirs[1], mine[2] + theirs[2] - upward[child])
            if contained:
                joins = shared[child] == theirs[0] + shared[above]
            else:
                alone, together = cost(child, *mine), cost(above, *both)
                joins = together <= alone + cost(above, *theirs)
                joins &= not thrifty or together * mine[0] <= alone * both[0]
            if joins:
                leader[child], state[above] = above, both
        for child in reversed(range(len(parent))):
            leader[child] = leader[leader[child]]
    return np.array(leader)


def _merged(matrices: Matrices, tree: Tree, leader: np.ndarray, by_column: Pattern) -> _Merged:
    last, owner = np.unique(leader, return_inverse=True)
    count, shared = len(last), tree.counts[last].astype(np.int64) - 1
    sides, parent = np.bincount(owner) + shared, np.append(owner, -1)[tree.parent[last]]
    upward = matrices.packed(shared)
    below = np.minimum(np.bincount(parent + 1, upward, count + 1)[1:], matrices.packed(sides))
    shape = (by_column.shape[1], count)
    readers = Pattern.gather(by_column.columns, owner[by_column.rows], shape)[0]
    stacks, cost = costs.stacked(matrices, sides, readers.column_counts + below + upward)

    # A variable stays in the factor's front from the first clique that reads it to the last.
    read = readers.row_counts > 0
    ends = (readers.starts[:-1][read], readers.starts[1:][read] - 1)
    entering, leaving = (np.bincount(readers.columns[end], minlength=count) for end in ends)
    front = np.cumsum(entering - leaving) + leaving + below + upward
    cost += np.sum(costs.of_front(leaving + below, front))
    return _Merged(tree, owner.astype(np.int32), sides, parent.astype(np.int32), stacks, cost)
