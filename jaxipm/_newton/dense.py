"""The dense factorisation of [[M, Aᵀ], [A, 0]], where M may be singular and A deficient."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxipm._jax.loops import blank, vary, while_loop
from jaxipm._jax.trees import pytree
from jaxipm._native.dense import eigh, weighted_gram
from jaxipm._newton.factor import RUNGS, Factor, Pieces, Reduced, Regularisation, growth_at
from jaxipm._newton.linalg import Cholesky, add_diagonal, as_array, gram
from jaxipm._problem.rounding import ROUNDINGS
from jaxipm._problem.units import Units
from jaxipm._sparse.operators import Operator, diagonal_of

# Equalities count as dependent when A Aᵀ, normalised, has an eigenvalue within this many rounding
# errors (for each row) of zero.
_DEPENDENT = 10
# A matrix that fails on the top rung comes from a P that passes as semidefinite but is not. Its
# diagonal is lifted by this share, which hides that.
_LAST_LIFT = 1e-4


@pytree
class Schur:
    weighted: jax.Array  # ρA
    whitened: jax.Array  # A L⁻ᵀ
    factor: Cholesky
    # Shifting the complement by δ leaves A x off by δy, and AᵀρA carries that into the first
    # equation. Scaling y by this, 1 + ρδ, takes it out again.
    stretch: jax.Array


@pytree
class DenseFactor(Factor, Reduced):
    """Two Cholesky factors: L of M + AᵀρA, and that of the Schur complement.

    Adding AᵀρA changes no solution, and makes M definite along the directions that A fixes.
    """

    primal: Cholesky
    schur: Schur | None
    level = np.int32(0)

    @property
    def ok(self) -> jax.Array:
        return self.primal.ok if self.schur is None else self.primal.ok & self.schur.factor.ok

    def respond(self, top: Any, bottom: Any, absorbed: Any) -> tuple[Any, Any, dict[int, Any]]:
        return *self.solve(top, bottom), {}

    def descend(self, v: jax.Array) -> jax.Array:
        return self.primal.solve(v)

    def unconstrained_norm(self, v: jax.Array) -> jax.Array:
        return jnp.sqrt(jnp.sum(self.primal.whiten(v) ** 2))

    def dependencies(self, A: Operator, units: Units) -> jax.Array:
        rows = A.transposed().T * units.x[None] / units.b[:, None]
        if len(A) < 2:
            return jnp.all(rows == 0, axis=1, keepdims=True).astype(A.dtype)
        squares, vectors = eigh(rows @ rows.T)
        null = squares <= _DEPENDENT * len(A) * jnp.finfo(A.dtype).eps * squares[-1]
        return jnp.where(null[None], vectors, 0)

    def solve(self, top: jax.Array, bottom: jax.Array) -> tuple[jax.Array, jax.Array]:
        if (schur := self.schur) is None:
            return self.primal.solve(top), bottom
        half = self.primal.whiten(top + bottom @ schur.weighted)
        y = schur.factor.solve(schur.whitened @ half - bottom)
        return self.primal.unwhiten(half - y @ schur.whitened), schur.stretch * y


def factor_dense(pieces: Pieces, regularisation: Regularisation, active: Any) -> DenseFactor:
    grams = [H.dense_gram(G) for G, H in pieces.terms]
    terms = [] if pieces.P is None else [as_array(pieces.P)]
    terms += [part.formed for part in grams if part.root is None]
    rooted = [part for part in grams if part.root is not None]
    shifts = regularisation.shifts(ROUNDINGS * float(jnp.finfo(pieces.A.dtype).eps))
    A = pieces.A.transposed().T
    sizes = [part.terms for part in grams if part.terms is not None]
    return _factor_saddle(terms, rooted, sizes, A, regularisation.floor, shifts, active)


def _factor_saddle(
    terms: list[jax.Array],
    rooted: list[Any],
    sizes: list[jax.Array],
    A: jax.Array,
    floor: jax.Array,
    shifts: tuple[jax.Array, jax.Array],
    active: jax.Array,
) -> DenseFactor:
    """Factors a slightly regularised matrix; callers refine against the true one.

    The matrix is the sum of `terms` and `rooted`. Where that is too ill-conditioned to be formed,
    QR takes over. `floor` is the least curvature that is natural for each variable. `shifts` are
    added to the two diagonals. Retries also allow for the rounding of terms of these `sizes`.
    Nothing is retried unless `active`.
    """
    eps = float(jnp.finfo(A.dtype).eps)
    formed = [part.formed for part in rooted]
    diagonal = lambda parts: sum(map(diagonal_of, parts))
    if len(A):
        # The largest ρ that does not drown any diagonal entry.
        spread = A**2 @ (1 / jnp.maximum(diagonal(terms + formed), floor))
        rho = jnp.where(spread > 0, 1 / spread, 0)
        weighted = rho[:, None] * A
        terms = [*terms, weighted_gram(A.T, rho)]

    def attempt(parts: list, root: jax.Array | None, lift: Any, noise: list) -> DenseFactor:
        # The lift comes first, or XLA would store the sum for the retries to share.
        first, *rest = parts or [jnp.zeros((len(floor),) * 2, A.dtype)]
        added = lift * sum(noise, diagonal(parts)) + shifts[0]
        primal = Cholesky.of(sum(rest, add_diagonal(first, added)))
        if root is not None:
            primal = primal.updated(root)
        if not len(A):
            return DenseFactor(primal, None)
        complement = gram(whitened := primal.whiten(A.T).T)
        shift = lift * diagonal_of(complement) + shifts[1]
        factor = Cholesky.of(add_diagonal(complement, shift))
        return DenseFactor(primal, Schur(weighted, whitened, factor, 1 + rho * shift))

    # The first attempt stays outside the loop, where a batch need not copy its result.
    factor = attempt(terms + formed, None, jnp.asarray(eps, A.dtype), [])
    good = factor.ok
    if rooted:
        pivots = diagonal_of(factor.primal.lower) ** 2
        cancelled = min(part.cancelled for part in rooted)
        good &= jnp.all(pivots > eps**cancelled * diagonal(terms + formed))

    def retry(state: tuple) -> tuple:
        root = None
        if rooted:
            # The branch is always taken. Without it, XLA would hoist the root out of this loop.
            form = lambda: vary(jnp.concatenate([part.root() for part in rooted], axis=1))
            root = jax.lax.cond(state[1] >= 0, form, lambda: vary(blank(form)))
        level = state[1] + 1
        lift = eps * growth_at(level, A.dtype)
        lift = jnp.where(level > RUNGS, jnp.maximum(lift, _LAST_LIFT), lift)
        factor = attempt(terms, root, lift, sizes)
        return factor, level, factor.ok

    failing = lambda state: active & ~state[2] & (state[1] <= RUNGS)
    return while_loop(failing, retry, (factor, jnp.zeros((), jnp.int32), good))[0]
