"""Factors the saddle-point matrix [[M, Aᵀ], [A, 0]], where M may be singular and A deficient."""

import os

import jax
import jax.numpy as jnp

from jaxipm._jax.loops import blank, while_loop
from jaxipm._jax.trees import pytree
from jaxipm._newton.linalg import Cholesky, add_diagonal, diagonal_of, gram

# The diagonal is lifted by this many rounding errors: about what forming the matrix commits.
_LIFT = float(os.environ.get("LIFT", 4))
# If Cholesky fails all the same, the lift grows by this factor, at most this many times.
_LIFT_GROWTH = 30.0
_MAX_TRIES = 5
_FLOOR = float(os.environ.get("FLOOR", 0.5))


@pytree
class SaddleFactor:
    """Two Cholesky factors: of M + AᵀρA, and of the Schur complement.

    Adding AᵀρA changes no solution, and makes M definite along the directions that A fixes.
    """

    primal: Cholesky
    weighted: jax.Array | None = None  # ρA
    whitened: jax.Array | None = None  # A L⁻ᵀ
    dual: Cholesky | None = None

    @property
    def ok(self) -> jax.Array:
        return self.primal.ok if self.dual is None else self.primal.ok & self.dual.ok

    def solve(self, top: jax.Array, bottom: jax.Array) -> tuple[jax.Array, jax.Array]:
        if self.dual is None or self.weighted is None or self.whitened is None:
            return self.primal.solve(top), bottom
        half = self.primal.whiten(top + bottom @ self.weighted)
        y = self.dual.solve(self.whitened @ half - bottom)
        return self.primal.unwhiten(half - y @ self.whitened), y


def factor_saddle(
    M: jax.Array,
    root: jax.Array | None,
    A: jax.Array,
    floor: jax.Array,
    row_floor: jax.Array,
    active: jax.Array,
) -> SaddleFactor:
    """Factors a slightly regularised matrix; callers refine against the true one.

    A part of M may be left out and given by its `root` instead, which is slower but more accurate.
    `floor` is the least curvature that is natural for each variable, and `row_floor` the like for
    the Schur complement. They stand in where the matrix has none. Nothing is retried unless `active`.
    """
    eps = float(jnp.finfo(M.dtype).eps)
    weighted = None
    if len(A):
        # The largest ρ that does not drown any diagonal entry of M.
        diagonal = diagonal_of(M) + (0 if root is None else jnp.sum(root**2, axis=1))
        spread = A**2 @ (1 / jnp.maximum(diagonal, floor))
        weighted = jnp.where(spread > 0, 1 / spread, 0)[:, None] * A
        M = M + A.T @ weighted

    def attempt(lift: jax.Array) -> SaddleFactor:
        primal = Cholesky.of(add_diagonal(M, lift * diagonal_of(M) + eps**_FLOOR * floor))
        if root is not None:
            primal = primal.updated(root)
        if weighted is None:
            return SaddleFactor(primal)
        whitened = primal.whiten(A.T).T
        schur = gram(whitened)
        dual = Cholesky.of(add_diagonal(schur, lift * diagonal_of(schur) + eps**_FLOOR * row_floor))
        return SaddleFactor(primal, None, whitened, dual)

    def retry(state: tuple) -> tuple:
        _, lift, tries = state
        return attempt(lift), lift * _LIFT_GROWTH, tries + 1

    def failing(state: tuple) -> jax.Array:
        factor, _, tries = state
        return (tries == 0) | (active & ~factor.ok & (tries < _MAX_TRIES))

    lift = jnp.asarray(_LIFT * eps, M.dtype)
    factor = while_loop(failing, retry, (blank(attempt, lift), lift, 0))[0]
    return SaddleFactor(factor.primal, weighted, factor.whitened, factor.dual)
