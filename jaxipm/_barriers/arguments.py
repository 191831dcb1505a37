"""Reads users' arrays and sizes, with errors that name the argument."""

import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from jaxipm._jax.memory import require_memory
from jaxipm._jax.trees import as_array, is_traced
from jaxipm._sparse.matrix import SparseMatrix
from jaxipm._sparse.public import is_sparse, read_sparse

# A SciPy matrix within this shape would be factored densely anyway, and as an array it shares one
# compilation with every other pattern.
_TINY = (200, 30)
# A matrix, its packed form and the indices between them take this much for each entry.
_BYTES_PER_ENTRY = 24


def read_array(name: str, value: Any, ndim: int | None = None) -> Any:
    """A real array from a list, a NumPy or JAX array, or a sparse matrix."""
    if is_sparse(value):
        value = value.toarray() if scipy.sparse.issparse(value) else value.todense()
    try:
        array = as_array(value)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} is not a rectangular array of numbers: {error}") from error
    if not any(jnp.issubdtype(array.dtype, kind) for kind in (jnp.floating, jnp.integer, bool)):
        raise TypeError(f"{name} must hold real numbers, but has dtype {array.dtype}.")
    if ndim is not None and array.ndim != ndim:
        kind = ("a scalar", "a vector", "a matrix")[ndim]
        raise ValueError(f"{name} must be {kind}, but has shape {array.shape}.")
    if isinstance(value, float):  # Python numbers do not choose the working precision
        return value if ndim == 0 else jnp.asarray(value)
    return array


def read_matrix(name: str, value: Any) -> Any:
    """As `read_array`, except that a sparse matrix stays sparse."""
    if not is_sparse(value) or len(value.shape) != 2:
        return read_array(name, value)
    if scipy.sparse.issparse(value) and all(map(operator.le, value.shape, _TINY)):
        return read_array(name, value)
    if (matrix := read_sparse(name, value)) is None:
        return read_array(name, value)
    return SparseMatrix(matrix.pattern, read_array(name, matrix.values))


def read_rows(names: tuple[str, str], matrix: Any, vector: Any, columns: int | None) -> tuple:
    """A matrix and its right-hand side. Either both are given, or the result has no rows."""
    matrix_name, vector_name = names
    if (matrix is None) != (vector is None):
        given, missing = names if vector is None else names[::-1]
        raise ValueError(f"{given} is given without {missing}.")
    if matrix is None:
        return np.zeros((0, columns), int), np.zeros(0, int)
    matrix, is_column = read_matrix(matrix_name, matrix), is_sparse(vector)
    vector = read_array(vector_name, vector)
    vector = vector[:, 0] if is_column and vector.shape[1:] == (1,) else vector
    if 0 in matrix.shape and vector.size == 0 and columns is not None:
        return read_rows(names, None, None, columns)
    if len(matrix.shape) == 1 and vector.size == 1:
        matrix = matrix[None]
    if len(matrix.shape) != 2:
        raise ValueError(f"{matrix_name} must be a matrix, but has shape {matrix.shape}.")
    if vector.ndim > 1 or vector.size != len(matrix):
        raise ValueError(
            f"{vector_name} has shape {vector.shape}, but {matrix_name} has {len(matrix)} rows."
        )
    if columns is not None and matrix.shape[1] != columns:
        raise ValueError(
            f"{matrix_name} has {matrix.shape[1]} columns, but the variable has {columns} entries."
        )
    return matrix, vector.reshape(-1) if vector.ndim == 0 else vector


def read_column(name: str, value: Any) -> SparseMatrix | None:
    """A sparse column or vector whose pattern is known, as a column. None for anything else."""
    if not is_sparse(value):
        return None
    if len(value.shape) == 1:
        value = value.reshape((value.shape[0], 1))
    if value.shape[1:] != (1,):
        raise ValueError(f"{name} must be a vector or one column, but has shape {value.shape}.")
    if (column := read_sparse(name, value)) is None:
        return None
    return SparseMatrix(column.pattern, read_array(name, column.values))


def read_size(name: str, value: Any, least: int = 1) -> int:
    if isinstance(value, jax.core.Tracer):
        raise TypeError(f"{name} sets a shape, so it must be a Python integer, not a traced value.")
    try:
        size = operator.index(value)
    except TypeError as error:
        raise TypeError(f"{name} must be an integer, but is {value!r}.") from error
    if size < least:
        raise ValueError(f"{name} must be at least {least}, but is {size}.")
    if name == "side":  # of a cone's matrices, whose interior point is about to be built
        subject = f"a cone of matrices of side {size:,}"
        require_memory(_BYTES_PER_ENTRY * size**2, subject, "State it on smaller blocks.")
    return size


def require(condition: Any, message: str) -> None:
    """Raises if `condition` is known to fail. A traced one is left to the solve's status."""
    if not is_traced(condition) and not np.all(condition):
        raise ValueError(message)


def module_for(*values: Any) -> Any:
    """NumPy for concrete values, so that building a barrier compiles nothing; else jax.numpy."""
    return jnp if is_traced(values) else np
