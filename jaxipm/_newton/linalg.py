"""Factors of definite matrices. Dense ones are read, and in part formed, by upper triangles."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxipm._jax.loops import blank, while_loop
from jaxipm._jax.trees import pytree, static, sum_along
from jaxipm._native.dense import cholesky, cholesky_solve, triangular_solve, weighted_gram
from jaxipm._native.small import is_small, triangle_of
from jaxipm._sparse.ldl import LDL
from jaxipm._sparse.matrix import SparseMatrix
from jaxipm._sparse.operators import Curvature, Dense, diagonal_of
from jaxipm._sparse.saddle import Saddle
from jaxipm._sparse.structured import Structured

# A large symmetric product of two matrices is formed in blocks of at least this many rows.
_BLOCK = 128
# With this many blocks a side, 62% of the full product is formed; more only add calls.
_MAX_BLOCKS = 4
# The outer product of a sparse row with over this share of the entries is formed densely.
_LONG_ROW = 0.15
# A matrix with one entry in this many fills in, and is factored as a dense one.
_MOSTLY_FULL = 8
# Hessians are lifted by this many rounding errors per entry of the slack, so that one which is
# singular, or indefinite only by rounding, still factors.
_LIFT = 8
# A long formula's Hessian holds more rounding than that. Its lift rises in this many attempts, up
# to this power of eps.
_LIFTS, _MOST_LIFT = 4, 0.4


def lift_for(size: int, dtype: Any) -> float:
    return _LIFT * size**0.5 * float(jnp.finfo(dtype).eps)


def gram(rows: jax.Array) -> jax.Array:
    """rows @ rows.T."""
    return weighted_gram(rows, jnp.ones(rows.shape[1:], rows.dtype))


def upper_product(left: jax.Array, right: jax.Array) -> jax.Array:
    """The upper triangle, at least, of left @ right.T, which is symmetric."""
    count = min(max(len(left) // _BLOCK, 1), _MAX_BLOCKS)
    lefts, rights = (jnp.array_split(v, count) for v in (left, right))

    def block(i: int, j: int) -> jax.Array:
        if i > j:
            return jnp.zeros((len(lefts[i]), len(rights[j])), left.dtype)
        return jax.lax.dot_general(lefts[i], rights[j], (((1,), (1,)), ((), ())))

    return jnp.block([[block(i, j) for j in range(count)] for i in range(count)])


def add_diagonal(matrix: jax.Array, diagonal: jax.Array) -> jax.Array:
    return jnp.where(jnp.eye(len(matrix), dtype=bool), matrix + diagonal[None], matrix)


def as_array(matrix: Curvature) -> jax.Array:
    """The upper triangle, at least, of a symmetric matrix."""
    if not isinstance(matrix, Structured):
        return matrix.transposed()
    short, long = matrix.base, jnp.zeros((), matrix.dtype)
    for sign, rows in matrix.signed_rows:
        is_long = rows.pattern.row_counts > _LONG_ROW * len(matrix)
        few, many = (rows.rows(np.flatnonzero(is_long == wanted)) for wanted in (False, True))
        short += few.T @ few.times(sign)
        long += sign * gram(many.transposed()) if len(many) else 0
    return short.transposed() + long


@pytree
class Cholesky:
    """L with L Lᵀ = matrix. It holds NaN if the matrix is not positive definite."""

    lower: jax.Array

    @classmethod
    def of(cls, matrix: jax.Array) -> "Cholesky":
        return cls(cholesky(matrix))

    @classmethod
    def of_semidefinite(cls, matrix: jax.Array, allowance: Any) -> "Cholesky":
        """Lifts the diagonal by the fraction `allowance`, and puts 1 on it in rows of zeros."""
        flat = jnp.all(matrix == 0, axis=1)
        return cls.of(add_diagonal(matrix, jnp.where(flat, 1, allowance * diagonal_of(matrix))))

    @classmethod
    def of_rounded(cls, matrix: jax.Array, allowance: float) -> "Cholesky":
        """As `of_semidefinite`, with more allowance if that fails."""
        most = max(float(jnp.finfo(matrix.dtype).eps) ** _MOST_LIFT, allowance)
        lifts = jnp.asarray(np.geomspace(allowance, most, _LIFTS), matrix.dtype)
        attempt = lambda state: (state[0] + 1, cls.of_semidefinite(matrix, lifts[state[0]]))
        failing = lambda state: (state[0] == 0) | (~state[1].ok & (state[0] < _LIFTS))
        return while_loop(failing, attempt, blank(attempt, (0, None)))[1]

    def updated(self, rows: jax.Array) -> "Cholesky":
        """The factor of matrix + rows @ rows.T. Using QR, it never squares the condition number."""
        tall = jnp.concatenate([rows, self.lower], axis=1).T
        if is_small(len(rows), tall.size):
            return Cholesky(triangle_of(tall).T)
        # One member at a time, so that this rare step does not limit the size of a batch's chunks.
        upper = jax.custom_batching.sequential_vmap(lambda tall: jnp.linalg.qr(tall, mode="r"))
        return Cholesky(upper(tall).T)

    @property
    def ok(self) -> jax.Array:
        return jnp.isfinite(self.lower[-1, -1])

    def whiten(self, v: jax.Array) -> jax.Array:
        """L⁻¹ v."""
        return triangular_solve(self.lower, v)

    def unwhiten(self, v: jax.Array) -> jax.Array:
        """L⁻ᵀ v."""
        return triangular_solve(self.lower, v, transposed=True)

    def solve(self, v: jax.Array) -> jax.Array:
        return cholesky_solve(self.lower, v)

    def products(self, vectors: jax.Array) -> jax.Array:
        """uᵀ·matrix⁻¹·v for every pair of these columns."""
        whitened = self.whiten(vectors)
        return sum_along(whitened[:, :, None] * whitened[:, None], 0)


@pytree
class SparseCholesky:
    """The same for a sparse matrix with outer products."""

    factor: LDL
    size: int = static()
    border: int = static()

    @classmethod
    def of(cls, matrix: Structured, allowance: float, shift: Any = 0) -> "SparseCholesky":
        """Of the matrix plus the diagonal `shift`, lifted as in `Cholesky.of_semidefinite`."""
        saddle = Saddle.of([matrix], SparseMatrix.empty((0, len(matrix)), matrix.dtype))
        diagonal, none = matrix.diagonal() + shift, jnp.zeros(len(saddle.border), matrix.dtype)
        lift = jnp.where(diagonal == 0, 1, allowance * diagonal)
        factor = saddle.factor((lift + shift, none), (0 * lift, none), (jnp.abs(lift), none + 1))
        return cls(factor, len(matrix), len(saddle.border))

    @property
    def ok(self) -> jax.Array:
        return self.factor.ok & (self.factor.replaced == 0)

    def solve(self, v: jax.Array) -> jax.Array:
        return self.factor.solve(jnp.pad(v, (0, self.border)))[: self.size]

    def products(self, vectors: jax.Array) -> jax.Array:
        solved = jax.vmap(self.solve, 1, 1)(vectors)
        return jnp.sum(vectors[:, :, None] * solved[:, None], axis=0)


Definite = Cholesky | SparseCholesky


def as_structured(matrix: Curvature) -> Structured:
    return matrix if isinstance(matrix, Structured) else Structured(matrix.sparse())


def is_semidefinite(matrix: Curvature, shift: jax.Array, allowance: float) -> jax.Array:
    """Whether it is so with the diagonal `shift` added, and then lifted by this fraction."""
    if isinstance(matrix, Dense) or len(matrix) ** 2 <= _MOSTLY_FULL * matrix.entries:
        return Cholesky.of_semidefinite(add_diagonal(as_array(matrix), shift), allowance).ok
    return SparseCholesky.of(as_structured(matrix), allowance, shift).ok
