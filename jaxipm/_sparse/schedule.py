"""Plans the factorisation in JAX: steps of one size, by levels of the tree, then a dense block.

An entry L[k, j] below the diagonal updates column k with each entry of column j from itself down.
Only the entries are listed. Their updates are worked out as they run, so that memory grows with
the factor and not with the flops.
"""

import dataclasses
import functools

import numpy as np

from jaxipm._sparse import symbolic
from jaxipm._sparse.layout import Analysis

# Costs in sparse updates: one step of a loop, and one multiplication in a dense product.
_STEP_COST, _DENSE_COST = 500, 0.01
# The dense block may hold this many times the factor's entries.
_DENSE_SHARE = 3
# The sizes that a step may have. The largest fills a GPU.
_CHUNKS = 2 ** np.arange(3, 19)


@dataclasses.dataclass(frozen=True)
class Steps:
    """Runs of at most `chunk` items, each within one level."""

    chunk: int
    starts: np.ndarray
    counts: np.ndarray

    @classmethod
    def over(cls, totals: np.ndarray) -> "Steps":
        """For levels of `totals` items, with the chunk that best trades steps against padding."""
        cost = lambda chunk: np.sum(-(-totals // chunk)) * (chunk + _STEP_COST)
        chunk = int(min(_CHUNKS, key=cost))
        level, within = _ranges(-(-totals // chunk))
        starts = (np.cumsum(totals) - totals)[level] + within * chunk
        return cls(chunk, starts, np.minimum(totals[level] - within * chunk, chunk))


class Schedule:
    """Columns are numbered in the order of elimination.

    Attributes:
        diagonal, rows_at, below: For each column, where its pivot lies in the factor, where its own
            row lies in `Analysis.rows`, and how many entries are below that.
        sparse, dense: For each entry below the diagonal, its position, row and column. The sparse
            ones are sorted by level. The dense ones are numbered within the dense block, and
            include its diagonal.
        tail: The columns of the dense block.
        substitution, elimination: Steps over the sparse entries, and over their updates.
        first_entry, skipped: For each step of the elimination, the entry that makes its first
            update, and how many of that entry's updates are already done.
    """

    def __init__(self, analysis: Analysis) -> None:
        node = analysis.owner
        within = np.arange(analysis.size) - analysis.firsts[node]
        self.diagonal = analysis.values_at[node] + within * (analysis.heights[node] + 1)
        self.rows_at = analysis.rows_at[node] + within
        self.below = analysis.heights[node] - within - 1
        parent = np.where(self.below > 0, np.append(analysis.rows, 0)[self.rows_at + 1], -1)
        level = symbolic.levels(parent)
        per_level = lambda counts: np.bincount(level, counts).astype(np.int64)
        updates = per_level(self.below * (self.below + 1) // 2)
        cut = _first_dense_level(np.bincount(level), updates, analysis.entries)

        def entries(columns: np.ndarray, skip: int) -> np.ndarray:
            index, offset = _ranges(self.below[columns] + 1 - skip)
            column, offset = columns[index], offset + skip
            row = analysis.rows[self.rows_at[column] + offset]
            return np.stack([self.diagonal[column] + offset, row, column], dtype=np.int32)

        by_level = np.argsort(level, kind="stable")
        self.sparse = entries(by_level[level[by_level] < cut], skip=1)
        self.tail = np.flatnonzero(level >= cut)
        self.dense = entries(self.tail, skip=0)
        self.dense[1:] = (np.cumsum(level >= cut) - 1)[self.dense[1:]]

        self.substitution = Steps.over(per_level(self.below)[:cut])
        self.elimination = Steps.over(updates[:cut])
        position, _, column = self.sparse
        self.lengths = (self.diagonal + self.below + 1)[column] - position
        before = np.cumsum(self.lengths) - self.lengths
        self.first_entry = np.searchsorted(before, self.elimination.starts, "right") - 1
        self.skipped = self.elimination.starts - before[self.first_entry]


# Only the lowering of one program needs a schedule, and each is as large as its factor.
schedule_of = functools.lru_cache(maxsize=2)(Schedule)


def _first_dense_level(columns: np.ndarray, updates: np.ndarray, entries: int) -> int:
    """Near its root a tree is a chain of long columns, which are cheaper as one dense matrix."""
    side = np.append(np.cumsum(columns[::-1])[::-1], 0).astype(float)
    sparse_cost = np.append(0, np.cumsum(updates + _STEP_COST))
    cost = sparse_cost + _DENSE_COST * side**3 + _STEP_COST * side
    return int(np.argmin(np.where(side**2 <= _DENSE_SHARE * entries, cost, np.inf)))


def _ranges(lengths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The pairs (i, j) with j < lengths[i], in order."""
    index = np.repeat(np.arange(len(lengths)), lengths)
    return index, np.arange(len(index)) - (np.cumsum(lengths) - lengths)[index]
