"""What may go into a region. Its code generator fails on much else, sometimes by aborting."""

import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jaxlib.version
import numpy as np
from jax import lax

from jaxipm._jax.regions.jaxprs import VIEWS, inner_equations, size_of

# The mark is no public interface, so it is kept to the oldest and newest tried, and those between.
IS_SUPPORTED = (0, 10) <= jaxlib.version.__version_info__[:2] <= (0, 12)

_ARITHMETIC = """add add_any complex conj convert_element_type div eq imag mul ne neg real select_n
    sub"""
_REAL = """abs and bitcast_convert_type clamp cos exp expm1 ge gt integer_pow is_finite le log log1p
    logistic lt max min not or pow rem round rsqrt reduce_precision sign sin sqrt square tanh"""
_MOVES = """concatenate copy dynamic_slice dynamic_update_slice gather optimization_barrier pad rev
    split stack unstack"""
_SEARCHES = "argmax argmin reduce_and reduce_max reduce_min reduce_or"
_CONTROL = ("while", "scan", "cond")
ELEMENTWISE = frozenset(f"{_ARITHMETIC} {_REAL}".split())
# What may take complex numbers; and what may take others.
_COMPLEX = VIEWS | frozenset(f"{_ARITHMETIC} {_MOVES} reduce reduce_sum".split())
_LISTED = _COMPLEX | ELEMENTWISE | frozenset(f"{_SEARCHES} dot_general".split())
# From this many entries on, XLA's own kernels and libraries do better.
_LARGEST = 4000
# LLVM's time grows faster than the length of a loop, so one with more equations stays in pieces.
_LONGEST = 1500
# XLA splits a reduction along a longer axis into slow windows, unless it has two results.
_SHORT_AXIS = 32
# A running total rounds more with each term, so a long sum is taken in runs of this many.
_RUN = 512
# XLA hands a product of two matrices to a library, which a region cannot call, unless no side is
# longer than this.
_TINY = 7
# A scatter is written out if that takes at most this many comparisons.
_COMPARISONS = 1000


def fits(eqn: Any) -> bool:
    name, atoms = eqn.primitive.name, [*eqn.invars, *eqn.outvars]
    if name in _CONTROL:
        small = name != "scan" or size_of(atoms) <= _LARGEST
        inner = list(itertools.islice(_nested(eqn), _LONGEST))
        return small and len(inner) < _LONGEST and all(map(fits, inner_equations(eqn)))
    kinds = {getattr(getattr(v.aval, "dtype", None), "kind", "?") for v in atoms}
    if name not in _LISTED or not kinds <= set("biufc" if name in _COMPLEX else "biuf"):
        return False
    if name == "dot_general" and not _is_own_product(*(v.aval for v in eqn.invars), **eqn.params):
        return False
    # Taking a part of an array, or joining some, costs by the part.
    parts = {"slice": eqn.outvars, "dynamic_slice": eqn.outvars, "concatenate": eqn.invars}
    return size_of(parts.get(name, atoms)) <= _LARGEST


def _is_own_product(left: Any, right: Any, dimension_numbers: tuple, **params: Any) -> bool:
    """Whether XLA has its own loop for it. Written as a sum instead, a product would take its
    operands' formulas in, and round each use of an entry differently.
    """
    summed, batch = (math.prod(left.shape[d] for d in axes) for axes, _ in dimension_numbers)
    rows, columns = (v.size // max(summed * batch, 1) for v in (left, right))
    alike = left.dtype == right.dtype == (params["preferred_element_type"] or left.dtype)
    small = min(rows, columns) == 1 or max(rows, columns, summed) <= _TINY
    return small and alike and left.dtype in (np.float32, np.float64)


def _nested(eqn: Any) -> Iterator[Any]:
    for inner in inner_equations(eqn):
        yield inner
        if inner.primitive.name in _CONTROL:
            yield from _nested(inner)


def _reduction(combine: Callable, start: Callable) -> Callable:
    def rule(array: Any, axes: tuple, **params: Any) -> Callable | None:
        kind, whole = array.dtype.kind, len(axes) == array.ndim
        if array.size <= _LARGEST and all(array.shape[d] <= _SHORT_AXIS for d in axes):
            return None
        if kind not in "bifc" or (array.size > _LARGEST and not whole):
            return None
        if combine is lax.add and kind in "fc" and whole and array.size >= 2 * _RUN:
            return _sum_by_runs
        return lambda v: _in_one_loop(combine, start(v.dtype), v, axes)

    return rule


def _in_one_loop(combine: Callable, start: Any, array: jax.Array, axes: tuple) -> jax.Array:
    """The loop takes in the formula of its operand."""

    def with_flag(left: tuple, right: tuple) -> tuple:
        # The flag is false throughout, but XLA would drop one that the value did not depend on.
        return lax.select(left[1], right[0], combine(left[0], right[0])), left[1]

    operands, starts = (array, lax.full(array.shape, False)), (np.array(start, array.dtype), False)
    return lax.reduce(operands, starts, with_flag, axes)[0]


def _sum_by_runs(array: jax.Array) -> jax.Array:
    flat, covered = array.ravel(), array.size // _RUN * _RUN
    runs = _in_one_loop(lax.add, 0, flat[:covered].reshape(-1, _RUN), (1,))
    return runs.sum() + flat[covered:].sum() if covered < array.size else runs.sum()


def _extremes(dtype: Any) -> tuple:
    if dtype.kind == "i":
        return np.iinfo(dtype).min, np.iinfo(dtype).max
    return (-np.inf, np.inf) if dtype.kind == "f" else (False, True)


def _scatter_add(into: Any, places: Any, terms: Any, mode: Any, **params: Any) -> Callable | None:
    """Of single entries into a vector. A region has no scatter."""
    single = into.ndim == terms.ndim == 1 and places.shape == (*terms.shape, 1)
    if not single or mode == lax.GatherScatterMode.CLIP or into.size * terms.size > _COMPARISONS:
        return None

    def scatter(into: jax.Array, places: jax.Array, terms: jax.Array) -> jax.Array:
        own = places == lax.iota(places.dtype, len(into))[None]
        spread = lax.broadcast_in_dim(terms, own.shape, (0,))
        return into + lax.reduce_sum(lax.select(own, spread, lax.full_like(spread, 0)), (0,))

    return scatter if into.dtype.kind == "f" and not params["dimension_numbers"][0] else None


# By a primitive's name: from its operands' types and its parameters, a function that computes the
# same and fits, or None.
Rules = dict[str, Callable[..., Callable | None]]
WRITTEN_OUT: Rules = {
    "scatter-add": _scatter_add,
    "reduce_sum": _reduction(lax.add, lambda dtype: 0),
    "reduce_max": _reduction(lax.max, lambda dtype: _extremes(dtype)[0]),
    "reduce_min": _reduction(lax.min, lambda dtype: _extremes(dtype)[1]),
    "reduce_or": _reduction(lax.bitwise_or, lambda dtype: 0),
    "reduce_and": _reduction(lax.bitwise_and, lambda dtype: -1),
}
# The same, for functions that take longer to compile, and repay that only if they run often.
WRITTEN_OUT_IF_HOT: Rules = {}
