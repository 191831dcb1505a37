"""The rule that differentiates a solve, in either mode and to any order.

The central point solves `_conditions` = 0, so its tangent solves one linear system. That system is
the Newton system, which is symmetric, so one factorisation serves forward and reverse mode alike.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxipm._derivatives.anchor import Anchor, find_anchor, has_derivatives
from jaxipm._jax.batching import in_chunks
from jaxipm._jax.closure import vary_arguments
from jaxipm._jax.loops import vary, varying_axes
from jaxipm._jax.precision import precisely
from jaxipm._jax.trees import Layout, PyTree, ravel
from jaxipm._methods.active_set import bearable_ratios, solve_on_active_set
from jaxipm._methods.centering import newton_system
from jaxipm._methods.run import Plan, Result, run
from jaxipm._problem.assemble import Data, assemble, multipliers
from jaxipm._problem.problem import Blocks, Point
from jaxipm._problem.units import Units

# Enough for second derivatives through a scan in a scan.
_CHECKPOINTS = 3


def outputs(data: Data, point: Point) -> tuple:
    """x, value, y and z."""
    problem = assemble(data)[0]
    return point.x, problem.objective(point.x), point.y, multipliers(data, problem, point.z)


def _solve(data: Data, plan: Plan) -> tuple[tuple, Result]:
    # Under shard_map, a gradient by anything that does not vary would be summed over devices.
    result = run(data := vary_arguments(data), vary(plan))
    return vary((outputs(data, result.outcome.point), result))


@jax.custom_jvp
def solve_differentiably(data: Data, plan: Plan) -> tuple[tuple, Result]:
    """The differentiable outputs, and everything else about the solve."""
    return in_chunks(_solve, data.working_bytes)(data, plan)


@precisely
def _solve_jvp(primals: tuple, tangents: tuple) -> tuple:
    data, plan = primals
    values, result = _keeping_rule(solve_differentiably)(data, plan)
    result = jax.lax.stop_gradient(result)
    ok = has_derivatives(result)

    def smooth_outputs(data: Data) -> tuple:
        data = _gate(ok, vary_arguments(data))
        return _gate(ok, vary(outputs(data, _anchor(plan.method._feasible, data, result).point)))

    derivative = _jvp(smooth_outputs, data, tangents[0])
    return (values, result), (derivative, jax.tree.map(_zero_tangent, result))


solve_differentiably.defjvp(_solve_jvp, symbolic_zeros=True)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _anchor(feasible: bool, data: Data, result: Result) -> Anchor:
    find = lambda data, result: vary(find_anchor(data, result, feasible))
    return in_chunks(find, data.working_bytes)(data, result)


@precisely
def _anchor_jvp(feasible: bool, primals: tuple, tangents: tuple) -> tuple:
    data, result = primals
    anchor = _keeping_rule(functools.partial(_anchor, feasible))(data, result)
    point, held = anchor.point, jax.lax.stop_gradient(anchor)
    drift = _jvp(lambda data: _conditions(data, point, held), data, tangents[0])
    conditions, layout = lambda point: _conditions(data, point, held), Layout.of(point)
    jacobian = lambda step: ravel(jax.jvp(conditions, (point,), (layout.unravel(step),))[1])
    fixed = jax.lax.stop_gradient((data, anchor, result.units, has_derivatives(result)))
    solve = functools.partial(in_chunks(_linear_solve, data.working_bytes), *fixed)
    # One flat vector: JAX cannot transpose a solve whose right-hand side is partly constant.
    solve_flat = lambda _, rhs: ravel(solve(layout.unravel(rhs)))
    step = jax.lax.custom_linear_solve(jacobian, -ravel(drift), solve_flat, symmetric=True)
    still = jax.tree.map(_zero_tangent, (held.mu, held.ratios))
    return Anchor(point, held.mu, held.ratios), Anchor(layout.unravel(step), *still)


_anchor.defjvp(_anchor_jvp, symbolic_zeros=True)


def _conditions(data: Data, point: Point, anchor: Anchor) -> Point:
    """The equations of the central path, in the order that makes their Jacobian symmetric."""
    problem = assemble(data)[0]

    def complementarity(i: int) -> jax.Array:
        block, s, z, ratio = problem.blocks[i], point.s[i], point.z[i], anchor.ratios[i]
        if data.smoothing is None:
            return z + (anchor.mu[i][:, None] * block.gradient(s) if ratio is None else ratio * s)
        smoothed = data.smoothing > 0
        mu = jnp.where(smoothed, data.smoothing, anchor.mu[i])[:, None]
        if ratio is None:
            return z + mu * block.gradient(s)
        return z + jnp.where(smoothed, mu * block.gradient(jnp.where(smoothed, s, 1)), ratio * s)

    stationarity = (
        problem.objective.expand(point.x)[1] + point.y @ problem.A + problem.transpose(point.z)
    )
    return vary(
        Point(
            x=stationarity,
            y=problem.A @ point.x - problem.b,
            s=tuple(map(complementarity, range(len(problem.blocks)))),
            z=tuple(s - slack for s, slack in zip(point.s, problem.slacks(point.x), strict=True)),
        )
    )


def _linear_solve(data: Data, anchor: Anchor, units: Units, ok: jax.Array, rhs: Point) -> Point:
    problem = assemble(data)[0]
    point = anchor.point
    units = units.near(problem.objective, point.x)
    s, z, shares = list(point.s), list(point.z), [jnp.ones((), problem.dtype)] * len(point.s)
    P = problem.objective.hessian(point.x)
    for i, (ratio, bearable) in enumerate(
        zip(anchor.ratios, bearable_ratios(problem, units, P), strict=True)
    ):
        if ratio is not None:
            if data.smoothing is not None:
                bearable = jnp.where(data.smoothing > 0, jnp.inf, bearable)
            s[i], z[i] = jnp.ones_like(ratio), jnp.minimum(ratio, bearable)
            shares[i] = z[i] / ratio
    scaled_at = Point(point.x, point.y, tuple(s), tuple(z))
    system = newton_system(problem, units, P, scaled_at, anchor.mu, ok)[0]

    def coupling(step: Point) -> Blocks:
        """The exact equations, each scaled to the ratio that was factored."""
        exact = jax.jvp(lambda point: _conditions(data, point, anchor).s, (point,), (step,))[1]
        return jax.tree.map(jnp.multiply, tuple(shares), exact)

    # A change that would make dependent equalities inconsistent is projected away.
    null = system.factor.dependencies(problem.A, units)
    y = rhs.y - units.b * (null @ (rhs.y / units.b @ null))
    rhs = Point(rhs.x, y, jax.tree.map(jnp.multiply, tuple(shares), rhs.s), rhs.z)
    step = solve_on_active_set(system, rhs, coupling, units, ok)
    return vary(Point(step.x, step.y - null @ (step.y * units.b @ null) / units.b, step.s, step.z))


@jax.custom_jvp
def _gate(ok: jax.Array, tree: PyTree) -> PyTree:
    """The identity, with derivatives that are exactly zero unless `ok`, even next to NaN."""
    return tree


def _gate_jvp(primals: tuple, tangents: tuple) -> tuple:
    ok, tree = primals

    def shut(primal: Any, tangent: Any) -> Any:
        # What a function captures under shard_map cannot be made to vary, so it cannot be gated.
        open_ = _is_zero(tangent) or not varying_axes(ok) <= varying_axes(primal)
        return tangent if open_ else jnp.where(ok, tangent, 0)

    return _keeping_rule(_gate)(ok, tree), jax.tree.map(shut, tree, tangents[1])


_gate.defjvp(_gate_jvp, symbolic_zeros=True)


def _keeping_rule(fn: Callable) -> Callable:
    """Keeps the rule of `fn`, called from a rule, for the next order of derivative.

    When `scan` moves what is invariant out of its loop, it drops the rules that it looks inside.
    Linearising takes off one layer of `checkpoint`, and each enclosing scan another.
    """
    for _ in range(_CHECKPOINTS):
        fn = jax.checkpoint(fn, prevent_cse=False)
    return fn


def _is_zero(tangent: Any) -> bool:
    return (
        isinstance(tangent, jax.custom_derivatives.SymbolicZero)
        or tangent.dtype == jax.dtypes.float0
    )


def _zero_tangent(primal: jax.Array) -> Any:
    return jax.custom_derivatives.zero_from_primal(primal, symbolic_zeros=True)


def _jvp(fn: Callable, primal: PyTree, tangent: PyTree) -> PyTree:
    """The tangent of `fn`, leaving alone the leaves whose tangents are known to be zero."""
    leaves, structure = jax.tree.leaves(primal), jax.tree.structure(primal)
    moving = {i: t for i, t in enumerate(jax.tree.leaves(tangent)) if not _is_zero(t)}
    call = lambda changed: fn(
        jax.tree.unflatten(structure, [changed.get(i, v) for i, v in enumerate(leaves)])
    )
    return jax.jvp(call, ({i: leaves[i] for i in moving},), (moving,))[1]
