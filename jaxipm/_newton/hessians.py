"""The Hessians of barriers that are known by their formulas, for a stack of members."""

import abc
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxipm._jax.batching import members
from jaxipm._jax.loops import vary
from jaxipm._jax.memory import require_hessians
from jaxipm._jax.trees import pytree, static
from jaxipm._newton.linalg import Cholesky, Definite, SparseCholesky, lift_for
from jaxipm._newton.products import for_directions, linearized, symmetrized
from jaxipm._newton.restricted import RestrictedHessian
from jaxipm._newton.scaling import DenseGram, Scaling
from jaxipm._problem.problem import Block
from jaxipm._sparse.matrix import SparseMatrix
from jaxipm._sparse.operators import Operator
from jaxipm._sparse.saddle import SHORT_ROW
from jaxipm._sparse.structured import Structured

# Up to this size, a member on long rows enters a sparse system by the rows of its Cholesky factor.
_SMALL_MEMBER = 16
# Where the optimum is not attained, forming GᵀHG rounds away the curvature along the way out. Its
# square root is then factored instead, if that has at most this many entries.
_AFFORDABLE_ROOT = 2**14
# That root is of a lifted Hessian, so it is the worse until a pivot has lost nearly all digits.
_CANCELLED = 0.95


def _by_member(factor: Any) -> jax.Array:
    return jnp.reshape(factor, (-1, 1, 1))


@pytree
class _Inverse:
    factors: Definite
    shape: tuple[int, int] = static()

    def solve(self, v: jax.Array) -> jax.Array:
        return members(lambda factor, v: factor.solve(v), self.factors, v)


class _Factored(Scaling):
    @abc.abstractmethod
    def factor(self) -> Definite:
        """Stacked, so its methods are called through `members`."""

    def inverse(self) -> _Inverse:
        return _Inverse(self.factor(), self.shape)


@pytree
class Hessian(_Factored):
    """A matrix for each member."""

    matrix: jax.Array

    @property
    def shape(self) -> tuple[int, int]:
        return self.matrix.shape[0], self.matrix.shape[1]

    def times(self, factor: Any) -> "Hessian":
        """Times one number, or one for each member."""
        return Hessian(_by_member(factor) * self.matrix)

    def apply(self, v: jax.Array) -> jax.Array:
        return members(jnp.matmul, self.matrix, v)

    def diagonal(self) -> jax.Array:
        return jnp.diagonal(self.matrix, axis1=1, axis2=2)

    def factor(self) -> Cholesky:
        lift = lift_for(self.matrix.shape[1], self.matrix.dtype)
        of = Cholesky.of_rounded if self.shape[1] > _SMALL_MEMBER else Cholesky.of_semidefinite
        return members(lambda matrix: of(matrix, lift), self.matrix)

    def dense_gram(self, G: Operator) -> DenseGram:
        count, size = self.shape
        if count == 1 and isinstance(G, SparseMatrix) and (first := G.window) is not None:
            scaled = G.values[:, None] * self.matrix[0] * G.values[None]
            return DenseGram(jnp.pad(scaled, (first, G.shape[1] - first - size)))

        def root() -> jax.Array:
            columns = G.transposed().reshape(-1, count, size)
            lower = self.factor().lower
            return jnp.einsum("nki,kij->nkj", columns, lower).reshape(len(columns), -1)

        affordable = len(G) * G.shape[1] <= _AFFORDABLE_ROOT and size <= _SMALL_MEMBER
        terms = self.diagonal().ravel() @ G.map(jnp.square) if size > _SMALL_MEMBER else None
        formed = super().dense_gram(G).formed
        return DenseGram(formed, root if affordable else None, _CANCELLED, terms)

    def structured(self, G: Operator) -> Structured:
        if self.shape[1] <= _SMALL_MEMBER and G.sparse().pattern.row_counts.max() > SHORT_ROW:
            return Structured.of_rows(SparseMatrix.of_blocks(self.factor().lower.mT))
        return Structured(SparseMatrix.of_blocks(self.matrix))

    def clique(self, G: Operator) -> int:
        count, size = self.shape
        if size <= _SMALL_MEMBER:
            return 0
        if not isinstance(G, SparseMatrix):
            return G.shape[1]
        return int(np.count_nonzero(G.pattern.column_counts)) // count


@pytree
class WideHessian(_Factored):
    """The Hessian of a single member that states its own, as sparse plus low rank."""

    matrix: Structured

    @property
    def shape(self) -> tuple[int, int]:
        return 1, len(self.matrix)

    def times(self, factor: Any) -> "WideHessian":
        return WideHessian(self.matrix.times(jnp.reshape(factor, ())))

    def apply(self, v: jax.Array) -> jax.Array:
        return (self.matrix @ v[0])[None]

    def diagonal(self) -> jax.Array:
        return self.matrix.diagonal()[None]

    def factor(self) -> SparseCholesky:
        factor = SparseCholesky.of(self.matrix, lift_for(len(self.matrix), self.matrix.dtype))
        return jax.tree.map(lambda leaf: leaf[None], factor)

    def structured(self, G: Operator) -> Structured:
        return self.matrix

    def clique(self, G: Operator) -> int:
        return 0 if isinstance(G, SparseMatrix) else G.shape[1]

    def gram_cost(self, G: Operator) -> float:
        return 0.0 if G.picks and len(G) > _SMALL_MEMBER else float(len(G) * G.shape[1] ** 2)


@pytree
class Taylor:
    """The value, gradient and Hessian of each member's barrier at a slack."""

    value: jax.Array
    gradient: jax.Array
    hessian: Any

    @classmethod
    def of(cls, block: Block, s: jax.Array) -> "Taylor":
        if hasattr(block.atom, "hessian"):
            atom = jax.tree.map(lambda leaf: leaf[0], block.atom)
            value, gradient = block.each(lambda F, s: jax.value_and_grad(F)(s), s)
            return cls(value, gradient, WideHessian(atom.hessian(vary(s[0]))).times(block.weight))
        if block.reach is not None:
            return cls(*RestrictedHessian.expand(block, s))

        def expand(F: Callable, s: jax.Array) -> Taylor:
            basis = vary(jnp.eye(len(s), dtype=s.dtype))
            if len(s) > _SMALL_MEMBER:
                value, gradient, times = linearized(F, 1, s)
                return cls(value, gradient, Hessian(symmetrized(for_directions(times, basis))))

            def along(v: jax.Array) -> tuple:
                first, (_, column) = jax.jvp(jax.value_and_grad(F), (s,), (v,))
                return first, column

            first, hessian = jax.vmap(along, out_axes=(None, 0))(basis)
            return cls(first[0], first[1], Hessian(hessian))

        require_hessians("a barrier", s, lambda block, s: block.each(expand, s), block, s)
        return block.each(expand, s)

    def dilated(self, block: Block, factor: jax.Array) -> "Taylor":
        """For a cone's barrier, the expansion at `factor` times the slack."""
        value = self.value - jnp.log(factor) * block.nu  # type: ignore[operator]
        return Taylor(value, self.gradient / factor[:, None], self.hessian.times(factor**-2))
