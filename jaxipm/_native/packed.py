"""Products of square matrices, and what a semidefinite cone does with its packed ones.

A stack of small matrices and a single large one both take one call, with no unpacking in XLA.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp

from jaxipm._jax.packing import hmat, hvec, smat, svec
from jaxipm._matrices import guarded
from jaxipm._native.dense import Square


def congruence(factor: jax.Array, packed: jax.Array, adjoint: bool = False) -> jax.Array:
    """R V Rᴴ, or Rᴴ V R if `adjoint`. V and the result are packed, by `hvec` if R is complex."""
    kernel = _Congruence(len(factor), adjoint)
    return (kernel.plain if jnp.iscomplexobj(factor) else kernel)(factor, packed)[0]


def times(left: jax.Array, right: jax.Array, adjoints: tuple = (False, False)) -> jax.Array:
    """The product of two square matrices, or of the adjoints of those that are marked."""
    return _Product(len(left), *adjoints)(left, right)[0]


def spectrum_ends(packed: jax.Array, weights: jax.Array) -> jax.Array:
    """The least and greatest eigenvalue of D V D, where D has the `weights` on its diagonal.

    V is Hermitian if it has too many entries to be real.
    """
    kernel = _Ends(side := len(weights))
    return (kernel if 2 * len(packed) == side * (side + 1) else kernel.plain)(packed, weights)[0]


def _oriented(matrix: jax.Array, adjoint: bool) -> jax.Array:
    return matrix.conj().T if adjoint else matrix


@dataclasses.dataclass(frozen=True)
class _Congruence(Square):
    adjoint: bool
    name = "congruence"

    def results(self, dtype: Any) -> list:
        return [((self.side * (self.side + 1) // 2,), dtype)]

    def plain(self, *operands: jax.Array) -> list[jax.Array]:
        R = _oriented(operands[0], self.adjoint)
        pack, unpack = (hvec, hmat) if jnp.iscomplexobj(R) else (svec, smat)
        half = jnp.matmul(R, unpack(operands[1]), precision="highest")
        return [pack(jnp.matmul(half, R.conj().T, precision="highest"))]


@dataclasses.dataclass(frozen=True)
class _Product(Square):
    left: bool
    right: bool
    name = "square_product"

    def plain(self, *operands: jax.Array) -> list[jax.Array]:
        factors = map(_oriented, operands, (self.left, self.right))
        return [jnp.matmul(*factors, precision="highest")]


@dataclasses.dataclass(frozen=True)
class _Ends(Square):
    name = "spectrum_ends"
    uses_lapack = True

    def results(self, dtype: Any) -> list:
        return [((2,), dtype)]

    def plain(self, *operands: jax.Array) -> list[jax.Array]:
        packed, weights = operands
        matrix = (smat if 2 * len(packed) == self.side * (self.side + 1) else hmat)(packed)
        values = guarded.eigh(matrix * jnp.outer(weights, weights).astype(matrix.dtype))[0]
        return [jnp.stack([values[0], values[-1]])]
