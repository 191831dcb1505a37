"""Common convex sets, each an affine preimage of a symmetric cone."""

from typing import Any

import numpy as np

from jaxipm._barriers.arguments import module_for, read_array, read_rows, require
from jaxipm._barriers.barrier import Barrier, build
from jaxipm._barriers.expression import Preimage, Rows, Shift, Sum, Term
from jaxipm._barriers.symmetric import Orthant, SecondOrder
from jaxipm._jax.trees import is_traced


def box(lower: Any, upper: Any) -> Barrier:
    """lower ≤ x ≤ upper, with the barrier -Σ log(x - lower) - Σ log(upper - x).

    Bounds may be infinite, and ν counts the finite ones. Two scalars bound a variable of any
    size; `nu` and `interior` are then None until a solve knows the size.
    """
    lower, upper = read_array("lower", lower), read_array("upper", upper)
    if lower.ndim and upper.ndim and lower.shape != upper.shape:
        raise ValueError(f"lower has shape {lower.shape}, but upper has shape {upper.shape}.")
    node = Sum((bound(lower, 1.0), bound(upper, -1.0)))
    if not lower.ndim and not upper.ndim:
        return build(node, None)
    xp = module_for(lower, upper)
    lower, upper = xp.broadcast_arrays(xp.asarray(lower), xp.asarray(upper))
    has_lower, has_upper = xp.isfinite(lower), xp.isfinite(upper)
    low, high = xp.where(has_lower, lower, 0), xp.where(has_upper, upper, 0)
    one_sided = has_lower * (low + 1 + abs(low)) + has_upper * (high - 1 - abs(high))
    middle = xp.where(has_lower & has_upper, (low + high) / 2, one_sided)
    inside = is_traced(middle) or bool(np.all(lower < upper))
    return build(node, _count(has_lower) + _count(has_upper), middle, inside)


def bound(limit: Any, sign: float) -> Preimage:
    """sign·(x - limit) ≥ 0."""
    return Preimage(Term(Orthant()), Shift(limit, sign))


def polytope(G: Any, h: Any) -> Barrier:
    """G x ≤ h, with the barrier -Σ log(h - G x). ν counts the finite entries of h."""
    if G is None or h is None:
        raise TypeError("polytope needs both G and h.")
    G, h = read_rows(("G", "h"), G, h, columns=None)
    node = Preimage(Term(Orthant()), Rows(G, h))
    return build(node, _count(module_for(h).isfinite(h)), np.zeros(G.shape[1]), inside=False)


def ball(center: Any, radius: Any) -> Barrier:
    """‖x - center‖ ≤ radius, with the barrier -log(radius² - ‖x - center‖²) and ν = 1."""
    center, radius = read_array("center", center), read_array("radius", radius, ndim=0)
    require(radius > 0, f"radius must be positive, but is {radius}.")
    node = Preimage(Term(SecondOrder(), nu=1), Shift(center, head=radius))
    return build(node, 1, center if center.ndim else None)


def ellipsoid(center: Any, matrix: Any) -> Barrier:
    """(x - center)ᵀ matrix (x - center) ≤ 1, for a positive definite matrix.

    The barrier is -log(1 - (x - center)ᵀ matrix (x - center)), and ν = 1.
    """
    center, matrix = read_array("center", center, ndim=1), read_array("matrix", matrix, ndim=2)
    if matrix.shape != (len(center), len(center)):
        raise ValueError(f"matrix has shape {matrix.shape}, but center has {len(center)} entries.")
    xp = module_for(center, matrix)
    center, matrix = xp.asarray(center), xp.asarray(matrix)
    try:
        root = xp.linalg.cholesky((matrix + matrix.T) / 2)
    except np.linalg.LinAlgError as error:
        raise ValueError("matrix must be positive definite.") from error
    G = xp.concatenate([xp.zeros_like(root[:1]), -root.T])
    h = xp.concatenate([xp.ones_like(root[0, :1]), -root.T @ center])
    return build(Preimage(Term(SecondOrder(), nu=1), Rows(G, h)), 1, center)


def _count(flags: Any) -> Any:
    return flags.sum() if is_traced(flags) else int(flags.sum())
