"""`Sparse`, and the reading of other libraries' sparse matrices."""

import sys
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from jaxipm._jax.memory import require_memory
from jaxipm._jax.trees import as_array, is_traced
from jaxipm._sparse.matrix import SparseMatrix
from jaxipm._sparse.pattern import Pattern
from jaxipm._sparse.product import accumulate, pick, plain_product

# Copies of a matrix that a solve makes, if it must be dense.
_COPIES = 4


@jax.tree_util.register_pytree_node_class
class Sparse:
    """A sparse matrix whose pattern is static, and whose values can be traced.

    It is a pytree with `values` as its only leaf. Equal patterns share one compilation.

    Args:
        matrix: A SciPy sparse matrix, a BCOO or BCSR with concrete indices, or a dense array that
            is not traced. Repeated entries are summed. Stored zeros stay in the pattern, except
            those of a dense array.

    Example:
        >>> G = Sparse(jnp.array([[1.0, 0.0], [2.0, 3.0]]))
        >>> print(G.with_values(2 * G.values) @ jnp.ones(2))
        [ 2. 10.]
    """

    _pattern: Pattern
    _values: Any

    # Makes NumPy leave `vector @ matrix` to `__rmatmul__`.
    __array_ufunc__ = None

    def __init__(self, matrix: Any) -> None:
        if not is_sparse(matrix) and not is_traced(matrix):
            matrix = np.asarray(matrix)
            if matrix.ndim == 2 and matrix.dtype.kind not in "OSU":
                rows, columns = np.nonzero(matrix)
                self._pattern = Pattern(rows, columns, matrix.shape)
                self._values = matrix[rows, columns]
                return
        if len(np.shape(matrix)) != 2 or isinstance(matrix, np.ndarray):
            raise ValueError(f"Sparse needs a matrix of numbers, but got shape {np.shape(matrix)}.")
        if not is_sparse(matrix) or (read := read_sparse("matrix", matrix)) is None:
            raise TypeError(
                "Sparse must know its pattern, which is traced here. Build it outside jit, and "
                "pass traced values to with_values."
            )
        self._pattern, self._values = read.pattern, read.values

    @property
    def values(self) -> Any:
        """The stored entries, in row-major order."""
        return self._values

    @property
    def shape(self) -> tuple[int, int]:
        return self._pattern.shape

    @property
    def T(self) -> "Sparse":
        """The transpose."""
        pattern, order = self._pattern.transposed
        values = self._checked_values()
        return _build(pattern, pick(values, order) if is_traced(values) else values[order])

    def with_values(self, values: Any) -> "Sparse":
        """The same pattern with other values, which may be traced."""
        matrix = _build(self._pattern, as_array(values))
        matrix._checked_values()
        return matrix

    def todense(self) -> jax.Array:
        """The matrix as an array."""
        return SparseMatrix(self._pattern, jnp.asarray(self._checked_values())).transposed().T

    def __matmul__(self, other: Any) -> jax.Array:
        return self._product(other, transposed=False)

    def __rmatmul__(self, other: Any) -> jax.Array:
        return self._product(jnp.asarray(other).T, transposed=True).T

    def _product(self, x: Any, transposed: bool) -> jax.Array:
        x, values = jnp.asarray(x), jnp.asarray(self._checked_values())
        if x.ndim not in (1, 2) or len(x) != self.shape[not transposed]:
            shape = x.shape[:: -1 if transposed else 1]
            raise ValueError(f"A Sparse of shape {self.shape} cannot multiply shape {shape}.")
        multiply = lambda x: plain_product(self._pattern, values, x, transposed)
        return multiply(x) if x.ndim == 1 else jax.vmap(multiply, 1, 1)(x)

    def _checked_values(self) -> Any:
        if (shape := np.shape(self._values)) != (self._pattern.size,):
            given = f"length {shape[0]}" if len(shape) == 1 else f"shape {shape}"
            raise ValueError(
                f"values has {given}, but the pattern needs length {self._pattern.size}. "
                "For a batch, call with_values under jax.vmap."
            )
        return self._values

    def __repr__(self) -> str:
        return f"Sparse(shape={self.shape}, {self._pattern.size} stored entries)"

    def tree_flatten(self) -> tuple[tuple, Pattern]:
        return (self._values,), self._pattern

    @classmethod
    def tree_unflatten(cls, pattern: Pattern, children: tuple) -> "Sparse":
        return _build(pattern, *children)


def _build(pattern: Pattern, values: Any) -> Sparse:
    matrix = object.__new__(Sparse)
    matrix._pattern, matrix._values = pattern, values
    return matrix


def as_public(matrix: SparseMatrix) -> Sparse:
    return _build(matrix.pattern, matrix.values)


def is_sparse(value: Any) -> bool:
    # Nobody holds a BCOO without having imported its module, which is slow to import.
    theirs = sys.modules.get("jax.experimental.sparse")
    kinds = (Sparse, theirs.BCOO, theirs.BCSR) if theirs else Sparse
    return isinstance(value, kinds) or scipy.sparse.issparse(value)


def read_sparse(name: str, matrix: Any) -> SparseMatrix | None:
    """None if it has no static pattern, and is small enough to be made dense."""
    if isinstance(matrix, Sparse):
        return SparseMatrix(matrix._pattern, matrix._checked_values())
    if scipy.sparse.issparse(matrix) and matrix.nnz < matrix.shape[0]:
        # Most rows of a packed matrix are empty, and compressed rows would store each of them.
        entries = scipy.sparse.coo_array(matrix.tocoo(copy=True))
        entries.sum_duplicates()
        order = np.lexsort((entries.col, entries.row))
        pattern = Pattern(entries.row[order], entries.col[order], entries.shape)
        return SparseMatrix(pattern, entries.data[order])
    if scipy.sparse.issparse(matrix):
        rows = matrix.tocsr(copy=True)
        rows.sum_duplicates()
        index = np.repeat(np.arange(rows.shape[0], dtype=np.int32), np.diff(rows.indptr))
        return SparseMatrix(Pattern(index, rows.indices, rows.shape), rows.data)
    structure = (matrix.indices, getattr(matrix, "indptr", None))
    if is_traced(structure) or matrix.n_batch or matrix.n_dense:
        require_memory(
            _COPIES * matrix.shape[0] * matrix.shape[1] * matrix.dtype.itemsize,
            f"{name}, whose indices are traced, made dense with shape {matrix.shape},",
            "Build a jaxipm.Sparse outside jit, and pass traced values to its with_values.",
        )
        return None
    # Indices may be of a type too narrow for the shape, or unsigned, which mixes with no other.
    columns, starts = jax.tree.map(lambda index: np.asarray(index).astype(np.int64), structure)
    if starts is None:
        rows, columns = columns.T
    else:
        rows = np.searchsorted(starts, np.arange(len(columns)), side="right") - 1
    # JAX pads with entries that lie outside the matrix.
    inside = np.flatnonzero((rows < matrix.shape[0]) & (columns < matrix.shape[1]))
    rows, columns = rows[inside] % matrix.shape[0], columns[inside] % matrix.shape[1]
    pattern, slots = Pattern.gather(rows, columns, matrix.shape)
    if is_traced(matrix.data):
        return SparseMatrix(pattern, accumulate(pick(matrix.data, inside), slots, pattern.size))
    values = np.zeros(pattern.size, matrix.dtype)
    np.add.at(values, slots, np.asarray(matrix.data)[inside])
    return SparseMatrix(pattern, values)
