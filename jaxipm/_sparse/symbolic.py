"""Where a factor has entries, from the graph of its matrix.

A graph is a CSR array with both directions of each edge and no loops. The work is done by the
compiled library, or else by the same algorithms in plain Python. _native/src/symbolic.cc explains
them.
"""

import dataclasses
from typing import Any

import numpy as np
import scipy.sparse

from jaxipm._native import library
from jaxipm._sparse.pattern import Pattern


@dataclasses.dataclass(frozen=True)
class Tree:
    """An elimination tree. Node `order[j]` is column j, and every parent follows its children."""

    order: np.ndarray
    # The column of each column's first entry below the diagonal, or -1.
    parent: np.ndarray
    # The entries of each column of the factor, with its diagonal.
    counts: np.ndarray

    @property
    def flops(self) -> float:
        return float(np.sum(np.square(self.counts, dtype=float)))

    def renumbered(self, columns: np.ndarray) -> "Tree":
        """The same tree, whose column j is this one's `columns[j]`."""
        place = np.append(inverse(columns), np.int32(-1))
        return Tree(self.order[columns], place[self.parent[columns]], self.counts[columns])


def inverse(permutation: np.ndarray) -> np.ndarray:
    place = np.empty(len(permutation), np.int32)
    place[permutation] = np.arange(len(permutation))
    return place


def graph_of(pattern: Pattern) -> Any:
    off = pattern.rows != pattern.columns
    rows, columns = pattern.rows[off], pattern.columns[off]
    ends = np.concatenate([rows, columns]), np.concatenate([columns, rows])
    return scipy.sparse.csr_array((np.ones(2 * len(rows), bool), ends), pattern.shape)


def eliminate(graph: Any, order: np.ndarray) -> Tree:
    """The tree of an order, in postorder. It costs O(edges), however large the factor."""
    starts, neighbours = _permuted(graph, order)
    if library.library():
        parent, place, counts = np.empty((3, len(order)), np.int32)
        library.run("eliminate", len(order), starts, neighbours, parent, place, counts)
    else:
        lists = _lists(starts, neighbours)
        tree = _parents(lists)
        parent, place = np.array([tree, _postorder(tree)], np.int32)
        counts = np.array(_counts(lists, tree, inverse(place).tolist()), np.int32)
    return Tree(np.asarray(order, np.int32), parent, counts).renumbered(inverse(place))


def amalgamate(tree: Tree, stage: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Groups the columns of like stage into supernodes, which needs the library.

    Returns the last column of each column's supernode, and the height in the tree of the supernode
    that each such column ends.
    """
    leader, level = np.empty((2, len(stage)), np.int32)
    stage = stage.astype(np.int32)
    library.run("amalgamate", len(stage), tree.parent, tree.counts, stage, leader, level)
    return leader, level


def levels(parent: np.ndarray) -> np.ndarray:
    """The longest path down from each column. Columns of one level are independent."""
    level = [0] * (len(parent) + 1)  # roots write to the spare entry
    for child, above in enumerate(parent.tolist()):
        level[above] = max(level[above], level[child] + 1)
    return np.array(level[:-1], np.int32)


def panel_rows(
    graph: Any, order: np.ndarray, owner: np.ndarray, above: np.ndarray, rows_at: np.ndarray
) -> np.ndarray:
    """The sorted rows of each supernode s, its own columns included, from `rows_at[s]` on.

    `owner` is each column's supernode, and `above` is each supernode's parent.
    """
    starts, neighbours = _permuted(graph, order)
    if library.library():
        rows, free = np.empty(rows_at[-1], np.int32), rows_at.astype(np.int32)
        library.run("panel_rows", len(order), starts, neighbours, owner, above, free, rows)
        return rows
    found: list[list[int]] = [[] for _ in above]
    owners, parents = owner.tolist(), above.tolist()
    for i, adjacent in enumerate(_lists(starts, neighbours)):
        found[owners[i]].append(i)
        for node in (owners[j] for j in adjacent if j < i):
            while found[node][-1] != i:
                found[node].append(i)
                node = parents[node]
    return np.fromiter((row for rows in found for row in rows), np.int32)


def _permuted(graph: Any, order: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    moved = graph[order]
    return moved.indptr.astype(np.int32), inverse(order)[moved.indices]


def _lists(starts: np.ndarray, neighbours: np.ndarray) -> list[list[int]]:
    flat, bounds = neighbours.tolist(), starts.tolist()
    return [flat[start:stop] for start, stop in zip(bounds, bounds[1:], strict=False)]


def _parents(lists: list[list[int]]) -> list[int]:
    parent, ancestor = [-1] * len(lists), [-1] * len(lists)
    for i, adjacent in enumerate(lists):
        for j in adjacent:
            while 0 <= j < i:
                above, ancestor[j] = ancestor[j], i
                if above < 0:
                    parent[j] = i
                j = above
    return parent


def _postorder(parent: list[int]) -> list[int]:
    n = len(parent)
    size, place, free_end = [1] * (n + 1), [0] * n, [n] * (n + 1)
    for j in range(n):
        size[parent[j]] += size[j]
    for j in reversed(range(n)):
        free_end[j] = place[j] = free_end[parent[j]] - 1
        free_end[parent[j]] -= size[j]
    return place


def _counts(lists: list[list[int]], parent: list[int], visit: list[int]) -> list[int]:
    n = len(parent)
    counts, previous, merged = [0] * n, [-1] * n, list(range(n))
    for j in visit:
        counts[j] += previous[j] < 0
        for i in (i for i in lists[j] if i > j):
            counts[j] += 1
            if (meet := previous[i]) >= 0:
                while merged[meet] != meet:
                    merged[meet] = merged[merged[meet]]
                    meet = merged[meet]
                counts[meet] -= 1
            previous[i] = j
        if parent[j] >= 0:
            counts[parent[j]] += counts[j] - 1
            merged[j] = parent[j]
    return counts
