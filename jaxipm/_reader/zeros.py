"""Which entries of a matrix of data are zero by its program, as those off `jnp.diag(d)` are."""

import contextlib
import functools
import math
from typing import Any

import numpy as np

from jaxipm._reader.forms import Unreadable
from jaxipm._reader.moves import FOLDS, MOVES
from jaxipm._reader.values import Constant

# A smaller array, or one with a greater share of nonzeros, is as well stored dense.
_LEAST_ENTRIES, _FULL = 200, 0.5
# Operations are followed this far back from the matrix.
_DEPTH = 100
# These are zero wherever their first operand is.
_KEEP_ZEROS = ("abs", "conj", "convert_element_type", "div", "imag", "neg", "real", "sqrt")


def matrix_support(walk: Any, matrix: Constant, calls: tuple[str, ...]) -> np.ndarray | None:
    """The entries that may be nonzero, or None for all. `calls` name the primitives that nest."""

    @functools.cache
    def support(value: Constant, depth: int) -> Any:
        if value.known is not None and not value.origins:
            return value.known != 0
        if value.equation is not None and depth < _DEPTH:
            with contextlib.suppress(Unreadable):
                return of_result(value, lambda operand: support(operand, depth + 1))
        return np.True_

    def of_result(value: Constant, of: Any) -> Any:
        name, p, operands = value.equation.primitive.name, value.equation.params, value.operands
        if name in calls:
            result = walk.call(p.get("jaxpr") or p["call_jaxpr"], list(operands))[value.which]
            return of(result) if isinstance(result, Constant) else np.True_
        if name in _KEEP_ZEROS:
            return of(operands[0])
        if name in ("add", "add_any", "sub", "complex", "mul"):
            return (np.logical_and if name == "mul" else np.logical_or)(*map(of, operands))
        if name not in MOVES and name != "scatter-add":
            return np.True_
        indices = range(len(operands))[MOVES["scatter" if name == "scatter-add" else name][1]]
        parts = {i: of(v) for i, v in enumerate(operands) if i not in indices}
        if all(part.all() for part in parts.values()):
            return np.True_
        whole = lambda i, v: np.broadcast_to(parts[i], v.shape) if i in parts else walk.index(v)
        moved = FOLDS[name](p, *(whole(i, v) for i, v in enumerate(operands)))
        return np.asarray(moved[value.which] if isinstance(moved, list) else moved)

    if math.prod(matrix.shape) < _LEAST_ENTRIES:
        return None
    found = support(matrix, 0)
    return None if found.mean() > _FULL else np.broadcast_to(found, matrix.shape)
