"""Cheaper compiler settings, for programs so small that optimised code would run no faster.

They apply to one `jit` alone, so no setting of JAX's changes.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.extend.core as jex

from jaxipm._jax.trees import is_traced

# Each is used only if the installed XLA knows it.
_CHEAP: dict[str, Any] = {"xla_backend_optimization_level": 0, "xla_cpu_use_fusion_emitters": False}


def jit_by_size(fn: Callable, is_small: Callable[..., bool], **options: Any) -> Callable:
    """`jax.jit(fn)`, which compiles cheaply for an eager call on the CPU that `is_small`."""
    optimised = jax.jit(fn, **options)
    cheap = functools.cache(lambda: jax.jit(fn, compiler_options=_accepted(), **options))

    @functools.wraps(fn)
    def call(*args: Any) -> Any:
        quick = _is_outermost(args) and jax.default_backend() == "cpu" and is_small(*args)
        return (cheap() if quick else optimised)(*args)

    return call


def _is_outermost(args: Any) -> bool:
    """JAX refuses compiler options on an inner `jit`, even one whose arguments are concrete."""
    with jax.core.eval_context():
        eager = jex.get_opaque_trace_state()
    return jex.get_opaque_trace_state() == eager and not is_traced(args)


def _accepted() -> dict[str, Any]:
    def is_known(name: str) -> bool:
        try:
            jax.jit(lambda: None).lower().compile({name: _CHEAP[name]})
        except jax.errors.JaxRuntimeError:
            return False
        return True

    return {name: value for name, value in _CHEAP.items() if is_known(name)}
