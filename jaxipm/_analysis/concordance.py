"""Hunts for the point and direction that maximise the ratio |F‴[h,h,h]| / (2 F″[h,h]^(3/2))."""

import jax
import numpy as np

from jaxipm._analysis.explore import march, path_directions, random_directions
from jaxipm._analysis.oracle import Oracle, Points, join
from jaxipm._jax.trees import pytree

# Power iterations on each direction. They start almost converged wherever the ratio is near 1.
_POWER_STEPS = 3
# This share of the current direction is kept in each, which stops the iteration from oscillating.
_POWER_SHIFT = 0.25
# The best points are moved for this many rounds, each by up to this many steps along a ray.
_CLIMBERS, _ROUNDS, _STRIDE = 8, 12, 4
# Such a climb is repeated up to this often, until it gains less than this factor.
_CLIMBS, _SETTLED = 8, 1.0001
# A climb also stalls on a narrow ridge that rises for ever. Its end is taken for the summit only if
# the ratio is mild, or within this factor of what sampling alone had found.
_MILD, _FORESEEN = 5.0, 1.05
# Climbing past this ratio would add nothing but points at absurd scales.
_HOPELESS = 1e3
# Copies of a point by which its rounding error is measured, and their distance in rounding errors.
_COPIES, _JITTER = 8, 16
# A measurement is trusted after taking off this many times the range of its copies.
_DOUBT = 2


@pytree
class Candidates:
    """Points, each with the worst direction found there (of local length 1) and its ratio."""

    points: Points
    direction: np.ndarray
    ratio: np.ndarray

    def __getitem__(self, index: np.ndarray) -> "Candidates":
        return jax.tree.map(lambda field: field[index], self)


def worst_directions(oracle: Oracle, points: Points, rng: np.random.Generator) -> Candidates:
    """Maximises the cubic form F‴ over each point's Dikin ellipsoid.

    In a corner the form is close to Σ wᵢ(vᵢᵀh)³ with one orthonormal vᵢ for each constraint, so it
    has a local maximum for each. They are all eigenvectors of F‴[z, ·, ·] for any z. Starting from
    those finds the one wrong constraint among many, which random starts would miss.
    """
    frame = points.frame
    to_variable = lambda rows: rows @ frame.mT
    contract = lambda a, b: oracle.thirds(points.x, to_variable(a), to_variable(b)) @ frame

    count, size = points.x.shape
    basis = np.broadcast_to(np.eye(size), frame.shape)
    slices = contract(basis, np.broadcast_to(rng.standard_normal((count, 1, size)), frame.shape))
    rows = np.linalg.eigh(np.nan_to_num(slices, posinf=0, neginf=0))[1].mT
    for step in range(_POWER_STEPS):
        image = contract(rows, rows)
        cubic = np.sum(image * rows, axis=2, keepdims=True)
        if step < _POWER_STEPS - 1:
            moved = image + _POWER_SHIFT * cubic * rows
            length = np.linalg.norm(moved, axis=2, keepdims=True)
            rows = np.where(length > 0, moved / length, rows)

    best = np.arange(count), np.argmax(np.abs(cubic[..., 0]), axis=1)
    cubic = cubic[..., 0][best]
    direction = to_variable(rows)[best] * np.where(cubic < 0, -1, 1)[:, None]
    # The frame is only as accurate as the Hessian's small eigenvalues, so measure the length anew.
    length = np.sqrt(oracle.jets(points.x, direction).curvature)
    ratio = np.abs(cubic) / (2 * length**3)
    usable = oracle.sharp(points) & points.convex & np.isfinite(ratio)
    return Candidates(points, direction / length[:, None], np.where(usable, ratio, -np.inf))


def climb(oracle: Oracle, found: Candidates, rng: np.random.Generator) -> Candidates:
    """Adds points by moving the best ones: along their directions, their paths, and at random."""
    for _ in range(_ROUNDS):
        promise = np.where(found.ratio < _HOPELESS, found.ratio, -np.inf)
        best = found[np.argsort(-promise)[:_CLIMBERS]]
        points = best.points
        moves = np.stack([best.direction, path_directions(points), random_directions(points, rng)])
        # Where the ratio is large, the function may change within a small part of the ellipsoid.
        shape = (*moves.shape[:2], 1)
        moves *= rng.uniform(-1, 1, shape) / np.maximum(best.ratio, 1)[:, None] ** rng.random(shape)
        origins = np.concatenate([points.x] * len(moves))
        rays = march(oracle, origins, np.concatenate(moves), _STRIDE)
        found = join([found, worst_directions(oracle, oracle.points(rays.at(rays.trail[-1])), rng)])
    return found


def pursue(oracle: Oracle, found: Candidates, rng: np.random.Generator) -> tuple[Candidates, bool]:
    """Climbs for as long as a ratio above 1 keeps rising, and tells whether it levelled off."""
    credible = max(_MILD, _FORESEEN * np.max(found.ratio))
    for _ in range(_CLIMBS):
        before = np.max(found.ratio)
        found = climb(oracle, found, rng)
        after = np.max(found.ratio)
        if after < _SETTLED * max(before, 1) or after > _HOPELESS:
            return found, bool(after <= min(credible, _HOPELESS))
    return found, False


def ratios(oracle: Oracle, x: np.ndarray, h: np.ndarray) -> np.ndarray:
    rows = np.repeat(h[:, None], x.shape[1], axis=1)
    cubic = np.sum(oracle.thirds(x, rows, rows)[:, 0] * h, axis=1)
    return np.abs(cubic) / (2 * oracle.jets(x, h).curvature ** 1.5)


def jitter(oracle: Oracle, x: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Copies of each row that differ in their last bits, and so are rounded differently."""
    copies = x.repeat(_COPIES, axis=0)
    return copies * (1 + _JITTER * oracle.eps * rng.uniform(-1, 1, copies.shape))


def at_least(measurements: np.ndarray) -> np.ndarray:
    """What the copies of each measurement show beyond their rounding error; NaN if any is NaN."""
    copies = measurements.reshape(-1, _COPIES)
    return copies.min(axis=1) - _DOUBT * np.ptp(copies, axis=1)
