"""Has a region compute each shared result once.

XLA copies a cheap formula into every reader, and those into theirs, which can triple a region's
code. But it does not look through a value that has been made to wait for a token.
"""

import collections
from collections.abc import Sequence
from typing import Any

import jax.extend.core as jex
from jax.interpreters import mlir

from jaxipm._jax.regions.jaxprs import VIEWS, is_variable, rebuilt, with_bodies
from jaxipm._jax.regions.listed import ELEMENTWISE

# A result is stored once that spares this many copies of operations. One on an array counts again
# for each so many entries.
_SPARED, _ENTRIES = 4, 64
# Reading an array across its rows costs as much as this many operations.
_TRANSPOSING = 5


def with_shared_results(eqns: Sequence, outputs: Sequence) -> list:
    readers, result = _readers(eqns, outputs), []
    # The operations behind each variable that XLA would copy; and the variables it can fold.
    behind: collections.Counter = collections.Counter()
    constant: set = set()
    for eqn in eqns:
        result.append(eqn := with_bodies(eqn, _shared))
        if eqn.primitive.name not in ELEMENTWISE and eqn.primitive.name not in VIEWS:
            continue
        (v,), operands = eqn.outvars, set(filter(is_variable, eqn.invars))
        if operands <= constant:
            constant.add(v)
            continue
        # Beside an array's loop, the work on a scalar is nothing.
        alike = (u for u in operands if u.aval.size > 1 or v.aval.size == 1)
        cost = (own := _cost(eqn)) + sum(behind[u] for u in alike)
        if own and (readers[v] - 1) * cost * (1 + v.aval.size // _ENTRIES) >= _SPARED:
            fresh = jex.Var(v.aval)
            result[-1:] = [eqn.replace(outvars=[fresh]), eqn.replace([fresh], [v], _stored_p, {})]
        else:
            behind[v] = cost
    return result


def _shared(closed: Any) -> Any:
    jaxpr = closed.jaxpr
    eqns = with_shared_results(jaxpr.eqns, list(filter(is_variable, jaxpr.outvars)))
    return rebuilt(closed, jaxpr.invars, jaxpr.outvars, eqns)


def _cost(eqn: Any) -> int:
    if eqn.primitive.name == "transpose" and sum(d > 1 for d in eqn.outvars[0].aval.shape) > 1:
        return _TRANSPOSING
    return int(eqn.primitive.name not in VIEWS)


def _readers(eqns: Sequence, outputs: Sequence) -> collections.Counter:
    """How many equations read each variable, directly or through views."""
    readers = collections.Counter(outputs)
    for eqn in reversed(eqns):
        for v in set(filter(is_variable, eqn.invars)):
            readers[v] += 1 if _cost(eqn) else readers[eqn.outvars[0]]
    return readers


def _lower_stored(ctx: Any, operand: Any) -> list:
    from jaxlib.mlir.dialects import mhlo  # a jaxlib that gets no regions may lack it

    return [mhlo.AddDependencyOp(operand, mhlo.CreateTokenOp().result).result]


_stored_p = jex.Primitive("jaxipm_stored")
mlir.register_lowering(_stored_p, _lower_stored)
