"""Evaluates the Legendre dual F*(p) = -min(pᵀx + F(x)) of a cone's barrier, with derivatives.

At a relative distance δ from the dual cone's boundary, the Hessian at the minimiser has condition
number 1/δ², so it cannot be factorised beyond δ = √eps. It is therefore never formed. Newton's
method carries a basis in which the last Hessian was the identity, and differentiates along that.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxipm._barriers.implicit import derivative_along, implicit
from jaxipm._jax.closure import Closure, trace
from jaxipm._jax.loops import vary, vary_like, while_loop
from jaxipm._jax.trees import Layout, pytree
from jaxipm._matrices.spectral import matmul

# Below this decrement a damped Newton step at least halves it, unless rounding has taken over.
_QUADRATIC = 0.2
# Each factor e of closeness to the boundary costs about √ν steps; this allows for four times that.
_PATIENCE = 4


@pytree
class _Iterate:
    x: jax.Array
    basis: jax.Array  # B with B H Bᵀ = I
    step: jax.Array
    decrement: jax.Array
    previous: jax.Array  # the decrement before
    count: jax.Array


def legendre(fn: Callable, start: Any, nu: Any, p: jax.Array) -> jax.Array:
    """F*(p) for the barrier `fn`, whose domain holds `start`. It is NaN outside the dual cone."""
    barrier = trace(fn, Layout.vector(len(p)), p.dtype, "barrier")
    inputs = (barrier, jnp.asarray(start, p.dtype), jnp.asarray(nu, p.dtype), p)
    x, basis = _minimize(*jax.lax.stop_gradient(inputs))
    return vary_like(_value(barrier, vary(p), x, basis), inputs)


def _scalar(barrier: Closure) -> Callable:
    return lambda x: barrier(x)[0]


@jax.jit
def _minimize(barrier: Closure, start: jax.Array, nu: jax.Array, p: jax.Array) -> tuple:
    """The minimiser of pᵀx + F(x), or NaN if there is none, and a basis that whitens its Hessian.

    Damped steps stay in the Dikin ellipsoid, so a formula with a false domain is safe.
    """
    eps = float(jnp.finfo(p.dtype).eps)
    gradient = jax.grad(_scalar(barrier))

    def advance(last: _Iterate) -> _Iterate:
        x = last.x + last.step / (1 + last.decrement)
        # The best point of a ray has pᵀx = ν. If pᵀx ≤ 0 there is none, and p is outside.
        price = jnp.sum(p * x)
        scale = jnp.where(last.decrement < _QUADRATIC, 1, jnp.where(price > 0, nu / price, jnp.nan))
        x, basis = scale * x, scale * last.basis
        g, hessian_times = jax.linearize(gradient, x)
        root = jnp.linalg.cholesky(matmul(jax.vmap(hessian_times)(basis), basis.T))
        basis = jax.scipy.linalg.solve_triangular(root, basis, lower=True)
        residual = matmul(basis, p + g)
        step, decrement = -matmul(residual, basis), jnp.linalg.norm(residual)
        return _Iterate(x, basis, step, decrement, last.decrement, last.count + 1)

    def improving(state: _Iterate) -> jax.Array:
        stalled = (state.previous < _QUADRATIC) & (state.decrement > state.previous / 2)
        patient = state.count < _PATIENCE * -math.log(eps) * jnp.sqrt(nu)
        return (state.decrement > eps * nu) & ~stalled & patient

    one, identity = jnp.ones((), p.dtype), jnp.eye(len(p), dtype=p.dtype)
    first = _Iterate(start, identity, jnp.zeros_like(p), one, one, 0 * one)
    last = while_loop(improving, advance, first)
    # A decrement below 1 proves that the minimum exists.
    found = last.decrement < 2 * _QUADRATIC
    return jnp.where(found, last.x, jnp.nan), last.basis


@jax.custom_jvp
def _value(barrier: Closure, p: jax.Array, x: jax.Array, basis: jax.Array) -> jax.Array:
    return -jnp.sum(p * x) - _scalar(barrier)(x)


@functools.partial(_value.defjvp, symbolic_zeros=True)
def _value_jvp(primals: tuple, tangents: tuple) -> tuple:
    """To first order, a minimum changes as if its minimiser stood still."""
    barrier, p, x, basis = primals
    x = implicit(_minimizer_derivative, x, (barrier, p, basis))
    value = lambda data: -jnp.sum(data[1] * x) - _scalar(data[0])(x)
    return _value(*primals), derivative_along(value, (barrier, p), tangents[:2])


def _minimizer_derivative(x: jax.Array, data: tuple, along: Callable) -> jax.Array:
    """From p + ∇F(x) = 0."""
    barrier, _, basis = data
    change = along(lambda data: data[1] + jax.grad(_scalar(data[0]))(x))
    hessian_times = lambda v: jax.jvp(jax.grad(_scalar(barrier)), (x,), (v,))[1]
    solve = lambda _, v: matmul(matmul(basis, v), basis)
    return -jax.lax.custom_linear_solve(hessian_times, change, solve, symmetric=True)
