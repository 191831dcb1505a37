"""Sparse affine maps, which are found with SciPy and applied in JAX."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from jaxipm._sparse.pattern import Pattern
from jaxipm._sparse.product import plain_product
from jaxipm._sparse.public import Sparse

# A matrix is handed to the solver as an array if it has at most this many entries in all, or if
# one in this many is stored. Dense products are then the quicker.
_SMALL, _MOSTLY_FULL = 6000, 3


class Affine:
    """A vector: a constant, plus a sparse matrix times each of several inputs.

    An input that it does not read is never touched, so what is shared stays shared in a batch.

    Args:
        matrix: Its columns are those of the inputs, in turn, and then the constant.
        sizes: The inputs' lengths.
    """

    def __init__(self, matrix: Any, sizes: Sequence[int]) -> None:
        matrix, starts = scipy.sparse.csc_array(matrix), np.cumsum([0, *sizes])
        self._constant = matrix[:, [starts[-1]]].toarray().ravel()
        blocks = (matrix[:, a:b].tocsr().tocoo() for a, b in zip(starts, starts[1:], strict=False))
        self._terms = [
            (position, Pattern(block.row, block.col, block.shape), block.data)
            for position, block in enumerate(blocks)
            if block.nnz
        ]

    def __call__(self, inputs: Sequence[jax.Array], dtype: Any) -> jax.Array:
        total = jnp.asarray(self._constant, dtype)
        for position, pattern, values in self._terms:
            total += plain_product(pattern, values.astype(dtype), inputs[position], False)
        return total


class AffineArray:
    """An array, or a `Sparse`, whose entry `at[k]` has the term `weights[k] * input[sources[k]]`.

    Inputs are numbered through all of `sizes`, and the one after the last is 1. Unless it must be
    `sparse`, its size and its share of entries decide.
    """

    def __init__(
        self,
        shape: tuple,
        at: tuple,
        sources: np.ndarray,
        weights: np.ndarray,
        sizes: Sequence[int],
        sparse: bool = False,
    ) -> None:
        self._shape, self._sparse = shape, None
        slots, length = np.ravel_multi_index(at, shape), int(np.prod(shape))
        if sparse or (len(shape) == 2 and length > _SMALL):
            stored, within = np.unique(slots, return_inverse=True)
            if sparse or _MOSTLY_FULL * len(stored) < length:
                ones = (np.ones(len(stored)), np.unravel_index(stored, shape))
                self._sparse = Sparse(scipy.sparse.coo_array(ones, shape))
                slots, length = within, len(stored)
        matrix = scipy.sparse.coo_array((weights, (slots, sources)), (length, sum(sizes) + 1))
        self._values = Affine(matrix, sizes)

    def __call__(self, inputs: Sequence[jax.Array], dtype: Any) -> Any:
        values = self._values(inputs, dtype)
        return self._sparse.with_values(values) if self._sparse else values.reshape(self._shape)


def matrix_of(linear: Callable[[np.ndarray], np.ndarray], size: int) -> Any:
    """The sparse matrix of a linear function of real vectors.

    Nearly all of CVXPY's only copy and scale entries, which two calls reveal and a third confirms.
    """
    scales, marked = linear(np.ones(size)), linear(np.arange(size, dtype=float))
    rows = np.flatnonzero(scales)
    columns = np.rint(marked[rows] / scales[rows]).astype(np.int64).clip(0, size - 1)
    matrix = scipy.sparse.csr_array((scales[rows], (rows, columns)), (len(scales), size))
    trial = np.random.default_rng(0).normal(size=size)
    if np.allclose(matrix @ trial, linear(trial), rtol=1e-12, atol=0):
        return matrix
    unit = lambda k: scipy.sparse.csc_array(linear(np.eye(1, size, k)[0])[:, None])
    return scipy.sparse.hstack([unit(k) for k in range(size)])
