"""The Newton system, factored once and solved many times:

P dx + Aᵀdy + Gᵀdz = r.x        A dx = r.y        G dx + ds = r.z        dz + H ds = r.s
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp

from jaxipm._jax.trees import add_scaled, largest, pytree
from jaxipm._newton.choice import choose
from jaxipm._newton.factor import Factor, Pieces, Reduced, Regularisation
from jaxipm._newton.nesterov_todd import SemidefiniteScaling
from jaxipm._newton.refinement import refine
from jaxipm._newton.scaling import Scaling
from jaxipm._problem.problem import Point, Problem
from jaxipm._problem.units import Units
from jaxipm._sparse.operators import Curvature

# The share of the digits that a refined solution has right.
_DIGITS = 0.7


@pytree
class NewtonSystem:
    problem: Problem
    P: Curvature | None
    scalings: tuple[Scaling, ...]
    factor: Factor

    def solve_once(self, rhs: Point) -> Point:
        """The last two equations hold exactly; the first two as well as the factor allows.

        An empty `rhs.z` stands for zeros, and spares a product with each H.
        """
        problem, pulls = self.problem, rhs.s
        if rhs.z:
            parts = zip(self.scalings, rhs.s, rhs.z, strict=True)
            pulls = tuple(s - H.apply(z) for H, s, z in parts)
        pulls, absorbed = self.factor.absorb(pulls)
        dx, dy, forces = self.factor.respond(rhs.x - problem.transpose(pulls), rhs.y, absorbed)
        ds = tuple(-block.apply(dx) for block in problem.blocks)
        ds = add_scaled(ds, 1, rhs.z) if rhs.z else ds
        dz = tuple(
            pulls[i] + forces[i] if i in forces else rhs.s[i] - H.apply(ds[i])
            for i, H in enumerate(self.scalings)
        )
        return Point(dx, dy, ds, dz)

    def product(self, step: Point) -> tuple[jax.Array, jax.Array]:
        """The left-hand sides of the first two equations."""
        problem = self.problem
        x = step.y @ problem.A + problem.transpose(step.z)
        return x if self.P is None else x + self.P @ step.x, problem.A @ step.x

    def only(self, rhs: tuple[jax.Array, jax.Array]) -> Point:
        """The right-hand side that is zero beyond the first two equations."""
        return Point(*rhs, tuple(jnp.zeros_like(block.h) for block in self.problem.blocks), ())

    def refined(self, step: Point, rhs: tuple, weights: tuple) -> Point:
        """Corrections are added to dz too, so H magnifies no rounding of ds."""
        correction = lambda rhs: self.solve_once(self.only(rhs))
        remainder, allowed = add_scaled(rhs, -1, self.product(step)), self.problem.eps**_DIGITS
        memory = self.factor.memory
        return refine(step, remainder, correction, self.product, weights, allowed, memory)[0]

    def solve(self, rhs: Point, units: Units) -> Point:
        """Refines until the remainder is negligible beside the solution, or stops falling."""
        step = self.solve_once(rhs)
        z = jax.tree.map(lambda dz, unit: dz * unit / units.cost, step.z, units.s)
        size = largest((rhs.x * units.x / units.cost, rhs.y / units.b, step.x / units.x, z))
        size = jnp.where(size > 0, size, 1)
        return self.refined(step, (rhs.x, rhs.y), (units.x / units.cost / size, 1 / units.b / size))

    def reduced(self, units: Units) -> Reduced:
        return self.factor if isinstance(self.factor, Reduced) else _Refined(self, units)


@pytree
class _Refined(Reduced):
    """For a factor that is too rough to be used without refinement."""

    system: NewtonSystem
    units: Units

    @jax.jit
    def solve(self, top: jax.Array, bottom: jax.Array) -> tuple[jax.Array, jax.Array]:
        system, units = self.system, self.units
        step = system.solve_once(system.only((top, bottom)))
        # A path method's multipliers grow without bound, so each equation has its own scale.
        forces = largest((top * units.x, (step.y @ system.problem.A) * units.x))
        motion = largest((step.x / units.x, bottom / units.b))
        forces, motion = (jnp.where(v > 0, v, 1) for v in (forces, motion))
        step = system.refined(step, (top, bottom), (units.x / forces, 1 / units.b / motion))
        return step.x, step.y

    def descend(self, v: jax.Array) -> jax.Array:
        return self.solve(v, jnp.zeros_like(self.units.b))[0]

    def unconstrained_norm(self, v: jax.Array) -> jax.Array:
        return self.system.factor.unconstrained_norm(v)


def factor_newton(
    problem: Problem,
    P: Curvature | None,
    scalings: tuple[Scaling, ...],
    units: Units,
    point: Point,
    mu: Any,
    active: Any = True,
    level: Any = 0,
) -> NewtonSystem:
    """`mu` is the multiple of the barrier that `scalings` stand for; None on a path method.

    `level` is that of the last step's factor.
    """
    pieces = Pieces.of(problem, P, scalings)
    regularisation = Regularisation.of(units, point, mu, level, _forces(pieces, point))
    return NewtonSystem(problem, P, scalings, choose(pieces).factor(pieces, regularisation, active))


def _forces(pieces: Pieces, point: Point) -> jax.Array | None:
    """|A|ᵀ|y| + |G|ᵀ|z|, for a problem with a matrix inequality.

    Its optimum need not be attained. Some variables then go far out under forces that vanish, and
    a shift that suits forces of the usual size would hold them back.
    """
    if not any(isinstance(H, SemidefiniteScaling) for _, H in pieces.terms):
        return None
    pairs = zip((pieces.A, *(G for G, _ in pieces.terms)), (point.y, *point.z), strict=True)
    return functools.reduce(jnp.add, (jnp.abs(v).ravel() @ M.map(jnp.abs) for M, v in pairs))
