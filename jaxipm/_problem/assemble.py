"""Builds the `Problem` from the user's data, and reads multipliers back. All of it is compiled."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxipm._barriers.expression import Rows, Shift
from jaxipm._barriers.symmetric import Orthant, SymmetricCone
from jaxipm._jax.closure import Closure
from jaxipm._jax.loops import vary
from jaxipm._jax.trees import Layout, all_finite, pytree, static
from jaxipm._problem.objective import Objective, Polynomial
from jaxipm._problem.problem import Block, Blocks, Problem
from jaxipm._problem.reach import Reach
from jaxipm._problem.reading import AffineMap, ReadFormula, ReadObjective, all_doubts
from jaxipm._problem.rounding import sweep
from jaxipm._problem.status import Cause, first_cause, is_cause
from jaxipm._problem.terms import Map, Stack, Terms
from jaxipm._reader.numbers import DENSE_SHARE
from jaxipm._reader.parts import Doubts, Part
from jaxipm._sparse.matrix import SparseMatrix
from jaxipm._sparse.operators import Dense, Operator, as_operator, compose, concatenate, take

Affine = tuple[Operator, jax.Array]

# A factor whose columns would be longer than this is taken to be sparse.
_LONGEST_COLUMN = 1000


@pytree
class Written:
    """The user's own functions, of the first `size` variables, in a problem that was lifted."""

    objective: Closure | Polynomial
    inequality: Closure | None
    size: int = static()


@pytree
class Data:
    """Everything that a solution depends on, and can be differentiated with respect to."""

    objective: Objective | ReadObjective
    A: Any
    b: Any
    equality: AffineMap | None
    terms: Terms
    smoothing: Any
    layout: Layout = static()
    dtype: Any = static()
    # Whether z belongs to the rows of the first map, as in the conic form, or to the terms.
    z_on_rows: bool = static(default=False)
    # The function g of the inequality g(x) ≤ 0, whose term is the last.
    inequality: Closure | None = None
    written: Written | None = None

    @property
    def working_bytes(self) -> int:
        """About how much memory a step goes through: each matrix, scaled and factored."""
        size, equalities = self.layout.size, np.size(self.b)
        matrices = (self.objective, self.A, self.equality, self.terms)
        stored = sum(np.size(leaf) for leaf in jax.tree.leaves(matrices))
        entries = 2 * stored + 2 * size * min(equalities + 2 * size, _LONGEST_COLUMN)
        return entries * np.dtype(self.dtype).itemsize


def assemble(data: Data) -> tuple[Problem, Doubts]:
    """The problem, and what may be wrong with how its functions were read."""
    size, cast = data.layout.size, lambda value: jnp.asarray(value, data.dtype)
    sources, doubts = _sources(data.terms.maps, [_identity(size, data.dtype)])
    A, b = as_operator(data.A, data.dtype), cast(data.b)
    if data.equality is not None:
        G, h, doubt = data.equality.rows(size, data.dtype)
        A, b = concatenate([A, G.map(jnp.negative)]), jnp.concatenate([b, -h])
        doubts.append(doubt)
    objective = data.objective
    if isinstance(objective, ReadObjective):
        objective = objective.assembled()
    elif isinstance(objective, Polynomial):
        P = None if objective.P is None else as_operator(objective.P, data.dtype)
        P = None if P is None else _symmetric(P)
        objective = Polynomial(cast(objective.c), P)
    blocks = []
    for stack in _stacks(data):
        G, h = _gather(stack, sources)
        if stack.inequality:
            doubts.append(Doubts(undefined=~all_finite(stack.interior)))
        if not stack.pieces:
            atom = stack.atom.whole() if isinstance(stack.atom, ReadFormula) else stack.atom
            blocks.append(_block(atom, G, h, jnp.asarray(stack.weight), stack.nu, stack.interior))
            continue
        direct = stack.sources == (0,) and np.array_equal(stack.rows.array.ravel(), np.arange(size))
        for weights, part in zip(stack.piece_weights, _parts(data, stack, G, h), strict=True):
            rows = (part.G, part.h.ravel())
            rows = rows if direct else _through(*rows, G, h)
            weight = (cast(stack.weight)[:, None] * weights).ravel()
            block = _block(part.atom, *rows, weight, part.nu, part.interior)
            blocks.append(dataclasses.replace(block, plain=stack.interior is None))
            doubts.append(part.doubts)
    return Problem(objective, A, b, tuple(_with_reach(v, A, b) for v in blocks)), all_doubts(doubts)


def _with_reach(block: Block, A: Operator, b: jax.Array) -> Block:
    if block.symmetric or block.conjugate or hasattr(block.atom, "hessian"):
        return block
    return dataclasses.replace(block, reach=Reach.of(block.operator, block.h, A, b))


def map_arguments(data: Data) -> Iterator[tuple[AffineMap, Operator, jax.Array]]:
    """Each affine function, with the G and h of its argument."""
    sources, _ = _sources(data.terms.maps, [_identity(data.layout.size, data.dtype)])
    if data.equality is not None:
        yield data.equality, *sources[0]
    for entry in data.terms.maps:
        if isinstance(entry.fn, AffineMap):
            yield entry.fn, *_argument(entry, sources)


def read_stacks(data: Data) -> Iterator[tuple[Any, Operator, jax.Array, list[Block]]]:
    """Each stack that was split, the G and h of its argument, and blocks that should sum to it."""
    sources, _ = _sources(data.terms.maps, [_identity(data.layout.size, data.dtype)])
    for stack in (stack for stack in _stacks(data) if stack.pieces):
        G, h, blocks = *_gather(stack, sources), []
        parts = zip(stack.pieces, stack.piece_weights, _parts(data, stack, G, h), strict=True)
        for piece, weights, part in parts:
            weights = jnp.ravel(weights) / piece.boost
            blocks.append(_block(part.atom, part.G, part.h.ravel(), weights, None, None))
        yield stack, G, h, blocks


def in_own_terms(cause: jax.Array, data: Data, doubts: Doubts) -> jax.Array:
    """What the cause for the assembled problem means for the functions that it was read from."""
    checks = []
    if doubts.guessed is not False:
        checks.append((doubts.guessed & is_cause(cause, Cause.INFEASIBLE), Cause.AMBIGUOUS_START))
    if isinstance(data.objective, ReadObjective):
        checks.append((is_cause(cause, Cause.INDEFINITE_P), Cause.NONCONVEX_OBJECTIVE))
    if data.inequality is not None:
        concave = is_cause(cause, Cause.NOT_A_BARRIER)
        others = any(s.is_plain and not s.inequality for s in data.terms.stacks)
        if not others:
            concave |= is_cause(cause, Cause.MISREAD)
            checks.append((is_cause(cause, Cause.BAD_START), Cause.INEQUALITY_DOMAIN))
        checks.append((concave, Cause.NONCONVEX_INEQUALITY))
    return first_cause(*checks, otherwise=cause)


def _stacks(data: Data) -> list[Stack]:
    """The inequality's term, -Σ log(r - g(x)), gets a start inside it."""
    if data.inequality is None:
        return list(data.terms.stacks)
    g, x = jax.lax.stop_gradient((data.inequality, vary(data.terms.start)))
    interior = jnp.concatenate([x, _loosened(g, x)])[None]
    started = lambda stack: dataclasses.replace(stack, interior=interior)
    return [started(stack) if stack.inequality else stack for stack in data.terms.stacks]


def _loosened(g: Closure, x: jax.Array) -> jax.Array:
    """An r above g(x). The slacks set each row's unit, so they scale as that row does.

    Each is what its row would change by, if every variable went far enough to mend the violations.
    """
    value, linear = jax.linearize(g, x)
    value = jnp.where(value == -jnp.inf, 0, value)  # an infinite limit
    (mending,) = jax.linear_transpose(linear, x)(jnp.where(value > 0, 1 / value, 0))
    reach = jnp.maximum(jnp.where(mending != 0, 1 / jnp.abs(mending), 0), jnp.abs(x))
    draws = sweep(len(x), x.dtype)
    own = jnp.abs(value) + jnp.abs(linear(draws * jnp.where(x == 0, jnp.maximum(reach, 1), reach)))
    most = jnp.maximum(jnp.abs(value), jnp.max(value, initial=1))
    return value + jnp.where(own > 0, jnp.minimum(own, most), most)


def _parts(data: Data, stack: Stack, G: Operator, h: jax.Array) -> list[Part]:
    assert isinstance(stack.atom, ReadFormula)
    start = h - G @ data.terms.start if stack.interior is None else stack.interior
    return stack.atom.parts(start.reshape(stack.rows.array.shape))


def _through(outer: Operator, offset: jax.Array, G: Operator, h: jax.Array) -> Affine:
    """offset - outer·(h - G x), as a map of x."""
    product = compose(outer, G.times(-1))
    if product.entries > max(len(product), DENSE_SHARE * len(product) * product.shape[1]):
        product = Dense(product.transposed())
    return product, offset - outer @ h


def _symmetric(P: Operator) -> Operator:
    """The symmetric part, with zero for each diagonal entry that only rounding made negative."""
    diagonal = P.diagonal()
    noise = len(P) * jnp.finfo(P.dtype).eps * jnp.max(diagonal)
    spoilt = jnp.where((diagonal < 0) & (diagonal >= -noise), diagonal, 0)
    mend = lambda entry, bad: entry - jax.lax.stop_gradient(jnp.where(entry == bad, bad, 0))
    return (P + P.T).map(lambda twice, bad: mend(twice / 2, bad), spoilt)


def multipliers(data: Data, problem: Problem, z: Blocks) -> jax.Array:
    """The flat z that the user sees."""
    live = (jnp.where(b.live[:, None], v, 0) for b, v in zip(problem.blocks, z, strict=True))
    sources, _ = _sources(data.terms.maps, [_identity(problem.size, data.dtype)])

    def of_stack(stack: Stack) -> jax.Array:
        """A function that has been read has one multiplier for each entry of its argument."""
        if not stack.pieces:
            return next(live)
        forces = [next(live).ravel() @ p.G for p in _parts(data, stack, *_gather(stack, sources))]
        return -sum(forces[1:], forces[0])

    z = tuple(map(of_stack, _stacks(data)))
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


def _sources(maps: tuple[Map, ...], sources: list[Affine]) -> tuple[list[Affine], list[Doubts]]:
    """Extends `sources` by the result of each map, as G and h in terms of the variable."""
    doubts = []
    for entry in maps:
        (parent, span), (G, h) = entry.reads, _argument(entry, sources)
        if isinstance(entry.fn, Shift):
            sources.append(_shifted(entry.fn, G, h))
            continue
        if isinstance(entry.fn, Rows):
            outer, offset = as_operator(entry.fn.G, h.dtype), jnp.asarray(entry.fn.h, h.dtype)
        else:
            outer, offset, doubt = entry.fn.rows(len(h), h.dtype)
            doubts.append(doubt)
        if parent == 0 and len(span) == len(sources[0][1]):
            sources.append((outer, offset))
        else:
            sources.append((compose(outer, G.times(-1)), offset - outer @ h))
    return sources, doubts


def _argument(entry: Map, sources: list[Affine]) -> Affine:
    parent, span = entry.reads
    index = np.arange(span.start, span.stop)
    return sources[parent][0].rows(index), take(sources[parent][1], index)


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


def _block(atom: Any, G: Operator, h: jax.Array, weight: Any, nu: Any, interior: Any) -> Block:
    if isinstance(atom, Orthant):
        # A bound whose square overflows is as good as infinite.
        infinite = jnp.abs(h) > float(jnp.finfo(h.dtype).max) ** 0.5
        live = ~infinite | (h < 0)
        G, h = G.times((~infinite).astype(h.dtype)), jnp.where(infinite, jnp.sign(h), h)[:, None]
        return Block(atom, G, h, weight, jnp.where(live, weight, 0), jnp.ones_like(h), live)
    h = h.reshape(len(weight), -1)
    if isinstance(cone := atom, SymmetricCone):
        nu = cone.degree(h.shape[1]) if nu is None else nu
        identity = cone.standard(jnp.asarray(cone.identity(h.shape[1]), h.dtype))
        interior = jnp.broadcast_to(identity, h.shape)
    nu = None if nu is None else weight * nu
    return Block(atom, G, h, weight, nu, interior, jnp.ones(len(weight), bool))
