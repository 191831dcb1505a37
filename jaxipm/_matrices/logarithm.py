"""The logarithm of a diagonal matrix, and its derivatives of every order, as one primitive.

With R = (X + t)⁻¹, the derivative along A₁, …, Aₖ is ±∫ R A₁ R … Aₖ R dt over t > 0, summed over
the orders of the directions. No difference of eigenvalues appears, and R is diagonal.
A `custom_jvp` could not do this: JAX drops the rules inside what it transposes.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.extend.core as jex
import jax.numpy as jnp
import numpy as np
from jax.interpreters import ad, mlir

from jaxipm._jax.stacked import (
    lower_plainly,
    over_members,
    register_stacked,
    stacked_results,
    vary_alike,
)
from jaxipm._matrices.spectral import einsum, matmul

# Gauss-Legendre nodes, by bits of precision. The relative error is about exp(-4π·nodes / log κ),
# which is near rounding up to a condition number κ of 1e10, or 1e7 in float32.
_NODES = {32: 24, 64: 64}


def diagonal_log(spectrum: jax.Array, diagonal: jax.Array) -> jax.Array:
    """The `spectrum` gives the value, and the `diagonal` matrix that has it the derivatives."""
    return _bind(spectrum, diagonal, axes=0)


def _bind(*operands: jax.Array, axes: int) -> jax.Array:
    return _log_p.bind(*vary_alike(operands), axes=axes)[0]


def _derivative(spectrum: jax.Array, diagonal: jax.Array, *directions: jax.Array) -> jax.Array:
    if not directions:
        return jnp.diag(jnp.log(spectrum)).astype(diagonal.dtype)
    shifts, weights = _quadrature(spectrum[0], spectrum[0] + spectrum[-1])
    resolvents = 1 / (shifts[:, None] + spectrum[None])
    weighted, resolvents = (
        v.astype(diagonal.dtype) for v in (weights[:, None] * resolvents, resolvents)
    )
    # A Hessian has many last directions. Up to the second order they share the integral.
    if len(directions) == 1:
        return matmul(weighted.T, resolvents) * directions[0]
    if len(directions) == 2:
        a, b = directions
        paths = einsum("tik,tj->ikj", weighted[:, :, None] * resolvents[:, None], resolvents)
        a_first, b_first = paths * a[:, :, None], paths * a[None]
        return -einsum("ikj,kj->ij", a_first, b) - einsum("ikj,ik->ij", b_first, b)

    @functools.cache
    def chains(chosen: frozenset[int]) -> jax.Array:
        """At each node, the sum over the orders of these directions."""
        if len(chosen) == 1:
            return weighted[:, :, None] * directions[min(chosen)][None] * resolvents[:, None]
        ends = (einsum("tik,kj->tij", chains(chosen - {i}), directions[i]) for i in sorted(chosen))
        return -sum(ends) * resolvents[:, None]

    return jnp.sum(chains(frozenset(range(len(directions)))), axis=0)


def _quadrature(low: jax.Array, high: jax.Array) -> tuple[Any, Any]:
    """Nodes and weights for integrals over t > 0 of functions with poles in [-high, -low].

    In u = log((t + high) / (t + low)) the range is finite, and every pole is π away from it.
    """
    roots, weights = np.polynomial.legendre.leggauss(_NODES[jnp.finfo(low.dtype).bits])
    done, left, weights = (np.asarray(v / 2, low.dtype) for v in (1 + roots, 1 - roots, weights))
    length = jnp.log(high / low)
    t = -low * jnp.expm1(length * left) / jnp.expm1(-length * done)
    return t, weights * length * (t + low) * ((t + high) / (high - low))


def _jvp(operands: Any, tangents: Any, *, axes: int) -> tuple:
    """The matrix's tangent is one more direction. It is linear in each of the others."""
    changes = [
        _bind(*operands[: max(i, 2)], *operands[i + 1 :], tangent, axes=axes)
        for i, tangent in enumerate(tangents)
        if i > 0 and not isinstance(tangent, ad.Zero)
    ]
    value = _bind(*operands, axes=axes)
    return [value], [sum(changes[1:], changes[0]) if changes else jnp.zeros_like(value)]


def _transpose(cotangents: Any, *operands: Any, axes: int) -> list:
    """tr(W·derivative) is symmetric in W and the directions."""
    (free,) = (i for i, operand in enumerate(operands) if ad.is_undefined_primal(operand))
    others = (*operands[:free], *operands[free + 1 :])
    pulled = _bind(*others, ad.instantiate_zeros(cotangents[0]).mT, axes=axes).mT
    shared = tuple(axis for axis in range(axes) if operands[free].aval.shape[axis] == 1)
    return [
        jnp.sum(pulled, shared, keepdims=True) if i == free else None for i in range(len(operands))
    ]


def _plain(axes: int) -> Callable:
    return over_members(lambda *operands: [_derivative(*operands)], axes)


_log_p = jex.Primitive("matrix_logarithm")
register_stacked(_log_p)
_log_p.def_impl(lambda *operands, axes: _plain(axes)(*operands))
_log_p.def_abstract_eval(
    lambda *avals, axes: stacked_results(avals, axes, [(avals[1].shape[axes:], avals[1].dtype)])
)
ad.primitive_jvps[_log_p] = _jvp
ad.primitive_transposes[_log_p] = _transpose
mlir.register_lowering(
    _log_p, lambda ctx, *operands, axes: lower_plainly(_plain(axes), ctx, *operands)
)
