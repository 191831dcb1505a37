"""Chooses between the dense and the sparse factorisation, from the patterns alone."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxipm._jax.memory import require_memory
from jaxipm._newton.dense import factor_dense
from jaxipm._newton.elimination import eliminable
from jaxipm._newton.factor import Factor, Pieces, Regularisation
from jaxipm._newton.pinned import PinnedFactor, without_pins
from jaxipm._newton.sparse import arrange, factor_sparse

# Up to this many multiplications, a dense factorisation costs less than the rest of a step.
_NEGLIGIBLE = 3e5
# A system with one entry in this many fills in completely.
_MOSTLY_FULL = 8
# Beside a multiplication in a dense factorisation: the cost of one in a sparse one, and that of
# an entry of the sparse factor, which is assembled once and read by every solve.
_SPARSE_OPERATION, _SPARSE_ENTRY = 3, 100
# Up to this many rows, the dense factorisation is affordable wherever it is more accurate.
_MODEST = 600
# Copies of a dense matrix that are alive at once: the data, its scaled form and the factors.
_COPIES = 4


@dataclasses.dataclass(frozen=True)
class Choice:
    kind: str
    factor: Callable[[Pieces, Regularisation, Any], Factor]
    rows: int
    # Of the factor.
    entries: int
    bytes: int


def choose(pieces: Pieces) -> Choice:
    if not any(H.pinned for _, H in pieces.terms):
        return _cheaper(pieces)
    choice = _cheaper(without_pins(pieces))
    return dataclasses.replace(choice, factor=functools.partial(PinnedFactor.of, choice.factor))


def _cheaper(pieces: Pieces) -> Choice:
    """The dense factorisation is the more stable, since no pattern fixes its order."""
    (equalities, size), itemsize = pieces.A.shape, pieces.A.dtype.itemsize
    cost = size**3 / 3 + 2 * size**2 * equalities + size * equalities**2 + equalities**3 / 3
    cost += sum(H.gram_cost(G) for G, H in pieces.terms)
    if cost > _NEGLIGIBLE and _might_be_sparse(pieces):
        saddle = jax.eval_shape(lambda p: arrange(p, jnp.ones(size, p.A.dtype))[0], pieces)
        found, rows = saddle.analysis, size + len(saddle.border)
        if _SPARSE_OPERATION * found.flops + _SPARSE_ENTRY * found.entries < cost:
            return Choice("sparse", factor_sparse, rows, found.entries, found.bytes(pieces.A.dtype))

    entries = (size + equalities) * size + equalities**2
    scaled = sum(len(G) * size for G, H in pieces.terms if H.gram_cost(G) >= len(G) * size**2)
    needed = _COPIES * (entries + scaled) * itemsize
    require_memory(
        needed,
        f"dense algebra on {size:,} variables and {equalities:,} equalities",
        "Pass sparse matrices if the data has mostly zeros.",
    )
    return Choice("dense", factor_dense, size + equalities, entries, needed)


def _might_be_sparse(pieces: Pieces) -> bool:
    """A quick look, which spares dense problems the symbolic analysis."""
    gone = eliminable(pieces)
    terms = [term for i, term in enumerate(pieces.terms) if i not in gone]
    if any(H.prefers_dense(G) for G, H in terms) and sum(pieces.A.shape) <= _MODEST:
        return False
    entries = pieces.A.entries + (0 if pieces.P is None else pieces.P.entries / 2)
    entries += sum(max(G.entries, H.clique(G) ** 2 / 2) for G, H in terms)
    return _MOSTLY_FULL * entries < sum(pieces.A.shape) ** 2
