"""The matrices of a problem: P, A, and G in each slack s = h - G x.

`Dense` and `SparseMatrix` have the same methods, so their users need not tell them apart.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxipm._jax.trees import pytree
from jaxipm._sparse.matrix import SparseMatrix, stack_rows
from jaxipm._sparse.pattern import Pattern
from jaxipm._sparse.product import pick
from jaxipm._sparse.structured import Structured


def take(array: jax.Array, index: np.ndarray) -> jax.Array:
    """Entries along the last axis, where -1 gives zero."""
    if index.min(initial=0) < 0:
        index = np.where(index < 0, array.shape[-1], index)
        array = jnp.pad(array, [(0, 0)] * (array.ndim - 1) + [(0, 1)])
    if len(index) and np.all(np.diff(index) == 1):
        return array[..., index[0] : index[-1] + 1]
    return pick(array, index) if array.ndim == 1 else jax.vmap(pick, (0, None))(array, index)


@pytree
class Dense:
    """Stored as Gᵀ, which makes GᵀHG fastest.

    Row factors are kept apart, so that a matrix shared by a batch is not copied for each member.
    """

    matrix: jax.Array
    factors: jax.Array | None = None

    # Makes NumPy leave `vector @ matrix` to `__rmatmul__`.
    __array_ufunc__ = None
    picks = False

    @property
    def shape(self) -> tuple[int, int]:
        return self.matrix.shape[1], self.matrix.shape[0]

    @property
    def dtype(self) -> Any:
        return self.matrix.dtype

    @property
    def entries(self) -> int:
        return self.matrix.size

    def __len__(self) -> int:
        return self.shape[0]

    def scaled(self, v: jax.Array) -> jax.Array:
        """v times the row factors."""
        return v if self.factors is None else self.factors * v

    def __matmul__(self, x: jax.Array) -> jax.Array:
        return self.scaled(x @ self.matrix)

    def __rmatmul__(self, z: jax.Array) -> jax.Array:
        return self.matrix @ self.scaled(z)

    def __add__(self, other: "Operator") -> "Dense":
        return Dense(self.transposed() + other.transposed())

    @property
    def T(self) -> "Dense":
        return Dense(self.transposed().T)

    def diagonal(self) -> jax.Array:
        return self.scaled(diagonal_of(self.matrix))

    def row_sums(self) -> jax.Array:
        # As products, these sums take a tenth of the time on the CPU.
        return self @ jnp.ones(self.shape[1], self.dtype)

    def column_sums(self) -> jax.Array:
        return jnp.ones(len(self), self.dtype) @ self

    def map(self, fn: Callable, *by_row: jax.Array) -> "Dense":
        """`fn` of each entry, and of its row's entry in each vector."""
        return Dense(fn(self.transposed(), *(vector[None] for vector in by_row)))

    def times(self, factors: Any) -> "Dense":
        """Each row times its factor, or all of them times one."""
        return Dense(self.matrix, self.scaled(jnp.ones(len(self), self.dtype) * factors))

    def rows(self, index: np.ndarray) -> "Dense":
        """The rows in this order; -1 stands for a row of zeros."""
        return jax.tree.map(lambda array: take(array, index), self)

    def largest_of_groups(self, size: int) -> "Dense":
        """One row for every `size` rows, with the largest of their entries."""
        return Dense(jnp.max(self.transposed().reshape(len(self.matrix), -1, size), axis=2))

    def widened(self, columns: int) -> "Dense":
        """With this many columns in all; the new ones are zero."""
        return Dense(jnp.pad(self.matrix, ((0, columns - self.shape[1]), (0, 0))), self.factors)

    def sparse(self) -> SparseMatrix:
        return SparseMatrix(Pattern.full(self.shape), self.transposed().T.reshape(-1))

    def transposed(self) -> jax.Array:
        """Gᵀ as an array."""
        return self.matrix if self.factors is None else self.matrix * self.factors[None]


Operator = Dense | SparseMatrix
# The Hessian of an objective.
Curvature = Operator | Structured


def diagonal_of(matrix: jax.Array) -> jax.Array:
    """A strided slice, which compiles to less than the gather in `jnp.diagonal`."""
    return jax.lax.slice(matrix.reshape(-1), (0,), (matrix.size,), (len(matrix) + 1,))


def as_operator(matrix: Any, dtype: Any) -> Operator:
    """From an array, or a sparse matrix of any dtype."""
    if isinstance(matrix, SparseMatrix):
        return SparseMatrix(matrix.pattern, jnp.asarray(matrix.values, dtype))
    return Dense(jnp.asarray(matrix, dtype).T)


def concatenate(operators: Sequence[Operator]) -> Operator:
    """The rows of all the operators in turn: dense if most of the entries are."""
    if len(operators := [op for op in operators if len(op)] or operators[:1]) == 1:
        return operators[0]
    dense = sum(len(op) for op in operators if isinstance(op, Dense))
    if 2 * dense >= sum(map(len, operators)):
        return Dense(jnp.concatenate([op.transposed() for op in operators], axis=1))
    return stack_rows([op.sparse() for op in operators])


def compose(outer: Operator, inner: Operator) -> Operator:
    """The product outer·inner."""
    if isinstance(outer, SparseMatrix) and isinstance(inner, SparseMatrix):
        return outer @ inner
    if isinstance(inner, Dense):
        return Dense(jax.vmap(lambda column: outer @ column)(inner.transposed()))
    if 2 * np.count_nonzero(inner.pattern.column_counts) < inner.shape[1]:
        return outer.sparse() @ inner  # most of the columns stay empty
    return Dense(jax.vmap(lambda row: row @ inner, 1, 1)(outer.transposed()))
