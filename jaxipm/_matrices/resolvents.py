"""The logarithm and the powers of a diagonal matrix, with all their derivatives, as one primitive.

Each is a constant less ∫ R w(t) dt over t > 0, where R = (X + t)⁻¹. So the derivative along
A₁, …, Aₖ is ±∫ R A₁ R … Aₖ R w dt, summed over the orders of the directions. No difference of
eigenvalues appears, and R is diagonal. Up to the second order the integral is a table of divided
differences, which all directions share. A `custom_jvp` could not do this: JAX drops the rules
inside what it transposes.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.extend.core as jex
import jax.numpy as jnp
import numpy as np
from jax.interpreters import ad, mlir

from jaxipm._jax.regions.listed import WRITTEN_OUT
from jaxipm._jax.stacked import (
    lower_plainly,
    over_members,
    register_stacked,
    stacked_results,
    vary_alike,
)
from jaxipm._matrices.spectral import einsum, matmul

# Gauss nodes, by bits of precision. The relative error is about exp(-4π·nodes / log κ), which is
# near rounding up to a condition number κ of 1e10, or 1e7 in float32.
_NODES = {32: 24, 64: 64}
# The operands are the spectrum, the table for their order, the matrix, and then the directions.
_MATRIX = 2


def diagonal_log(spectrum: jax.Array, diagonal: jax.Array) -> jax.Array:
    """The `spectrum` gives the value, and the `diagonal` matrix that has it the derivatives."""
    return _bind(spectrum, spectrum, diagonal, power=0.0, axes=0)


def diagonal_power(p: float, spectrum: jax.Array, diagonal: jax.Array) -> jax.Array:
    """The same for a power. The integral exists for |p| < 1, and products give the rest."""
    power = lambda p: _bind(spectrum, spectrum, diagonal, power=p, axes=0)
    fraction, whole = math.modf(p)
    exact = jnp.diag(spectrum).astype(diagonal.dtype) + (diagonal - jax.lax.stop_gradient(diagonal))
    factors = [power(fraction)] if fraction else []
    square, count = power(-1.0) if whole < 0 else exact, abs(int(whole))
    while count:
        factors += [square] * (count % 2)
        square, count = matmul(square, square) if count > 1 else square, count // 2
    if not factors:
        return jnp.diag(spectrum / spectrum).astype(diagonal.dtype) + 0 * exact
    return functools.reduce(matmul, factors)


def _bind(*operands: jax.Array, power: float, axes: int) -> jax.Array:
    return _function_p.bind(*vary_alike(operands), power=power, axes=axes)[0]


def _table(power: float, order: int, spectrum: jax.Array) -> list[jax.Array]:
    """The divided differences of this order; or beyond the second, the weighted R and R."""
    shifts, weights = _quadrature(power, spectrum[0], spectrum[0] + spectrum[-1])
    resolvents = 1 / (shifts[:, None] + spectrum[None])
    weighted = weights[:, None] * resolvents
    if order == 1:
        return [matmul(weighted.T, resolvents)]
    if order == 2:
        return [-einsum("ikt,tj->ikj", weighted.T[:, None] * resolvents.T[None], resolvents)]
    return [jnp.stack([weighted, resolvents])]


def _derivative(
    power: float, table: jax.Array, diagonal: jax.Array, *directions: jax.Array
) -> jax.Array:
    if not directions:
        return jnp.diag(table**power if power else jnp.log(table)).astype(diagonal.dtype)
    table = table.astype(diagonal.dtype)
    if len(directions) == 1:
        return table * directions[0]
    if len(directions) == 2:
        a, b = directions
        # A Hessian has many last directions, which share these.
        a_first, b_first = table * a.T[None], table * a[None]
        return einsum("jki,kj->ij", a_first, b) + einsum("ikj,ik->ij", b_first, b)
    weighted, resolvents = table

    @functools.cache
    def chains(chosen: frozenset[int]) -> jax.Array:
        """The sum over the orders of these directions, by row, node and column."""
        if len(chosen) == 1:
            return weighted.T[:, :, None] * directions[min(chosen)][:, None] * resolvents[None]
        ends = (einsum("itk,kj->itj", chains(chosen - {i}), directions[i]) for i in sorted(chosen))
        return -sum(ends) * resolvents[None]

    # The last product also sums over the nodes.
    every = frozenset(range(len(directions)))
    lasts = (direction[None] * resolvents[:, None] for direction in directions)
    ends = (einsum("itk,tkj->ij", chains(every - {i}), last) for i, last in enumerate(lasts))
    return -functools.reduce(jnp.add, ends)


def _quadrature(power: float, low: jax.Array, high: jax.Array) -> tuple[Any, Any]:
    """Nodes and weights for integrals of w(t) times functions with poles in [-high, -low].

    In u = log((t + high) / (t + low)) the range is finite, and every pole is π away from it.
    """
    if power == -1:
        return jnp.zeros(1, low.dtype), -jnp.ones(1, low.dtype)
    done, left, weights = (v.astype(low.dtype) for v in _rule(power, jnp.finfo(low.dtype).bits))
    length = jnp.log(high / low)
    t = -low * jnp.expm1(length * left) / jnp.expm1(-length * done)
    weights = weights * length * (t + low) * ((t + high) / (high - low))
    return t, weights * t**power if power else weights


@functools.cache
def _rule(power: float, bits: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each node's distance from the two ends of [0, 1], and its weight.

    For the logarithm w is 1, and for a power it is tᵖ·sin(πp)/π, whose ends Jacobi's rule absorbs.
    """
    # Golub and Welsch's method, on the recurrence of the polynomials for the weight (left/done)ᵖ.
    k = np.arange(1, _NODES[bits])
    recurrence = np.diag(np.sqrt((k**2 - power**2) / (4 * k**2 - 1)), -1)
    recurrence[0, 0] = -power
    roots, vectors = np.linalg.eigh(recurrence)
    done, left = (np.maximum(v / 2, np.finfo(float).eps) for v in (1 + roots, 1 - roots))
    # That weight's integral is πp/sin(πp).
    return done, left, (power or 1) * vectors[0] ** 2 * (done / left) ** power


def _jvp(operands: Any, tangents: Any, *, power: float, axes: int) -> tuple:
    """The matrix's tangent is one more direction. It is linear in each of the others."""
    bind = functools.partial(_bind, power=power, axes=axes)
    changes = [
        bind(*operands[:i], *operands[i + 1 :], tangent)
        for i, tangent in enumerate(tangents)
        if i > _MATRIX and not isinstance(tangent, ad.Zero)
    ]
    if not isinstance(tangents[_MATRIX], ad.Zero):
        spectrum, order = jax.lax.stop_gradient(operands[0]), len(operands) - _MATRIX
        (table,) = over_members(functools.partial(_table, power, order), axes)(spectrum)
        changes.append(bind(spectrum, table, *operands[_MATRIX:], tangents[_MATRIX]))
    value = bind(*operands)
    return [value], [sum(changes[1:], changes[0]) if changes else jnp.zeros_like(value)]


def _transpose(cotangents: Any, *operands: Any, power: float, axes: int) -> list:
    """tr(W·derivative) is symmetric in W and the directions."""
    (free,) = (i for i, operand in enumerate(operands) if ad.is_undefined_primal(operand))
    others = (*operands[:free], *operands[free + 1 :])
    pulled = _bind(*others, ad.instantiate_zeros(cotangents[0]).mT, power=power, axes=axes).mT
    shared = tuple(axis for axis in range(axes) if operands[free].aval.shape[axis] == 1)
    return [
        jnp.sum(pulled, shared, keepdims=True) if i == free else None for i in range(len(operands))
    ]


def _plain(power: float, axes: int) -> Callable:
    return over_members(lambda _, *operands: [_derivative(power, *operands)], axes)


def _abstract(*avals: Any, power: float, axes: int) -> list:
    return stacked_results(avals, axes, [(avals[_MATRIX].shape[axes:], avals[_MATRIX].dtype)])


_function_p = jex.Primitive("matrix_function")
register_stacked(_function_p)
_function_p.def_impl(lambda *operands, **params: _plain(**params)(*operands))
_function_p.def_abstract_eval(_abstract)
WRITTEN_OUT[_function_p.name] = lambda *avals, **params: _plain(**params)
ad.primitive_jvps[_function_p] = _jvp
ad.primitive_transposes[_function_p] = _transpose
mlir.register_lowering(
    _function_p, lambda ctx, *operands, **params: lower_plainly(_plain(**params), ctx, *operands)
)
