"""Splits the matrix inequalities among a barrier's terms, where its program shows them sparse.

Such a term, or that piece of a function that was read, gives way to a map onto its blocks.
"""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxipm._barriers.symmetric import Semidefinite
from jaxipm._chordal.cliques import might_pay
from jaxipm._chordal.completion import complete
from jaxipm._chordal.decomposition import Decomposition, decompose
from jaxipm._chordal.matrices import Matrices
from jaxipm._jax.trees import Layout, any_true, pytree, static
from jaxipm._problem.assemble import Data, assemble, multipliers
from jaxipm._problem.objective import Polynomial
from jaxipm._problem.problem import Block, Problem
from jaxipm._problem.reading import AffineMap
from jaxipm._problem.rewritten import Rewritten
from jaxipm._problem.terms import Map, Stack, Terms
from jaxipm._reader.forms import Form
from jaxipm._reader.parts import Doubts
from jaxipm._sparse.matrix import SparseMatrix
from jaxipm._sparse.operators import take
from jaxipm._sparse.pattern import Index
from jaxipm._sparse.product import accumulate


@dataclasses.dataclass(frozen=True)
class Target:
    """A block to split: which stack gives it, and which of that stack's blocks it is."""

    stack: int
    block: int
    split: Decomposition


def find_targets(terms: Terms, size: int, dtype: Any) -> tuple[Target, ...]:
    """For a variable of this size."""
    if not any(might_pay(m, 0) for stack in terms.stacks for m in _matrices(stack).values()):
        return ()
    shapes = jax.tree.map(lambda v: jax.ShapeDtypeStruct(np.shape(v), jnp.result_type(v)), terms)
    leaves, structure = jax.tree.flatten(shapes)
    return _find_targets(structure, tuple(leaves), size, dtype)


@functools.lru_cache(maxsize=32)
def _find_targets(structure: Any, leaves: tuple, size: int, dtype: Any) -> tuple[Target, ...]:
    terms, targets = jax.tree.unflatten(structure, leaves), []
    sources = [np.ones(size, bool)]
    for entry in terms.maps:
        argument = sources[entry.reads[0]][entry.reads[1]]
        sources.append(_result_support(entry.fn, argument))
    for i, stack in enumerate(terms.stacks):
        arguments = np.concatenate([sources[k] for k in stack.sources])[stack.rows.array]
        for j, matrices in _matrices(stack).items():
            support = arguments
            if stack.pieces:
                support = np.array([_support(stack.pieces[j].rows, own) for own in arguments])
            entries = np.flatnonzero(support)
            if not might_pay(matrices, len(entries) / matrices.count):
                continue
            whole = _Whole(Terms(terms.maps, (stack,), jax.ShapeDtypeStruct((size,), dtype)), j)
            G = jax.eval_shape(lambda w, at=entries: w.entries(at, size, dtype)[0], whole)
            if split := decompose(matrices, Index(entries), G.pattern):
                targets.append(Target(i, j, split))
    return tuple(targets)


def _matrices(stack: Stack) -> dict[int, Matrices]:
    """Those of each of the stack's blocks that is a matrix inequality."""
    count, size = stack.rows.array.shape
    if isinstance(stack.atom, Semidefinite):
        return {0: Matrices(stack.atom, count, stack.atom.degree(size))}
    return {
        j: Matrices(piece.cone, count * len(piece.weights), piece.cone.degree(piece.size))
        for j, piece in enumerate(stack.pieces)
        if isinstance(getattr(piece, "cone", None), Semidefinite)
    }


def _support(rows: Form, argument: np.ndarray) -> np.ndarray:
    """Which rows may be nonzero, given which entries of their argument may."""
    return rows.any(np.r_[True, argument][rows.columns])


def _result_support(fn: Any, argument: np.ndarray) -> np.ndarray:
    if isinstance(fn, AffineMap):
        whole = np.ones(fn.fn.code.output.size, bool)
        return whole if fn.reading is None else _support(fn.reading.rows, argument)
    return np.ones(fn.h.shape if hasattr(fn, "h") else len(argument) + (fn.head is not None), bool)


@pytree
class _Whole:
    """One stack as it was written, and which of its blocks is meant."""

    terms: Terms
    block: int = static()

    def assembled(self, size: int, dtype: Any) -> tuple[Data, Problem, Doubts]:
        nothing = (Polynomial(jnp.zeros(size, dtype)), np.zeros((0, size)), np.zeros(0), None)
        data = Data(*nothing, self.terms, None, Layout.vector(size), dtype)
        return data, *assemble(data)

    def entries(self, at: np.ndarray, size: int, dtype: Any) -> tuple[SparseMatrix, Any, Doubts]:
        _, problem, doubts = self.assembled(size, dtype)
        return *_entries(problem.blocks[self.block], at), doubts


def _entries(block: Block, at: np.ndarray) -> tuple[SparseMatrix, jax.Array]:
    return block.operator.rows(at).sparse(), take(block.h.ravel(), at)


@pytree
class _Blocks:
    """The map from the variable to the blocks, whose new variables start at `first`."""

    whole: _Whole
    split: Decomposition = static()
    first: int = static()

    def rows(self, size: int, dtype: Any) -> tuple[SparseMatrix, jax.Array, Doubts]:
        G, h, doubts = self.whole.entries(self.split.entries, size, dtype)
        return *self.split.rows(G, h, self.first, size), doubts


@pytree
class SplitTerms:
    """`whole` has the terms as they were written, on a variable that ends with the new ones."""

    whole: Terms
    targets: tuple[Target, ...] = static()
    size: int = static()

    @property
    def splits(self) -> list[Decomposition]:
        return [target.split for target in self.targets]

    def terms(self, dtype: Any) -> Terms:
        """The blocks' multipliers come first in z. A stack that is left with no block has none."""
        whole, maps, stacks, offset = self.whole, self._maps(), [], 0
        for source, (fn, target) in enumerate(zip(maps, self.targets, strict=True)):
            first, weight = 0, whole.stacks[target.stack].weight.min()
            for nodes in fn.split.stacks:
                rows = first + np.arange(fn.split.length(nodes)).reshape(len(nodes), -1)
                places = ((len(whole.maps) + 1 + source,), Index(rows), Index(offset + rows))
                weights = weight * np.ones(len(nodes), dtype)
                stacks.append(Stack(fn.split.cone, weights, None, None, *places))
                first += rows.size
            offset += first
        for i, stack in enumerate(whole.stacks):
            if (rest := _without(stack, self._gone(i))) is not None:
                positions = np.where((at := rest.positions.array) < 0, -1, offset + at)
                stacks.append(dataclasses.replace(rest, positions=Index(positions)))
        added = (Map(fn, (0, range(self.size))) for fn in maps)  # type: ignore[arg-type]
        return Rewritten((*whole.maps, *added), tuple(stacks), whole.start, whole)

    def multipliers(self, z: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Those of the terms as written, and whether the blocks fail to stand for the matrices."""
        *parts, rest = jnp.split(z, np.cumsum(list(map(len, self.splits))))
        stacks = [(i, s) for i, s in enumerate(self.whole.stacks) if not s.inequality]
        places = lambda stack: np.sort((at := stack.positions.array)[at >= 0])
        left = [places(s) for i, s in stacks if _without(s, self._gone(i)) is not None]
        length = sum(len(places(stack)) for _, stack in stacks)
        total, faults = accumulate(rest, np.sort(np.concatenate([[], *left])), length), []
        for fn, part in zip(self._maps(), parts, strict=True):
            split, (data, problem, _) = fn.split, fn.whole.assembled(self.size, z.dtype)
            block, own = problem.blocks[fn.whole.block], split.gathered(part)
            G, h = _entries(block, split.entries)
            faults.append(split.disagrees((G, h), split.rows(G, h, fn.first, self.size), own))
            faults.append(jnp.count_nonzero(block.h) != jnp.count_nonzero(h))
            blocks = [jnp.zeros_like(other.h) for other in problem.blocks]
            blocks[fn.whole.block] = complete(split, own).reshape(block.shape)
            force = multipliers(data, problem, tuple(blocks))
            total += accumulate(force, places(data.terms.stacks[0]), length)
        return total, any_true(faults)

    def _gone(self, stack: int) -> tuple[int, ...]:
        return tuple(target.block for target in self.targets if target.stack == stack)

    def _maps(self) -> list[_Blocks]:
        whole, added = self.whole, np.array([split.added for split in self.splits])
        firsts = (self.size - added.sum() + np.cumsum(added) - added).tolist()
        alone = lambda t: _Whole(Terms(whole.maps, (whole.stacks[t.stack],), whole.start), t.block)
        return [_Blocks(alone(t), t.split, at) for t, at in zip(self.targets, firsts, strict=True)]


def _without(stack: Stack, gone: tuple[int, ...]) -> Stack | None:
    if len(gone) == max(len(stack.pieces), 1):
        return None
    if not gone:
        return stack
    atom: Any = stack.atom
    return dataclasses.replace(stack, atom=atom.without(gone))
