"""Variables that equalities fix one by one, left out of the factorisation.

Their columns of GᵀHG are then never formed. Two products with H stand in for them in each solve.
"""

from typing import Any

import jax
import numpy as np

from jaxipm._jax.trees import pytree
from jaxipm._newton.factor import Factor, Pieces, Regularisation
from jaxipm._problem.problem import Blocks
from jaxipm._problem.reach import Pins, only_columns, placed
from jaxipm._problem.units import Units
from jaxipm._sparse.matrix import SparseMatrix
from jaxipm._sparse.operators import Operator, take
from jaxipm._sparse.structured import Structured


def _kept(A: Operator) -> tuple[np.ndarray, np.ndarray]:
    """The variables and the equalities that are left."""
    pins = Pins.of(A)
    return pins.free(A.shape[1]), np.setdiff1d(np.arange(len(A)), pins.rows)


def without_pins(pieces: Pieces) -> Pieces:
    free, rows = _kept(pieces.A)
    P = pieces.P
    if isinstance(P, Structured):
        identity = SparseMatrix.of_diagonal(np.ones(len(P), P.dtype))  # type: ignore[arg-type]
        P = P.pulled_back(only_columns(identity, free).sparse())
    elif P is not None:
        P = only_columns(P.rows(free), free)
    terms = tuple((only_columns(G, free), H) for G, H in pieces.terms)
    return Pieces(P, only_columns(pieces.A.rows(rows), free), terms)


@pytree
class PinnedFactor(Factor):
    pieces: Pieces
    inner: Factor

    @classmethod
    def of(
        cls, factor: Any, pieces: Pieces, regularisation: Regularisation, active: Any
    ) -> "PinnedFactor":
        """`factor` factors what is left."""
        (free, rows), whole = _kept(pieces.A), regularisation
        natural = whole.natural and (take(whole.natural[0], free), take(whole.natural[1], rows))
        part = Regularisation(take(whole.floor, free), take(whole.b, rows), natural, whole.level)
        return cls(pieces, factor(without_pins(pieces), part, active))

    @property
    def level(self) -> Any:  # type: ignore[override]
        return self.inner.level

    @property
    def memory(self) -> int:  # type: ignore[override]
        return self.inner.memory

    def absorb(self, pulls: Blocks) -> tuple[Blocks, Any]:
        return self.inner.absorb(pulls)

    def respond(self, top: Any, bottom: Any, absorbed: Any) -> tuple[Any, Any, dict[int, Any]]:
        P, A, terms = self.pieces.P, self.pieces.A, self.pieces.terms
        pins, (free, rows) = Pins.of(A), _kept(A)
        touched = [i for i, (G, _) in enumerate(terms) if pins.reads(G)]

        def push(i: int, x: jax.Array) -> jax.Array:
            G, H = terms[i]
            return H.apply((G @ x).reshape(H.shape))

        def unbalanced(x: jax.Array, forces: dict[int, Any]) -> jax.Array:
            pulls = sum(forces[i].ravel() @ terms[i][0] for i in touched)
            return top - pulls - (0 if P is None else P @ x)

        fixed = pins.values(A, bottom)
        pushes = {i: push(i, fixed) for i in touched}
        left = take(unbalanced(fixed, pushes), free), take(bottom - A @ fixed, rows)
        x, y, forces = self.inner.respond(*left, absorbed)
        x, y = placed(x, free, len(top)), placed(y, rows, len(bottom))
        forces |= {i: pushes[i] + (forces[i] if i in forces else push(i, x)) for i in touched}
        x += fixed
        return x, y + pins.multipliers(A, unbalanced(x, forces) - y @ A), forces

    def unconstrained_norm(self, v: jax.Array) -> jax.Array:
        return self.inner.unconstrained_norm(take(v, _kept(self.pieces.A)[0]))

    def dependencies(self, A: Operator, units: Units) -> jax.Array:
        return self.inner.dependencies(A, units)
