"""Spreads points over a function's domain, near its boundary and far out, without leaving it.

Nothing here assumes that the function is convex or self-concordant: that is what is being tested.
"""

import dataclasses

import numpy as np

from jaxipm._analysis.oracle import Oracle, Points, join
from jaxipm._geometry.stepping import Jet, resize, roughness

# A ray ends when its step is this power of eps times the distance covered: about 1e-10.
_RESOLUTION = 0.65
# It also ends after this power of 1/eps first steps, before products overflow: about 1e8.
_REACH = 0.5
# Steps shorter than this many rounding errors of x measure only noise.
_SHORTEST = 1000
# Enough steps for a ray to bisect its way to the resolution above.
_RAY_STEPS = 120
# The steps of each ray that are examined. Distances to the boundary shrink about 2.5 times a step.
_RAY_STOPS = (1, 3, 7, 15, -1)
# Walks along central paths turn after this many steps, this many times.
_STRIDE, _OUTWARD_TURNS, _INWARD_TURNS = 3, 12, 40
# A point is central once ‖∇F‖*² is below this, and more central once that falls by this factor.
_CENTRAL, _MORE_CENTRAL = 1e-2, 0.99
# Within this local distance a self-concordant gradient moves by about as much in the dual norm. To
# move a hundred times as far is to jump, unless the change in slope is below this power of eps.
_KINK_DISTANCE, _KINK_JUMP, _KINK_NOISE = 1e-3, 0.1, 0.4


@dataclasses.dataclass(frozen=True)
class Rays:
    """Walks from `origin` along `direction`. Distances and derivatives are in units of it."""

    origin: np.ndarray
    direction: np.ndarray
    # The distance covered after each step, and the function's value there.
    trail: np.ndarray
    values: np.ndarray
    end: Jet
    # The nearest distance at which the function was NaN or +inf.
    wall: np.ndarray
    # Where the slope was seen to jump (or NaN).
    kink: np.ndarray

    def at(self, distance: np.ndarray) -> np.ndarray:
        return self.origin + distance[..., None] * self.direction


def _per_step(jet: Jet, step: np.ndarray) -> Jet:
    return Jet(jet.value, jet.slope * step, jet.curvature * step**2)


def march(
    oracle: Oracle, origin: np.ndarray, direction: np.ndarray, steps: int = _RAY_STEPS
) -> Rays:
    """Walks each ray in steps that adapt to the function, so that none jumps over a pole."""
    count, eps = len(origin), oracle.eps
    distance, step, wall = np.zeros(count), np.full(count, 0.5), np.full(count, np.inf)
    kink = np.full(count, np.nan)
    here = oracle.jets(origin, direction)
    trail, values = [distance], [here.value]
    for _ in range(steps):
        x = origin + (distance + step)[:, None] * direction
        moves = np.any(np.abs(step[:, None] * direction) > _SHORTEST * eps * np.abs(x), axis=1)
        active = moves & (step > eps**_RESOLUTION * distance) & (distance < eps**-_REACH)
        if not active.any():
            break
        there = oracle.jets(x, direction)
        start, end = _per_step(here, step), _per_step(there, step)
        rough = roughness(start, end, eps)

        length, jump = np.sqrt(np.abs(start.curvature)), end.slope - start.slope
        jumps = np.abs(jump) > np.maximum(_KINK_JUMP * length, eps**_KINK_NOISE)
        jumps &= active & (length < _KINK_DISTANCE) & np.isfinite(there.value)
        kink = np.where(jumps, distance + step / 2, kink)

        accepted = active & (rough <= 1)
        wall = np.where(active & ~(there.value < np.inf), distance + step, wall)
        distance = np.where(accepted, distance + step, distance)
        here = Jet(*(np.where(accepted, new, old) for new, old in zip(there, here, strict=True)))
        step = np.where(active, np.minimum(step * resize(rough), (wall - distance) / 2), step)
        trail.append(distance)
        values.append(here.value)
    return Rays(origin, direction, np.stack(trail), np.stack(values), here, wall, kink)


def random_directions(points: Points, rng: np.random.Generator) -> np.ndarray:
    """One direction of local length at most 1 at each point."""
    noise = rng.standard_normal(points.x.shape)
    return np.einsum("pij,pj->pi", points.frame, noise / np.linalg.norm(noise, axis=1)[:, None])


def path_directions(points: Points) -> np.ndarray:
    """Outward tangents of the central paths, of the length λ^½ that suits λ² logarithms."""
    return points.outward / np.maximum(np.abs(points.height), 1)[:, None] ** 0.25


def central_point(oracle: Oracle, start: Points) -> Points:
    """The most central point on the way of Newton's method, which need not converge."""

    def eccentricity(point: Points) -> float:
        return float(point.height[0] * (1 + point.blur[0] / oracle.eps**0.5))

    here = best = start
    for _ in range(_INWARD_TURNS):
        if here.height[0] < _CENTRAL:
            break
        ray = march(oracle, here.x, -path_directions(here), 2 * _STRIDE)
        here = oracle.points(ray.at(ray.trail[np.argmin(ray.values)]))
        if not (here.finite[0] and here.convex[0]):
            break
        best = here if eccentricity(here) < _MORE_CENTRAL * eccentricity(best) else best
    return best


def cast_rays(oracle: Oracle, center: Points, count: int, rng: np.random.Generator) -> Rays:
    """Rays to the boundary: `count` random ones, and both ways along as many coordinate axes.

    One more runs along the central path, which in a cone leads through the apex.
    """
    axes = np.diag(1 / center.scale[0])[rng.permutation(center.x.shape[1])[:count]]
    random = random_directions(center[np.zeros(count, int)], rng)
    directions = np.concatenate([random, axes, -axes, path_directions(center)])
    return march(oracle, center.x.repeat(len(directions), axis=0), directions)


def ray_points(oracle: Oracle, rays: Rays) -> Points:
    stops = np.minimum(_RAY_STOPS, len(rays.trail) - 1)
    return oracle.points(np.unique(np.concatenate(rays.at(rays.trail[stops])), axis=0))


def corner_points(oracle: Oracle, center: Points, count: int, rng: np.random.Generator) -> Points:
    """Points on `count` central paths. These end in corners, where many constraints meet."""
    here = center[np.zeros(count, int)]
    direction, visited = random_directions(here, rng), []
    for turn in range(_OUTWARD_TURNS):
        rays = march(oracle, here.x, direction, _STRIDE)
        here = oracle.points(rays.at(rays.trail[-1]))
        direction = path_directions(here)
        if turn % _STRIDE == _STRIDE - 1:
            visited.append(here)
    return join(visited)
