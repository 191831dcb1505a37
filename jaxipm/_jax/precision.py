"""Without this a GPU would multiply in TF32."""

import functools
from collections.abc import Callable
from typing import Any

import jax


def precisely(fn: Callable) -> Callable:
    """`fn`, with products at full precision. JAX traces rules later, so each needs its own."""

    @functools.wraps(fn)
    def call(*args: Any, **options: Any) -> Any:
        with jax.default_matmul_precision("highest"):
            return fn(*args, **options)

    return call
