"""The barrier's geometry at a feasible point, on the subspace that the equalities leave."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxipm._jax.trees import pytree, static
from jaxipm._newton.factor import Reduced
from jaxipm._newton.hessians import Taylor
from jaxipm._newton.nesterov_todd import NesterovTodd
from jaxipm._newton.scaling import Scaling
from jaxipm._newton.system import factor_newton
from jaxipm._problem.problem import Blocks, Point, Problem
from jaxipm._problem.units import Units

# t·c is almost all normal to the subspace, so one projection leaves too much of it behind.
_PROJECTIONS = 3


@pytree
class Local:
    x: jax.Array
    value: jax.Array
    gradient: jax.Array
    # Each term's gradient and Hessian at its slack.
    gradients: Blocks
    hessians: tuple[Scaling, ...]
    factor: Reduced


@pytree
class Geometry:
    """A problem with a linear objective c, seen through its barrier F."""

    problem: Problem
    units: Units
    # Whether F may be taken to be self-concordant.
    concordant: bool = static(default=True)

    @property
    def c(self) -> jax.Array:
        return self.problem.objective.expand(self.units.x)[1]

    def at(self, x: jax.Array, active: Any = True) -> Local:
        problem, s = self.problem, self.problem.slacks(x)
        value, gradients, hessians = jnp.zeros((), x.dtype), [], []
        for block, slack in zip(problem.blocks, s, strict=True):
            hessian: Scaling
            if block.symmetric:
                values, gradient = block.value(slack), block.gradient(slack)
                hessian = NesterovTodd.of(block, slack, -gradient)
            else:
                taylor = Taylor.of(block, slack)
                values, gradient, hessian = taylor.value, taylor.gradient, taylor.hessian
            value += jnp.sum(values)
            gradients.append(gradient)
            hessians.append(hessian)
        point = Point(x, jnp.zeros_like(problem.b), s, s)
        system = factor_newton(problem, None, tuple(hessians), self.units, point, None, active)
        gradient = -problem.transpose(tuple(gradients))
        return Local(
            x, value, gradient, tuple(gradients), tuple(hessians), system.reduced(self.units)
        )

    def split(self, here: Local, v: jax.Array) -> tuple[jax.Array, jax.Array]:
        """v less the Aᵀy that is normal to the subspace; and that y."""
        A, y = self.problem.A, jnp.zeros_like(self.problem.b)
        for _ in range(_PROJECTIONS if len(A) else 0):
            y += (change := here.factor.solve(v, jnp.zeros_like(y))[1])
            v -= change @ A
        return v, y

    def inner(self, here: Local, u: jax.Array, v: jax.Array) -> jax.Array:
        """uᵀH⁻¹v on the subspace."""
        return here.factor.inner(self.split(here, u)[0], self.split(here, v)[0])

    def norm(self, here: Local, v: jax.Array) -> jax.Array:
        """The dual norm ‖v‖*."""
        return jnp.sqrt(jnp.abs(self.inner(here, v, v)))

    def newton_step(self, here: Local, v: jax.Array) -> jax.Array:
        """-H⁻¹v on the subspace, and back onto it if rounding has led x astray."""
        step, A = -here.factor.descend(self.split(here, v)[0]), self.problem.A
        if len(A):
            step += here.factor.solve(jnp.zeros_like(v), self.problem.b - A @ (here.x + step))[0]
        return step

    def multipliers(self, here: Local, t: jax.Array) -> Point:
        """x with the dual point of its Newton step, feasible if the decrement is under 1."""
        problem, pull = self.problem, t * self.c + here.gradient
        step, y = self.newton_step(here, pull), self.split(here, pull)[1]
        parts = zip(problem.blocks, here.gradients, here.hessians, strict=True)
        z = tuple((H.apply(block.apply(step)) - g) / t for block, g, H in parts)
        return Point(here.x, -y / t, problem.slacks(here.x), z)
