"""Cheaper compiler settings, for programs on which costlier ones would gain nothing.

They apply to one `jit` alone, so no setting of JAX's changes.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.extend.core as jex

from jaxipm._jax.trees import is_traced

# From no saving to the most. The older code generator compiles twice as fast, and its code is as
# quick except on long arrays. Each option is used only if the installed XLA knows it.
_OLDER = {"xla_cpu_use_fusion_emitters": False}
_UNOPTIMISED = {
    "xla_backend_optimization_level": 0,
    "xla_disable_hlo_passes": "while-loop-invariant-code-motion",
}
_SAVINGS: tuple[dict[str, Any], ...] = ({}, _OLDER, _OLDER | _UNOPTIMISED)


def jit_by_size(fn: Callable, saving: Callable[..., int], **options: Any) -> Callable:
    """`jax.jit(fn)`. An eager call on the CPU compiles at the level `saving(*args)`."""

    @functools.cache
    def jitted(level: int) -> Callable:
        return jax.jit(fn, compiler_options=_accepted(_SAVINGS[level]) or None, **options)

    @functools.wraps(fn)
    def call(*args: Any) -> Any:
        eager = _is_outermost(args) and jax.default_backend() == "cpu"
        return jitted(saving(*args) if eager else 0)(*args)

    return call


def _is_outermost(args: Any) -> bool:
    """JAX refuses compiler options on an inner `jit`, even one whose arguments are concrete."""
    with jax.core.eval_context():
        eager = jex.get_opaque_trace_state()
    return jex.get_opaque_trace_state() == eager and not is_traced(args)


def _accepted(wanted: dict[str, Any]) -> dict[str, Any]:
    def is_known(name: str) -> bool:
        try:
            jax.jit(lambda: None).lower().compile({name: wanted[name]})
        except jax.errors.JaxRuntimeError:
            return False
        return True

    return {name: value for name, value in wanted.items() if is_known(name)}
