"""Builds the `Problem` from the user's data, and reads multipliers back. All of it is compiled."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxipm._barriers.affine import matrix_form
from jaxipm._barriers.expression import Rows, Shift
from jaxipm._barriers.symmetric import Orthant, SymmetricCone
from jaxipm._jax.closure import Closure
from jaxipm._jax.trees import Layout, pytree, static
from jaxipm._problem.objective import Objective, Polynomial
from jaxipm._problem.operators import Dense, Operator, Selection, concatenate, take
from jaxipm._problem.problem import Block, Blocks, Problem
from jaxipm._problem.terms import Map, Stack, Terms

Affine = tuple[Operator, jax.Array]


@pytree
class Data:
    """Everything that a solution depends on, and can be differentiated with respect to."""

    objective: Objective
    A: Any
    b: Any
    equality: Closure | None
    terms: Terms
    smoothing: Any
    layout: Layout = static()
    dtype: Any = static()
    # Whether z belongs to the rows of the first map, as in the conic form, or to the terms.
    z_on_rows: bool = static(default=False)

    @property
    def working_bytes(self) -> int:
        """About how much memory a step goes through: each matrix, scaled and factored."""
        size = self.layout.size
        captured = sum(
            np.size(leaf) for leaf in jax.tree.leaves([s.atom for s in self.terms.stacks])
        )
        entries = 2 * (self.terms.dense_rows + np.size(self.b) + 2 * size) * size + 2 * captured
        return entries * np.dtype(self.dtype).itemsize


def assemble(data: Data) -> tuple[Problem, jax.Array]:
    """The problem, and whether the maps that claim to be affine are."""
    size, cast = data.layout.size, lambda value: jnp.asarray(value, data.dtype)
    sources, affine = _sources(data.terms.maps, [_identity(size, data.dtype)])
    A, b = cast(data.A), cast(data.b)
    if data.equality is not None:
        transposed, h, holds = matrix_form(data.equality, size, data.dtype)
        A, b, affine = jnp.concatenate([A, -transposed.T]), jnp.concatenate([b, -h]), affine & holds
    objective = data.objective
    if isinstance(objective, Polynomial):
        P = None if objective.P is None else (cast(objective.P) + cast(objective.P).T) / 2
        objective = Polynomial(cast(objective.c), P)
    blocks = tuple(_block(stack, sources) for stack in data.terms.stacks)
    return Problem(objective, A, b, blocks), affine


def multipliers(data: Data, problem: Problem, z: Blocks) -> jax.Array:
    """The flat z that the user sees."""
    z = tuple(jnp.where(b.live[:, None], v, 0) for b, v in zip(problem.blocks, z, strict=True))
    if data.z_on_rows:
        rows = data.terms.maps[0].fn
        assert isinstance(rows, Rows)
        identity = _identity(len(rows.h), data.dtype)
        sources, _ = _sources(data.terms.maps[1:], [identity, identity])
        pairs = zip(data.terms.stacks, z, strict=True)
        return sum((-_gather(s, sources)[0].transpose(v.ravel()) for s, v in pairs), identity[1])
    positions = [
        offset + i
        for stack in data.terms.stacks
        for offset, (_, span) in zip(stack.offsets, stack.reads, strict=True)
        for i in range(len(span))
    ]
    flat = jnp.concatenate([jnp.zeros(0, data.dtype), *(v.ravel() for v in z)])
    return take(flat, np.argsort(positions).tolist())


def _identity(size: int, dtype: Any) -> Affine:
    return Selection.identity(size, dtype), jnp.zeros(size, dtype)


def _sources(maps: tuple[Map, ...], sources: list[Affine]) -> tuple[list[Affine], jax.Array]:
    """Extends `sources` by the result of each map, as G and h in terms of the variable."""
    affine = jnp.asarray(True)
    for entry in maps:
        parent, span = entry.reads
        G, h = sources[parent][0].rows(span), take(sources[parent][1], span)
        if isinstance(entry.fn, Shift):
            sources.append(_shifted(entry.fn, G, h))
            continue
        if isinstance(entry.fn, Rows):
            transposed, offset = (
                jnp.asarray(entry.fn.G, h.dtype).T,
                jnp.asarray(entry.fn.h, h.dtype),
            )
        else:
            transposed, offset, holds = matrix_form(entry.fn, len(h), h.dtype)
            affine &= holds
        if parent == 0 and len(span) == len(sources[0][1]):
            sources.append((Dense(transposed), offset))
        else:
            sources.append((G.then(-transposed), offset - h @ transposed))
    return sources, affine


def _shifted(shift: Shift, G: Operator, h: jax.Array) -> Affine:
    G, h = G.times(shift.sign), shift.sign * (h - jnp.asarray(shift.origin, h.dtype).ravel())
    if shift.head is None:
        return G, h
    head = jnp.asarray(shift.head, h.dtype)[None]
    return concatenate([G.rows([0]).times(0), G]), jnp.concatenate([head, h])


def _gather(stack: Stack, sources: list[Affine]) -> Affine:
    """The rows that a stack reads. Each source is touched once, however many members read it."""
    used = list(dict.fromkeys(source for source, _ in stack.reads))
    starts = dict(zip(used, np.cumsum([0, *(len(sources[i][1]) for i in used)]), strict=False))
    index = [int(starts[source]) + i for source, span in stack.reads for i in span]
    G = concatenate([sources[i][0] for i in used])
    return G.rows(index), take(jnp.concatenate([sources[i][1] for i in used]), index)


def _block(stack: Stack, sources: list[Affine]) -> Block:
    G, h = _gather(stack, sources)
    weight = jnp.asarray(stack.weight)
    if isinstance(stack.atom, Orthant):
        lengths = [len(span) for _, span in stack.reads]
        weight = weight[np.repeat(np.arange(len(lengths)), lengths)] if lengths[1:] else weight
        weight = jnp.broadcast_to(weight, h.shape)
        # A bound whose square overflows is as good as infinite.
        infinite = jnp.abs(h) > float(jnp.finfo(h.dtype).max) ** 0.5
        live = ~infinite | (h < 0)
        G, h = G.times((~infinite).astype(h.dtype)), jnp.where(infinite, jnp.sign(h), h)[:, None]
        return Block(stack.atom, G, h, weight, jnp.where(live, weight, 0), jnp.ones_like(h), live)
    h = h.reshape(len(weight), -1)
    nu, interior = stack.nu, stack.interior
    if isinstance(cone := stack.atom, SymmetricCone):
        nu = cone.degree(h.shape[1]) if nu is None else nu
        identity = cone.standard(jnp.asarray(cone.identity(h.shape[1]), h.dtype))
        interior = jnp.broadcast_to(identity, h.shape)
    nu = None if nu is None else weight * nu
    return Block(stack.atom, G, h, weight, nu, interior, jnp.ones(len(weight), bool))
