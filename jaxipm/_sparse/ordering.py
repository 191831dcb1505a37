"""Chooses the order of elimination: SuperLU's minimum degree, or nested dissection."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph
import scipy.sparse.linalg

from jaxipm._sparse.dissection import dissect
from jaxipm._sparse.symbolic import Tree, eliminate, inverse, levels

# A node is dense if it has more neighbours than this times √n, which is AMD's rule. Minimum degree
# would take quadratic time over it, only to put it last.
_DENSE = 10
# Dissecting takes about as long as this many flops for each edge and node, spread over the twenty
# or so factorisations of a solve.
_DISSECTION_FLOPS = 500
# The flops that could be done in the time of one more level of the tree, when each level is a step
# of a loop in JAX.
_LEVEL_FLOPS = 2000
# A tree with no more levels than this is not worth flattening.
_SHALLOW = 64
# Nor is one whose levels take less than this share of the time of its flops.
_NEGLIGIBLE = 0.1
# Minimum degree's own work grows with the factor, and takes minutes on one too large to compute.
# So it runs only once another order has shown that these flops are enough, or if METIS is absent.
_AFFORDABLE = 3e11


def choose(graph: Any, last: np.ndarray, by_levels: bool) -> Tree:
    """The cheaper order. If the factor is computed `by_levels`, a deep tree counts as costly."""
    degrees = np.diff(graph.indptr)
    dense = degrees > _DENSE * np.sqrt(len(last))

    def tree_of(method: Callable) -> Tree:
        free = np.flatnonzero(~dense)
        order = np.concatenate([free[_order(method, graph[free][:, free])], np.flatnonzero(dense)])
        if last.any():
            order = _postponed(graph, order, last, dense, method)
        return eliminate(graph, order)

    depth = lambda tree: int(levels(tree.parent).max(initial=0)) if by_levels else 0
    cost = lambda tree: tree.flops + _LEVEL_FLOPS * depth(tree)
    if len(last) ** 3 / 3 > _AFFORDABLE and _metis() and tree_of(_banded).flops > _AFFORDABLE:
        tree = tree_of(_dissection)
        return tree if tree.flops > _AFFORDABLE else min(tree, tree_of(_minimum_degree), key=cost)
    tree = tree_of(_minimum_degree)
    if tree.flops <= _DISSECTION_FLOPS * (graph.nnz + len(last)) and depth(tree) <= _SHALLOW:
        return tree
    return min(tree, tree_of(_dissection), key=cost)


def candidates(graph: Any) -> list[Tree]:
    """The order of least fill, and a narrow one, whose columns are the more alike on a ring."""
    least = choose(graph, np.zeros(graph.shape[0], bool), by_levels=False)
    return [least, eliminate(graph, _order(_banded, graph))]


def is_deep(tree: Tree) -> bool:
    """Whether a flatter tree might be factored much faster by levels."""
    depth = int(levels(tree.parent).max(initial=0))
    # The longest column is a clique, whose levels another order would hardly save.
    saved = depth - int(tree.counts.max(initial=0))
    return saved > _SHALLOW and _LEVEL_FLOPS * saved > _NEGLIGIBLE * tree.flops


def _postponed(
    graph: Any, order: np.ndarray, last: np.ndarray, dense: np.ndarray, method: Callable
) -> np.ndarray:
    """`order` with the nodes of `last` at its end, ordered for the graph that the others leave."""
    early, late = order[~last[order]], np.flatnonzero(last & ~dense)
    # Each connected piece of the others joins all of its neighbours to one another.
    count, piece = scipy.sparse.csgraph.connected_components(graph[early][:, early], directed=False)
    edges = graph[late][:, early].tocoo()
    touches = scipy.sparse.csr_array(
        (edges.data, (edges.row, piece[edges.col])), (len(late), count)
    )
    # A large clique costs too much to form, and is in the factor whatever the order.
    small = np.bincount(touches.indices, minlength=count) <= _DENSE * np.sqrt(len(last))
    left = touches[:, small] @ touches[:, small].T + graph[late][:, late]
    left = scipy.sparse.csr_array(scipy.sparse.triu(left, 1) + scipy.sparse.tril(left, -1))
    in_large = np.diff(touches[:, ~small].indptr) > 0
    rest = np.flatnonzero(~in_large)
    rest = rest[_order(method, left[rest][:, rest])]
    return np.concatenate([early, late[rest], late[in_large], np.flatnonzero(last & dense)])


def _order(method: Callable, graph: Any) -> np.ndarray:
    return method(graph) if graph.nnz else np.arange(graph.shape[0])


def _banded(graph: Any) -> np.ndarray:
    return scipy.sparse.csgraph.reverse_cuthill_mckee(graph, symmetric_mode=True)


def _minimum_degree(graph: Any) -> np.ndarray:
    # SciPy gives the ordering only with a factorisation. An incomplete one of what is nearly the
    # identity drops every entry, so it costs little.
    n = graph.shape[0]
    matrix = scipy.sparse.csc_array(scipy.sparse.triu(graph) * 1e-30 + scipy.sparse.eye_array(n))
    matrix.indices, matrix.indptr = matrix.indices.astype(np.intc), matrix.indptr.astype(np.intc)
    factor = scipy.sparse.linalg.spilu(
        matrix,
        drop_tol=0.5,
        fill_factor=1,
        permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=0,
        relax=1,
        panel_size=1,
        options={"SymmetricMode": True},
    )
    return inverse(factor.perm_c)


def _dissection(graph: Any) -> np.ndarray:
    if (pymetis := _metis()) is None:
        return dissect(graph)
    order, _ = pymetis.nested_dissection(pymetis.CSRAdjacency(graph.indptr, graph.indices))
    return np.asarray(order)


def _metis() -> Any:
    """The optional pymetis, which has no wheel for some platforms, or None."""
    try:
        import pymetis
    except ImportError:
        return None
    # Older releases have another interface.
    return pymetis if hasattr(pymetis, "CSRAdjacency") else None
