"""Mehrotra's predictor-corrector step, for problems whose terms are all symmetric cones."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp

from jaxipm._jax.batching import members
from jaxipm._jax.trees import add_scaled, largest, pytree
from jaxipm._methods.embedding.directions import Linearization, Target
from jaxipm._methods.embedding.iterate import Direction, Iterate
from jaxipm._methods.embedding.stepper import Aim, Move
from jaxipm._newton.nesterov_todd import NesterovTodd
from jaxipm._newton.scaling import pairing
from jaxipm._problem.problem import Point, Problem

# A step leaves a share of the way to the boundary, to stay in a wide neighbourhood. The
# share follows the predictor's shortfall, so that the last steps converge faster than linearly.
_MARGIN_PER_SHORTFALL = 0.3
# Curved cones need more room than polyhedra: off centre, their next steps are short.
_MARGINS = {"polyhedral": (1e-4, 0.01), "curved": (0.01, 0.1)}
# Once only x is being improved, a step aims at this share of μ at least, so that it can be whole.
_POLISHING_SIGMA = 0.1
# And μ stays this many rounding errors above the terms that cancel in a member's sᵀz.
_ROUNDINGS = 10
# A whole such step leaves at most this share of the error that being off the path put into x.
_CENTERED = 0.25


@pytree
class Mehrotra:
    """The stepper for symmetric cones. It needs no memory, and meets no barrier to doubt."""

    gradient_norms: tuple[None, ...]
    convex = True

    @classmethod
    def begin(cls, problem: Problem, start: Iterate) -> tuple["Mehrotra", Iterate]:
        return cls((None,) * len(problem.blocks)), start

    def step(self, local: Linearization, aim: Aim, active: jax.Array) -> tuple[Move, "Mehrotra"]:
        return _move(local, aim), self

    def restart(self, last: Iterate, best: Point) -> Iterate:
        return dataclasses.replace(last, point=best)


def _move(local: Linearization, aim: Aim) -> Move:
    problem, predictor = local.system.problem, local.predictor()
    affine = local.solve_once(predictor)
    # The predictor's two relative steps add up to a constant, so one spectrum gives both.
    spectra = [
        H.spectrum(H.scale(ds)) for H, ds in zip(_scalings(local), affine.point.s, strict=True)
    ]
    shrinkages = [
        largest(jnp.maximum(jnp.maximum(-v, v + 1 + 2 * affine.theta), 0)) for v in spectra
    ]
    shortfall = 1 - 1 / jnp.maximum(_overshoot(local, affine, shrinkages), 1)

    sigma, kind, centering = shortfall**3, "polyhedral", jnp.asarray(False)
    if not all(block.linear for block in problem.blocks):
        kind, centering = "curved", aim.polishing
        sigma = jnp.maximum(sigma, _least_sigma(local, centering))
    # The second-order term is that of the share of the predictor which is taken.
    taken = jax.tree.map(lambda v: jnp.where(centering, 1 - sigma, 1) * v, affine)
    direction = local.solve(_corrector(local, predictor, taken, sigma), aim.accuracy)

    reach = 1 - jnp.clip(_MARGIN_PER_SHORTFALL * shortfall, *_MARGINS[kind])
    steps = zip(_scalings(local), direction.point.s, direction.point.z, strict=True)
    overshoot = _overshoot(local, direction, [H.shrinkage(ds, dz) for H, ds, dz in steps])
    length = reach / jnp.maximum(overshoot, reach)
    moved = local.iterate.moved(jax.tree.map(lambda v: length * v, direction))
    prediction = jnp.where(centering & (length == 1), _CENTERED, 1) * affine.point.x
    accepted = length > problem.eps**0.5
    return Move(moved, accepted, _distance(problem, moved), True, prediction, False)


def _least_sigma(local: Linearization, polishing: jax.Array) -> jax.Array:
    """On a curved boundary x is off by proximity·√μ, so the last steps must stay near the path."""
    problem, point = local.system.problem, local.iterate.point
    parts = zip(problem.blocks, point.s, point.z, strict=True)
    terms = largest([pairing(jnp.abs(s), jnp.abs(z)) for b, s, z in parts if not b.linear])
    least = _ROUNDINGS * problem.eps * terms / local.mu
    return jnp.where(
        polishing, jnp.clip(least, _POLISHING_SIGMA, 1), jnp.minimum(least, _POLISHING_SIGMA)
    )


def _distance(problem: Problem, iterate: Iterate) -> Any:
    """‖s ∘ z/μ - e‖, the largest over members. It compiles away unless it is logged."""
    squares = []
    for block, s, z in zip(problem.blocks, iterate.point.s, iterate.point.z, strict=True):
        eigenvalues = members(block.cone.eigenvalues, NesterovTodd.of(block, s, z).point)
        squares.append(jnp.sum((eigenvalues**2 / iterate.mu - 1) ** 2, axis=1))
    return jnp.sqrt(largest(squares)).astype(problem.dtype)


def _corrector(
    local: Linearization, predictor: Target, affine: Direction, sigma: jax.Array
) -> Target:
    """Aims at σμ, allowing for the second-order term that the predictor would leave."""
    iterate, mu = local.iterate, sigma * local.mu
    whole = add_scaled(affine.point, affine.theta, iterate.point)
    s = tuple(
        scaling.toward(mu, ds, dz) - z
        for scaling, ds, dz, z in zip(
            _scalings(local), whole.s, whole.z, iterate.point.z, strict=True
        )
    )
    kappa = mu - iterate.kappa - affine.theta * (affine.kappa + affine.theta * iterate.kappa)
    return Target(s, predictor.hull, kappa, 1 - sigma)


def _overshoot(local: Linearization, direction: Direction, shrinkages: list) -> jax.Array:
    """The reciprocal of the step length at which the direction meets the boundary."""
    of_kappa = jnp.maximum(0, -direction.kappa / local.iterate.kappa)
    return functools.reduce(jnp.maximum, shrinkages, of_kappa) - direction.theta


def _scalings(local: Linearization) -> list[NesterovTodd]:
    return [scaling for scaling in local.system.scalings if isinstance(scaling, NesterovTodd)]
