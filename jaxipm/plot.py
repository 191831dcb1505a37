"""Pictures of a barrier in two variables, and of a solve's convergence. They need matplotlib."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import jaxipm
from jaxipm._analysis import explore
from jaxipm._analysis.oracle import Oracle, Points, consulting
from jaxipm._analysis.subject import read_point, starting_point
from jaxipm._barriers.barrier import Barrier
from jaxipm._jax.trees import PyTree
from jaxipm._problem.solution import Solution

try:
    import matplotlib.pyplot as plt
    from matplotlib.axes import Axes
    from matplotlib.ticker import MaxNLocator
except ImportError as error:
    raise ImportError(
        'jaxipm.plot needs matplotlib. In a clone of jaxipm, run: pip install ".[plot]"'
    ) from error

__all__ = ["convergence", "domain"]

# Okabe and Ito's colours, which stay apart for colour-blind readers.
_BLUE, _ORANGE, _GREEN, _INK = "#0072b2", "#d55e00", "#009e73", "#222222"
# The domain is drawn on a polar grid, so that a false domain never shows. Rings crowd towards the
# boundary, as the level sets do, and towards the centre, for the sake of unbounded sets.
_SPOKES = np.linspace(0, 2 * np.pi, 721)
_RINGS = 1 - 1e-3 ** np.linspace(0, 1, 100) ** 2
# The number of level sets, and how far out the last one lies.
_LEVELS, _LAST_LEVEL = 9, 0.97
# A ray longer than this many Dikin radii never ends; such a set is shown to this many.
_ENDLESS, _VIEW = 1e6, 4.0
# The margin around the picture, as a share of its size.
_MARGIN = 0.05
# The central path is drawn over this range of t‖c‖*: from a hundredth of a Dikin radius off the
# centre, to less than a pixel from the optimum.
_PATH = np.geomspace(1e-2, 1e3, 64)
# A Dikin ellipsoid is drawn each time the iterates have moved this far in the last one's norm.
_ELLIPSOID_SPACING = 0.8


def domain(
    barrier: Barrier | Callable,
    x0: PyTree | None = None,
    *,
    objective: Any = None,
    solution: Solution | None = None,
    ellipsoids: bool = True,
    limits: tuple[tuple[float, float], tuple[float, float]] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draws the domain and level sets of a barrier in two variables, and a solve over it.

    Args:
        barrier: A JAX function of a variable with two entries, or a `Barrier`.
        x0: A point of the domain. A `Barrier` that knows its shape needs none.
        objective: Adds this objective's central path.
        solution: Adds its minimiser, and its iterates if it was solved with `history`.
        ellipsoids: Adds Dikin ellipsoids along the iterates, or without those at `x0`.
        limits: The view, `((left, right), (bottom, top))`. By default a bounded set fills it.
        ax: The axes to draw on. By default a new figure's.

    Returns:
        The axes.
    """
    x, layout = read_point("x0", starting_point(barrier, x0))
    if layout.size != 2:
        raise ValueError(
            f"domain draws two variables, but x0 has {layout.size}. To draw a slice, pass "
            "lambda u: barrier(x0 + basis @ u) with a basis of two columns."
        )
    iterates = np.zeros((0, 2)) if solution is None else _iterates(solution)
    with consulting(barrier, layout, x.dtype) as oracle:
        start = oracle.points(np.asarray(x)[None])
        if not start.finite[0]:
            raise ValueError("x0 must be strictly inside the barrier's domain.")
        center = explore.central_point(oracle, start)
        ax = plt.subplots(layout="constrained")[1] if ax is None else ax
        _draw_set(ax, oracle, center, np.concatenate([start.x, iterates]), limits)
        if ellipsoids:
            _draw_ellipsoids(ax, oracle.points(iterates) if len(iterates) else start)

    if objective is not None:
        inner = layout.unravel(center.x[0].astype(x.dtype))
        pull = float(jaxipm.newton_decrement(barrier, inner, objective))
        t = (_PATH / (pull or 1)).astype(x.dtype)
        path = jaxipm.central_path(objective, barrier, t, inner)
        ax.plot(
            *_rows(path.x)[np.asarray(path.success)].T,
            color=_INK,
            linewidth=2.2,
            label="central path",
        )
    if len(iterates):
        ax.plot(*iterates.T, "o-", color=_ORANGE, markersize=4, linewidth=0.9, label="iterates")
    if solution is not None and solution.success:
        optimum = read_point("solution.x", solution.x)[0]
        ax.plot(*optimum, "*", color=_INK, markersize=12, label="minimiser")
    if ax.get_legend_handles_labels()[0]:
        ax.legend(fontsize="small")
    return ax


def convergence(
    solution: Solution, *, label: str = "gap", bound: bool = True, ax: Axes | None = None
) -> Axes:
    """Draws the gap against the Newton steps, beside the short-step method's guarantee.

    From t₁, the first t on the path, k classic short steps leave a gap of at most
    6ν/(5t₁) · exp(-k/(10√ν)). Other methods have no such bound, and are usually far below it.

    Args:
        solution: From a solve with `history`.
        label: The curve's name in the legend.
        bound: Whether to draw the guarantee.
        ax: The axes to draw on, so that several solves can share them. By default a new figure's.

    Returns:
        The axes.
    """
    _require_single(solution)
    gap, t = np.asarray(solution.history.gap), np.asarray(solution.history.t)
    (rows,) = np.nonzero(np.isfinite(gap) & (gap > 0))
    if not len(rows):
        raise ValueError(
            "solution has recorded no step with a finite gap. "
            f"Solve with history={max(int(solution.steps), 1)} or more."
        )
    ax = plt.subplots(layout="constrained")[1] if ax is None else ax
    (curve,) = ax.semilogy(rows + 1, gap[rows], ".-", markersize=4, label=label)
    if bound:
        nu, first = float(solution.nu), rows[0]
        guarantee = 6 * nu / (5 * t[first]) * np.exp(-(rows - first) / (10 * np.sqrt(nu)))
        name = f"short-step bound, ν = {nu:.3g}"
        ax.semilogy(rows + 1, guarantee, "--", color=curve.get_color(), linewidth=1, label=name)
    ax.set(xlabel="Newton steps", ylabel="bound on the gap")
    ax.xaxis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10], integer=True))
    ax.grid(True, alpha=0.25)
    ax.legend(fontsize="small")
    return ax


def _require_single(solution: Solution) -> None:
    if not isinstance(solution, Solution):
        raise TypeError(f"solution must be a Solution, but is a {type(solution).__name__}.")
    if np.ndim(solution.status):
        raise ValueError(
            "solution is a batch. Pick one with jax.tree.map(lambda a: a[i], solution)."
        )


def _rows(batch: PyTree) -> np.ndarray:
    """A variable with a leading axis, as a matrix."""
    leaves = [np.asarray(leaf) for leaf in jax.tree.leaves(batch)]
    return np.hstack(
        [leaf.reshape(len(leaf), np.prod(leaf.shape[1:], dtype=int)) for leaf in leaves]
    )


def _iterates(solution: Solution) -> np.ndarray:
    _require_single(solution)
    rows = _rows(solution.history.x)
    if rows.shape[1] != 2:
        raise ValueError(f"solution has {rows.shape[1]} variables, but domain draws two.")
    return rows[np.isfinite(rows).all(axis=1)]


def _circle() -> np.ndarray:
    return np.stack([np.cos(_SPOKES), np.sin(_SPOKES)], axis=1)


def _draw_set(ax: Axes, oracle: Oracle, center: Points, shown: np.ndarray, limits: Any) -> None:
    directions = _circle() @ center.frame[0].T
    rays = explore.march(oracle, center.x.repeat(len(directions), axis=0), directions)
    reach = rays.trail[-1]
    bounded = np.all(reach < _ENDLESS)
    if limits is None:
        shown = np.concatenate([shown, rays.at(reach if bounded else np.minimum(reach, _VIEW))])
        margin = _MARGIN * np.ptp(shown, axis=0)
        limits = np.stack([shown.min(axis=0) - margin, shown.max(axis=0) + margin], axis=1)
    # Endless rays are cut off well outside the view.
    diagonal = np.linalg.norm(np.abs(np.asarray(limits) - center.x.T).max(axis=1))
    reach = np.minimum(reach, 2 * diagonal / np.linalg.norm(directions, axis=1))

    grid = rays.at(np.outer(_RINGS, reach))
    flat = grid.reshape(-1, 2)
    values = oracle.jets(flat, flat).value.reshape(grid.shape[:2])
    # Quadratic spacing gives rings of even width around a minimum.
    low, high = np.nanmin(values), np.nanmedian(values[np.searchsorted(_RINGS, _LAST_LEVEL)])
    levels = low + (high - low) * np.linspace(0, 1, _LEVELS + 1)[1:] ** 2
    ax.fill(*rays.at(reach).T, facecolor=(_BLUE, 0.07), edgecolor=_BLUE, linewidth=1.8)
    if high > low:
        ax.contour(
            *grid.T, values.T, levels, colors=_BLUE, linewidths=0.6, linestyles="-", alpha=0.5
        )
    ax.set(xlim=limits[0], ylim=limits[1], aspect="equal")


def _draw_ellipsoids(ax: Axes, points: Points) -> None:
    last, label = None, "Dikin ellipsoids"
    usable = points[points.finite & points.convex & (points.rank == 2)]
    for x, frame in zip(usable.x, usable.frame, strict=True):
        if (
            last is None
            or np.linalg.norm(np.linalg.solve(last[1], x - last[0])) > _ELLIPSOID_SPACING
        ):
            outline = x + _circle() @ frame.T
            ax.fill(
                *outline.T, facecolor=(_GREEN, 0.08), edgecolor=_GREEN, linewidth=0.9, label=label
            )
            last, label = (x, frame), ""
