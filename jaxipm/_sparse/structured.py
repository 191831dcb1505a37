"""Symmetric matrices that are sparse apart from outer products, which may be long."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxipm._jax.trees import pytree, static
from jaxipm._sparse.matrix import SparseMatrix


@pytree
class Structured:
    """base + plusᵀ·plus - minusᵀ·minus. The sum and `base` are positive semidefinite."""

    base: SparseMatrix
    plus: SparseMatrix | None = None
    minus: SparseMatrix | None = None
    # If not 0, row k of `minus` is outweighed by the k-th group of this many rows of `plus` alone.
    cover: int = static(default=0)

    # Makes NumPy leave `vector @ matrix` to `__rmatmul__`.
    __array_ufunc__ = None

    @classmethod
    def of_rows(
        cls, plus: SparseMatrix, minus: SparseMatrix | None = None, cover: int = 0
    ) -> "Structured":
        return cls(SparseMatrix.empty((plus.shape[1],) * 2, plus.dtype), plus, minus, cover)

    @property
    def signed_rows(self) -> list[tuple[int, SparseMatrix]]:
        return [(sign, M) for sign, M in ((1, self.plus), (-1, self.minus)) if M is not None]

    @property
    def dtype(self) -> Any:
        return self.base.dtype

    @property
    def entries(self) -> int:
        return self.base.entries + sum(rows.entries for _, rows in self.signed_rows)

    def __len__(self) -> int:
        return len(self.base)

    def __matmul__(self, x: jax.Array) -> jax.Array:
        return sum((sign * ((rows @ x) @ rows) for sign, rows in self.signed_rows), self.base @ x)

    __rmatmul__ = __matmul__

    def diagonal(self) -> jax.Array:
        squares = (
            jnp.full(len(rows), sign, self.dtype) @ rows.map(jnp.square)
            for sign, rows in self.signed_rows
        )
        return sum(squares, self.base.diagonal())

    def times(self, factor: Any) -> "Structured":
        """Times a nonnegative number."""
        scaled = lambda rows: None if rows is None else rows.times(jnp.sqrt(factor))
        return Structured(
            self.base.times(factor), scaled(self.plus), scaled(self.minus), self.cover
        )

    def pulled_back(self, G: SparseMatrix) -> "Structured":
        """Gᵀ·self·G."""
        through = lambda rows: None if rows is None else rows @ G
        base = SparseMatrix.empty((G.shape[1],) * 2, G.dtype)
        if self.base.entries:
            base = G.T @ (self.base @ G)
        return Structured(base, through(self.plus), through(self.minus), self.cover)
