"""Holds the problem that was solved against the functions that the user wrote.

Each function that was read is evaluated beside its reading. Where they differ by more than rounding
and the tolerance explain, no status is sure.
"""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp

from jaxipm._jax.batching import members
from jaxipm._jax.closure import Closure
from jaxipm._jax.loops import vary
from jaxipm._jax.trees import all_finite, any_true
from jaxipm._problem.assemble import Data, map_arguments, read_stacks
from jaxipm._problem.objective import Polynomial
from jaxipm._problem.problem import Block, Problem
from jaxipm._problem.reading import AffineMap, ReadObjective
from jaxipm._problem.residuals import Residuals
from jaxipm._problem.rewritten import as_read
from jaxipm._problem.rounding import EXACT, ROUNDINGS, probes, sweep
from jaxipm._problem.units import Units


def disagrees(
    data: Data, problem: Problem, units: Units, at: Residuals, points: jax.Array, tol: jax.Array
) -> Any:
    """The last of the `points` is the answer, and `at` its residuals. The others came before it."""
    x = vary(points[-1])
    faults: list[jax.Array] = []
    # Its entries have no pattern, so no error in a matrix cancels along it.
    direction = vary(sweep(len(x), x.dtype) * jnp.maximum(jnp.abs(x), units.x))
    if isinstance(data.objective, ReadObjective):
        faults += _objective(data.objective, problem, at, x, direction, tol)
    for fn, G, h in map_arguments(data):
        if fn.reading is not None:  # otherwise its matrix has been checked already
            faults += _affine(fn, h - G @ x, -(G @ direction), tol)
    for stack, G, h, blocks in read_stacks(as_read(data)):
        F, shape = stack.atom.formula, stack.rows.array.shape
        if stack.inequality:
            inside = _with_room(data.inequality, x, direction)[None]
        else:
            arguments = jax.vmap(lambda x, G=G, h=h: h - G @ x)(vary(points))
            inside = _well_inside(F, arguments.reshape(-1, *shape))
        faults.append(_barrier(F, blocks, inside, (G @ direction).reshape(shape)))
    return any_true(faults)


def own_value(data: Data, problem: Problem, x: jax.Array) -> jax.Array:
    """The objective as it was written. On the edge of its domain, the model gives its limit."""
    modelled, written = problem.objective(x), data.written
    if written is not None and isinstance(written.objective, Closure):
        # A kink may have no derivative rule. The value's derivative is the Lagrangian's anyway.
        fn, own = jax.lax.stop_gradient((written.objective, x[: written.size]))
        value = fn(own)[0]
    elif isinstance(data.objective, ReadObjective):
        value = data.objective.fn(x)[0]
    else:
        return modelled
    return jnp.where(jnp.isfinite(value), value, modelled)


def falls_short(
    data: Data, problem: Problem, units: Units, at: Residuals, x: jax.Array, tol: jax.Array
) -> Any:
    """Whether x misses the user's inequality, or a lifted objective misses the user's."""
    g, size, faults = data.inequality, len(x), []
    if (written := data.written) is not None:
        g, size = written.inequality, written.size
        faults.append(jnp.abs(own_value(data, problem, x) - at.value) > 2 * tol * at.value_scale)
    if g is not None:
        x, sizes = vary((x, jnp.maximum(jnp.abs(x), units.x)))
        # The slopes are those of the lifted inequality, since a kink may have none.
        value, linear = g(x[:size]), jax.linearize(data.inequality, x)[1]  # type: ignore[arg-type]
        draws = probes(len(x), x.dtype)
        change = jnp.max(jnp.abs(jax.vmap(linear)(draws * sizes[None])), axis=0)[: len(value)]
        # At a kink, or in a set with no interior, the slope may vanish.
        elsewhere = jnp.minimum(jnp.abs(g((x + draws[0] * sizes)[:size])), 1)
        faults.append(value > tol * jnp.fmax(change, elsewhere))
    return any_true(faults)


def is_feasible(problem: Problem, x: jax.Array) -> jax.Array:
    rounding = problem.eps * (problem.A.map(jnp.abs) @ jnp.abs(x) + jnp.abs(problem.b))
    inside = (
        jnp.all(block.slack(x) >= 0) if block.linear else all_finite(block.value(block.slack(x)))
        for block in problem.blocks
    )
    outside = [~held for held in inside]
    return all_finite(x) & ~any_true([~(jnp.abs(problem.A @ x - problem.b) <= rounding), *outside])


def _differ(theirs: jax.Array, ours: jax.Array, allowed: Any) -> jax.Array:
    """What the user's own function leaves undefined says nothing."""
    return jnp.isfinite(theirs) & ~(jnp.abs(theirs - ours) <= allowed)


def _objective(
    read: ReadObjective, problem: Problem, at: Residuals, x: Any, direction: Any, tol: Any
) -> Iterator[jax.Array]:
    own, model, eps = jax.value_and_grad(lambda x: read.fn(x)[0]), problem.objective, problem.eps
    (value, gradient), (_, bend) = jax.jvp(own, (x,), (direction,))
    if isinstance(model, Polynomial):
        terms = jnp.abs(model.c) + (0 if model.P is None else model.P.map(jnp.abs) @ jnp.abs(x))
        yield _differ(gradient, at.gradient, tol / at.x_weights + ROUNDINGS * eps * terms)
        terms = terms @ jnp.abs(x) + (0 if model.constant is None else jnp.abs(model.constant))
        yield _differ(value, at.value, tol * at.value_scale + eps**EXACT * terms)
    # The derivative of the solution rests on the Hessian.
    P = model.hessian(x)
    ours = 0 * bend if P is None else P @ direction
    sizes = 0 if P is None else jnp.sqrt(jnp.abs(P.diagonal()))
    allowed = eps**0.5 * (sizes * jnp.sum(sizes * direction) + 1 / at.x_weights)
    yield _differ(bend, ours, allowed)


def _affine(fn: AffineMap, u: jax.Array, direction: jax.Array, tol: Any) -> Iterator[jax.Array]:
    G, h, _ = fn.rows(len(u), u.dtype)
    value, slope = jax.jvp(fn.fn, *vary(((u,), (direction,))))
    terms = jnp.abs(h) + G.map(jnp.abs) @ (jnp.abs(u) + jnp.abs(direction))
    allowed = jnp.maximum(tol, jnp.finfo(u.dtype).eps ** 0.5) * terms
    yield _differ(value, h - G @ u, allowed)
    yield _differ(slope, -(G @ direction), allowed)


def _with_room(g: Any, x: jax.Array, direction: jax.Array) -> jax.Array:
    """The argument (x, r) of an inequality's term, with each r - g(x) of the size of its g."""
    value, slope = jax.jvp(g, (x,), (direction,))
    value = jnp.where(jnp.isfinite(value), value, 0)
    room = jnp.abs(value) + jnp.abs(slope)
    return jnp.concatenate([x, value + jnp.where(room > 0, room, 1)])


def _well_inside(F: Any, arguments: jax.Array) -> jax.Array:
    """For each term, halfway from the answer to the earliest of the points that is inside it."""

    def one(F: Any, arguments: jax.Array) -> jax.Array:
        first = jnp.argmax(jnp.isfinite(jax.vmap(F)(arguments)))
        return (arguments[first] + arguments[-1]) / 2

    return members(one, F, jnp.swapaxes(arguments, 0, 1))


def _barrier(F: Any, blocks: list[Block], u: jax.Array, direction: jax.Array) -> jax.Array:
    """Compares gradients, since a reading may drop a constant."""
    expand = lambda F, u, d: jax.jvp(jax.value_and_grad(F), (u,), (d,))
    (value, theirs), (_, bend) = members(expand, F, *vary((u, direction)))
    eps, u = float(jnp.finfo(u.dtype).eps), u.ravel()
    ours, allowed = jnp.zeros_like(u), eps**EXACT * jnp.abs(jnp.nan_to_num(bend)).ravel()
    for block in blocks:
        gradient = jnp.where(block.live[:, None], block.gradient(block.slack(u)), 0)
        magnitudes, size = block.operator.map(jnp.abs), jnp.abs(gradient)
        if block.symmetric:
            size = jnp.broadcast_to(jnp.max(size, axis=1, keepdims=True), size.shape)
        # Near the boundary a logarithm magnifies the rounding of its argument.
        terms = jnp.abs(block.h) + (magnitudes @ jnp.abs(u)).reshape(block.shape)
        blur = ROUNDINGS * eps * jnp.sum(size * terms, axis=1, keepdims=True)
        ours -= block.transpose(gradient)
        allowed += ((eps**0.5 + blur) * size).ravel() @ magnitudes
    return _differ(jnp.where(value[:, None] < jnp.inf, theirs, jnp.nan).ravel(), ours, allowed)
