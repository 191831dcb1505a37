"""The checks that `verify` makes on the points and rays that it has gathered."""

import math

import numpy as np

from jaxipm._analysis.concordance import Candidates, at_least, jitter, ratios
from jaxipm._analysis.explore import Rays
from jaxipm._analysis.oracle import Oracle, Points
from jaxipm._analysis.report import Check

# The most suspicious points, and as many of the clearest, are measured a second time.
_SUSPECTS = 16
# An inequality may be exceeded by this power of eps: 2e-5 in float64. Many barriers attain theirs.
TOLERANCE = 0.3
# Halvings that locate where convexity is lost, in each of two rounds; a pole is a place where the
# curvature grows by more than this factor in the second round.
_HALVINGS, _POLE_GROWTH = 20, 30
# Towards its boundary a barrier keeps gaining about 1 each time the distance shrinks by the factor
# e. A function that gains less than this has stopped growing.
_STOPPED = 1e-3
# A function that rose this far, and ended this much steeper than its average, did blow up: it was
# the formula that gave out.
_RISE, _STEEPNESS = 8, 100
# A ratio has a supremum if it comes within this factor of its best while slacks are still accurate
# to this power of eps.
_LEVEL, _AT_EASE = 1.01, 0.55
# Digits to which a mending factor is rounded up.
_DIGITS = 4
# False domains are sought at these multiples of the distance to the boundary.
_BEYOND = (1.01, 1.5, 3.0, 10.0, 100.0)


def _clarity(points: Points, excess: np.ndarray) -> np.ndarray:
    """How good a witness each point is: well conditioned, and neither marginal nor extreme."""
    blur = np.maximum(points.blur, np.finfo(points.blur.dtype).eps)
    return np.where(excess > 0, np.minimum(excess, 1 / excess) ** 2 / blur, 0)


def _suspects(points: Points, excess: np.ndarray) -> np.ndarray:
    """Indices with a positive excess: the largest, and the clearest."""
    (guilty,) = np.nonzero(excess > 0)
    orders = np.argsort(-excess[guilty]), np.argsort(-_clarity(points, excess)[guilty])
    return guilty[np.union1d(*(order[:_SUSPECTS] for order in orders))]


def check_convexity(
    oracle: Oracle, center: Points, points: Points, rng: np.random.Generator
) -> Check:
    excess = np.where(oracle.sharp(points) & ~points.convex, -points.least, 0)
    if len(suspects := points[_suspects(points, excess)]):
        h = suspects.softest / np.linalg.norm(suspects.softest, axis=1, keepdims=True)
        bend = at_least(-oracle.jets(jitter(oracle, suspects.x, rng), jitter(oracle, h, rng))[2])
        real = (bend > 0) & (~center.convex | _in_same_domain(oracle, center, suspects))
        if real.any():
            worst = np.argmax(_clarity(suspects, -suspects.least * real))
            finding = f"F″[h,h] = {-bend[worst]:.3g} is negative"
            return Check(False, finding, suspects.x[worst], h[worst])
    size, rank = center.x.shape[1], np.max(points.rank)
    if rank == 0:
        return Check(False, "the Hessian is zero everywhere, so F bounds nothing", center.x[0])
    flat = f"; flat in {size - rank} of {size} directions" if rank < size else ""
    return Check(True, f"no negative curvature at {len(points):,} points{flat}")


def _in_same_domain(oracle: Oracle, center: Points, suspects: Points) -> np.ndarray:
    """Whether convexity is lost gradually on the way to each suspect, rather than at a pole."""
    good, bad = center.x.repeat(len(suspects), axis=0), suspects.x
    scales = []
    for _ in range(2):
        for _ in range(_HALVINGS):
            middle = oracle.points((good + bad) / 2)
            convex = (middle.finite & middle.convex)[:, None]
            good, bad = np.where(convex, middle.x, good), np.where(convex, bad, middle.x)
        scales.append(oracle.points(good).scale)
    return oracle.points(bad).finite & np.all(scales[1] < _POLE_GROWTH * scales[0], axis=1)


def check_concordance(
    oracle: Oracle, found: Candidates, level: bool, rays: Rays, rng: np.random.Generator
) -> tuple[Check, float | None]:
    """The check, and the factor that would mend a failure if the ratio came out `level`."""
    formula, limit = "|F‴[h,h,h]| / (2 F″[h,h]^1.5)", 1 + oracle.eps**TOLERANCE
    if not np.isfinite(found.ratio).any():
        return Check(False, "the third derivative is nowhere finite", found.points.x[0]), None
    suspects = found[_suspects(found.points, found.ratio - limit)]
    x, h = suspects.points.x, suspects.direction
    if len(x):
        ratio = at_least(ratios(oracle, jitter(oracle, x, rng), jitter(oracle, h, rng)))
        excess = np.where(ratio > limit, ratio - 1, 0)
        if excess.any():
            worst, shown = np.argmax(excess), np.argmax(_clarity(suspects.points, excess))
            finding = f"{formula} = {ratio[shown]:.6g} exceeds 1"
            scale = _mending_factor(oracle, found, ratio[worst]) if level else None
            if f"{ratio[worst]:.4g}" != f"{ratio[shown]:.4g}":
                finding += f"; elsewhere it reaches {ratio[worst]:.6g}"
            if scale is None:
                finding += ", and may have no bound"
            return Check(False, finding, x[shown], h[shown]), scale
    if len(kinked := np.flatnonzero(np.isfinite(rays.kink))):
        finding, ray = "the slope along h jumps, so F is not smooth", kinked[0]
        return Check(False, finding, rays.at(rays.kink)[ray], rays.direction[ray]), None
    largest = np.max(found.ratio, where=found.ratio <= limit, initial=0)
    return Check(True, f"{formula} is at most {largest:.6g}; the limit is 1"), None


def _mending_factor(oracle: Oracle, found: Candidates, ratio: float) -> float | None:
    """αF has the ratio of F over √α. No α helps if only rounding stopped the ratio from rising."""
    if not np.any((_LEVEL * found.ratio > ratio) & (found.points.blur < oracle.eps**_AT_EASE)):
        return None
    least = ratio**2 * (1 - math.sqrt(oracle.eps))  # so that rounding does not make 2 into 2.001
    unit = 10.0 ** (math.floor(math.log10(least)) + 1 - _DIGITS)
    return float(f"{math.ceil(least / unit) * unit:.{_DIGITS}g}")


def _steep(rays: Rays) -> np.ndarray:
    """Which rays ended on their way up a pole."""
    rise = rays.end.value - rays.values[0]
    return (rise > _RISE) & (rays.end.slope * rays.trail[-1] > _STEEPNESS * rise)


def check_blow_up(rays: Rays) -> Check:
    gap = rays.wall - rays.trail[-1]
    growth = np.maximum(np.abs(rays.end.slope) * gap, np.abs(rays.end.curvature) * gap**2)
    (bounded,) = np.nonzero((growth < _STOPPED) & ~_steep(rays))
    if len(bounded):
        ray = bounded[np.argmin(growth[bounded])]
        finding = f"F levels off at {rays.end.value[ray]:.3g}, yet x + h is outside the domain"
        return Check(
            False, finding, rays.at(rays.trail[-1])[ray], 2 * gap[ray] * rays.direction[ray]
        )
    if ended := np.sum(np.isfinite(gap) | _steep(rays)):
        return Check(True, f"F keeps rising on all {ended} rays that meet the boundary")
    return Check(True, "no ray met a boundary")


def find_false_domain(oracle: Oracle, rays: Rays) -> np.ndarray | None:
    """A point past a pole where the function is finite. A convex set has none."""
    if not (steep := _steep(rays)).any():
        return None
    beyond = np.concatenate(rays.at(np.outer(_BEYOND, rays.trail[-1]))[:, steep])
    (finite,) = np.nonzero(np.isfinite(oracle.jets(beyond, beyond).value))
    return beyond[finite[0]] if len(finite) else None
