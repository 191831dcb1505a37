"""LDLᵀ of a sparse quasi-definite matrix, in an order fixed by its pattern."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxipm._native.kernel import Kernel
from jaxipm._sparse import levels
from jaxipm._sparse.layout import Analysis, analyse

__all__ = ["LDL", "Analysis", "analyse"]

# Positions in the factor are int32, the widest integer that JAX has by default.
_MOST_ENTRIES = 2**31 - 2**20


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class LDL:
    """A factorisation. It cannot be differentiated.

    Attributes:
        replaced: How many pivots were replaced.
        ok: Whether the factor is finite.
    """

    analysis: Analysis = dataclasses.field(metadata={"static": True})
    factor: jax.Array
    replaced: jax.Array
    ok: jax.Array

    @classmethod
    def of(cls, analysis: Analysis, values: Any, floors: Any, replacements: Any) -> "LDL":
        """Factors the matrix with these values on the analysed pattern.

        A finite pivot j with sign * pivot <= floors[j] becomes sign * replacements[j].
        """
        _check_length("values", values, analysis.pattern.size)
        _check_length("floors", floors, analysis.size)
        _check_length("replacements", replacements, analysis.size)
        if analysis.entries > _MOST_ENTRIES:
            raise MemoryError(f"A sparse factor of {analysis.entries:,} entries is too large.")
        values = jnp.asarray(values)
        if not analysis.size:
            return cls(analysis, values, jnp.zeros((), jnp.int32), jnp.ones((), bool))
        limits = (jnp.asarray(vector, values.dtype) for vector in (floors, replacements))
        return cls(analysis, *_Factor(analysis)(values, *limits))

    def solve(self, rhs: Any) -> jax.Array:
        _check_length("rhs", rhs, self.analysis.size)
        rhs = jnp.asarray(rhs, self.factor.dtype)
        return _Solve(self.analysis)(self.factor, rhs)[0] if self.analysis.size else rhs


def _check_length(name: str, vector: Any, length: int) -> None:
    if np.shape(vector) != (length,):
        raise ValueError(f"`{name}` has shape {np.shape(vector)}, not ({length},).")


@dataclasses.dataclass(frozen=True)
class _Factor(Kernel):
    analysis: Analysis
    name = "ldl_factor"
    warns = True

    def results(self, dtype: Any) -> list:
        return [((self.analysis.entries,), dtype), ((), np.int32), ((), bool)]

    def structure(self) -> np.ndarray:
        return self.analysis.structure(factoring=True)

    def plain(self, *operands: jax.Array) -> tuple:
        return levels.factorise(self.analysis, *operands)


@dataclasses.dataclass(frozen=True)
class _Solve(Kernel):
    analysis: Analysis
    name = "ldl_solve"

    def results(self, dtype: Any) -> list:
        return [((self.analysis.size,), dtype)]

    def structure(self) -> np.ndarray:
        return self.analysis.structure(factoring=False)

    def plain(self, *operands: jax.Array) -> list[jax.Array]:
        return [levels.solve(self.analysis, *operands)]
