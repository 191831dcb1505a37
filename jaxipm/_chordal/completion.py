"""Fills in a multiplier that is known only on the cliques.

If its blocks there are definite, it has a definite completion (Grone, Johnson, Sá and Wolkowicz,
1984). Read as a covariance, the one of largest determinant makes each node a combination of the
nodes above it in its clique, plus noise of its own. So it is B⁻¹ D B⁻ᴴ, for a sparse triangular B.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxipm._chordal.decomposition import Decomposition
from jaxipm._chordal.matrices import Matrices
from jaxipm._jax.batching import members
from jaxipm._jax.loops import vary
from jaxipm._jax.memory import require_memory
from jaxipm._native.dense import cholesky, eigvalsh, triangular_solve
from jaxipm._sparse.operators import take
from jaxipm._sparse.pattern import spans

# A block's diagonal is lifted by this many rounding errors for each of its rows.
_ROUNDINGS = 8
# Whole matrices that are alive at once.
_COPIES = 3


# A derivative then keeps nothing of a matrix's size, unless it is that of the multiplier.
@functools.partial(jax.checkpoint, static_argnums=0)
def complete(split: Decomposition, z: jax.Array) -> jax.Array:
    """The packed matrices, from the `gathered` multipliers. It keeps the entries that are known."""
    matrices, side = split.matrices, split.matrices.side
    blocks = list(map(matrices.cone.unpack, split.by_stacks(take(z, split.holders))))
    require_memory(
        _COPIES * matrices.nodes * side * blocks[0].dtype.itemsize,
        f"the multiplier of a matrix inequality of side {side:,}",
        "State it on the blocks of its pattern instead.",
    )
    nodes, above, weights, noise = _regressions(split, blocks)

    def one_row(rows: jax.Array, step: tuple) -> tuple:
        node, others, weight = step
        known = rows.at[others].get(mode="promise_in_bounds")
        row = jnp.matmul(weight, known, precision="highest")[None]
        return jax.lax.dynamic_update_slice_in_dim(rows, row, node, 0), None

    def solved(rows: jax.Array, _: None) -> tuple:
        rows = jax.lax.scan(one_row, rows, (nodes, above, weights))[0]
        return rows.reshape(-1, side, side).mT.conj().reshape(-1, side), None

    on_diagonal = jnp.arange(matrices.nodes)[:, None] % side == jnp.arange(side)[None]
    start = jnp.where(on_diagonal, take(noise, np.argsort(nodes))[:, None], 0).astype(weights.dtype)
    whole = jax.lax.scan(solved, vary(start), length=2)[0].reshape(-1, side, side)
    known = split.positions[split.held]
    return _packed(matrices, whole).at[known].set(take(z, split.held), unique_indices=True)


def _regressions(split: Decomposition, blocks: list[jax.Array]) -> tuple:
    """Each node from the top down, its clique, their weights in it, and the variance of its noise.

    A node has the weight 1 in itself, and those below it have 0.
    """
    cliques, widest = split.cliques, split.stacks[-1].shape[1]
    starts, rank = np.cumsum(cliques.sides) - cliques.sides, np.full(split.matrices.nodes + 1, -1)
    rising = cliques.nodes[spans(starts, cliques.own)]
    rank[rising] = np.arange(len(rising))
    found = []
    parts = zip(split.stacks, split.members, blocks, _lifts(split, blocks), strict=True)
    for nodes, chosen, block, lift in parts:
        order, member = np.argsort(-rank[nodes], kind="stable"), np.arange(len(nodes))[:, None]
        nodes, place = nodes[member, order], np.arange(nodes.shape[1])
        block = block[member[:, :, None], order[:, :, None], order[:, None]]
        block += lift[:, None, None] * jnp.eye(len(place), dtype=block.dtype)[None]
        weights, noise = members(_regression, block)
        shared = (cliques.sides - cliques.own)[chosen, None]
        own, wider = (
            np.nonzero((place >= shared) & (nodes >= 0)),
            ((0, 0), (0, widest - len(place))),
        )
        above = np.pad(np.where(nodes < 0, nodes[:, :1], nodes)[own[0]], wider, "edge")
        found.append((nodes[own], above, jnp.pad(weights[own], wider), noise[own]))
    nodes, above, weights, noise = zip(*found, strict=True)
    order = np.argsort(-rank[np.concatenate(nodes)])
    indices = (np.concatenate(v)[order].astype(np.int32) for v in (nodes, above))
    return *indices, jnp.concatenate(weights)[order], jnp.concatenate(noise)[order]


def _lifts(split: Decomposition, blocks: list[jax.Array]) -> list[jax.Array]:
    """For each block, a number that makes all the blocks of its matrix definite.

    It comes off the diagonal again, so the result is as nearly semidefinite as its blocks are.
    """
    limits, matrices = jnp.finfo(blocks[0].dtype), split.matrices
    lift = jnp.full(matrices.count, limits.tiny**0.25, limits.dtype)
    for nodes, block in zip(split.stacks, blocks, strict=True):
        spectra = members(eigvalsh, jax.lax.stop_gradient(block))
        rounding = _ROUNDINGS * nodes.shape[1] * float(limits.eps) * spectra[:, -1]
        needed = rounding + 2 * jnp.maximum(-spectra[:, 0], 0)
        lift = lift.at[nodes[:, 0] // matrices.side].max(needed)
    return [lift[nodes[:, 0] // matrices.side] for nodes in split.stacks]


def _regression(block: jax.Array) -> tuple[jax.Array, jax.Array]:
    lower, identity = cholesky(block.T), jnp.eye(len(block), dtype=block.dtype)
    roots = jnp.diagonal(lower)
    return 2 * identity - triangular_solve(lower / roots[None], identity), roots.real**2


def _packed(matrices: Matrices, whole: jax.Array) -> jax.Array:
    """As the cone packs them, but for the diagonal, and with no index of a matrix's size.

    Rows are written whole, the last first, so that each covers what the one before put in its way.
    """
    packed: Any = vary(jnp.zeros((matrices.count, matrices.size), whole.real.dtype))
    for imaginary in (1, 0)[not matrices.cone.hermitian :]:
        part = whole.imag if imaginary else whole.real

        def write(packed: jax.Array, step: tuple, part: jax.Array = part) -> tuple:
            row = 2**0.5 * jax.lax.dynamic_index_in_dim(part, step[0], 1, keepdims=False)
            return jax.lax.dynamic_update_slice_in_dim(packed, row, step[1], 1), None

        steps = (np.arange(matrices.side), matrices.origins[imaginary])
        packed = jax.lax.scan(write, packed, tuple(map(np.int32, steps)), reverse=True)[0]
    return packed.ravel()
