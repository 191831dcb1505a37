"""Refuses a problem whose dense algebra cannot fit, before anything is allocated."""

import os
from typing import Any

import jax

# Copies of each dense matrix that are alive at once: the data, its scaled form and the factors.
_COPIES = 4


def require_memory(variables: int, rows: int, equalities: int, dtype: Any) -> None:
    """`rows` counts the rows of the dense matrices in the barrier's terms."""
    entries = (variables + rows + equalities) * variables + equalities**2
    needed, available = (
        _COPIES * entries * jax.dtypes.canonicalize_dtype(dtype).itemsize,
        _available(),
    )
    if available is not None and needed > available:
        raise ProblemTooLarge(
            f"The problem is too large for dense algebra: {variables:,} variables, {rows:,} "
            f"inequality rows and {equalities:,} equalities need about {needed / 1e9:,.1f} GB of "
            f"memory, and there are {available / 1e9:,.1f} GB. Use a sparse solver instead."
        )


class ProblemTooLarge(ValueError, MemoryError):
    """Both, since the cause is the argument's size and the lack is of memory."""


def _available() -> int | None:
    if limit := (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit"):
        return limit
    try:
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError, OSError):
        return None
