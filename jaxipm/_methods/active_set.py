"""The Newton system on an active set: linear inequalities either hold with equality, or are free.

Such rows have the ratio z/s = ∞ or 0. A factorisation can bear only moderate ratios, so it is made
with those, and the method of multipliers removes the difference.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxipm._jax.loops import while_loop
from jaxipm._jax.trees import add_scaled, largest, select
from jaxipm._newton.system import NewtonSystem
from jaxipm._problem.problem import Blocks, Point, Problem
from jaxipm._problem.units import Units

# A factored ratio is at most eps to minus this power, in units. A larger one would round away the
# objective's curvature, and a smaller one would take more passes.
_STIFFNESS = 0.4
# Where the slope dwarfs the curvature, the ratio is also held to this power beside the curvature,
# though not to less than this share of its natural size.
_OVER_CURVATURE, _SOFTEST = 0.5, 0.03
# Passes go on while each correction is under this share of the last, for at most this many.
_CONTRACTION = 0.8
_MAX_PASSES = 12
# A correction under this power of eps, beside the first, ends the passes.
_DIGITS = 0.7


def stiffness(problem: Problem) -> float:
    return problem.eps**-_STIFFNESS


def natural_ratio(units: Units, block: int) -> jax.Array:
    """The ratio z/s of rows whose slack and multiplier are both of their typical size."""
    return units.cost / units.s[block] ** 2


def bearable_ratios(problem: Problem, units: Units, P: Any) -> Blocks:
    """The largest ratios to factor beside the objective's Hessian P."""
    factor: Any = stiffness(problem)
    if P is not None:
        curvature = largest(P.diagonal() * units.x**2) / units.cost
        held = jnp.clip(curvature * problem.eps**-_OVER_CURVATURE, _SOFTEST, factor)
        factor = jnp.where(curvature > 0, held, factor)
    return tuple(factor * natural_ratio(units, i) for i in range(len(problem.blocks)))


def solve_on_active_set(
    system: NewtonSystem, rhs: Point, coupling: Callable[[Point], Blocks], units: Units, wanted: Any
) -> Point:
    """Solves the system with `coupling(step)` in place of dz + H ds in its last equation.

    An active row has H ds there, and a free row dz. Unless `wanted`, the step is zero.
    """

    def size_of(step: Point) -> jax.Array:
        z = jax.tree.map(lambda dz, unit: dz * unit / units.cost, step.z, units.s)
        return largest((step.x / units.x, step.y * units.b / units.cost, z))

    def correct(state: tuple) -> tuple:
        step, remainder, first, last, passes, _ = state
        correction = system.solve_once(remainder)
        size = size_of(correction)
        # The second pass may well be as large as the first: it undoes what the ratios put in.
        falling = (passes == 0) | (size < jnp.where(passes == 1, jnp.inf, _CONTRACTION * last))
        step = select(falling, add_scaled(step, 1, correction), step)
        s = add_scaled(remainder.s, -1, coupling(correction))
        defect = system.defect(rhs.x, rhs.y, step)
        first = jnp.where(passes == 0, size, first)
        going = falling & (size > system.problem.eps**_DIGITS * first) & (passes + 1 < _MAX_PASSES)
        return step, Point(defect.x, defect.y, s, solved), first, size, passes + 1, going

    zero, solved = jnp.zeros_like(units.cost), jax.tree.map(jnp.zeros_like, rhs.z)
    start = (jax.tree.map(jnp.zeros_like, rhs), rhs, zero, zero, 0, jnp.asarray(wanted))
    return while_loop(lambda state: state[-1], correct, start)[0]
