"""Sparse linear forms whose coefficients may not be known until the solve runs.

A coefficient is a known factor times a reference: 0 refers to the number one, a positive
reference to an entry of the function's data, and a negative one to a result on the `Tape`.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxipm._sparse.pattern import spans

# Reading takes about 100 bytes for each entry of its largest form.
MOST_ENTRIES = 2**24
# Each level of products of data costs a few kernels.
_MOST_LEVELS = 64


class Unreadable(Exception):
    """The function is better kept whole. The message says why."""


def require_room(entries: Any) -> None:
    if entries > MOST_ENTRIES:
        raise Unreadable(f"writing it out entry by entry would take {int(entries):,} coefficients")


class Growing:
    """An integer vector that is cheap to extend."""

    def __init__(self, size: int) -> None:
        self._store, self.size = np.zeros(2 * size + 2, np.int64), size

    @property
    def array(self) -> np.ndarray:
        return self._store[: self.size]

    def extend(self, count: int, values: Any) -> None:
        if self.size + count > len(self._store):
            self._store = np.resize(self._store, 2 * (self.size + count))
        self._store[self.size : self.size + count] = values
        self.size += count


class Form:
    """Rows of entries. A row may name a column more than once, and column 0 is the constant 1."""

    def __init__(
        self, counts: Any, columns: Any, refs: Any, factors: Any, settled: int = -1
    ) -> None:
        self.counts, self.columns, self.refs, self.factors = counts, columns, refs, factors
        self.starts = np.cumsum(counts) - counts
        # How many entries there were when repeats were last merged.
        self.settled = len(columns) if settled < 0 else settled

    @classmethod
    def of_columns(cls, columns: np.ndarray) -> "Form":
        size = len(columns)
        return cls(np.ones(size, int), columns, np.zeros(size, int), np.ones(size))

    @classmethod
    def of_numbers(cls, numbers: Any) -> "Form":
        there = (numbers := np.asarray(numbers, float).ravel()) != 0
        zeros = np.zeros(np.count_nonzero(there), int)
        return cls(there.astype(int), zeros, zeros, numbers[there])

    @classmethod
    def stack(cls, forms: Sequence["Form"]) -> "Form":
        if len(forms) <= 1:
            return forms[0] if forms else cls.of_numbers([])
        fields = zip(*((f.counts, f.columns, f.refs, f.factors) for f in forms), strict=True)
        counts, columns, refs, factors = map(np.concatenate, fields)
        return cls(counts, columns, refs, factors, max(form.settled for form in forms))

    def __len__(self) -> int:
        return len(self.counts)

    @property
    def rows(self) -> np.ndarray:
        """The row of each entry."""
        return np.repeat(np.arange(len(self)), self.counts)

    def _entries(self, counts: np.ndarray, at: np.ndarray, settled: int = -1) -> "Form":
        return Form(counts, self.columns[at], self.refs[at], self.factors[at], settled)

    def take(self, index: np.ndarray) -> "Form":
        """The rows in this order; -1 stands for an empty row."""
        index = np.asarray(index).ravel()
        if len(index) == len(self) and np.array_equal(index, np.arange(len(self))):
            return self
        counts = np.where(index < 0, 0, self.counts[index])
        if (entries := int(counts.sum())) > 2 * len(self.columns):
            require_room(entries)
        settled = entries * self.settled // max(len(self.columns), 1)
        return self._entries(counts, spans(self.starts[index], counts), settled)

    def only(self, kept: np.ndarray) -> "Form":
        return self._entries(np.bincount(self.rows[kept], minlength=len(self)), kept)

    def any(self, flags: np.ndarray) -> np.ndarray:
        """Whether each row has a flagged entry."""
        return np.bincount(self.rows[flags], minlength=len(self)) > 0

    def times(self, factors: Any) -> "Form":
        """Each row times its factor, or all of them times one."""
        each = np.repeat(factors, self.counts) if np.ndim(factors) else factors
        return Form(self.counts, self.columns, self.refs, self.factors * each, self.settled)

    def summed(self, into: np.ndarray, size: int) -> "Form":
        """Row i of the result is the sum of the rows with `into` equal to i."""
        counts = np.bincount(into, self.counts, size).astype(int)
        if np.all(into[1:] >= into[:-1]):
            return Form(counts, self.columns, self.refs, self.factors, self.settled)
        order = np.argsort(into, kind="stable")
        return self._entries(counts, spans(self.starts[order], self.counts[order]), self.settled)

    def __add__(self, other: "Form") -> "Form":
        total = Form.stack([self, other]).summed(np.arange(2 * len(self)) % len(self), len(self))
        # Merging only when the size has quadrupled keeps a long chain of sums cheap.
        return total.tidy() if len(total.columns) > 4 * total.settled + 64 else total

    def keys(self) -> np.ndarray:
        """Integers that order the entries by row and then by column."""
        return (self.rows << 32) + self.columns

    def tidy(self) -> "Form":
        """Sorted, with one entry for each row, column and reference."""
        keys = self.keys()
        if np.all(keys[1:] > keys[:-1]):
            return Form(self.counts, self.columns, self.refs, self.factors)
        order = np.argsort(keys, kind="stable")
        if np.any(np.diff(keys[order]) == 0):
            order = np.lexsort((self.refs, keys))
        keys, refs = keys[order], self.refs[order]
        first = np.flatnonzero(np.r_[True, (np.diff(keys) != 0) | (np.diff(refs) != 0)])
        counts = np.bincount(keys[first] >> 32, minlength=len(self))
        factors = np.add.reduceat(self.factors[order], first)
        return Form(counts, self.columns[order[first]], refs[first], factors)

    def has_entries_of(self, other: "Form") -> bool:
        """Whether two tidy forms differ in their factors at most."""
        mine, theirs = ((f.counts, f.columns, f.refs) for f in (self, other))
        return all(map(np.array_equal, mine, theirs))


class Tape:
    """The data that coefficients refer to, and the sums of products that are made from it."""

    def __init__(self) -> None:
        self.sources: list[Any] = []
        self.firsts = [1]
        # Row i is reference -1 - i. Each entry is factor · first · second, and its two references
        # are held as a form's `columns` and `refs`.
        self._results: list[Form] = []
        self._levels = Growing(0)

    @property
    def results(self) -> Form:
        self._results = [Form.stack(self._results)]
        return self._results[0]

    def add_source(self, source: Any, size: int) -> Form:
        """The entries of an array of data, as constant rows."""
        refs = self.firsts[-1] + np.arange(size)
        self.sources.append(source)
        self.firsts.append(self.firsts[-1] + size)
        return Form(np.ones(size, int), np.zeros(size, int), refs, np.ones(size))

    def _record(self, results: Form) -> np.ndarray:
        used = np.concatenate([results.columns, results.refs])
        level = 1 + self._levels.array[-1 - used[used < 0]].max(initial=0)
        if level > _MOST_LEVELS:
            raise Unreadable("it multiplies the variable by too long a chain of data")
        refs = -1 - self._levels.size - np.arange(len(results))
        self._levels.extend(len(results), level)
        require_room(self._levels.size)
        self._results.append(results)
        return refs

    def merged(self, form: Form) -> Form:
        """With one entry for each row and column."""
        keys = (form := form.tidy()).keys()
        first = np.flatnonzero(np.diff(keys, prepend=-1))
        if len(first) == len(keys):
            return form
        lengths = np.diff(first, append=len(keys))
        at = spans(first[lengths > 1], lengths[lengths > 1])
        sums = Form(lengths[lengths > 1], form.refs[at], np.zeros(len(at), int), form.factors[at])
        refs, factors = form.refs[first], np.where(lengths > 1, 1, form.factors[first])
        refs[lengths > 1] = self._record(sums)
        counts = np.bincount(keys[first] >> 32, minlength=len(form))
        return Form(counts, form.columns[first], refs, factors)

    def scaled(self, form: Form, refs: np.ndarray, factors: np.ndarray) -> Form:
        """Each row times its coefficient."""
        form, refs = form.times(factors), np.repeat(refs, form.counts)
        both, products = (refs != 0) & (form.refs != 0), refs + form.refs
        if count := np.count_nonzero(both):
            pairs = Form(np.ones(count, int), form.refs[both], refs[both], np.ones(count))
            products[both] = self._record(pairs)
        return Form(form.counts, form.columns, products, form.factors, form.settled)
