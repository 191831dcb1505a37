"""Computes the coefficients of forms from a function's data, inside the compiled solve."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxipm._jax.closure import Closure
from jaxipm._jax.loops import vary
from jaxipm._reader.forms import Form, Tape
from jaxipm._reader.values import Constant
from jaxipm._sparse.matrix import SparseMatrix
from jaxipm._sparse.operators import Dense, Operator
from jaxipm._sparse.pattern import Pattern
from jaxipm._sparse.product import accumulate, pick

# A matrix is stored dense from this share of entries on, unless no row has more than one.
DENSE_SHARE = 0.3
# Sums of up to this many coefficients are written out.
_FEW_TERMS = 2
# A longer run of equal coefficients is stored as one. In a shorter run, being equal may be chance,
# which should not call for another program.
_LONG_RUN = 1000


class Numbers:
    def __init__(self, tape: Tape, closure: Closure) -> None:
        self.tape, self.dtype = tape, closure.code.variable.dtype
        self._inputs = [*closure.fixed, *vary(closure.arguments)]
        self._made: dict[Any, list] = {}

    def array(self, wanted: Constant) -> Any:
        key = lambda c: (c.make, *map(id, c.operands))
        get = lambda c: (self._inputs if c.make is None else self._made[key(c)])[c.which]
        needed, waiting = {}, [wanted]
        while waiting:
            c = waiting.pop()
            if c.make is not None and key(c) not in self._made and c.serial not in needed:
                needed[c.serial] = c
                waiting += c.operands
        for _, c in sorted(needed.items()):
            if c.make is not None and key(c) not in self._made:
                self._made[key(c)] = c.make(*map(get, c.operands))
        return get(wanted)

    def _look_up(self, refs: np.ndarray) -> jax.Array:
        """Touches only the arrays referred to, so that what a batch shares stays shared."""
        parts, at, size = [], np.zeros(len(refs), int), 0
        if np.any(refs == 0):
            parts, size = [jnp.ones(1, self.dtype)], 1
        firsts = np.array(self.tape.firsts)
        sources = np.searchsorted(firsts, refs[refs > 0], "right") - 1
        shifts = np.zeros(len(firsts), int)
        for i in np.flatnonzero(np.bincount(sources)):
            parts.append(jnp.asarray(self.array(self.tape.sources[i])).astype(self.dtype).ravel())
            shifts[i], size = size - firsts[i], size + len(parts[-1])
        at[refs > 0] = refs[refs > 0] + shifts[sources]
        if np.any(refs < 0):
            rows, slots = np.unique(-1 - refs[refs < 0], return_inverse=True)
            sums = self.tape.results.take(rows)
            first, second = jnp.split(self._look_up(np.r_[sums.columns, sums.refs]), 2)
            if (masks := self._are_masks(sums.refs)).any():
                first = jnp.where(masks & (second == 0), 0, first)
            parts.append(_sum(self._times(first * second, sums.factors), sums.rows, len(rows)))
            at[refs < 0] = size + slots
        return _pick(jnp.concatenate(parts) if len(parts) > 1 else parts[0], at)

    def _are_masks(self, refs: np.ndarray) -> np.ndarray:
        masks = np.array([False, *(source.masks for source in self.tape.sources)])
        return masks[np.searchsorted(self.tape.firsts, refs, "right")]

    def _times(self, values: jax.Array, factors: np.ndarray) -> jax.Array:
        if is_run(factors):
            return values * self.dtype.type(factors[0])
        return values * factors.astype(self.dtype)

    def coefficients(self, refs: np.ndarray, factors: np.ndarray) -> jax.Array:
        if refs.any():
            return self._times(self._look_up(refs.ravel()), factors.ravel()).reshape(refs.shape)
        if is_run(factors):
            return jnp.full(factors.shape, factors.flat[0], self.dtype)
        return jnp.asarray(factors.astype(self.dtype))

    def totals(self, form: Form, into: np.ndarray, size: int) -> jax.Array:
        """The vector whose entry i sums the coefficients of the entries with `into` equal to i."""
        if not form.refs.any():
            return self.coefficients(np.zeros(size, int), np.bincount(into, form.factors, size))
        counts = np.bincount(into, minlength=size)
        if (most := counts.max()) > _FEW_TERMS or 2 * len(into) < size:
            return _sum(self.coefficients(form.refs, form.factors), into, size)
        # A few gathers fuse into one kernel, which a scatter would not.
        order, firsts, total = np.argsort(into, kind="stable"), np.cumsum(counts) - counts, []
        for k in range(most):
            at, there = order[np.minimum(firsts + k, len(order) - 1)], counts > k
            total.append(self.coefficients(form.refs[at] * there, form.factors[at] * there))
        return sum(total[1:], total[0])

    def offsets(self, form: Form) -> jax.Array:
        constant = form.only(form.columns == 0)
        return self.totals(constant, constant.rows, len(form))

    def matrix(self, form: Form, columns: int, dense: bool | None = None) -> Operator:
        """The coefficients of columns 1 to `columns`."""
        form, shape = form.only(form.columns > 0), (len(form), columns)
        if is_dense(form, columns) if dense is None else dense:
            flat = self.totals(form, form.rows * columns + form.columns - 1, len(form) * columns)
            return Dense(flat.reshape(shape).T)
        pattern, slots = Pattern.gather(form.rows, form.columns - 1, shape)
        return SparseMatrix(pattern, self.totals(form, slots, pattern.size))

    def affine(self, form: Form, columns: int) -> tuple[Operator, jax.Array]:
        """G and h such that the rows are h - G x."""
        return self.matrix(form.times(-1), columns), self.offsets(form)


def is_run(factors: np.ndarray) -> bool:
    """Whether one number can stand for them all."""
    if factors.size <= _LONG_RUN:
        return factors.size == 1 or (factors.size > 0 and not factors.any())
    return bool(np.all(factors == factors.flat[0]))


def is_dense(form: Form, columns: int) -> bool:
    keys = form.tidy().keys()
    entries = np.count_nonzero(np.diff(keys[keys & 0xFFFFFFFF > 0], prepend=-1))
    return bool(entries > len(form) and entries >= DENSE_SHARE * len(form) * columns)


def _pick(vector: jax.Array, at: np.ndarray) -> jax.Array:
    """Without an array of indices, if they only transpose a matrix."""
    rows = at[1] - at[0] if len(at) > 2 else 0
    whole = rows > 1 and len(at) % rows == 0
    if whole and np.array_equal(at - at[0], np.arange(len(at)).reshape(-1, rows).T.ravel()):
        return vector[at[0] : at[0] + len(at)].reshape(-1, rows).T.ravel()
    return pick(vector, at)


def _sum(terms: jax.Array, into: np.ndarray, size: int) -> jax.Array:
    each = len(into) // size
    if each > 1 and np.array_equal(into, np.repeat(np.arange(size), each)):
        return terms.reshape(size, each).sum(axis=1)
    return accumulate(terms, into, size)
