"""The rule that differentiates a solve, in either mode and to any order.

The solution solves the equations of its face, so its tangent solves one linear system: the one that
the finish solves. A change of variables makes it its own transpose, for reverse mode.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxipm._derivatives.anchor import Anchor, find_anchor, has_derivatives
from jaxipm._jax.closure import vary_arguments
from jaxipm._jax.compiling import is_staging, jit_by_size
from jaxipm._jax.loops import vary, varying_axes
from jaxipm._jax.precision import precisely
from jaxipm._jax.schedules import scheduled
from jaxipm._jax.trees import Layout, PyTree, ravel
from jaxipm._methods.face.system import Unknowns, conditions
from jaxipm._methods.run import Plan, Result, run
from jaxipm._problem.assemble import Data, assemble, multipliers
from jaxipm._problem.check import own_value
from jaxipm._problem.problem import Point
from jaxipm._problem.status import Cause, first_cause, is_cause

# Enough for second derivatives through a scan in a scan.
_CHECKPOINTS = 3
# Up to about 20 variables, a solve's time goes to dispatching kernels, however well they are built.
_SMALL_BYTES = 2**15
# Up to this many variables, compiling takes a hundred times as long as solving.
_MODEST_SIZE = 5000


def saving(data: Data, *_: Any) -> int:
    """How much effort the compiler may spare."""
    return (data.layout.size <= _MODEST_SIZE) + (data.working_bytes <= _SMALL_BYTES)


def outputs(data: Data, point: Point) -> tuple:
    """x, value, y and z."""
    problem = assemble(data)[0]
    value = own_value(data, problem, point.x)
    return point.x, value, point.y, multipliers(data, problem, point.z)


@precisely
def _solve(data: Data, plan: Plan) -> tuple[tuple, Result]:
    # Under shard_map, a gradient by anything that does not vary would be summed over devices.
    result = run(data := vary_arguments(data), vary(plan))
    return vary((outputs(data, result.outcome.point), result))


def _scheduled_solve(data: Data, plan: Plan) -> tuple[tuple, Result]:
    return scheduled(_solve, data.working_bytes, plan.method._many_steps)(data, plan)


_solve_eagerly = jit_by_size(_scheduled_solve, saving)


@jax.custom_jvp
def solve_differentiably(data: Data, plan: Plan) -> tuple[tuple, Result]:
    """The differentiable outputs, and everything else about the solve."""
    return (_scheduled_solve if is_staging() else _solve_eagerly)(data, plan)


def _solve_jvp(primals: tuple, tangents: tuple) -> tuple:
    eager = not is_staging()
    solve = solve_differentiably if eager else _keeping_rule(solve_differentiably)
    respond = _respond_eagerly if eager else _respond
    values, result = solve(*primals)
    result = jax.lax.stop_gradient(result)
    changes, cause = respond(primals[0], result, _moving(tangents[0]))
    result = dataclasses.replace(result, outcome=dataclasses.replace(result.outcome, cause=cause))
    return (values, result), (changes, jax.tree.map(_zero_tangent, result))


@precisely
def _respond(data: Data, result: Result, moving: dict) -> tuple[tuple, jax.Array]:
    """The tangents of the outputs, and the cause, which says so if they could not be found."""
    ok = has_derivatives(result)

    def smooth_outputs(data: Data) -> tuple:
        data = _gate(ok, vary_arguments(data))
        unknowns, anchor = _anchor(data, result)
        return _gate(ok, vary(outputs(data, unknowns.point))), (unknowns, anchor)

    (x, value, y, z), (unknowns, anchor) = _jvp(smooth_outputs, data, moving, has_aux=True)
    if data.smoothing is None:
        lagrangian = lambda data: _lagrangian(_gate(ok, vary_arguments(data)), unknowns, anchor)
        value = _jvp(lambda data: _gate(ok, vary(lagrangian(data))), data, moving)
    cause = result.outcome.cause
    lost = is_cause(cause, Cause.OPTIMAL) & ~anchor.sound
    return (x, value, y, z), first_cause((lost, Cause.NO_DERIVATIVE), otherwise=cause)


_respond_eagerly = jax.jit(_respond)
solve_differentiably.defjvp(_solve_jvp, symbolic_zeros=True)


def _lagrangian(data: Data, unknowns: Unknowns, anchor: Anchor) -> jax.Array:
    """It is stationary in the unknowns, so its slope in the data alone is that of the value."""
    problem, point = assemble(data)[0], unknowns.point
    terms = [point.y * (problem.A @ point.x - problem.b)]
    for i, (block, face) in enumerate(zip(problem.blocks, anchor.position.faces, strict=True)):
        terms += [-point.z[i] * block.slack(point.x)]
        terms += [face.potential(block, point.s[i], unknowns.multipliers[i])]
    return problem.objective(point.x) + sum(map(jnp.sum, jax.tree.leaves(terms)))


@jax.custom_jvp
def _anchor(data: Data, result: Result) -> tuple[Unknowns, Anchor]:
    """The solution, which has derivatives, and what is held fixed beside it."""
    find = lambda data, result: vary(find_anchor(data, result))
    anchor = scheduled(find, data.working_bytes)(data, result)
    return anchor.position.unknowns, anchor


@precisely
def _anchor_jvp(primals: tuple, tangents: tuple) -> tuple:
    data, result = primals
    unknowns, anchor = _keeping_rule(_anchor)(data, result)
    anchor, layout = jax.lax.stop_gradient(anchor), Layout.of(unknowns)
    drift = _jvp(lambda data: _conditions(data, unknowns, anchor), data, _moving(tangents[0]))
    # With `jvp` it would hold data that its transpose does not, which JAX cannot differentiate.
    linear = jax.linearize(lambda unknowns: _conditions(data, unknowns, anchor), unknowns)[1]
    jacobian = lambda step: ravel(linear(layout.unravel(step)))
    fixed = jax.lax.stop_gradient((data, anchor, has_derivatives(result)))

    # One flat vector: JAX cannot transpose a solve whose right-hand side is partly constant.
    def solver(transposed: bool) -> Callable:
        solve = scheduled(functools.partial(_linear_solve, transposed), data.working_bytes)
        return lambda _, rhs: ravel(solve(*fixed, layout.unravel(rhs)))

    step = jax.lax.custom_linear_solve(jacobian, -ravel(drift), solver(False), solver(True))
    return (unknowns, anchor), (layout.unravel(step), jax.tree.map(_zero_tangent, anchor))


_anchor.defjvp(_anchor_jvp, symbolic_zeros=True)


def _conditions(data: Data, unknowns: Unknowns, anchor: Anchor) -> Unknowns:
    problem, point = assemble(data)[0], unknowns.point
    smoothing = (
        None if data.smoothing is None else data.smoothing - jax.lax.stop_gradient(data.smoothing)
    )

    def rows(i: int, face: Any) -> tuple:
        mu = anchor.mu if problem.blocks[i].symmetric else face.mu
        mu = mu if smoothing is None else jnp.where(data.smoothing > 0, mu + smoothing, mu)
        own = (point.s[i], point.z[i], unknowns.multipliers[i])
        return face.equations(problem.blocks[i], *own, mu)

    return conditions(problem, point, [rows(*pair) for pair in enumerate(anchor.position.faces)])


def _linear_solve(transposed: bool, data: Data, anchor: Anchor, ok: Any, rhs: Unknowns) -> Unknowns:
    problem, units, given = assemble(data)[0], anchor.units, rhs.point
    system, changes = anchor.system(problem, ok), [f.transposing() for f in anchor.position.faces]
    # A change that would make dependent equalities inconsistent is projected away.
    null = system.newton.factor.dependencies(problem.A, units)
    y, s = given.y - units.b * (null @ (given.y / units.b @ null)), given.s
    if transposed:
        s = tuple(before(rows) for (before, _), rows in zip(changes, s, strict=True))
    rhs = Unknowns(Point(given.x, y, s, given.z), rhs.multipliers)
    step, _ = system.solve(rhs, anchor.accuracy())
    d = step.point
    y, s = d.y - null @ (d.y * units.b @ null) / units.b, d.s
    if transposed:
        s = tuple(after(*v) for (_, after), *v in zip(changes, given.s, d.s, d.z, strict=True))
    return vary(Unknowns(Point(d.x, y, s, d.z), step.multipliers))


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


def _moving(tangent: PyTree) -> dict[int, Any]:
    """The leaves that are not known to be zero, by their numbers."""
    return {i: t for i, t in enumerate(jax.tree.leaves(tangent)) if not _is_zero(t)}


def _jvp(fn: Callable, primal: PyTree, moving: dict[int, Any], has_aux: bool = False) -> PyTree:
    """The tangent of `fn`, leaving alone the leaves that are not `moving`."""
    leaves, structure = jax.tree.leaves(primal), jax.tree.structure(primal)
    call = lambda changed: fn(
        jax.tree.unflatten(structure, [changed.get(i, v) for i, v in enumerate(leaves)])
    )
    results = jax.jvp(call, ({i: leaves[i] for i in moving},), (moving,), has_aux=has_aux)
    return results[1:] if has_aux else results[1]
