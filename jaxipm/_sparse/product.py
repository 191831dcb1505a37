"""A sparse matrix times a vector, and the gathers and sums that it is made of."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxipm._native.kernel import Kernel
from jaxipm._sparse.pattern import Pattern

# With fewer entries than this in the average row, one loop over the entries beats a loop for each
# row, whose end the processor cannot predict.
_LONG_ROW = 4


def pick(vector: Any, index: np.ndarray) -> jax.Array:
    """`vector[index]`, without the checks that XLA would fold, entry by entry, while compiling."""
    index = np.asarray(index, np.int32)
    if not index.size or (index.ndim == 1 and np.all(np.diff(index) == 1)):
        start = int(index[0]) if index.size else 0
        return jnp.asarray(vector)[start : start + index.size].reshape(index.shape)
    numbers = jax.lax.GatherDimensionNumbers((), (0,), (0,))
    return jax.lax.gather(vector, index[..., None], numbers, (1,), mode="promise_in_bounds")


def accumulate(terms: jax.Array, index: np.ndarray, size: int) -> jax.Array:
    """The vector whose entry i is the sum of the terms with index i."""
    index = np.asarray(index, np.int32)
    if len(index) == size and np.array_equal(np.sort(index), np.arange(size)):
        return pick(terms, np.argsort(index))
    zeros = jnp.zeros_like(terms, shape=size)
    if not len(index):
        return zeros
    numbers = jax.lax.ScatterDimensionNumbers((), (0,), (0,))
    return jax.lax.scatter_add(zeros, index[:, None], terms, numbers, mode="promise_in_bounds")


def plain_product(pattern: Pattern, values: Any, x: jax.Array, transposed: bool) -> jax.Array:
    """M x, or Mᵀx, in JAX's own operations."""
    into, source = (pattern.rows, pattern.columns)[:: -1 if transposed else 1]
    return accumulate(values * pick(x, source), into, pattern.shape[transposed])


def product(pattern: Pattern, values: Any, x: jax.Array, transposed: bool = False) -> jax.Array:
    """M x, or Mᵀx, for a vector x of the values' dtype."""
    if not pattern.size:
        return plain_product(pattern, values, x, transposed)
    return _Product(pattern, bool(transposed))(values, x)[0]


@dataclasses.dataclass(frozen=True)
class _Product(Kernel):
    pattern: Pattern
    transposed: bool
    name = "product"

    def results(self, dtype: Any) -> list:
        return [((self.pattern.shape[self.transposed],), dtype)]

    def structure(self) -> np.ndarray:
        pattern = self.pattern
        compressed = pattern.size >= _LONG_ROW * pattern.shape[0]
        header = [*pattern.shape, pattern.size, self.transposed, compressed]
        rows = pattern.starts if compressed else pattern.rows
        return np.concatenate([header, pattern.columns, rows], dtype=np.int32)

    def plain(self, *operands: jax.Array) -> list[jax.Array]:
        values, x = operands
        return [plain_product(self.pattern, values, x, self.transposed)]
