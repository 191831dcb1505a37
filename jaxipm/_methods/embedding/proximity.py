"""The neighbourhood of the central path: ‖z/μ + g‖* < 1 for each member known by its formula."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxipm._jax.batching import members
from jaxipm._jax.loops import while_loop
from jaxipm._jax.trees import pytree
from jaxipm._methods.embedding.iterate import Iterate
from jaxipm._newton.exchanged import in_roles
from jaxipm._newton.linalg import Definite
from jaxipm._newton.products import linearized
from jaxipm._problem.problem import Block, Problem

# A member gets one more product for this many entries. The last of them brings the bound within a
# few percent, so that a Hessian is seldom formed in vain.
_ENTRIES_A_PRODUCT, _MOST_PRODUCTS = 32, 5


@pytree
class Measurement:
    """An iterate whose `taylors` and hull degrees are up to date, and how central it is."""

    iterate: Iterate
    proximity: jax.Array
    # The largest ‖g‖*² of each block's members that are no cones.
    gradient_norms: tuple[jax.Array | None, ...]
    convex: jax.Array


def measure(problem: Problem, iterate: Iterate) -> Measurement:
    """The proximity of `iterate`, whose `taylors` must be those at its slacks.

    A hull's barrier is convex only while its degree exceeds ‖g‖*², so the degree is raised where
    that comes close. The pairing rises with it, which keeps μ and the distance from the path.
    """
    mu, worst, convex = iterate.mu, jnp.zeros_like(iterate.kappa), jnp.asarray(True)
    hulls, degrees, norms = list(iterate.hull), list(iterate.degrees), [None] * len(problem.blocks)
    for i, taylor in enumerate(iterate.taylors):
        if taylor is None:
            continue
        _, _, z = in_roles(problem.blocks[i], taylor, iterate.point.s[i], iterate.point.z[i])
        z, excess = z / mu, iterate.pairings[i] / mu - degrees[i]
        arguments = (taylor.hessian.factor(), taylor.gradient, z, excess, degrees[i])
        if hulls[i] is None:
            squares, ok = members(_cone_distance, *arguments)
        else:
            squares, ok, raised, norms[i] = members(_hull_distance, *arguments)
            hulls[i], degrees[i] = hulls[i] + mu * (raised - degrees[i]), raised
        # A multiple of a barrier may stray as far as the barrier itself may, at that multiple of μ.
        squares = squares / problem.blocks[i].weight
        worst = jnp.maximum(worst, jnp.max(jnp.where(squares >= 0, squares, jnp.inf)))
        convex &= jnp.all(ok)
    updated = Iterate(iterate.point, tuple(hulls), iterate.kappa, tuple(degrees), iterate.taylors)
    return Measurement(updated, jnp.sqrt(worst), tuple(norms), convex)


def _cone_distance(
    factor: Definite, gradient: jax.Array, z: jax.Array, excess: jax.Array, nu: jax.Array
) -> tuple:
    """H s = -g gives the part along s exactly, where the computed Hessian has no digits left."""
    across = z + (1 + excess / nu) * gradient
    return factor.products(across[:, None])[0, 0] + excess**2 / nu, factor.ok


def _hull_distance(
    factor: Definite, gradient: jax.Array, z: jax.Array, excess: jax.Array, degree: jax.Array
) -> tuple:
    """The norm in the inverse of [[degree, -gᵀ], [-g, H]], by its Schur complement."""
    (norm, cross), (_, error) = factor.products(jnp.stack([gradient, z + gradient], axis=1))
    degree = jnp.where(2 * norm + 1 > degree, 3 * norm + 1, degree)
    return error + (excess + cross) ** 2 / (degree - norm), factor.ok, degree, norm


def lower_bound(block: Block, old: Definite, s: jax.Array, z: jax.Array, limit: Any) -> jax.Array:
    """A bound on the squared proximity of each member, for a few Hessian products.

    Conjugate gradients, preconditioned by the last Hessian, approach eᵀH⁻¹e from below. They stop
    once past `limit`. `z` is divided by μ.
    """
    most = min(1 + block.shape[1] // _ENTRIES_A_PRODUCT, _MOST_PRODUCTS)

    def bound(F: Callable, old: Definite, s: jax.Array, z: jax.Array, limit: jax.Array) -> Any:
        value, gradient, times = linearized(F, 1, s)

        def improve(state: tuple) -> tuple:
            found, count, error, d, last = state
            suggested = old.solve(error)
            size = error @ suggested
            d = suggested + jnp.where(count > 0, size / last, 0) * d
            curvature = d @ (product := times(d))
            length = jnp.where(curvature > 0, (error @ d) / curvature, 0)
            return found + length * (error @ d), count + 1, error - length * product, d, size

        start = (jnp.where(jnp.isfinite(value), 0 * value, jnp.inf), 0, z + gradient, 0 * s, value)
        if most == 1:
            return improve(start)[0]
        return while_loop(lambda state: (state[0] < limit) & (state[1] < most), improve, start)[0]

    return block.each(bound, old, s, z, limit * block.weight) / block.weight
