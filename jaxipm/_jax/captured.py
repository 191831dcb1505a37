"""Notices when a Python function's captured variables change between calls.

Traces are cached by function, as `jax.jit` caches them. Without this check, rebinding a global
that a barrier reads would return the answer to the earlier problem.
"""

import dataclasses
import functools
import types
import zlib
from typing import Any

import numpy as np

# Helpers, containers and attributes are followed this far; deeper state counts as constant.
_DEPTH = 5
# Longer containers are compared by identity, so that a call stays cheap.
_LONGEST = 1000


@dataclasses.dataclass(frozen=True, eq=False)
class Identity:
    """Compares by identity, and keeps its object alive so that the identity is not reused."""

    value: Any

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Identity) and self.value is other.value

    def __hash__(self) -> int:
        return id(self.value)


def snapshot(value: Any, path: tuple = ()) -> dict[tuple, Any]:
    """A comparable token for everything that `value` can read, by the path that leads to it."""
    if isinstance(value, bool | int | float | complex | str | np.generic):
        return {path: repr(value)}
    if isinstance(value, np.ndarray) and not value.dtype.hasobject:
        return {path: (value.shape, value.dtype, zlib.crc32(np.ascontiguousarray(value).data))}
    children = _children(value) if len(path) < _DEPTH else {}
    if not children or len(children) > _LONGEST:
        return {path: Identity(value)}
    tokens: dict[tuple, Any] = {path: (getattr(value, "__code__", type(value)), len(children))}
    for name, child in children.items():
        tokens |= snapshot(child, (*path, name))
    return tokens


def _children(value: Any) -> dict[Any, Any]:
    if isinstance(value, types.FunctionType):
        return _variables_read(value)
    if isinstance(value, types.MethodType):
        return {"function": value.__func__, "self": value.__self__}
    if isinstance(value, functools.partial):
        return {"function": value.func, **dict(enumerate(value.args)), **value.keywords}
    if isinstance(value, dict):
        return value
    if isinstance(value, list | tuple):
        return dict(enumerate(value))
    if isinstance(value, types.ModuleType | type) or _is_library(type(value)):
        return {}
    return getattr(value, "__dict__", {})


def _is_library(value: Any) -> bool:
    package = (getattr(value, "__module__", None) or "").partition(".")[0]
    return package in ("jax", "jaxlib", "jaxipm", "numpy", "scipy")


def _variables_read(fn: types.FunctionType) -> dict[Any, Any]:
    if _is_library(fn):
        return {}
    names = _global_names(fn.__code__)
    variables = {name: fn.__globals__[name] for name in names if name in fn.__globals__}
    for name, cell in zip(fn.__code__.co_freevars, fn.__closure__ or (), strict=True):
        if cell != types.CellType():  # a cell is empty until its variable is assigned
            variables[name] = cell.cell_contents
    return variables | dict(enumerate(fn.__defaults__ or ()))


def _global_names(code: types.CodeType) -> set[str]:
    nested = (const for const in code.co_consts if isinstance(const, types.CodeType))
    return set(code.co_names).union(*map(_global_names, nested))
