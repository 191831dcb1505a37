"""Mehrotra's predictor-corrector step, for problems whose terms are all symmetric cones."""

import os
from typing import Any

import jax
import jax.numpy as jnp

from jaxipm._jax.trees import add_scaled, largest, members
from jaxipm._methods.embedding.directions import Linearization, Target
from jaxipm._methods.embedding.iterate import Direction, Iterate
from jaxipm._newton.scaling import NesterovTodd
from jaxipm._problem.problem import Problem

# A step leaves this share of the way to the boundary, which keeps iterates in a wide neighbourhood.
_MARGIN = 0.01
# On a polyhedron the margin shrinks with the predictor's shortfall, down to this, so that the last
# steps converge faster than linearly.
_SMALLEST_MARGIN = float(os.environ.get("SM", 1e-4))


def mehrotra_step(local: Linearization, accuracy: jax.Array) -> tuple[Iterate, Any, Any]:
    """The next iterate, the length of the step to it, and its distance ‖s ∘ z/μ - e‖ from the path."""
    predictor = local.predictor()
    affine = local.solve_once(predictor)
    shortfall = 1 - 1 / jnp.maximum(_shrinkage(local, affine), 1)
    sigma = shortfall**3

    direction = local.solve(_corrector(local, predictor, affine, sigma), accuracy)

    margin = jnp.clip(shortfall*0.3,_MARGIN,0.1)
    if all(block.linear for block in local.system.problem.blocks):
        margin = jnp.clip(0.3*shortfall, _SMALLEST_MARGIN, _MARGIN)
    length = (1 - margin) / jnp.maximum(_shrinkage(local, direction), 1 - margin)
    moved = local.iterate.moved(jax.tree.map(lambda v: length * v, direction))
    return moved, length, _distance(local.system.problem, moved)


def _distance(problem: Problem, iterate: Iterate) -> Any:
    """The largest over members. Only the history and the table read it; else it compiles away."""
    squares = []
    for block, s, z in zip(problem.blocks, iterate.point.s, iterate.point.z, strict=True):
        eigenvalues = members(block.cone.eigenvalues, NesterovTodd.of(block, s, z).point)
        squares.append(jnp.sum((eigenvalues**2 / iterate.mu - 1) ** 2, axis=1))
    return jnp.sqrt(largest(squares)).astype(problem.dtype)


def _corrector(local: Linearization, predictor: Target, affine: Direction, sigma: jax.Array) -> Target:
    """Aims at σμ, allowing for the second-order term that the predictor would leave."""
    iterate, mu = local.iterate, sigma * local.mu
    whole = add_scaled(affine.point, affine.theta, iterate.point)
    s = tuple(
        scaling.toward(mu, ds, dz) - z
        for scaling, ds, dz, z in zip(_scalings(local), whole.s, whole.z, iterate.point.z, strict=True)
    )
    kappa = mu - iterate.kappa - affine.theta * (affine.kappa + affine.theta * iterate.kappa)
    return Target(s, predictor.hull, kappa, 1 - sigma)


def _shrinkage(local: Linearization, direction: Direction) -> jax.Array:
    """The reciprocal of the step length at which the direction meets the boundary."""
    worst = jnp.maximum(0, -direction.kappa / local.iterate.kappa)
    for scaling, ds, dz in zip(_scalings(local), direction.point.s, direction.point.z, strict=True):
        worst = jnp.maximum(worst, scaling.shrinkage(ds, dz))
    return worst - direction.theta


def _scalings(local: Linearization) -> list[NesterovTodd]:
    return [scaling for scaling in local.system.scalings if isinstance(scaling, NesterovTodd)]
