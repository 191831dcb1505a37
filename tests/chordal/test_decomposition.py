"""The cliques, the blocks and the completion, without a solve."""

import copy

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxipm._barriers.symmetric import Semidefinite
from jaxipm._chordal.completion import complete
from jaxipm._chordal.decomposition import decompose
from jaxipm._chordal.matrices import Matrices
from jaxipm._sparse.matrix import SparseMatrix
from jaxipm._sparse.pattern import Index, Pattern
from tests.chordal.patterns import arrow, band, random_edges


def split_of(side, graphs, hermitian=False):
    """For one matrix on each graph, with a variable on each diagonal entry."""
    cone, masks = Semidefinite(hermitian), np.zeros((len(graphs), side, side), complex)
    for mask, edges in zip(masks, graphs, strict=True):
        mask[tuple(edges)], mask[np.diag_indices(side)] = 1 + 1j, 1
    entries = np.flatnonzero(cone.pack(masks if hermitian else masks.real))
    identity = np.tile(cone.identity(Matrices(cone, 1, side).size), len(graphs))[entries]
    nodes = len(graphs) * side
    reads = Pattern(np.flatnonzero(identity), np.arange(nodes), (len(entries), nodes))
    return decompose(Matrices(cone, len(graphs), side), Index(entries), reads), reads


def unpacked(split, rows):
    """Each block, without its padding, and its nodes."""
    for nodes, stack in zip(split.stacks, split.by_stacks(rows), strict=True):
        for own, block in zip(nodes, np.asarray(split.cone.unpack(stack)), strict=True):
            yield own[own >= 0], block[own >= 0][:, own >= 0]


@pytest.mark.parametrize(
    ("graphs", "hermitian"),
    [
        ([random_edges(90, 0), arrow(90)], False),
        ([band(70, 2, ring=True)], True),
        *(pytest.param([random_edges(150, k)], k % 2, marks=pytest.mark.slow) for k in range(1, 7)),
    ],
)
def test_blocks_add_up_and_known_entries_complete_to_the_matrix(graphs, hermitian):
    side, rng = max(edges.max() for edges in graphs) + 1, np.random.default_rng(0)
    split, reads = split_of(side, graphs, bool(hermitian))
    cone, count, size = split.cone, len(graphs), reads.shape[1] + split.added
    G, h = SparseMatrix(reads, rng.normal(size=reads.size)), rng.normal(size=reads.shape[0])
    # Of low rank, as at a solution.
    V = rng.normal(size=(count, side, 2)) + hermitian * 1j * rng.normal(size=(count, side, 2))
    Z = V @ V.conj().mT
    known = np.ravel(cone.pack(Z if hermitian else Z.real))
    z, x = np.where(split.positions < 0, 0, known[split.positions]), rng.normal(size=size)

    @jax.jit
    def run(G, h, z):
        blocks, lacking = split.rows(G, h, reads.shape[1], size), copy.copy(split)
        lacking.links = split.links[:, :1]
        faults = [
            split.disagrees((G, h), blocks, z),
            split.disagrees((G, h.at[-2].add(1e-3)), blocks, z),
            lacking.disagrees((G, h), blocks, z.at[split.links[:, [-1]].nonzero()[0][0]].add(1)),
        ]
        slack = jnp.zeros(len(known)).at[split.entries].set(h - G @ x[: reads.shape[1]])
        whole = [cone.unpack(v.reshape(count, -1)) for v in (slack, complete(split, z))]
        return blocks[1] - blocks[0] @ x, *whole, faults

    rows, slack, completed, faults = jax.device_get(run(G, h, z))
    assert faults == [False, True, True]
    total = np.zeros_like(slack)
    for nodes, block in unpacked(split, rows):
        total[nodes[0] // side][np.ix_(nodes % side, nodes % side)] += block
    np.testing.assert_allclose(total, slack, atol=1e-12)
    assert np.linalg.eigvalsh(completed).min() > -1e-11
    np.testing.assert_allclose(np.ravel(cone.pack(completed))[split.entries], known[split.entries])


def test_the_work_of_a_band_a_ring_and_an_arrow_grows_with_the_side():
    for graph in (lambda n: band(n, 3), lambda n: band(n, 2, ring=True), arrow):
        small, large = (split_of(side, [graph(side)])[0] for side in (80, 800))
        assert len(large) + large.added < 12 * (len(small) + small.added)
        # No block reads a variable for each of its neighbours.
        assert np.diff(large.links.indptr).max() <= 3


def test_a_small_matrix_and_one_that_fills_in_stay_whole():
    dense = np.array(np.nonzero(np.triu(np.random.default_rng(0).random((100, 100)) < 0.15, 1)))
    assert split_of(100, [dense])[0] is None
    assert split_of(16, [band(16, 2)])[0] is None
