"""Newton directions of the embedding: the shared Newton system, bordered by the row for τ."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp

from jaxipm._jax.trees import add_scaled, pytree, total
from jaxipm._methods.embedding.iterate import Direction, Iterate, PerHull
from jaxipm._newton.exchanged import is_exchanged
from jaxipm._newton.nesterov_todd import NesterovTodd
from jaxipm._newton.refinement import refine
from jaxipm._newton.scaling import pairing
from jaxipm._newton.system import NewtonSystem, factor_newton
from jaxipm._problem.problem import Blocks, Point, Problem
from jaxipm._problem.residuals import Residuals
from jaxipm._problem.units import Units


@pytree
class Target:
    """Asks for dz + H ds = `s` and dκ + κ·dτ = `kappa`, and for the share `eta` of the residuals.

    `hull` is the pairing of the hull's whole right-hand side with the slack.
    """

    s: Blocks
    hull: PerHull
    kappa: jax.Array
    eta: jax.Array
    # A further share of the dual residual to remove, without any effect on τ.
    surplus: Any = None


@pytree
class Linearization:
    """The embedding's equations at an iterate.

    With ω = η + θ, a direction is one solution of the Newton system plus ω times `column`, which
    is the response to the residuals. The row for τ then fixes ω.
    """

    iterate: Iterate
    residuals: Residuals
    system: NewtonSystem
    mu: jax.Array
    # H s, which is what z would be on the central path.
    central_z: Blocks
    column: Any = None
    pivot: Any = None

    def predictor(self) -> Target:
        iterate = self.iterate
        parts = zip(iterate.taylors, self.central_z, iterate.point.z, strict=True)
        z = tuple(central if is_exchanged(taylor) else z for taylor, central, z in parts)
        z, hull = jax.tree.map(jnp.negative, (z, iterate.hull))
        return Target(z, hull, -iterate.kappa, jnp.ones_like(self.mu))

    def solve_once(self, target: Target) -> Direction:
        along_tau, point = self._along_tau(), self.iterate.point
        s, hull, kappa = add_scaled((target.s, target.hull, target.kappa), target.eta, along_tau)
        zero = jax.tree.map(jnp.zeros_like, point)
        x = zero.x if target.surplus is None else -target.surplus * self.residuals.x
        direction = self._eliminate(Point(x, zero.y, s, ()), hull, kappa)
        return Direction(
            direction.point, direction.hull, direction.kappa, direction.theta - target.eta
        )

    def solve(self, target: Target, accuracy: jax.Array) -> Direction:
        """Refines until the direction adds at most `accuracy` to the relative residuals."""
        r, zero = self.residuals, jax.tree.map(jnp.zeros_like, (self.iterate.hull, self.mu))
        only = self.system.only

        def product(direction: Direction) -> tuple[jax.Array, jax.Array]:
            return add_scaled(self.system.product(direction.point), direction.theta, (r.x, r.y))

        first, correction = self.solve_once(target), lambda rhs: self._eliminate(only(rhs), *zero)
        dual = target.eta if target.surplus is None else target.eta + target.surplus
        remainder = add_scaled((-dual * r.x, -target.eta * r.y), -1, product(first))
        # Beside a large x or y, a small residual still spoils the gap.
        point, scale = self.iterate.point, r.value_scale + self.iterate.complementarity
        pairs = ((r.x_weights, point.x), (r.y_weights, point.y))
        weights = tuple(jnp.maximum(weight, jnp.abs(v) / scale) for weight, v in pairs)
        memory = self.system.factor.memory
        return refine(first, remainder, correction, product, weights, accuracy, memory)[0]

    def _along_tau(self) -> tuple[Blocks, PerHull, jax.Array]:
        """The complementarity equations applied to the iterate itself."""
        iterate = self.iterate
        hull = tuple(
            None if pairings is None else pairings + self.mu * degree
            for pairings, degree in zip(iterate.hull, iterate.degrees, strict=True)
        )
        return add_scaled(iterate.point.z, 1, self.central_z), hull, 2 * iterate.kappa

    def _respond(self, rhs: Point, hull: PerHull, kappa: jax.Array) -> tuple[Direction, jax.Array]:
        """The step with τ fixed, and what it puts in the row for τ."""
        step, point, r = self.system.solve_once(rhs), self.iterate.point, self.residuals
        hull = tuple(
            None if change is None else change - pairing(central, ds)
            for change, central, ds in zip(hull, self.central_z, step.s, strict=True)
        )
        terms = [step.x * r.x, -step.y * r.y, hull]
        for i, change in enumerate(hull):
            paired = point.s[i] if change is None else 0
            terms.append(point.z[i] * step.s[i] + (paired - r.z[i]) * step.z[i])
        row = kappa + total(terms)
        return Direction(step, hull, kappa, jnp.zeros_like(kappa)), row

    def _eliminate(self, rhs: Point, hull: PerHull, kappa: jax.Array) -> Direction:
        direction, row = self._respond(rhs, hull, kappa)
        return add_scaled(direction, -row / self.pivot, self.column)


def linearize(
    problem: Problem,
    units: Units,
    P: Any,
    iterate: Iterate,
    residuals: Residuals,
    level: jax.Array,
    active: jax.Array,
) -> Linearization:
    mu, point = iterate.mu, iterate.point
    # The kernels skip the members of a batch that are NaN.
    point = dataclasses.replace(point, s=tuple(jnp.where(active, s, jnp.nan) for s in point.s))
    scalings, central_z = [], []
    for block, s, z, taylor in zip(problem.blocks, point.s, point.z, iterate.taylors, strict=True):
        if taylor and is_exchanged(taylor):
            scalings.append(taylor.hessian.inverted(mu))
            central_z.append(z + scalings[-1].apply(s + mu * taylor.gradient))
            continue
        scalings.append(
            NesterovTodd.of(block, s, z) if taylor is None else taylor.hessian.times(mu)
        )
        central_z.append(z if taylor is None else -mu * taylor.gradient)
    system = factor_newton(problem, P, tuple(scalings), units, point, mu, active, level)
    partial = Linearization(iterate, residuals, system, mu, tuple(central_z))

    along, hull, kappa = partial._along_tau()
    rhs = (Point(residuals.x, residuals.y, along, residuals.z), hull, kappa)
    response, row = partial._respond(*jax.tree.map(jnp.negative, rhs))
    column = Direction(response.point, response.hull, response.kappa, jnp.ones_like(mu))
    pivot = row + iterate.complementarity + iterate.kappa
    return Linearization(iterate, residuals, system, mu, tuple(central_z), column, pivot)
