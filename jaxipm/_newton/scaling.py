"""The matrix H that ties a block's dual step to its primal step: dz + H ds = r.

Each kind says for itself how GᵀHG is best formed, for a dense and for a sparse factorisation.
"""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import jax

from jaxipm._jax.trees import sum_along
from jaxipm._newton.linalg import as_array, upper_product
from jaxipm._sparse.matrix import SparseMatrix
from jaxipm._sparse.operators import Operator
from jaxipm._sparse.structured import Structured

# Up to this many multiplications, a dense product beats the extra kernels of a sparse one.
_SMALL_PRODUCT = 3e5
# How many multiplications of a dense product cost what one of a sparse product does.
_DENSE_SPEEDUP = 50


def pairing(u: jax.Array, v: jax.Array) -> jax.Array:
    """The inner product of each member."""
    return sum_along(u * v)


class DenseGram(NamedTuple):
    """GᵀHG. Where forming it can lose too much, `root()` gives an R with R·Rᵀ equal to it."""

    formed: jax.Array
    root: Callable[[], jax.Array] | None = None
    # The root is used once a pivot of the formed matrix has lost this share of its digits.
    cancelled: float = 0.5
    # The size of the terms in each diagonal entry, if those may cancel and leave it negative.
    terms: jax.Array | None = None


class Scaling(abc.ABC):
    """H is block diagonal. Vectors have shape (members, size)."""

    # Whether it knows GᵀHG only without the variables that equalities fix.
    pinned: bool = False

    @property
    @abc.abstractmethod
    def shape(self) -> tuple[int, int]: ...

    @abc.abstractmethod
    def apply(self, v: jax.Array) -> jax.Array:
        """H v."""

    def inverse(self) -> Any:
        """Something with the same `shape`, whose `solve(v)` is H⁻¹v. `structured` needs it."""
        raise NotImplementedError

    def congruence(self, columns: jax.Array) -> jax.Array:
        """The upper triangle of GᵀHG, given Gᵀ with shape (variables, members, size)."""
        flat = lambda array: array.reshape(len(columns), -1)
        return upper_product(flat(jax.vmap(self.apply)(columns)), flat(columns))

    def structured(self, G: Operator) -> Structured | None:
        """H as one matrix, in the form that suits G, or None if it has too many entries."""
        return None

    def clique(self, G: Operator) -> int:
        """How many variables, at least, a sparse GᵀHG would join in one dense block."""
        return 0

    def prefers_dense(self, G: Operator) -> bool:
        """Whether the dense factorisation is more accurate, and affordable."""
        return False

    def sparse_gram(self, G: SparseMatrix) -> Structured:
        matrix = self.structured(G)
        assert matrix is not None
        return matrix.pulled_back(G)

    def dense_gram(self, G: Operator) -> DenseGram:
        if isinstance(G, SparseMatrix) and self.gram_cost(G) < len(G) * G.shape[1] ** 2:
            return DenseGram(as_array(self.sparse_gram(G)))
        return DenseGram(self.congruence(G.transposed().reshape(-1, *self.shape)))

    def gram_cost(self, G: Operator) -> float:
        """What `dense_gram` costs, in multiplications of a dense product."""
        dense = float(len(G) * G.shape[1] ** 2)
        if not isinstance(G, SparseMatrix) or dense <= _SMALL_PRODUCT:
            return dense
        per_member = G.pattern.row_counts.reshape(self.shape).sum(axis=1)
        return min(dense, _DENSE_SPEEDUP * float(per_member @ per_member))
