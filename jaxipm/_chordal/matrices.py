"""Where the entries of packed matrices lie, worked out with no array of a matrix's size."""

import dataclasses
from typing import Any

import numpy as np

from jaxipm._barriers.symmetric import Semidefinite


@dataclasses.dataclass(frozen=True)
class Matrices:
    """`count` matrices, packed one after another. Row i of matrix m is the node m·side + i."""

    cone: Semidefinite
    count: int
    side: int

    @property
    def size(self) -> int:
        """Of one packed matrix."""
        return self.packed(self.side)

    @property
    def nodes(self) -> int:
        return self.count * self.side

    def packed(self, side: Any) -> Any:
        """How many numbers a matrix of this kind and of that side has."""
        return side * side if self.cone.hermitian else side * (side + 1) // 2

    @property
    def origins(self) -> np.ndarray:
        """Entry (i, j), with i ≤ j, is at `origins[0, i] + j`, and its imaginary part by row 1."""
        i = np.arange(self.side)
        real = i * self.side - i * (i + 1) // 2
        return np.stack([real, self.side * (self.side + 1) // 2 + real - i - 1])

    def position(self, first: np.ndarray, second: np.ndarray, imaginary: Any) -> np.ndarray:
        """Of the entry between two nodes of one matrix, given in ascending order."""
        member, row = np.divmod(first.astype(np.int64), self.side)
        return member * self.size + self.origins[imaginary, row] + second % self.side

    def coordinates(self, position: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The inverse of `position`."""
        member, within = np.divmod(position.astype(np.int64), self.size)
        firsts = self.origins + np.arange(self.side) + [[0], [1]]
        imaginary, row = np.divmod(np.searchsorted(firsts.ravel(), within, "right") - 1, self.side)
        column = within - self.origins[imaginary, row]
        return member * self.side + row, member * self.side + column, imaginary
