"""Symmetric matrices that are sparse apart from outer products, which may be long."""

import functools
import operator
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp

from jaxipm._jax.trees import pytree
from jaxipm._sparse.matrix import SparseMatrix, stack_rows


@pytree
class Structured:
    """base + plusᵀ·plus - minusᵀ·minus. The sum and `base` are positive semidefinite."""

    base: SparseMatrix
    plus: SparseMatrix | None = None
    minus: SparseMatrix | None = None

    # Makes NumPy leave `vector @ matrix` to `__rmatmul__`.
    __array_ufunc__ = None

    @classmethod
    def of_rows(cls, plus: SparseMatrix, minus: SparseMatrix | None = None) -> "Structured":
        return cls(SparseMatrix.empty((plus.shape[1],) * 2, plus.dtype), plus, minus)

    @classmethod
    def sum(cls, parts: Sequence["Structured"]) -> "Structured":
        base = functools.reduce(operator.add, (part.base for part in parts))
        stacked = lambda rows: stack_rows(rows) if rows else None
        plus = stacked([part.plus for part in parts if part.plus is not None])
        return cls(base, plus, stacked([part.minus for part in parts if part.minus is not None]))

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
        return Structured(self.base.times(factor), scaled(self.plus), scaled(self.minus))

    def pulled_back(self, G: SparseMatrix) -> "Structured":
        """Gᵀ·self·G."""
        through = lambda rows: None if rows is None else rows @ G
        return Structured(G.T @ (self.base @ G), through(self.plus), through(self.minus))
