"""What a step costs with matrices of given sides, in units of about a nanosecond of one core."""

from typing import Any

import numpy as np

from jaxipm._chordal.matrices import Matrices

# The spectra and products of one matrix: a constant, and the factors of its side's square and cube.
_BLOCK = (5000, 110, 2)
# Complex arithmetic takes this many real multiplications.
_COMPLEX = 4
# An entry of the Newton system, which is formed, moved and read by every solve; and a
# multiplication in its factorisation.
_ENTRY, _OPERATION = 25, 0.15
# Dispatching the kernels of one more stack.
_STACK = 5e4
# A stack is also compiled apart, so it must save this much, and this share of a step.
_COMPILING = (5e5, 0.15)


def of_block(matrices: Matrices, side: Any, reads: Any) -> Any:
    """One matrix that `reads` so many variables, without the factorisation."""
    own = _BLOCK[0] + side * side * (_BLOCK[1] + _BLOCK[2] * side)
    return own * (_COMPLEX if matrices.cone.hermitian else 1) + _ENTRY * reads * reads


def of_front(eliminated: Any, size: Any) -> Any:
    """Eliminating some of the `size` variables that a dense block joins."""
    return _OPERATION * (size**3.0 - (size - eliminated) ** 3.0) / 3


def of_whole(matrices: Matrices, reads: np.ndarray, variables: int) -> float:
    """`reads` is how many of the variables each matrix reads."""
    widest = float(reads.max())
    factor = min(of_front(variables, variables), matrices.count * of_front(widest, widest))
    return _STACK + matrices.count * of_block(matrices, matrices.side, widest) + factor


def stacked(matrices: Matrices, sides: np.ndarray, reads: np.ndarray) -> tuple[list[int], float]:
    """The sides to pad blocks to, and what the stacks then cost."""
    distinct, kind, counts = np.unique(sides, return_inverse=True, return_counts=True)
    widest = np.zeros(len(distinct))
    np.maximum.at(widest, kind, reads)
    overhead = max(_COMPILING[0], _COMPILING[1] * np.sum(of_block(matrices, sides, 1.0 * reads)))
    # The best way to stack the blocks of the first so many sides.
    best: list[tuple[float, list[int]]] = [(0.0, [])]
    for last, side in enumerate(distinct.tolist()):
        members, width = np.cumsum(counts[last::-1]), np.maximum.accumulate(widest[last::-1])
        totals = (members * of_block(matrices, side, width))[::-1] + [cost for cost, _ in best]
        first = int(np.argmin(totals))
        best.append((totals[first] + overhead, [*best[first][1], side]))
    cost, chosen = best[-1]
    return chosen, cost - overhead + _STACK  # a whole matrix has one stack to compile too
