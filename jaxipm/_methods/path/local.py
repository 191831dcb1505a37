"""The barrier's geometry at a feasible point, on the subspace that the equalities leave."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxipm._jax.trees import add_scaled, any_true, pytree, static, total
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
class Pull:
    """A linear form v on the subspace, with H⁻¹v. Their combinations need no further solve."""

    form: jax.Array
    descent: jax.Array

    def plus(self, factor: Any, other: "Pull") -> "Pull":
        return add_scaled(self, factor, other)

    def inner(self, other: "Pull") -> jax.Array:
        return total(self.form * other.descent)

    @property
    def norm(self) -> jax.Array:
        """The dual norm ‖v‖*."""
        return jnp.sqrt(jnp.abs(self.inner(self)))


@pytree
class Local:
    x: jax.Array
    inside: jax.Array
    value: jax.Array
    gradient: jax.Array
    # Each term's gradient and Hessian at its slack.
    gradients: Blocks
    hessians: tuple[Scaling, ...]
    factor: Reduced
    # The objective, the gradient, and a further form.
    c: Pull
    g: Pull
    anchor: Pull

    def pull(self, t: Any) -> Pull:
        """The gradient of t·c + F."""
        return self.g.plus(t, self.c)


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

    def at(self, x: jax.Array, anchor: jax.Array, active: Any = True) -> Local:
        problem, s = self.problem, self.problem.slacks(x)
        value, outside, gradients, hessians = jnp.zeros((), x.dtype), [], [], []
        for block, slack in zip(problem.blocks, s, strict=True):
            hessian: Scaling
            if block.symmetric:
                values, gradient = block.value(slack), block.gradient(slack)
                hessian = NesterovTodd.of(block, slack, -gradient)
            else:
                taylor = Taylor.of(block, slack)
                values, gradient, hessian = taylor.value, taylor.gradient, taylor.hessian
            value += jnp.sum(values)
            outside.append(~(slack > 0) if block.linear else ~jnp.isfinite(values))
            gradients.append(gradient)
            hessians.append(hessian)
        point = Point(x, jnp.zeros_like(problem.b), s, s)
        system = factor_newton(problem, None, tuple(hessians), self.units, point, None, active)
        gradient, factor = -problem.transpose(tuple(gradients)), system.reduced(self.units)
        pull = lambda v: Pull(form := self.split(factor, v)[0], factor.descend(form))
        pulls = jax.vmap(pull)(jnp.stack([self.c, gradient, anchor]))
        each = map(Pull, jnp.unstack(pulls.form), jnp.unstack(pulls.descent))
        terms = (tuple(gradients), tuple(hessians))
        return Local(x, ~any_true(outside), value, gradient, *terms, factor, *each)

    def split(self, factor: Reduced, v: jax.Array) -> tuple[jax.Array, jax.Array]:
        """v less the Aᵀy that is normal to the subspace; and that y."""
        A, y = self.problem.A, jnp.zeros_like(self.problem.b)
        for _ in range(_PROJECTIONS if len(A) else 0):
            y += (change := factor.solve(v, jnp.zeros_like(y))[1])
            v -= change @ A
        return v, y

    def newton_step(self, here: Local, pull: Pull) -> jax.Array:
        """-H⁻¹v on the subspace, and back onto it if rounding has led x astray."""
        step, A = -pull.descent, self.problem.A
        if len(A):
            step += here.factor.solve(jnp.zeros_like(step), self.problem.b - A @ (here.x + step))[0]
        return step

    def multipliers(self, here: Local, t: jax.Array) -> Point:
        """x with the dual point of its Newton step, feasible if the decrement is under 1."""
        # H magnifies the rounding of a sum of steps, so this one is solved for by itself.
        problem, (form, y) = self.problem, self.split(here.factor, t * self.c + here.gradient)
        step = self.newton_step(here, Pull(form, here.factor.descend(form)))
        parts = zip(problem.blocks, here.gradients, here.hessians, strict=True)
        z = tuple((H.apply(block.apply(step)) - g) / t for block, g, H in parts)
        return Point(here.x, -y / t, problem.slacks(here.x), z)
