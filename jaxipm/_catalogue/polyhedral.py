"""The universal and entropic barriers of polyhedral cones, whose ν is the dimension."""

import itertools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxipm._barriers.arguments import module_for, read_array, require
from jaxipm._barriers.barrier import Barrier, cone
from jaxipm._jax.trees import is_traced
from jaxipm._matrices.guarded import svd

# Triangulating tries every choice of n rays. These limits keep that to about a second and 200 MB.
_MOST_SUBSETS = 50_000
_LARGEST_DIMENSION = 16
# Unit rays count as dependent when their least singular value is within this many roundings of 0.
_RANK_TOLERANCE = 32


def universal(dual_rays: Any) -> Barrier:
    """The x with `dual_rays @ x ≥ 0`, for m rays in n dimensions, one to a row.

    The barrier is log ∫ exp(-xᵀy) dy over the cone that the rays generate, and ν = n however many
    rays there are. The integral is exact: a sum of |det V| / Π xᵀvᵢ over a triangulation.

    The size is limited to n ≤ 16 and to 50,000 ways of choosing n of the m rays: 67 rays in three
    dimensions, or 20 in six. The set must have an interior, and hold no line.
    """
    return _universal_of("dual_rays", dual_rays)


def entropic(rays: Any) -> Barrier:
    """The nonnegative combinations of m rays in n dimensions, one to a row.

    The barrier is the conjugate of `universal(rays)`, with the same limits on size, and ν = n.
    """
    return _universal_of("rays", rays).conjugate()


def _universal(rays: Any, members: Any, log_volumes: Any, s: jax.Array) -> jax.Array:
    rays, members, log_volumes = (jnp.asarray(v, s.dtype) for v in (rays, members, log_volumes))
    slacks = jnp.matmul(rays, s, precision="highest")
    log_terms = log_volumes - jnp.matmul(members, jnp.log(slacks), precision="highest")
    return jnp.where(jnp.all(slacks > 0), jax.nn.logsumexp(log_terms), jnp.nan)


def _universal_of(name: str, value: Any) -> Barrier:
    given = read_array(name, value, ndim=2)
    xp, (m, n) = module_for(given), given.shape
    rays = xp.asarray(given, float)
    _check_size(name, m, n)
    lengths = xp.linalg.norm(rays, axis=1)
    require((lengths > 0) & (lengths < np.inf), f"Every row of {name} must be finite and not zero.")

    subsets = np.array(list(itertools.combinations(range(m), n)))
    members = np.zeros((len(subsets), m), bool)
    np.put_along_axis(members, subsets, True, axis=1)
    units = rays / lengths[:, None]
    chosen, inner = _triangulate(jax.lax.stop_gradient(units) if xp is jnp else units, members)
    require(
        chosen.any(),
        f"{name} must span all {n} dimensions and lie strictly on one side of some hyperplane; "
        "otherwise the cone holds a line or has no interior.",
    )
    if not is_traced(chosen):  # traced rays keep every subset, with no volume for the others
        subsets, members, chosen = subsets[chosen], members[chosen], chosen[chosen]
    pieces = xp.where(chosen[:, None, None], rays[subsets], xp.eye(n))
    log_volumes = xp.where(chosen, xp.linalg.slogdet(pieces)[1], -np.inf)
    interior = inner * (math.sqrt(n) / xp.linalg.norm(inner))
    return cone(_universal, rays, members, log_volumes, nu=n, interior=interior)


def _check_size(name: str, m: int, n: int) -> None:
    if not 1 <= n <= m:
        raise ValueError(f"{name} needs a ray in each row, and no fewer rows than columns: {m, n}.")
    if n > _LARGEST_DIMENSION or math.comb(m, n) > _MOST_SUBSETS:
        raise ValueError(
            f"{name} is too large to triangulate: the limits are {_LARGEST_DIMENSION} dimensions "
            f"and {_MOST_SUBSETS:,} ways to choose that many rays, but {m} rays in {n} dimensions "
            "exceed them. barriers.polytope and barriers.nonnegative have no such limit."
        )


def _triangulate(units: Any, members: np.ndarray) -> tuple[Any, Any]:
    """Which subsets of the rays make up a triangulation, and a point x with `units @ x > 0`.

    For generic positive heights each vertex of {x: units @ x ≥ heights} meets exactly n of the
    constraints, and the cones of those rays tile the cone of all of them.
    """
    xp, (m, n) = module_for(units), units.shape
    heights = np.random.default_rng(0).uniform(1, 2, m)
    subsets = np.nonzero(members)[1].reshape(-1, n)
    least = (svd if xp is jnp else np.linalg.svd)(units[subsets], compute_uv=False)[:, -1]
    independent = least > _RANK_TOLERANCE * np.finfo(units.dtype).eps
    bases = xp.where(independent[:, None, None], units[subsets], xp.eye(n))
    vertices = xp.linalg.solve(bases, heights[subsets][..., None])[..., 0]
    options = {"precision": "highest"} if xp is jnp else {}
    feasible = members | (xp.matmul(vertices, units.T, **options) > heights[None])
    chosen = independent & feasible.all(axis=1)
    directions = vertices / xp.linalg.norm(vertices, axis=1, keepdims=True)
    return chosen, xp.where(chosen[:, None], directions, 0).sum(axis=0)
