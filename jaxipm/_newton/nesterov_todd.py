"""Nesterov-Todd scaling: H = WᵀW with H s = z, for the symmetric cones. H is not formed."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxipm._barriers.symmetric import Orthant, SecondOrder, Semidefinite
from jaxipm._jax.batching import members
from jaxipm._jax.trees import largest, pytree
from jaxipm._native.dense import weighted_gram
from jaxipm._native.packed import congruence, spectrum_ends, times
from jaxipm._newton.linalg import gram
from jaxipm._newton.scaling import DenseGram, Scaling
from jaxipm._newton.semidefinite import local_grams, split_columns
from jaxipm._problem.problem import Block
from jaxipm._sparse.matrix import SparseMatrix, stack_rows
from jaxipm._sparse.operators import Dense, Operator
from jaxipm._sparse.structured import Structured

# Degenerate semidefinite programs lose their last digits when GᵀHG is formed. Its square root W G
# is then factored instead, if G is dense anyway or the root has at most this many entries.
_AFFORDABLE_ROOT = 2**20
# Up to this many multiplications, the root is also the quickest way to form GᵀHG.
_CHEAP_ROOT = 3e6


@pytree
class NesterovTodd(Scaling):
    cone: Any
    frame: Any

    @staticmethod
    def of(block: Block, s: jax.Array, z: jax.Array) -> "NesterovTodd":
        kind = next(kind for cone, kind in _KINDS.items() if isinstance(block.cone, cone))
        return kind(block.cone, members(block.cone.frame, s, z))

    @property
    def shape(self) -> tuple[int, int]:
        return self.frame.point.shape

    @property
    def point(self) -> jax.Array:
        return members(lambda frame: frame.point, self.frame)

    def scale(self, v: jax.Array) -> jax.Array:
        return members(lambda frame, v: frame.scale(v), self.frame, v)

    def scale_dual(self, v: jax.Array) -> jax.Array:
        return members(lambda frame, v: frame.scale_dual(v), self.frame, v)

    def divide(self, v: jax.Array) -> jax.Array:
        return members(lambda frame, v: frame.divide(v), self.frame, v)

    def unscale(self, v: jax.Array) -> jax.Array:
        return members(lambda frame, v: frame.unscale(v), self.frame, v)

    def apply(self, v: jax.Array) -> jax.Array:
        return self.unscale(self.scale(v))

    def inverse(self) -> "NesterovTodd":
        return self

    def solve(self, v: jax.Array) -> jax.Array:
        """H⁻¹v. In the cone's standard form, W is symmetric."""
        half = lambda v: members(self.cone.standard, self.scale_dual(v))
        return half(half(v))

    def toward(self, mu: Any, ds: Any = None, dz: Any = None) -> jax.Array:
        """The r in dz + H ds = r that adds μ, less the product of two steps, to s ∘ z."""
        point = self.point
        identity = jnp.asarray(self.cone.identity(point.shape[1]), point.dtype)
        change = jnp.broadcast_to(jnp.reshape(mu, (-1, 1)) * identity[None], point.shape)
        if ds is not None:
            change -= members(self.cone.product, self.scale(ds), self.scale_dual(dz))
        return self.unscale(self.divide(change))

    def spectrum(self, scaled: jax.Array) -> jax.Array:
        """Eigenvalues of a scaled vector relative to the scaled point: both ends, at least."""
        return members(
            lambda frame, v: self.cone.eigenvalues(frame.relative(v)), self.frame, scaled
        )

    def shrinkage(self, ds: jax.Array, dz: jax.Array) -> jax.Array:
        """The largest fraction of the way to the boundary that either step goes."""
        lowest = jnp.minimum(self.spectrum(self.scale(ds)), self.spectrum(self.scale_dual(dz)))
        return largest(jnp.minimum(lowest, 0))

    def root(self, columns: jax.Array) -> jax.Array:
        """(W G)ᵀ, given Gᵀ with shape (variables, members, size)."""
        return jax.vmap(self.scale)(columns).reshape(len(columns), -1)

    def congruence(self, columns: jax.Array) -> jax.Array:
        return gram(jax.vmap(self.scale)(columns))


@pytree
class OrthantScaling(NesterovTodd):
    def structured(self, G: Operator) -> Structured:
        return Structured.of_rows(SparseMatrix.of_diagonal(self.frame.factor[:, 0]))

    def dense_gram(self, G: Operator) -> DenseGram:
        factor = self.frame.factor[:, 0]
        if G.picks:
            return DenseGram(jnp.diag(factor**2 @ G.map(jnp.square)))
        if isinstance(G, Dense):
            return DenseGram(weighted_gram(G.matrix, G.scaled(factor) ** 2))
        return super().dense_gram(G)

    def gram_cost(self, G: Operator) -> float:
        return len(G) if G.picks else super().gram_cost(G)


@pytree
class SecondOrderScaling(NesterovTodd):
    def structured(self, G: Operator) -> Structured:
        """H is a multiple of I, stretched along one ray of the cone and shrunk along the other."""
        axis, factor = self.frame.axis, self.frame.factor[:, None]
        head = np.arange(self.shape[1])[None] == 0
        radius = jnp.linalg.norm(axis[:, 1:], axis=1, keepdims=True)
        stretch, unit = axis[:, :1] + radius, axis / jnp.where(radius > 0, radius, 1)

        def along(sign: int, square: jax.Array) -> SparseMatrix:
            ray = members(self.cone.standard, jnp.where(head, 1, sign * unit))
            return SparseMatrix.of_blocks((factor * jnp.sqrt(square) * ray)[:, None])

        multiple = SparseMatrix.of_diagonal(jnp.broadcast_to(factor, self.shape).reshape(-1))
        plus = stack_rows([multiple, along(-1, radius * stretch)])
        return Structured.of_rows(plus, along(1, radius / stretch), self.shape[1])


@pytree
class SemidefiniteScaling(NesterovTodd):
    """H is the map V ↦ W V W."""

    @property
    def shape(self) -> tuple[int, int]:
        count, side = self.frame.spectrum.shape
        return count, side * side if self.cone.hermitian else side * (side + 1) // 2

    @property
    def side(self) -> int:
        return self.frame.spectrum.shape[1]

    @property
    def matrix(self) -> jax.Array:
        """W."""
        return members(_square, self.frame.factor)

    @property
    def inverse_matrix(self) -> jax.Array:
        return members(_square, self.frame.dual_factor)

    def solve(self, v: jax.Array) -> jax.Array:
        unscale = lambda R, scaled: congruence(R, scaled, adjoint=True)
        return members(unscale, self.frame.dual_factor, self.scale_dual(v))

    def spectrum(self, scaled: jax.Array) -> jax.Array:
        return members(spectrum_ends, scaled, jax.lax.rsqrt(self.frame.spectrum))

    def _root_cost(self, G: Operator) -> float:
        return float(G.shape[1] * (len(G) * G.shape[1] + 4 * self.shape[0] * self.side**3))

    def prefers_dense(self, G: Operator) -> bool:
        # The root would undo what splitting a matrix into blocks has saved.
        return len(G) * G.shape[1] <= _AFFORDABLE_ROOT and not self.cone.within

    def clique(self, G: Operator) -> int:
        if not isinstance(G, SparseMatrix):
            return G.shape[1]
        return split_columns(G.pattern, self.shape[0], self.side).support.shape[1]

    def sparse_gram(self, G: SparseMatrix) -> Structured:
        return Structured(local_grams(self.cone, self.matrix, G, self.apply).sparse())

    def dense_gram(self, G: Operator) -> DenseGram:
        root = lambda: self.root(G.transposed().reshape(-1, *self.shape))
        if isinstance(G, Dense) or self._root_cost(G) <= _CHEAP_ROOT:
            formed = root()
            return DenseGram(gram(formed), lambda: formed)
        grams = local_grams(self.cone, self.matrix, G, self.apply)
        return DenseGram(grams.array(), root if self.prefers_dense(G) else None)

    def gram_cost(self, G: Operator) -> float:
        # With a sparse G, a sparse factorisation would form the same blocks.
        return self._root_cost(G) if isinstance(G, Dense) else 0.0


def _square(R: jax.Array) -> jax.Array:
    return times(R, R, (True, False))


_KINDS: dict[type, type[NesterovTodd]] = {
    Orthant: OrthantScaling,
    SecondOrder: SecondOrderScaling,
    Semidefinite: SemidefiniteScaling,
}
