"""The user's functions together with their readings, and the matrices and parts that they give.

Reading happens outside `jit`, where integer indices are still concrete. The methods are compiled,
and take a reading's coefficients from what has been staged.
"""

import dataclasses
import functools
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxipm._barriers.affine import matrix_form, require_affine
from jaxipm._barriers.expression import Formula, Term
from jaxipm._barriers.traced import TracedFormula
from jaxipm._jax.batching import members
from jaxipm._jax.closure import Closure, trace
from jaxipm._jax.loops import vary
from jaxipm._jax.trees import Layout, is_traced, pytree, static
from jaxipm._problem.objective import Objective, Polynomial, Smooth
from jaxipm._reader.barrier import Licence, Reading, Whole, read_barrier, read_whole
from jaxipm._reader.forms import Unreadable
from jaxipm._reader.hessians import NARROW, hessian
from jaxipm._reader.interpret import read
from jaxipm._reader.members import Member, WideFormula
from jaxipm._reader.numbers import Numbers
from jaxipm._reader.objective import AffineRows, Squares, read_affine, read_objective
from jaxipm._reader.parts import Doubts, Part, Piece
from jaxipm._reader.staging import Staged
from jaxipm._sparse.matrix import SparseMatrix
from jaxipm._sparse.operators import Dense, Operator
from jaxipm._sparse.pattern import Pattern

# Up to this size a formula costs no more than a cone, so reading gives only ν and a start.
_SMALL = 8


@pytree
class AffineMap:
    fn: Closure
    # None if the matrix has to be found by autodiff.
    reading: AffineRows | None = static()
    staged: Any = None

    @classmethod
    def of(cls, fn: Callable, layout: Layout, dtype: Any, name: str) -> "AffineMap":
        """Raises a ValueError if `fn` is not affine."""
        closure = trace(fn, layout, dtype, name)
        if isinstance(reading := read(closure, read_affine), Unreadable):
            require_affine(closure, fn, name)
            return cls(closure, None)
        rows = lambda fn: Numbers(reading.tape, fn).affine(reading.rows, layout.size)
        return cls(closure, reading, Staged.of(reading, "rows", rows, closure))

    @property
    def dense(self) -> bool:
        return self.reading is None or self.reading.dense

    def rows(self, size: int, dtype: Any) -> tuple[Operator, jax.Array, Doubts]:
        """G and h such that the function is h - G x."""
        if self.reading is None:
            transposed, h, holds = matrix_form(self.fn, size, dtype)
            return Dense(transposed), h, Doubts(stepped=~holds)
        G, h = self.staged(self.fn)
        return G, h, Doubts()


@pytree
class ReadObjective:
    fn: Closure
    staged: Staged
    reading: Squares | Whole = static()

    def assembled(self) -> Objective:
        if isinstance(self.reading, Whole):
            return Smooth(self.fn, True, _Hessian(self.staged(self.fn), self.reading))
        c, P, constant = self.staged(self.fn)
        return Polynomial(c, None if P is None else (P + P.T).map(lambda v: v / 2), constant)


@pytree
class _Hessian:
    program: Any
    whole: Whole = static()

    def __call__(self, x: jax.Array) -> Any:
        program = jax.tree.map(lambda leaf: leaf[0], self.program)
        return hessian(program, self.whole.sparsity, x)


def with_reading(fn: Closure) -> ReadObjective | Smooth:
    if isinstance(reading := read(fn, read_objective), Unreadable):
        return Smooth(fn, reason=str(reading))
    if isinstance(reading, Whole):
        return ReadObjective(fn, _program(reading, fn), reading)
    compute = lambda fn: reading.coefficients(Numbers(reading.tape, fn), fn.code.variable.size)
    return ReadObjective(fn, Staged.of(reading, "coefficients", compute, fn), reading)


def _program(whole: Whole, fn: Closure) -> Staged:
    compute = lambda fn: whole.template.program(Numbers(whole.tape, fn))
    return Staged.of(whole, "program", compute, fn)


@pytree
class ReadFormula:
    """A stack of terms, each of which has the same reading."""

    formula: TracedFormula
    # What computes each piece, or the whole's program; and the weights of each piece's members.
    staged: list[Staged]
    weights: list[Any]
    reading: Reading | Whole = static()

    @classmethod
    def of(cls, formula: TracedFormula, reading: Reading | Whole) -> "ReadFormula":
        """For one term."""
        if isinstance(reading, Whole):
            return cls(formula, [_program(reading, formula.fn)], [], reading)

        def staged(piece: Piece) -> Staged:
            part = lambda fn, *more: piece.part(Numbers(reading.tape, fn), *more)
            arrays = lambda *given: jax.tree.map(jnp.asarray, part(*given))
            return Staged.of(piece, "part", arrays, formula.fn, formula.fn.code.variable, np.True_)

        weights = [piece.weights.astype(formula.fn.code.variable.dtype) for piece in reading.pieces]
        return cls(formula, list(map(staged, reading.pieces)), weights, reading)

    def without(self, gone: tuple[int, ...]) -> "ReadFormula":
        """Without the pieces that have these numbers."""
        assert isinstance(self.reading, Reading)
        rest = lambda items: [item for i, item in enumerate(items) if i not in gone]
        reading = dataclasses.replace(self.reading, pieces=rest(self.reading.pieces))
        return ReadFormula(self.formula, rest(self.staged), rest(self.weights), reading)

    def whole(self) -> TracedFormula:
        """The terms undivided. Only a single one can state its own Hessian."""
        formula, reading = self.formula, self.reading
        assert isinstance(reading, Whole)
        staged, fn = jax.tree.map(lambda leaf: leaf[0], (self.staged[0], formula.fn))
        member = Member(staged(fn))
        return WideFormula(formula.fn, formula.domain, formula.conic, member, reading.sparsity)

    def parts(self, starts: jax.Array) -> list[Part]:
        """Each piece for all the terms, on the concatenation of their slacks."""
        reading, own = self.reading, (self.formula.fn, self.staged)
        assert isinstance(reading, Reading)

        def of_term(fn: Closure, staged: list[Staged], start: jax.Array) -> list[Part]:
            inside: Any = np.True_
            if any(piece.two_sided for piece in reading.pieces):
                inside = jnp.isfinite(jax.lax.stop_gradient(fn)(start)[0])
            return [jax.tree.map(jnp.asarray, part(fn, start, inside)) for part in staged]

        starts = vary(jax.lax.stop_gradient(starts))
        if len(starts) == 1:
            return of_term(*jax.tree.map(lambda leaf: leaf[0], (*own, starts)))
        return list(map(_side_by_side, members(of_term, *own, starts)))


def _side_by_side(part: Part) -> Part:
    """From a part with a leading axis over terms."""
    count, each = part.h.shape[:2]
    sparse = jax.vmap(lambda G: G.sparse())(part.G)
    (rows, columns), own, term = sparse.shape, sparse.pattern, np.arange(count)[:, None]
    at = (term * rows + own.rows).ravel(), (term * columns + own.columns).ravel()
    G = SparseMatrix(Pattern(*at, (count * rows, count * columns)), sparse.values.ravel())
    nu = None if part.nu is None else jnp.broadcast_to(part.nu.reshape(count, -1), (count, each))
    merge = lambda leaf: leaf.reshape(count * each, *leaf.shape[2:])
    atom, h, nu, interior = jax.tree.map(merge, (part.atom, part.h, nu, part.interior))
    return Part(atom, G, h, nu, interior, jax.tree.map(jnp.any, part.doubts))


def read_term(
    term: Term, traced: TracedFormula, size: int, any_path: bool
) -> Reading | Whole | str:
    """How a formula's term is to be solved, or why it stays as it is."""
    formula = term.atom
    assert isinstance(formula, Formula)
    if formula.opaque:
        return "it is opaque"
    if formula.conic:
        reason = "it is a cone of the catalogue"
    elif formula.domain is not None:
        reason = "it has a domain predicate"
    elif term.nu is not None and term.interior is not None and size <= _SMALL:
        reason = "it is small, and declares its nu and an interior point"
    else:
        licence = Licence(term.interior is None, formula.inequality, any_path and term.nu is None)
        reading = read(traced.fn, read_barrier, licence)
        if isinstance(reading, Unreadable):
            return str(reading)
        if term.nu is None or (not is_traced(term.nu) and reading.nu == term.nu):
            return reading
        reason = "its declared nu is not one that its terms are known to add up to"
    whole = read(traced.fn, read_whole, formula.conic) if size > NARROW else None
    return whole if isinstance(whole, Whole) else reason


def all_doubts(doubts: list[Doubts]) -> Doubts:
    return functools.reduce(operator.or_, doubts, Doubts())
