"""A function's derivatives at batches of points, for searches that are steered from NumPy.

Each kernel is compiled for one batch size, so a search may ask for any number of points.
"""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxipm._analysis.subject import Scalar, trace_barrier
from jaxipm._barriers.barrier import Barrier
from jaxipm._geometry.metric import Metric, along, expand
from jaxipm._geometry.stepping import Jet
from jaxipm._jax.trees import Layout, pytree

# Points in a batch: enough to hide the cost of a call, few enough to waste little on padding.
_LINES, _POINTS = 32, 8
# Conclusions are drawn only where slacks keep this power of eps as their relative accuracy.
_SHARP = 0.4


@pytree
class Points:
    """What second derivatives tell about each of a batch of points."""

    x: np.ndarray
    value: np.ndarray
    # H⁻¹∇F, and ‖∇F‖*².
    outward: np.ndarray
    height: np.ndarray
    # As in `Metric`.
    frame: np.ndarray
    scale: np.ndarray
    blur: np.ndarray
    convex: np.ndarray
    # The equilibrated Hessian's least eigenvalue, its direction, and how many are positive.
    least: np.ndarray
    softest: np.ndarray
    rank: np.ndarray

    def __len__(self) -> int:
        return len(self.x)

    def __getitem__(self, index: Any) -> "Points":
        return jax.tree.map(lambda field: field[index], self)

    @property
    def finite(self) -> np.ndarray:
        return np.isfinite(self.value) & np.isfinite(self.height)


def join(batches: Sequence[Any]) -> Any:
    return jax.tree.map(lambda *fields: np.concatenate(fields), *batches)


@jax.jit
def _jets(fn: Scalar, x: jax.Array, h: jax.Array) -> Jet:
    return jax.vmap(lambda x, h: along(fn, x, h))(x, h)


@jax.jit
def _points(fn: Scalar, x: jax.Array) -> Points:
    def point(x: jax.Array) -> Points:
        value, gradient, hessian = expand(fn, x)
        metric = Metric.of(hessian)
        outward = metric.solve(gradient)
        fields: dict[str, Any] = {
            "outward": outward,
            "height": gradient @ outward,
            "frame": metric.frame(),
            "scale": jnp.where(metric.linear, 1, metric.scale),
            "blur": metric.blur(x),
            "convex": metric.convex,
            "least": metric.eigenvalues[0],
            "softest": metric.eigenvectors[:, 0] / metric.scale,
            "rank": jnp.sum(metric.eigenvalues > metric.floor),
            "x": x,
            "value": value,
        }
        return Points(**fields)

    return jax.vmap(point)(x)


@jax.jit
def _thirds(fn: Scalar, x: jax.Array, a: jax.Array, b: jax.Array) -> jax.Array:
    def third(x: jax.Array, a: jax.Array, b: jax.Array) -> jax.Array:
        second = lambda x: jax.jvp(jax.grad(fn), (x,), (a,))[1]
        return jax.jvp(second, (x,), (b,))[1]

    return jax.vmap(jax.vmap(third, (None, 0, 0)))(x, a, b)


@dataclasses.dataclass(frozen=True)
class Oracle:
    fn: Scalar
    dtype: np.dtype
    # A larger blur to accept, for a set so far from the origin that all its points are blurred.
    lenience: float = 0.0

    @property
    def eps(self) -> float:
        return float(np.finfo(self.dtype).eps)

    def jets(self, x: np.ndarray, h: np.ndarray) -> Jet:
        """F and its first two derivatives along each h."""
        return self._batched(_jets, _LINES, x, h)

    def points(self, x: np.ndarray) -> Points:
        return self._batched(_points, _POINTS, x)

    def thirds(self, x: np.ndarray, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """The vectors F‴(x)[a, b, ·], for several rows a and b at each point."""
        return self._batched(_thirds, _POINTS, x, a, b)

    def sharp(self, points: Points) -> np.ndarray:
        """Which points are far enough from the boundary for rounding not to matter."""
        return points.finite & (points.blur < max(self.eps**_SHARP, self.lenience))

    def _batched(self, kernel: Callable, size: int, *arrays: np.ndarray) -> Any:
        count = len(arrays[0])
        batches = np.arange(-(-count // size) * size).reshape(-1, size) % count
        results = [
            kernel(self.fn, *(a[rows].astype(self.dtype) for a in arrays)) for rows in batches
        ]
        return jax.tree.map(lambda field: field[:count], join(results))


@contextlib.contextmanager
def consulting(barrier: Barrier | Callable, layout: Layout, dtype: Any) -> Iterator[Oracle]:
    """An oracle for the barrier, with the settings that it needs for the length of the block."""
    oracle = _most_precise(barrier, layout, dtype)
    with (
        jax.enable_x64(True) if oracle.dtype == np.float64 else contextlib.nullcontext(),
        jax.default_matmul_precision("highest"),
        # Stepping outside the domain is how its boundary is found.
        jax.debug_nans(False),
        jax.debug_infs(False),
        np.errstate(all="ignore"),
    ):
        yield oracle


def _most_precise(barrier: Barrier | Callable, layout: Layout, dtype: Any) -> Oracle:
    """Traces in float64, unless the function's own operations insist on a narrower type."""

    def widen(leaf: Any) -> Any:
        narrow = isinstance(leaf, jax.Array | np.ndarray) and leaf.dtype == np.float32
        return np.asarray(leaf, np.float64) if narrow else leaf

    try:
        with jax.enable_x64(True):
            fn = trace_barrier(jax.tree.map(widen, barrier), layout, np.float64)
    except (TypeError, ValueError):
        return Oracle(trace_barrier(barrier, layout, dtype), np.dtype(dtype))
    return Oracle(fn, np.dtype(np.float64))
