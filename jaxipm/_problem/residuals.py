"""How far a point is from optimal. Every method earns `OPTIMAL` here.

A point is optimal if each residual and the gap are within `tol` of their sizes. A size is the
largest of three numbers:

- the quantity's own: a row's constant, a variable's forces, or the objective's value;
- eps^¼ of the terms that were summed, since those may cancel and leave their rounding;
- a floor, for when all those are near zero. It is the largest quantity of that kind, or 1, but
  never more than the quantity's own scale, so that one large row loosens no small one.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp

from jaxipm._jax.loops import vary
from jaxipm._jax.trees import inner, largest, pytree, total
from jaxipm._problem.problem import Block, Blocks, Point, Problem
from jaxipm._problem.rounding import ROUGH, ROUNDINGS
from jaxipm._problem.units import Units


@pytree
class Residuals:
    """x = ∇f + Aᵀy + Gᵀz, y = A x - b and z = G x + s - h."""

    x: jax.Array
    y: jax.Array
    z: Blocks
    # The part of `x` that the rounding of the point does not explain. This is what is judged.
    dual: jax.Array
    value: jax.Array
    gradient: jax.Array
    # |A|ᵀ|y| + |G|ᵀ|z|.
    pull_terms: jax.Array
    # What the gap should be relative to.
    value_scale: jax.Array
    # The rounding of the dual bound, -bᵀy - hᵀz.
    blur: jax.Array
    # The residuals times these weights are relative to the problem's size.
    x_weights: jax.Array
    y_weights: jax.Array
    z_weights: Blocks

    @property
    def error(self) -> jax.Array:
        return jnp.maximum(self.primal_error, largest(self.dual * self.x_weights))

    @property
    def primal_error(self) -> jax.Array:
        z = jax.tree.map(jnp.multiply, self.z, self.z_weights)
        return largest((self.y * self.y_weights, z))

    def optimality(self, gap: jax.Array) -> jax.Array:
        return jnp.maximum(self.error, largest(gap / self.value_scale))

    def gap(self, point: Point, complementarity: Any) -> jax.Array:
        """The duality gap, with what the residuals add to it counted against us."""
        primal = inner((point.y, point.z), (self.y, self.z))
        return complementarity + self.blur + jnp.abs(primal) + jnp.abs(inner(point.x, self.dual))


@functools.partial(jax.jit, static_argnames="final")
def residuals_at(problem: Problem, units: Units, point: Point, final: bool = False) -> Residuals:
    """`final` says that the point may become the answer."""
    x, blocks, share = point.x, problem.blocks, problem.eps**ROUGH
    from_y, from_z = point.y @ problem.A, problem.transpose(point.z)
    value, gradient, residual, dual = problem.objective.against(x, (from_y, from_z))
    Ax, Gx = problem.A @ x, tuple(block.apply(x) for block in blocks)

    def size(own: Any, terms: Any, peers: Any, unit: Any) -> jax.Array:
        return jnp.maximum(jnp.maximum(jnp.abs(own), share * terms), jnp.minimum(peers, unit))

    extent, length = jnp.maximum(largest(x / units.x), 1), largest(x)
    rows, reach = jnp.maximum(largest((x, Ax, Gx)), 1), jnp.maximum(length, 1)

    def of_rows(constant: jax.Array, norm: jax.Array, unit: jax.Array) -> jax.Array:
        peers, unit = jnp.where(norm > 0, jnp.minimum(rows, norm * reach), rows), unit * extent
        return 1 / size(constant, jnp.minimum(norm * length, unit), peers, unit)

    pairs = zip(point.s, point.z, strict=True)
    work = total([jnp.abs(gradient * x), *(jnp.abs(s * z) for s, z in pairs)])
    value_scale = size(value, work, 1, units.cost * extent)

    forces = jnp.maximum(jnp.abs(gradient), jnp.maximum(jnp.abs(from_y), jnp.abs(from_z)))
    pulls = zip(
        (problem.A, *(b.operator for b in blocks)),
        (point.y, *map(_spread, blocks, point.z)),
        strict=True,
    )
    pull_terms: Any = sum(jnp.abs(v).ravel() @ matrix.map(jnp.abs) for matrix, v in pulls)
    terms = pull_terms + problem.objective.slope_terms(x, units.norms.P)
    if not all(block.symmetric for block in blocks):  # a formula hides terms of its own
        terms += work / jnp.maximum(jnp.abs(x), units.x) / share
    # The unit of a force is what changes the objective by its own size over a move of x's size.
    unit = jnp.maximum(value_scale, work) / (units.x * extent)
    x_weights = 1 / size(forces, terms, jnp.maximum(largest(forces), 1), unit)
    constants = zip((point.y, *point.z), (problem.b, *(b.h for b in blocks)), strict=True)
    slacks = [problem.b - Ax, *(b.h - product for b, product in zip(blocks, Gx, strict=True))]
    if final and problem.polyhedral:
        # With huge multipliers, the rounding of these sums alone could decide the gap.
        decisive = problem.eps**0.5 * inner(pull_terms, jnp.abs(x)) > value_scale
        again = lambda: vary(_to_more_digits(problem, point))
        slacks, force = jax.lax.cond(decisive, again, lambda: vary((slacks, from_y + from_z)))
        residual, dual = problem.objective.against(x, (force,))[2:]
    return Residuals(
        x=residual,
        dual=dual,
        y=-slacks[0],
        z=tuple(s - slack for s, slack in zip(point.s, slacks[1:], strict=True)),
        value=value,
        gradient=gradient,
        pull_terms=pull_terms,
        value_scale=value_scale,
        blur=problem.eps / 2 * total([jnp.abs(v * constant) for v, constant in constants]),
        x_weights=x_weights,
        y_weights=of_rows(problem.b, units.norms.b, units.b),
        z_weights=tuple(map(of_rows, [block.h for block in blocks], units.norms.s, units.s)),
    )


def _to_more_digits(problem: Problem, point: Point) -> tuple[list[jax.Array], jax.Array]:
    """b - A x and each h - G x; and Aᵀy + Gᵀz. The leading digits multiply and add exactly."""
    limits, x = jnp.finfo(problem.dtype), point.x
    leading = lambda v: jax.lax.reduce_precision(v, limits.nexp, limits.nmant // 3)
    rows = [(problem.A, problem.b), *((block.operator, block.h) for block in problem.blocks)]
    slacks, force, rest = [], jnp.zeros_like(x), jnp.zeros_like(x)
    for (matrix, constant), v in zip(rows, map(jnp.ravel, (point.y, *point.z)), strict=True):
        high, low = matrix.map(leading), matrix.map(lambda entry: entry - leading(entry))
        slack = constant.ravel() - high @ leading(x) - (high @ (x - leading(x)) + low @ x)
        slacks.append(slack.reshape(constant.shape))
        force, rest = force + leading(v) @ high, rest + (v - leading(v)) @ high + v @ low
    return slacks, force + rest


def _spread(block: Block, z: jax.Array) -> jax.Array:
    """Each entry of a curved symmetric cone holds the rounding of its largest."""
    if block.linear or not block.symmetric:
        return z
    # Only the rounding counts, which is all of a size in float32 and a small share in float64.
    share = min(1, ROUNDINGS**3 * float(jnp.finfo(z.dtype).eps) ** ROUGH)
    return jnp.maximum(jnp.abs(z), share * jnp.max(jnp.abs(z), axis=1, keepdims=True))
