"""Notes the matrices that `logdet` and its kin are given, of which they see the symmetric part."""

import contextlib
import contextvars
from collections.abc import Iterator
from typing import Any

import jax

_arguments: contextvars.ContextVar[list[Any] | None] = contextvars.ContextVar("seen", default=None)


@contextlib.contextmanager
def watching() -> Iterator[list[Any]]:
    """Yields a list that gains each concrete argument, and None for each traced one."""
    seen: list[Any] = []
    token = _arguments.set(seen)
    try:
        yield seen
    finally:
        _arguments.reset(token)


def note(matrix: Any) -> None:
    if (seen := _arguments.get()) is not None:
        seen.append(None if isinstance(matrix, jax.core.Tracer) else matrix)
