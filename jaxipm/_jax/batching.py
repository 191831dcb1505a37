"""Runs a batch or a stack in chunks that stay in cache, and that LAPACK can take together."""

import math
import sys
from collections.abc import Callable
from typing import Any

import jax
import jax.extend.core as jex
import jax.numpy as jnp
import numpy as np

from jaxipm._jax.loops import blank, vary

# What a chunk may occupy: a core's share of the last-level cache. A smaller one would stay nearer,
# but gives the kernels too little work to share out among threads.
_CACHE_BYTES = 2**22
# Beyond this many members, dispatch is already negligible and only the waiting grows.
_LARGEST_CHUNK = 64
# Batched products are slower than plain ones, which fewer members than this do not make up for.
_SMALLEST_CHUNK = 4
# jaxlib spreads a batched LAPACK call of more operations than this over its thread pool, and
# blocks a thread of that pool meanwhile. As many such calls at once as there are cores deadlock.
_LAPACK_LIMIT = 200_000
# Operations per n³, or per n² and right-hand side, no fewer than jaxlib counts.
_LAPACK_COSTS = {
    "cholesky": 1 / 3,
    "triangular_solve": 1,
    "lu": 1,
    "geqrf": 2,
    "qr": 2,
    "eigh": 10,
    "svd": 20,
}


def members(fn: Callable, *args: Any) -> Any:
    """`fn` on each member of a stack."""
    leaves = jax.tree.leaves(args)
    count, first = len(leaves[0]), lambda: jax.tree.map(lambda leaf: leaf[0], args)
    if count == 1:
        # Without vmap, which would turn its matrix products into slower batched ones.
        return jax.tree.map(lambda leaf: leaf[None], fn(*first()))
    entries = max(leaf.size for leaf in leaves) // count
    # Only a stack that is large enough to matter is traced a second time.
    large = jax.default_backend() == "cpu" and count * entries**3 > _LAPACK_LIMIT
    if large and (safe := _safe_batch(jax.make_jaxpr(fn)(*first()).jaxpr)) < count:
        member = lambda own, _: fn(*jax.tree.unflatten(jax.tree.structure(args), own))
        return _map_chunks(member, safe, leaves, [])
    return jax.vmap(fn)(*args)


def _safe_batch(jaxpr: Any) -> int:
    """How many members may go through the jaxpr's LAPACK calls together."""
    safe = sys.maxsize
    for equation in jaxpr.eqns:
        if equation.primitive.name == "custom_vmap_call":  # it has a schedule of its own
            continue
        safe = min([safe, *map(_safe_batch, jex.jaxprs_in_params(equation.params))])
        if cost := _LAPACK_COSTS.get(equation.primitive.name):
            matrix, last = equation.invars[0].aval, equation.invars[-1].aval
            work = cost * last.size * min(matrix.shape[-2:])
            safe = min(safe, max(int(_LAPACK_LIMIT / max(work, 1)), 1))
    return safe


def in_chunks(member: Callable, member_bytes: int, mapped: list, shared: list) -> Any:
    """`member(mapped, shared)` for each member, which works on about `member_bytes` of memory."""
    whole = jax.vmap(member, (0, None))
    if (count := mapped[0].shape[0]) == 0:
        return whole(mapped, shared)
    jaxpr = jax.make_jaxpr(member)([leaf[0] for leaf in mapped], shared).jaxpr
    chunk = max(min(_LARGEST_CHUNK, _CACHE_BYTES // member_bytes, _safe_batch(jaxpr)), 1)
    chunk = chunk if chunk >= _SMALLEST_CHUNK else 1
    if not (symbolic := jax.export.is_symbolic_dim(count)) and count <= chunk:
        return whole(mapped, shared)
    return (_map_padded if symbolic else _map_chunks)(member, chunk, mapped, shared)


def _map_padded(member: Callable, chunk: int, mapped: list, shared: list) -> Any:
    """For a batch size that is known only at run time. The last member fills the last chunk."""
    size = mapped[0].shape[0]

    def solve_chunk(number: jax.Array) -> Any:
        rows = number * chunk + jnp.arange(chunk)
        own = [leaf.at[rows].get(mode="clip") for leaf in mapped]
        return jax.vmap(member, (0, None))(own, shared)

    chunks = jax.lax.map(solve_chunk, jnp.arange((size + chunk - 1) // chunk))
    position = jnp.divmod(jnp.arange(size), chunk)
    return jax.tree.map(lambda leaf: leaf[position], chunks)


def _map_chunks(member: Callable, chunk: int, mapped: list, shared: list) -> Any:
    """The last chunk overlaps the one before, so that there is one shape to compile."""
    size = len(mapped[0])
    chunk = math.ceil(size / math.ceil(size / chunk))

    def solve_chunk(start: Any) -> Any:
        own = [jax.lax.dynamic_slice_in_dim(leaf, start, chunk) for leaf in mapped]
        if chunk > 1:
            return jax.vmap(member, (0, None))(own, shared)
        return jax.tree.map(lambda leaf: leaf[None], member([leaf[0] for leaf in own], shared))

    # Each part is written in place, and scan lets the stack be differentiated.
    def body(wholes: Any, start: Any) -> tuple:
        write = lambda whole, part: jax.lax.dynamic_update_slice_in_dim(whole, part, start, 0)
        return vary(jax.tree.map(write, wholes, solve_chunk(start))), None

    one = blank(lambda mapped: member([leaf[0] for leaf in mapped], shared), mapped)
    empty = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (size, *leaf.shape)), one)
    starts = np.minimum(np.arange(0, size, chunk, dtype=np.int32), size - chunk)
    return jax.lax.scan(body, vary(empty), starts)[0]
