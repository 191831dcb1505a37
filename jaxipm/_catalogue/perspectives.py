"""Epigraphs of the operator perspectives of the logarithm and of powers."""

import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxipm._barriers.barrier import Barrier, cone
from jaxipm._barriers.symmetric import Semidefinite
from jaxipm._catalogue.entropies import central_entries, read_matrices
from jaxipm._jax.trees import is_traced, pytree, static
from jaxipm._matrices.functions import factors, logdet, logm, powm
from jaxipm._matrices.spectral import congruence


@pytree
class _Kind:
    matrices: Semidefinite
    # 0 stands for the logarithm.
    power: float = static()
    trace: bool = static()


def _operator_perspective(kind: _Kind, s: jax.Array) -> jax.Array:
    unpack, p = kind.matrices.unpack, kind.power
    head, tail = jnp.split(s, [1 if kind.trace else len(s) // 3])
    x, y = map(unpack, jnp.split(tail, 2))
    # Any factor of X gives the same perspective as its square root does.
    root, whitener = factors(x)
    ratio = congruence(whitener, y)
    g = powm(ratio, p) if p else logm(ratio)
    perspective = congruence(root, -g if 0 <= p < 1 else g)
    if kind.trace:
        return -jnp.log(head[0] - jnp.trace(perspective).real) - logdet(x) - logdet(y)
    return -logdet(unpack(head) - perspective) - logdet(x) - logdet(y)


def operator_perspective(
    side: int, function: str | float = "log", *, trace: bool = False, hermitian: bool = False
) -> Barrier:
    """(svec T, svec X, svec Y): T ⪰ P = X^½ g(X^-½ Y X^-½) X^½, with X, Y ⪰ 0.

    `function` is "log" for g(x) = -log x, a power p in (0, 1) for -xᵖ, or one in [-1, 0) or (1, 2]
    for xᵖ. With `trace` the set is (t, svec X, svec Y): t ≥ tr P. `hermitian` packs by `hvec`.

    The barrier is -log det(T - P) - log det X - log det Y with ν = 3·side, or
    -log(t - tr P) - log det X - log det Y with ν = 2·side + 1.
    """
    side, matrices, identity = read_matrices(side, hermitian)
    kind = _Kind(matrices, _read_power(function), bool(trace))
    count = side if trace else 1
    t, x, y = central_entries(count, count, kind.power)
    interior = np.r_[t if trace else t * identity, x * identity, y * identity]
    nu = 2 * side + 1 if trace else 3 * side
    return cone(_operator_perspective, kind, nu=nu, interior=interior)


def _read_power(function: Any) -> float:
    if is_traced(function):
        raise TypeError("function chooses the formula, so it must be a constant, not traced.")
    if isinstance(function, np.ndarray | jax.Array) and function.shape == ():
        function = function.item()
    if isinstance(function, str) and function == "log":
        return 0.0
    if isinstance(function, numbers.Real) and -1 <= (p := float(function)) <= 2 and p not in (0, 1):
        return p
    raise ValueError(
        f'function must be "log" or a power in [-1, 0), (0, 1) or (1, 2], but is {function!r}.'
    )
