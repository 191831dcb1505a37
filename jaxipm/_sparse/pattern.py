"""Where a sparse matrix has entries. It is known when tracing, so all work on it is NumPy's."""

import functools
import zlib
from typing import Any

import numpy as np


class Pattern:
    """Distinct positions in row-major order. Equal patterns compare equal."""

    def __init__(self, rows: Any, columns: Any, shape: tuple[int, int]) -> None:
        self.rows = np.ascontiguousarray(rows, np.int32)
        self.columns = np.ascontiguousarray(columns, np.int32)
        self.shape = (int(shape[0]), int(shape[1]))
        self._hash = hash((self.shape, zlib.crc32(self.rows.data), zlib.crc32(self.columns.data)))

    @classmethod
    def gather(cls, rows: Any, columns: Any, shape: tuple[int, int]) -> tuple["Pattern", Any]:
        """The pattern of entries in any order and with repeats, and where each entry lies in it."""
        width = max(shape[1], 1)
        keys, slots = np.unique(np.asarray(rows, np.int64) * width + columns, return_inverse=True)
        return cls(keys // width, keys % width, shape), slots.astype(np.int32)

    @classmethod
    def full(cls, shape: tuple[int, int]) -> "Pattern":
        rows, columns = np.indices(shape, np.int32)
        return cls(rows.ravel(), columns.ravel(), shape)

    @property
    def size(self) -> int:
        return len(self.rows)

    @functools.cached_property
    def row_counts(self) -> np.ndarray:
        return np.bincount(self.rows, minlength=self.shape[0])

    @functools.cached_property
    def column_counts(self) -> np.ndarray:
        return np.bincount(self.columns, minlength=self.shape[1])

    @functools.cached_property
    def starts(self) -> np.ndarray:
        """Row i holds the entries from `starts[i]` up to `starts[i + 1]`."""
        return np.concatenate([[0], np.cumsum(self.row_counts)]).astype(np.int32)

    @functools.cached_property
    def transposed(self) -> tuple["Pattern", np.ndarray]:
        """The pattern of the transpose, and which entry of this one each of its entries is."""
        order = np.argsort(self.columns, kind="stable").astype(np.int32)
        return Pattern(self.columns[order], self.rows[order], self.shape[::-1]), order

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (
            isinstance(other, Pattern)
            and (self._hash, self.shape) == (other._hash, other.shape)
            and np.array_equal(self.rows, other.rows)
            and np.array_equal(self.columns, other.columns)
        )

    def __repr__(self) -> str:
        return f"Pattern({self.shape[0]} by {self.shape[1]}, {self.size} entries)"


class Index:
    """An integer array that can be part of a pytree's structure: it compares by content."""

    def __init__(self, array: Any) -> None:
        self.array = np.ascontiguousarray(array, np.int32)
        self._hash = hash((self.array.shape, zlib.crc32(self.array.reshape(-1).data)))

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Index) and np.array_equal(self.array, other.array)

    def __repr__(self) -> str:
        return f"Index({self.array})"


def spans(starts: Any, lengths: Any) -> np.ndarray:
    """The ranges from each start, of each length, one after another."""
    lengths = np.broadcast_to(lengths, np.shape(starts)).astype(np.int64)
    return np.repeat(starts - np.cumsum(lengths) + lengths, lengths) + np.arange(lengths.sum())
