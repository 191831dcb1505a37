"""The Hessian of a wide formula, formed only along the directions that its slack can reach.

Products with it are exact for any vector: they rerun the linear part of the gradient's program,
on the decompositions and other intermediates that were saved. Its inverse is that on the span.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxipm._jax.batching import members
from jaxipm._jax.loops import vary
from jaxipm._jax.memory import require_memory
from jaxipm._jax.trees import pytree, static
from jaxipm._native.dense import eigh
from jaxipm._newton.linalg import Cholesky, lift_for
from jaxipm._newton.products import for_directions, linearized, symmetrized
from jaxipm._newton.scaling import DenseGram, Scaling
from jaxipm._problem.problem import Block
from jaxipm._problem.reach import columns_by_member, positions
from jaxipm._problem.rounding import probes
from jaxipm._sparse.matrix import SparseMatrix
from jaxipm._sparse.operators import Operator, diagonal_of
from jaxipm._sparse.product import pick
from jaxipm._sparse.structured import Structured

# Arrays alive at once that are as large as the directions.
_COPIES = 8


@pytree
class SpanFactor:
    """The inverse of one member's Hessian on the span of `basis` and of a few `extras`."""

    basis: Operator
    extras: jax.Array
    factor: Cholesky
    # The extras' products with the basis, whitened, and what whitens their Schur complement.
    coupling: jax.Array
    rest: jax.Array
    scale: jax.Array

    @classmethod
    def of(cls, basis: Operator, extras: jax.Array, gram: jax.Array) -> "SpanFactor":
        width, lift = basis.shape[1], lift_for(len(basis), gram.dtype)
        factor = Cholesky.of_rounded(gram[:width, :width], lift)
        coupling, corner = factor.whiten(gram[:width, width:]), gram[width:, width:]
        sizes = jnp.abs(diagonal_of(corner))
        sizes = jnp.where(sizes > 0, jax.lax.rsqrt(sizes), 0)
        # The extras often lie in the span already, and then their complement is only rounding.
        values, vectors = eigh(sizes[:, None] * (corner - coupling.T @ coupling) * sizes[None])
        rest = jax.lax.rsqrt(jnp.abs(values) + lift)[:, None] * vectors.T * sizes[None]
        return cls(basis, extras, factor, coupling, rest, jnp.ones((), gram.dtype))

    @property
    def ok(self) -> jax.Array:
        return self.factor.ok

    def _whiten(self, v: jax.Array) -> tuple[jax.Array, jax.Array]:
        head = self.factor.whiten(v @ self.basis)
        return head, self.rest @ (self.extras @ v - head @ self.coupling)

    def solve(self, v: jax.Array) -> jax.Array:
        """The d in the span for which H d - v is orthogonal to it."""
        head, tail = self._whiten(v)
        tail = tail @ self.rest
        head = self.factor.unwhiten(head - self.coupling @ tail)
        return (self.basis @ head + tail @ self.extras) / self.scale

    def products(self, vectors: jax.Array) -> jax.Array:
        whitened = jnp.concatenate(jax.vmap(self._whiten, 1)(vectors), axis=1)
        return whitened @ whitened.T / self.scale


def _is_saved(leaf: Any) -> bool:
    """Indices are left to be computed again, since XLA does better when it can see them."""
    return not jnp.issubdtype(jnp.result_type(leaf), jnp.integer)


@jax.jit
def _expand(atom: Any, weight: Any, s: jax.Array, basis: Operator, extras: jax.Array) -> tuple:
    value, gradient, times = linearized(atom, weight, s)

    def row(direction: jax.Array) -> jax.Array:
        product = times(direction)
        return jnp.concatenate([product @ basis, extras @ product])

    gram = symmetrized(for_directions(row, jnp.concatenate([basis.transposed(), extras])))
    return value, gradient, [leaf for leaf in jax.tree.leaves(times) if _is_saved(leaf)], gram


@jax.jit
def _product(atom: Any, weight: Any, s: jax.Array, saved: list, v: jax.Array) -> jax.Array:
    """Linearising again gives the same program. What is saved replaces its intermediates."""
    stored, times = iter(saved), linearized(atom, weight, s)[2]
    return jax.tree.map(lambda leaf: next(stored) if _is_saved(leaf) else leaf, times)(v)


@pytree
class RestrictedHessian(Scaling):
    # The arguments of `_product`, and the Hessian on the basis; both before `span.scale`.
    program: tuple
    gram: jax.Array
    span: SpanFactor
    pinned: bool = static()

    @classmethod
    def expand(cls, block: Block, s: jax.Array) -> tuple[jax.Array, jax.Array, "RestrictedHessian"]:
        """The value, the gradient and the Hessian."""
        assert block.reach is not None
        basis, (count, size) = block.reach.basis, block.shape
        width = jax.tree.map(lambda leaf: leaf[0], basis).shape[1]
        require_memory(
            _COPIES * count * size * width * s.dtype.itemsize,
            f"the Hessian of a barrier of {size:,} entries, along {width:,} variables",
            "Write it as a sum of terms that each read few of them.",
        )
        # Any two of these span the same as all three, but which two are far apart changes.
        extras = [s, block.reach.offset] + ([] if block.interior is None else [block.interior])
        at, (basis, stacked) = vary((block.weight, s)), vary((basis, jnp.stack(extras, axis=1)))
        value, gradient, saved, gram = members(_expand, block.atom, *at, basis, stacked)
        span, program = members(SpanFactor.of, basis, stacked, gram), (block.atom, *at, saved)
        return value, gradient, cls(program, gram[:, :width, :width], span, block.reach.pinned)

    @property
    def shape(self) -> tuple[int, int]:
        return self.span.extras.shape[0], self.span.extras.shape[2]

    def times(self, factor: Any) -> "RestrictedHessian":
        span = dataclasses.replace(self.span, scale=factor * self.span.scale)
        return dataclasses.replace(self, span=span)

    def apply(self, v: jax.Array) -> jax.Array:
        return self.span.scale[:, None] * members(_product, *self.program, vary(v))

    def diagonal(self) -> jax.Array:
        """An estimate, from the lengths of the rows."""
        draws = probes(self.shape[1], self.gram.dtype)[:, None].repeat(self.shape[0], axis=1)
        return jnp.sqrt(jnp.mean(jax.vmap(self.apply)(jnp.asarray(draws)) ** 2, axis=0))

    def factor(self) -> SpanFactor:
        return self.span

    def _scaled(self) -> jax.Array:
        return self.span.scale[:, None, None] * self.gram

    def dense_gram(self, G: Operator) -> DenseGram:
        read, grams = columns_by_member(G, self.shape[0]), self._scaled()
        if read.size == self.shape[0] * G.shape[1]:
            return DenseGram(jnp.sum(grams, axis=0))
        if self.shape[0] > 1:
            return DenseGram(self.sparse_gram(G.sparse()).base.transposed())
        index = positions(read.columns, G.shape[1])
        return DenseGram(jnp.pad(grams[0], (0, 1))[index][:, index])

    def sparse_gram(self, G: SparseMatrix) -> Structured:
        read, width = columns_by_member(G, self.shape[0]), self.gram.shape[1]
        real = np.arange(width) < read.row_counts[:, None]
        member, row, column = np.nonzero(real[:, :, None] & real[:, None])
        rows, columns = (read.columns[read.starts[member] + v] for v in (row, column))
        values = pick(self._scaled().ravel(), (member * width + row) * width + column)
        return Structured(SparseMatrix.of_entries(rows, columns, values, (G.shape[1],) * 2))

    def clique(self, G: Operator) -> int:
        return self.gram.shape[1]

    def gram_cost(self, G: Operator) -> float:
        return float(self.gram.size)
