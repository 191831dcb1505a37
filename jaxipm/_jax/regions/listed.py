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

_ELEMENTWISE = """abs add add_any and clamp convert_element_type cos div eq exp expm1 ge gt
    integer_pow is_finite le log log1p logistic lt max min mul ne neg not or pow rem round rsqrt
    reduce_precision select_n sign sin sqrt square sub tanh"""
_MOVES = """bitcast_convert_type concatenate copy dynamic_update_slice gather optimization_barrier
    pad rev split stack unstack"""
_REDUCTIONS = "argmax argmin reduce reduce_and reduce_max reduce_min reduce_or reduce_sum"
_CONTROL = ("while", "scan", "cond")
_LISTED = VIEWS | frozenset(f"{_ELEMENTWISE} {_MOVES} {_REDUCTIONS}".split())
# From this many entries on, XLA's own kernels and libraries do better.
_LARGEST = 4000
# LLVM's time grows faster than the length of a loop, so one with more equations stays in pieces.
_LONGEST = 1500
# XLA splits a reduction along a longer axis into slow windows, and may hand one over more entries
# to a library, which a region cannot call. It does neither if the reduction has two results.
_SHORT_AXIS, _FEW_ENTRIES = 32, 1000
# It hands on a product of two matrices too, unless no side is longer than this.
_TINY = 7


def fits(eqn: Any) -> bool:
    name, atoms = eqn.primitive.name, [*eqn.invars, *eqn.outvars]
    if name in _CONTROL:
        small = name != "scan" or size_of(atoms) <= _LARGEST
        inner = list(itertools.islice(_nested(eqn), _LONGEST))
        return small and len(inner) < _LONGEST and all(map(fits, inner_equations(eqn)))
    real = all(getattr(getattr(v.aval, "dtype", None), "kind", "?") in "bif" for v in atoms)
    if name == "dynamic_slice":
        return real and size_of(eqn.outvars) <= _LARGEST
    listed = name in _LISTED or (
        name == "dot_general" and _is_own_product(*(v.aval for v in eqn.invars), **eqn.params)
    )
    return real and listed and size_of(atoms) <= _LARGEST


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


def _reduction(combine: Callable, start: float) -> Callable:
    def rule(array: Any, axes: tuple, **params: Any) -> Callable | None:
        plain = array.size <= _FEW_ENTRIES and all(array.shape[d] <= _SHORT_AXIS for d in axes)
        if plain or array.size > _LARGEST or array.dtype.kind != "f":
            return None
        both, starts = lambda a, b: (combine(a[0], b[0]), a[1]), (array.dtype.type(start), False)
        return lambda v: lax.reduce((v, lax.full(v.shape, False)), starts, both, axes)[0]

    return rule


def _scatter_add(into: Any, places: Any, terms: Any, mode: Any, **params: Any) -> Callable | None:
    """Of single entries into a vector. A region has no scatter."""
    single = into.ndim == terms.ndim == 1 and places.shape == (*terms.shape, 1)
    if not single or mode == lax.GatherScatterMode.CLIP or into.size * terms.size > _FEW_ENTRIES:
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
    "reduce_sum": _reduction(lax.add, 0),
    "reduce_max": _reduction(lax.max, -np.inf),
    "reduce_min": _reduction(lax.min, np.inf),
}
# The same, for functions that take longer to compile, and repay that only if they run often.
WRITTEN_OUT_IF_HOT: Rules = {}
