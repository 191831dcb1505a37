"""Cheaper compiler settings, for programs on which costlier ones would gain nothing.

They apply to one `jit` alone, so no setting of JAX's changes.
"""

import contextlib
import functools
import gc
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.extend.core as jex
from jax.interpreters import mlir

from jaxipm._jax.trees import is_traced

# From no saving to the most. The older code generator compiles twice as fast, and its code is as
# quick except on long arrays. Each option is used only if the installed XLA knows it.
_OLDER = {"xla_cpu_use_fusion_emitters": False}
# The loops have been simplified already, and these passes are slow to find that out.
_LOOP_PASSES = (
    "while-loop-invariant-code-motion,simplify-while-loops,while-loop-constant-sinking,"
    "while-loop-trip-count-annotator"
)
_UNOPTIMISED = {"xla_backend_optimization_level": 0, "xla_disable_hlo_passes": _LOOP_PASSES}
_SAVINGS: tuple[dict[str, Any], ...] = ({}, _OLDER, _OLDER | _UNOPTIMISED)


def jit_by_size(fn: Callable, saving: Callable[..., int], **options: Any) -> Callable:
    """`jax.jit(fn)`. An eager call on the CPU compiles at the level `saving(*args)`."""

    @functools.cache
    def jitted(level: int) -> Callable:
        accepted = dict(_accepted(*_SAVINGS[level].items()))
        return jax.jit(fn, compiler_options=accepted or None, **options)

    @functools.wraps(fn)
    def call(*args: Any) -> Any:
        with without_collecting():
            if is_traced(args) or is_staging() or jax.default_backend() != "cpu":
                return jitted(0)(*args)
            # JAX refuses options on an inner `jit`, which a derivative might make of this one.
            with jax.core.eval_context():
                return jitted(saving(*args))(*args)

    return call


@contextlib.contextmanager
def without_collecting() -> Iterator[None]:
    """Tracing makes many objects that stay alive, which the collector would keep revisiting."""
    collecting = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if collecting:
            gc.enable()


def is_staging() -> bool:
    """Whether what runs now is being traced to a program, even where its operands are known."""
    return is_traced(_identity_p.bind(False))


_identity_p = jex.Primitive("jaxipm_identity")
_identity_p.def_impl(lambda value: value)
_identity_p.def_abstract_eval(lambda aval: aval)
mlir.register_lowering(_identity_p, lambda ctx, value: [value])


@functools.cache
def _accepted(*wanted: tuple[str, Any]) -> tuple:
    try:
        if wanted:
            jax.jit(lambda: None).lower().compile(dict(wanted))
    except jax.errors.JaxRuntimeError:
        return () if len(wanted) == 1 else _accepted(wanted[0]) + _accepted(*wanted[1:])
    return wanted
