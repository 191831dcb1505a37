"""The Newton system, factored once and solved many times:

P dx + Aᵀdy + Gᵀdz = r.x        A dx = r.y        G dx + ds = r.z        dz + H ds = r.s
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp

from jaxipm._barriers.symmetric import Semidefinite
from jaxipm._jax.loops import while_loop
from jaxipm._jax.trees import add_scaled, largest, pytree, select
from jaxipm._newton.kkt import SaddleFactor, factor_saddle
from jaxipm._newton.scaling import NesterovTodd, Scaling
from jaxipm._problem.problem import Point, Problem
from jaxipm._problem.units import Units

T = TypeVar("T")

# Refinement goes on while each pass shrinks the error by this factor, for at most this many passes.
_CONTRACTION = 0.8
_MAX_PASSES = 12
# How many rounding errors a residual holds.
_NOISE = 4
# The share of the digits that a refined solution has right.
_DIGITS = 0.7


@pytree
class NewtonSystem:
    problem: Problem
    P: jax.Array | None
    scalings: tuple[Scaling, ...]
    factor: SaddleFactor

    def solve_once(self, rhs: Point) -> Point:
        """The last two equations hold exactly; the first two as well as the factor allows."""
        problem = self.problem
        parts = zip(self.scalings, rhs.s, rhs.z, strict=True)
        top = rhs.x - problem.transpose(tuple(s - H.apply(z) for H, s, z in parts))
        dx, dy = self.factor.solve(top, rhs.y)
        ds = tuple(z - block.apply(dx) for block, z in zip(problem.blocks, rhs.z, strict=True))
        dz = tuple(s - H.apply(d) for H, s, d in zip(self.scalings, rhs.s, ds, strict=True))
        return Point(dx, dy, ds, dz)

    def defect(self, x: jax.Array, y: jax.Array, step: Point) -> Point:
        """What `step` leaves of the right-hand sides x and y of the first two equations."""
        problem = self.problem
        x = x - step.y @ problem.A - problem.transpose(step.z)
        x = x if self.P is None else x - self.P @ step.x
        zeros = jax.tree.map(jnp.zeros_like, step.s)
        return Point(x, y - problem.A @ step.x, zeros, zeros)

    def solve(self, rhs: Point, units: Units) -> Point:
        """Refines until the defect is negligible beside the solution, or stops falling."""
        step = self.solve_once(rhs)
        z = jax.tree.map(lambda dz, unit: dz * unit / units.cost, step.z, units.s)
        size = largest((rhs.x * units.x / units.cost, rhs.y / units.b, step.x / units.x, z))
        allowed = self.problem.eps**_DIGITS * jnp.where(size > 0, size, 1)
        error = weighted_error(units.x / units.cost / allowed, 1 / units.b / allowed)
        return refine(step, lambda step: self.defect(rhs.x, rhs.y, step), self.solve_once, error)


def factor_newton(
    problem: Problem,
    P: jax.Array | None,
    scalings: tuple[Scaling, ...],
    units: Units,
    point: Point,
    mu: Any,
    active: Any = True,
) -> NewtonSystem:
    """`mu` is the multiple of the barrier that `scalings` stand for; None on a path method."""
    M = jnp.zeros((problem.size, problem.size), problem.dtype) if P is None else P
    roots = []
    for block, scaling in zip(problem.blocks, scalings, strict=True):
        # Degenerate semidefinite programs lose their last digits when GᵀHG is formed.
        if isinstance(block.atom, Semidefinite) and isinstance(scaling, NesterovTodd):
            roots.append(scaling.root(block.operator.transposed().reshape(-1, *block.shape)))
        else:
            M = M + block.gram(scaling)
    root = jnp.concatenate(roots, axis=1) if roots else None
    eps, x_sizes = problem.eps, jnp.maximum(units.x, jnp.abs(point.x))
    # What a barrier would contribute if its boundary were as far away as the point is large.
    floor = (1 if mu is None else mu) / x_sizes**2
    shifts = (eps**0.5 * floor, (eps * units.b) ** 2)
    if mu is not None:
        # Along a null direction, rounding in a residual then moves the point by less than its size.
        x_extent = jnp.maximum(1, largest(point.x / units.x))
        y_extent = jnp.maximum(units.cost, largest(point.y * units.b))
        noise = _NOISE * eps
        shifts = (
            shifts[0] + noise * units.cost / x_extent / units.x / units.x,
            noise * x_extent / y_extent * units.b * units.b,
        )
    return NewtonSystem(
        problem, P, scalings, factor_saddle(M, root, problem.A, floor, shifts, active)
    )


def refine(
    step: T,
    defect: Callable[[T], Point],
    correction: Callable[[Point], T],
    error: Callable[[Point], jax.Array],
) -> T:
    """Iterative refinement. Corrections are added to dz too, so H magnifies no rounding of ds."""

    def improve(state: tuple) -> tuple:
        step, remainder, size, passes, _ = state
        better = add_scaled(step, 1, correction(remainder))
        new_remainder = defect(better)
        new_size = error(new_remainder)
        step = select(new_size < size, better, step)
        return step, new_remainder, new_size, passes + 1, new_size < _CONTRACTION * size

    def unfinished(state: tuple) -> jax.Array:
        _, _, size, passes, falling = state
        return (size > 1) & falling & (passes < _MAX_PASSES)

    size = error(remainder := defect(step))
    return while_loop(unfinished, improve, (step, remainder, size, 0, jnp.isfinite(size)))[0]


def weighted_error(x_weights: jax.Array, y_weights: jax.Array) -> Callable[[Point], jax.Array]:
    return lambda defect: largest((defect.x * x_weights, defect.y * y_weights))
