"""The matrices G in the slacks s = h - G x: dense, or picking entries of x at O(n) cost."""

import dataclasses
from collections.abc import Sequence
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from jaxipm._jax.trees import pytree, static


class Metric(Protocol):
    """A block-diagonal positive semidefinite matrix H, with one block for each stacked member."""

    def blocks(self) -> jax.Array:
        """The blocks, of shape (members, size, size)."""

    def congruence(self, columns: jax.Array) -> jax.Array:
        """Gᵀ H G, given Gᵀ with shape (variables, members, size)."""


def take(array: jax.Array, index: Sequence[int]) -> jax.Array:
    """Entries along the last axis, by a plain slice where that will do."""
    if _is_run(index):
        return array[..., index[0] : index[-1] + 1]
    return array[..., np.asarray(index, np.int32)]


def _is_run(index: Sequence[int]) -> bool:
    return len(index) > 0 and tuple(index) == tuple(range(index[0], index[-1] + 1))


@pytree
class Selection:
    """Row i is `factors[i]` times entry `index[i]` of x."""

    factors: jax.Array
    index: tuple[int, ...] = static()
    columns: int = static()

    @classmethod
    def identity(cls, size: int, dtype: Any) -> "Selection":
        return cls(jnp.full(size, -1, dtype), tuple(range(size)), size)

    def apply(self, x: jax.Array) -> jax.Array:
        return self.factors * take(x, self.index)

    def transpose(self, z: jax.Array) -> jax.Array:
        if _is_run(self.index):
            return jnp.pad(self.factors * z, (self.index[0], self.columns - self.index[-1] - 1))
        return jnp.zeros(self.columns, z.dtype).at[np.array(self.index)].add(self.factors * z)

    def gram(self, metric: Metric, shape: tuple[int, int]) -> jax.Array:
        factors = self.factors.reshape(shape)
        blocks = factors[:, :, None] * metric.blocks() * factors[:, None, :]
        if shape[1] == 1:
            diagonal = Selection(jnp.ones_like(self.factors), self.index, self.columns)
            return jnp.diag(diagonal.transpose(blocks.reshape(-1)))
        if shape[0] == 1 and _is_run(self.index):
            return jnp.pad(blocks[0], (self.index[0], self.columns - self.index[-1] - 1))
        index = np.reshape(self.index, shape)
        empty = jnp.zeros((self.columns, self.columns), blocks.dtype)
        return empty.at[index[:, :, None], index[:, None, :]].add(blocks)

    def norms(self) -> tuple[jax.Array, jax.Array]:
        """The 1-norms of the rows and of the columns."""
        return jnp.abs(self.factors), self.transpose(jnp.sign(self.factors))

    def rows(self, index: Sequence[int]) -> "Selection":
        picked = tuple(self.index[i] for i in index)
        return Selection(take(self.factors, index), picked, self.columns)

    def times(self, factors: Any) -> "Selection":
        return dataclasses.replace(self, factors=self.factors * factors)

    def transposed(self) -> jax.Array:
        return jnp.where(
            np.arange(self.columns)[:, None] == np.array([self.index]), self.factors[None], 0
        )

    def widened(self) -> "Selection":
        """With one more variable, which no row reads."""
        return dataclasses.replace(self, columns=self.columns + 1)

    def then(self, transposed: jax.Array) -> "Dense":
        """M G, given Mᵀ."""
        return Dense(jax.vmap(self.transpose, in_axes=1, out_axes=1)(transposed))


@pytree
class Dense:
    """Stored as Gᵀ, which makes GᵀHG fastest.

    Row factors are kept apart, so that a matrix shared by a batch is not copied for each member.
    """

    matrix: jax.Array
    factors: jax.Array | None = None

    def _scaled(self, v: jax.Array) -> jax.Array:
        return v if self.factors is None else self.factors * v

    def apply(self, x: jax.Array) -> jax.Array:
        return self._scaled(x @ self.matrix)

    def transpose(self, z: jax.Array) -> jax.Array:
        return self.matrix @ self._scaled(z)

    def gram(self, metric: Metric, shape: tuple[int, int]) -> jax.Array:
        return metric.congruence(self.transposed().reshape(len(self.matrix), *shape))

    def norms(self) -> tuple[jax.Array, jax.Array]:
        entries = jnp.abs(self.transposed())
        ones = lambda size: jnp.ones(size, entries.dtype)
        return ones(len(entries)) @ entries, entries @ ones(entries.shape[1])

    def rows(self, index: Sequence[int]) -> "Dense":
        return jax.tree.map(lambda array: take(array, index), self)

    def times(self, factors: Any) -> "Dense":
        ones = jnp.ones(self.matrix.shape[1], self.matrix.dtype)
        return Dense(self.matrix, self._scaled(ones * factors))

    def transposed(self) -> jax.Array:
        return self.matrix if self.factors is None else self.matrix * self.factors[None]

    def widened(self) -> "Dense":
        return Dense(jnp.pad(self.matrix, ((0, 1), (0, 0))), self.factors)

    def then(self, transposed: jax.Array) -> "Dense":
        return Dense(self.transposed() @ transposed)


Operator = Selection | Dense


def concatenate(operators: Sequence[Operator]) -> Operator:
    """The rows of all the operators in turn."""
    selections = [op for op in operators if isinstance(op, Selection)]
    if len(operators) == 1:
        return operators[0]
    if len(selections) < len(operators):
        return Dense(jnp.concatenate([op.transposed() for op in operators], axis=1))
    index = tuple(i for op in selections for i in op.index)
    return Selection(
        jnp.concatenate([op.factors for op in selections]), index, selections[0].columns
    )
