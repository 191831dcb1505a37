"""`ConicProblem`, and how the readers put one together."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.sparse

from jaxipm._barriers.barrier import Barrier
from jaxipm._front.forms import solve_conic
from jaxipm._jax.trees import is_traced, pytree, static
from jaxipm._problem.solution import Solution
from jaxipm._sparse.public import Sparse, is_sparse


@pytree
class ConicProblem:
    """Minimise ½xᵀPx + cᵀx + offset subject to A x = b, with h - G x in the product of `cones`.

    It is a frozen dataclass, and a pytree whose leaves are the numbers.

    Attributes:
        P: None if the objective is linear. `G` and `A` may have no rows.
        maximize: Whether the file maximises. `P`, `c` and `offset` are then the file's, negated.
        names: The variables' names, or None if the format has none.
    """

    c: Any
    G: Sparse
    h: Any
    cones: tuple[Barrier, ...] = static()
    P: Sparse | None = None
    A: Sparse | None = None
    b: Any = None
    offset: Any = 0.0
    maximize: bool = static(default=False)
    names: tuple[str, ...] | None = static(default=None)

    def solve(self, **options: Any) -> Solution:
        """`solve_conic` with these options. `value` is in the file's sense, with its constant.

        A file lists only nonzeros, so the zeros of `h` count as structure, unless it is traced.
        """
        h = self.h
        if not (is_traced(h) or is_sparse(h)) and np.ndim(h) == 1:
            h = Sparse(np.asarray(h)[:, None])
        found = solve_conic(self.c, self.G, h, self.cones, P=self.P, A=self.A, b=self.b, **options)
        offset, sign = jnp.asarray(self.offset, found.value.dtype), -1 if self.maximize else 1
        history = dataclasses.replace(found.history, value=sign * (found.history.value + offset))
        return dataclasses.replace(found, value=sign * (found.value + offset), history=history)

    def __repr__(self) -> str:
        size = lambda vector: 0 if vector is None else (np.shape(vector) or (0,))[-1]
        objective = "linear" if self.P is None else "quadratic"
        return (
            f"ConicProblem({'maximise' if self.maximize else 'minimise'}, {objective}, "
            f"variables={size(self.c)}, equalities={size(self.b)}, rows={size(self.h)}, "
            f"cones={len(self.cones)})"
        )


class Entries(NamedTuple):
    """Coefficients of affine functions of x. Column `CONSTANT` holds their constant terms."""

    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray


CONSTANT = -1


def affine_rows(entries: Entries, start: int, stop: int, size: int) -> tuple[Sparse, np.ndarray]:
    """The G and h for which h - G x is this range of the rows."""
    inside = (entries.rows >= start) & (entries.rows < stop) & (entries.values != 0)
    rows, columns, values = (part[inside] for part in entries)
    rows, fixed = rows - start, columns == CONSTANT
    at = (rows[~fixed], columns[~fixed])
    matrix = scipy.sparse.coo_array((-values[~fixed], at), (stop - start, size))
    return Sparse(matrix), np.bincount(rows[fixed], values[fixed], stop - start).astype(float)


def packed(side: Any, i: np.ndarray, j: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where `svec` puts the entries (i, j) of matrices of these sides, and their weights."""
    low, high = np.minimum(i, j), np.maximum(i, j)
    return low * side - low * (low + 1) // 2 + high, np.where(i == j, 1.0, np.sqrt(2))


def starts_of(sizes: Any) -> np.ndarray:
    """Where blocks of these sizes begin, and then where the last ends."""
    return np.concatenate([[0], np.cumsum(sizes, dtype=np.int64)])
