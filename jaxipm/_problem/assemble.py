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
from jaxipm._problem.operators import Dense, Operator, as_operator, compose, concatenate, take
from jaxipm._problem.problem import Block, Blocks, Problem
from jaxipm._problem.terms import Map, Stack, Terms
from jaxipm._sparse.matrix import SparseMatrix

Affine = tuple[Operator, jax.Array]

# A factor whose columns would be longer than this is taken to be sparse.
_LONGEST_COLUMN = 1000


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
        size, equalities = self.layout.size, np.size(self.b)
        matrices = (self.objective, self.A, self.equality, self.terms)
        stored = sum(np.size(leaf) for leaf in jax.tree.leaves(matrices))
        entries = 2 * stored + 2 * size * min(equalities + 2 * size, _LONGEST_COLUMN)
        return entries * np.dtype(self.dtype).itemsize


def assemble(data: Data) -> tuple[Problem, jax.Array]:
    """The problem, and whether the maps that claim to be affine are."""
    size, cast = data.layout.size, lambda value: jnp.asarray(value, data.dtype)
    sources, affine = _sources(data.terms.maps, [_identity(size, data.dtype)])
    A, b = as_operator(data.A, data.dtype), cast(data.b)
    if data.equality is not None:
        transposed, h, holds = matrix_form(data.equality, size, data.dtype)
        A, b = concatenate([A, Dense(-transposed)]), jnp.concatenate([b, -h])
        affine &= holds
    objective = data.objective
    if isinstance(objective, Polynomial):
        P = None if objective.P is None else as_operator(objective.P, data.dtype)
        P = None if P is None else _symmetric(P)
        objective = Polynomial(cast(objective.c), P)
    blocks = tuple(_block(stack, sources) for stack in data.terms.stacks)
    return Problem(objective, A, b, blocks), affine


def _symmetric(P: Operator) -> Operator:
    """The symmetric part, with zero for each diagonal entry that only rounding made negative."""
    diagonal = P.diagonal()
    noise = len(P) * jnp.finfo(P.dtype).eps * jnp.max(diagonal)
    spoilt = jnp.where((diagonal < 0) & (diagonal >= -noise), diagonal, 0)
    mend = lambda entry, bad: entry - jax.lax.stop_gradient(jnp.where(entry == bad, bad, 0))
    return (P + P.T).map(lambda twice, bad: mend(twice / 2, bad), spoilt)


def multipliers(data: Data, problem: Problem, z: Blocks) -> jax.Array:
    """The flat z that the user sees."""
    z = tuple(jnp.where(b.live[:, None], v, 0) for b, v in zip(problem.blocks, z, strict=True))
    if data.z_on_rows:
        rows = data.terms.maps[0].fn
        assert isinstance(rows, Rows)
        identity = _identity(len(rows.h), data.dtype)
        sources, _ = _sources(data.terms.maps[1:], [identity, identity])
        pairs = zip(data.terms.stacks, z, strict=True)
        return sum((-v.ravel() @ _gather(s, sources)[0] for s, v in pairs), identity[1])
    positions = np.concatenate([[], *(s.positions.array.ravel() for s in data.terms.stacks)])
    flat = jnp.concatenate([jnp.zeros(0, data.dtype), *(v.ravel() for v in z)])
    return take(flat, np.argsort(positions)[np.count_nonzero(positions < 0) :])


def _identity(size: int, dtype: Any) -> Affine:
    return SparseMatrix.of_diagonal(jnp.full(size, -1, dtype)), jnp.zeros(size, dtype)


def _sources(maps: tuple[Map, ...], sources: list[Affine]) -> tuple[list[Affine], jax.Array]:
    """Extends `sources` by the result of each map, as G and h in terms of the variable."""
    affine = jnp.asarray(True)
    for entry in maps:
        parent, span = entry.reads
        index = np.arange(span.start, span.stop)
        G, h = sources[parent][0].rows(index), take(sources[parent][1], index)
        if isinstance(entry.fn, Shift):
            sources.append(_shifted(entry.fn, G, h))
            continue
        if isinstance(entry.fn, Rows):
            outer, offset = as_operator(entry.fn.G, h.dtype), jnp.asarray(entry.fn.h, h.dtype)
        else:
            transposed, offset, holds = matrix_form(entry.fn, len(h), h.dtype)
            outer, affine = Dense(transposed), affine & holds
        if parent == 0 and len(span) == len(sources[0][1]):
            sources.append((outer, offset))
        else:
            sources.append((compose(outer, G.times(-1)), offset - outer @ h))
    return sources, affine


def _shifted(shift: Shift, G: Operator, h: jax.Array) -> Affine:
    G, h = G.times(shift.sign), shift.sign * (h - jnp.asarray(shift.origin, h.dtype).ravel())
    if shift.head is None:
        return G, h
    head = jnp.asarray(shift.head, h.dtype)[None]
    return G.rows(np.arange(-1, len(h))), jnp.concatenate([head, h])


def _gather(stack: Stack, sources: list[Affine]) -> Affine:
    """The rows that a stack reads. Each source is touched once, however many members read it."""
    operators, offsets = zip(*(sources[i] for i in stack.sources), strict=True)
    index = stack.rows.array.ravel()
    return concatenate(operators).rows(index), take(jnp.concatenate(offsets), index)


def _block(stack: Stack, sources: list[Affine]) -> Block:
    G, h = _gather(stack, sources)
    weight = jnp.asarray(stack.weight)
    if isinstance(stack.atom, Orthant):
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
