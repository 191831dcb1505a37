"""Tests whether a function is a self-concordant barrier, by hunting for violations."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxipm._analysis import checks, concordance, explore
from jaxipm._analysis.estimate_nu import search
from jaxipm._analysis.oracle import Oracle, Points, consulting, join
from jaxipm._analysis.report import CHECKS, Check, Verification
from jaxipm._analysis.subject import read_point, starting_point, trace_barrier
from jaxipm._barriers.barrier import Barrier, as_barrier, require_at_least_one
from jaxipm._geometry.complexity import UNBOUNDED, NuEstimate
from jaxipm._jax.trees import Layout, PyTree, is_traced

# Random rays, and as many central paths. A corner shows about as many constraints as there are
# variables, so their number is `_CONSTRAINTS_SEEN` over the size, within these limits.
_FEWEST_WALKERS, _MOST_WALKERS, _CONSTRAINTS_SEEN = 12, 128, 1000
# Points this many times more blurred than the centre are examined, however blurred that is.
_LENIENCE = 100


def verify(
    barrier: Barrier | Callable,
    x0: PyTree | None = None,
    *,
    nu: float | None = None,
    key: jax.Array | None = None,
) -> Verification:
    """Hunts for evidence that a function is not a self-concordant barrier.

    | Check | What must hold |
    |---|---|
    | `interior` | F and its first two derivatives are finite at `x0` |
    | `convex` | F″[h,h] ≥ 0 |
    | `self_concordant` | abs(F‴[h,h,h]) ≤ 2 F″[h,h]^(3/2) |
    | `blows_up` | F tends to +∞ at the boundary |
    | `finite_nu` | ‖∇F‖*² is bounded |
    | `declared_nu` | ‖∇F‖*² is at most the declared ν |

    The domain is the region around `x0` that can be reached without crossing a pole. The search
    runs in float64 whenever the function can, whatever JAX's setting, and not under `jit`. A pass
    is numerical evidence and no proof.

    Args:
        barrier: A JAX function of the variable, or a `Barrier`.
        x0: A point of the domain. A `Barrier` that knows its shape needs none.
        nu: The ν to check. The default is the barrier's own, if it has one.
        key: A JAX random key. Without one the result is deterministic.

    Returns:
        A report that prints as a table. `ok` and `failed` give the outcome, `nu` the measured ν,
        `witness` and `direction` the first violation, and `scale` a factor that would mend it.

    Example:
        >>> report = verify(lambda x: -0.5 * jnp.log(x[0] ** 2 - x[1] ** 2), jnp.array([1.0, 0.0]))
        >>> report.failed, report.scale
        (('self_concordant',), 2.0)
    """
    nu = as_barrier(barrier).nu if nu is None else nu
    x, layout = read_point("x0", starting_point(barrier, x0))
    if is_traced((trace_barrier(barrier, layout, x.dtype), x, nu, key)):
        raise TypeError("verify needs concrete values, so it cannot run under jit, vmap or grad.")
    if nu is not None:
        require_at_least_one("nu", nu, "every barrier has ν ≥ 1")
    key = jax.random.key(0) if key is None else key
    with consulting(barrier, layout, x.dtype) as oracle:
        report = _examine(oracle, np.asarray(x, oracle.dtype), nu, key)
    return _shaped(report, layout, x.dtype)


def _examine(oracle: Oracle, x: np.ndarray, nu: float | None, key: jax.Array) -> Verification:
    rng = np.random.default_rng(np.asarray(jax.random.key_data(key)).tolist())
    start = oracle.points(x[None])
    results = {"interior": _check_interior(start)}
    if not results["interior"].passed:
        return Verification(_skipping_the_rest(results, "needs an interior point"))

    walkers = min(max(_CONSTRAINTS_SEEN // len(x), _FEWEST_WALKERS), _MOST_WALKERS)
    center = explore.central_point(oracle, start)
    oracle = dataclasses.replace(oracle, lenience=_LENIENCE * float(center.blur[0]))
    rays = explore.cast_rays(oracle, center, walkers, rng)
    corners = explore.corner_points(oracle, center, walkers, rng)
    points = join([start, center, explore.ray_points(oracle, rays), corners])
    found = concordance.worst_directions(oracle, points[oracle.sharp(points)], rng)
    found, level = concordance.pursue(oracle, found, rng)

    results["convex"] = checks.check_convexity(oracle, center, found.points, rng)
    if not results["convex"].passed:
        results["blows_up"] = checks.check_blow_up(rays)
        return Verification(_skipping_the_rest(results, "needs a convex function"))

    results["self_concordant"], scale = checks.check_concordance(oracle, found, level, rays, rng)
    results["blows_up"] = checks.check_blow_up(rays)
    estimate = _estimate(oracle, center, found.points, key)
    results["finite_nu"] = _check_finite(estimate)
    results["declared_nu"] = _check_declared(estimate, nu, oracle.eps)
    return Verification(
        results,
        nu=float(estimate.nu),
        scale=scale if results["blows_up"].passed and estimate.bounded else None,
        homogeneous=bool(estimate.exact),
        false_domain=checks.find_false_domain(oracle, rays),
    )


def _check_interior(start: Points) -> Check:
    if not np.isfinite(start.value[0]):
        return Check(False, f"F(x0) = {start.value[0]}, so x0 is outside the domain", start.x[0])
    if not start.finite[0]:
        finding = (
            "F(x0) is finite, but its derivatives are not. The usual causes are norm or sqrt at 0 "
            "and eigh at repeated eigenvalues; use squares, or jaxipm's matrix functions"
        )
        return Check(False, finding, start.x[0])
    return Check(True, f"F(x0) = {start.value[0] + 0:.6g}")


def _estimate(oracle: Oracle, center: Points, points: Points, key: jax.Array) -> NuEstimate:
    """The search for ν, repeated from the highest known point if that is higher."""
    estimate = search(oracle.fn, center.x[0], key)
    heights = np.where(oracle.sharp(points) & points.convex, points.height, 0)
    if heights.max() > estimate.nu * (1 + oracle.eps**checks.TOLERANCE):
        second = search(oracle.fn, points.x[np.argmax(heights)], key)
        if second.nu > estimate.nu * (1 + oracle.eps**checks.TOLERANCE):
            return second
    return estimate


def _check_finite(estimate: NuEstimate) -> Check:
    if not estimate.bounded:
        return Check(False, f"‖∇F‖*² grows past {UNBOUNDED:g}", estimate.witness)
    return Check(True, f"ν {'=' if estimate.exact else '≥'} {float(estimate.nu):.6g}")


def _check_declared(estimate: NuEstimate, nu: float | None, eps: float) -> Check:
    if nu is None:
        return Check(None, "no ν is declared")
    measured, nu = float(estimate.nu), float(nu)
    if measured > nu * (1 + eps**checks.TOLERANCE):
        return Check(False, f"‖∇F‖*² reaches {measured:.6g}, above ν = {nu:g}", estimate.witness)
    return Check(True, f"‖∇F‖*² stays within ν = {nu:g}")


def _skipping_the_rest(results: dict[str, Check], reason: str) -> dict[str, Check]:
    return {name: results.get(name, Check(None, reason)) for name in CHECKS}


def _shaped(report: Verification, layout: Layout, dtype: Any) -> Verification:
    """The report, with its points in the variable's shape and type."""

    def shape(flat: Any) -> PyTree | None:
        return None if flat is None else layout.unravel(jnp.asarray(np.asarray(flat, dtype)))

    results = {
        name: Check(check.passed, check.finding, shape(check.witness), shape(check.direction))
        for name, check in report.checks.items()
    }
    return dataclasses.replace(report, checks=results, false_domain=shape(report.false_domain))
