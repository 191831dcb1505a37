"""Loops that carry their small arrays end to end, since XLA copies each array at each pass."""

import collections
import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.extend.core as jex
import numpy as np
from jax import lax

from jaxipm._jax.regions.jaxprs import bare, rebuilt, renamed
from jaxipm._jax.regions.listed import fits
from jaxipm._jax.regions.simplifying import Flat

# An array with more entries takes longer to move than to dispatch.
_SMALL = 256


class Packing:
    """Joins the small ones among such arrays into a vector for each dtype."""

    def __init__(self, avals: Sequence[Any]) -> None:
        self.avals, by_dtype = avals, collections.defaultdict(list)
        for i, aval in enumerate(avals):
            if 0 < aval.size <= _SMALL and getattr(aval.dtype, "kind", "?") in "bif":
                by_dtype[aval.dtype].append(i)
        self.groups = [group for group in by_dtype.values() if len(group) > 1]
        self.apart = sorted(set(range(len(avals))).difference(*self.groups))

    def pack(self, *arrays: Any) -> list:
        flat = lambda i: lax.reshape(arrays[i], (self.avals[i].size,))
        joined = [lax.concatenate(list(map(flat, group)), 0) for group in self.groups]
        return [*(arrays[i] for i in self.apart), *joined]

    def unpack(self, *packs: Any) -> list:
        """The packs may have leading axes."""
        found = dict(zip(self.apart, packs, strict=False))
        for group, whole in zip(self.groups, packs[len(self.apart) :], strict=True):
            ends = np.cumsum([self.avals[i].size for i in group]).tolist()
            for i, end in zip(group, ends, strict=True):
                part = lax.slice_in_dim(whole, end - self.avals[i].size, end, axis=-1)
                found[i] = lax.reshape(part, whole.shape[:-1] + self.avals[i].shape)
        return [found[i] for i in range(len(self.avals))]


def with_packed_carries(closed: Any) -> Any:
    eqns: list = []
    names: dict = {}
    for eqn in closed.jaxpr.eqns:
        eqn = eqn.replace(renamed(eqn.invars, names))
        eqns += _packed(eqn, names) if _is_packable(eqn) else [eqn]
    return rebuilt(closed, closed.jaxpr.invars, renamed(closed.jaxpr.outvars, names), eqns)


def _is_packable(eqn: Any) -> bool:
    """A batched test selects along the first axis of each carry, which packing would lose."""
    if eqn.primitive.name != "while":
        return False
    return not eqn.params["cond_jaxpr"].out_avals[0].shape and not fits(eqn)


def _packed(eqn: Any, names: dict) -> list:
    """The equations that replace a loop. `names` gains those of its results."""
    count = len(eqn.outvars)
    pack, unpack = _traced(tuple(bare(v.aval) for v in eqn.outvars))
    fresh = lambda: list(map(jex.Var, pack.out_avals))

    def adapted(closed: Any, repack: bool) -> Any:
        jaxpr, head, tail, packs = closed.jaxpr, Flat(), Flat(), fresh()
        own = dict(zip(jaxpr.invars[-count:], head.call(unpack, packs), strict=True))
        outputs = renamed(jaxpr.outvars, own)
        outputs = tail.call(pack, outputs) if repack else outputs
        eqns = [*head.eqns, *(e.replace(renamed(e.invars, own)) for e in jaxpr.eqns), *tail.eqns]
        return rebuilt(closed, [*jaxpr.invars[:-count], *packs], outputs, eqns)

    before, after, packs, p = Flat(), Flat(), fresh(), dict(eqn.params)
    p |= {key: adapted(p[key], key == "body_jaxpr") for key in ("cond_jaxpr", "body_jaxpr")}
    start = before.call(pack, eqn.invars[-count:])
    names.update(zip(eqn.outvars, after.call(unpack, packs), strict=True))
    return [*before.eqns, eqn.replace([*eqn.invars[:-count], *start], packs, params=p), *after.eqns]


@functools.lru_cache(maxsize=256)
def _traced(avals: tuple) -> tuple[Any, Any]:
    packing = Packing(avals)
    pack = jax.make_jaxpr(packing.pack)(*avals)
    return pack, jax.make_jaxpr(packing.unpack)(*pack.out_avals)
