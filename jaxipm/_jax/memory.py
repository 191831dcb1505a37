"""Refuses what cannot fit in memory, while tracing and so before anything is allocated."""

import os
import pathlib
from collections.abc import Callable
from typing import Any

import jax
import jax.extend.core as jex

# Anything smaller fits everywhere, and is not worth reading the limits for.
_SURELY_FITS = 2**26
# Arrays alive at once in a solve: of a Hessian's size, and of the largest that computes it.
_HESSIAN_COPIES, _INTERMEDIATE_COPIES = 16, 3
# A function of up to this many variables is not traced a second time to learn what it needs.
_MODEST_HESSIAN = 256
_CGROUPS, _MEMBERSHIP = pathlib.Path("/sys/fs/cgroup"), pathlib.Path("/proc/self/cgroup")


class ProblemTooLarge(ValueError, MemoryError):
    """Both, since the cause is the argument's size and the lack is of memory."""


def require_memory(needed: float, subject: str, advice: str) -> None:
    """`subject` names what needs these bytes, and `advice` says how to need fewer."""
    if needed > _SURELY_FITS and (available := available_bytes()) and needed > available:
        raise ProblemTooLarge(
            f"The problem is too large: {subject} would need about {needed / 1e9:,.1f} GB of "
            f"memory, and there are {available / 1e9:,.1f} GB. {advice}"
        )


def require_hessians(name: str, points: jax.Array, hessians: Callable, *args: Any) -> None:
    """`hessians(*args)` gives the dense Hessian of the function `name` at each of the points."""
    size = points.shape[-1]
    needed = _HESSIAN_COPIES * points.size * size * points.dtype.itemsize
    if size > _MODEST_HESSIAN:
        needed += _INTERMEDIATE_COPIES * _largest_intermediate(hessians, *args)
    require_memory(
        needed,
        f"the dense Hessian of {name} in {size:,} variables",
        "Write it as a sum of terms that each read few of them.",
    )


def _largest_intermediate(fn: Callable, *args: Any) -> int:
    """The bytes of the largest array that `fn` computes."""

    def within(jaxpr: Any) -> int:
        avals = [var.aval for eqn in jaxpr.eqns for var in eqn.outvars]
        own = (aval.size * aval.dtype.itemsize for aval in avals if hasattr(aval, "dtype"))
        return max([*own, *map(within, jex.subjaxprs(jaxpr))], default=0)

    return within(jax.make_jaxpr(fn)(*args).jaxpr)


def available_bytes() -> int | None:
    """The memory of JAX's default device, or for a CPU the least of the host's limits."""
    device = jax.config.jax_default_device  # type: ignore[attr-defined]
    if device is None or isinstance(device, str):
        device = jax.local_devices(backend=device)[0]
    if limit := (device.memory_stats() or {}).get("bytes_limit"):
        return limit
    return min([*_host_limits(), *_container_limits()], default=None)


def _host_limits() -> list[int]:
    try:
        import resource  # Unix only

        addressable = resource.getrlimit(resource.RLIMIT_AS)[0]
        physical = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (ImportError, ValueError, OSError):
        return []
    return [limit for limit in (addressable, physical) if limit > 0]


def _container_limits() -> list[int]:
    """Those of this process's control groups and their ancestors, in versions 1 and 2."""
    groups = {pathlib.PurePath(line.split(":", 2)[-1].lstrip("/")) for line in _lines(_MEMBERSHIP)}
    files = [
        _CGROUPS / mount / folder / name
        for group in groups | {pathlib.PurePath()}
        for folder in (group, *group.parents)
        for mount, name in (("", "memory.max"), ("memory", "memory.limit_in_bytes"))
    ]
    return [int(line) for file in files for line in _lines(file) if line.isdigit()]


def _lines(path: pathlib.Path) -> list[str]:
    try:
        return path.read_text().splitlines()
    except OSError:
        return []
