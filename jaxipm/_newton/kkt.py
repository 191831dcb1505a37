"""Factors the saddle-point matrix [[M, Aᵀ], [A, 0]], where M may be singular and A deficient."""

import jax
import jax.numpy as jnp

from jaxipm._jax.loops import while_loop
from jaxipm._jax.trees import pytree
from jaxipm._newton.linalg import Cholesky, add_diagonal, diagonal_of, gram

# The diagonal is lifted by one rounding error. If Cholesky fails all the same, the lift grows by
# this factor, up to this many rounding errors.
_LIFT_GROWTH = 8.0
_LARGEST_LIFT = 1e5
# A pivot that has lost this share of its digits signals a matrix that should not have been formed.
_CANCELLED = 0.7


@pytree
class Schur:
    weighted: jax.Array  # ρA
    whitened: jax.Array  # A L⁻ᵀ
    factor: Cholesky
    # Shifting the complement by δ leaves A x off by δy, and AᵀρA carries that into the first
    # equation. Scaling y by this, 1 + ρδ, takes it out again.
    stretch: jax.Array


@pytree
class SaddleFactor:
    """Two Cholesky factors: L of M + AᵀρA, and that of the Schur complement.

    Adding AᵀρA changes no solution, and makes M definite along the directions that A fixes.
    """

    primal: Cholesky
    schur: Schur | None

    @property
    def ok(self) -> jax.Array:
        return self.primal.ok if self.schur is None else self.primal.ok & self.schur.factor.ok

    def solve(self, top: jax.Array, bottom: jax.Array) -> tuple[jax.Array, jax.Array]:
        if (schur := self.schur) is None:
            return self.primal.solve(top), bottom
        half = self.primal.whiten(top + bottom @ schur.weighted)
        y = schur.factor.solve(schur.whitened @ half - bottom)
        return self.primal.unwhiten(half - y @ schur.whitened), schur.stretch * y


def factor_saddle(
    M: jax.Array,
    root: jax.Array | None,
    A: jax.Array,
    floor: jax.Array,
    shifts: tuple[jax.Array, jax.Array],
    active: jax.Array,
) -> SaddleFactor:
    """Factors a slightly regularised matrix; callers refine against the true one.

    The matrix is M + root @ root.T. Where that is too ill-conditioned to be formed, QR takes over.
    `floor` is the least curvature that is natural for each variable. `shifts` are added to the two
    diagonals. Nothing is retried unless `active`.
    """
    eps = float(jnp.finfo(M.dtype).eps)
    formed = 0 if root is None else gram(root)
    if len(A):
        # The largest ρ that does not drown any diagonal entry.
        spread = A**2 @ (1 / jnp.maximum(diagonal_of(M + formed), floor))
        rho = jnp.where(spread > 0, 1 / spread, 0)
        weighted = rho[:, None] * A
        M = M + gram(weighted.T, A.T)

    def attempt(M: jax.Array, root: jax.Array | None, lift: jax.Array) -> SaddleFactor:
        primal = Cholesky.of(add_diagonal(M, lift * diagonal_of(M) + shifts[0]))
        if root is not None:
            primal = primal.updated(root)
        if not len(A):
            return SaddleFactor(primal, None)
        complement = gram(whitened := primal.whiten(A.T).T)
        shift = lift * diagonal_of(complement) + shifts[1]
        factor = Cholesky.of(add_diagonal(complement, shift))
        return SaddleFactor(primal, Schur(weighted, whitened, factor, 1 + rho * shift))

    # The first attempt stays outside the loop, where a batch need not copy its result.
    lift = jnp.asarray(eps, M.dtype)
    factor = attempt(whole := M + formed, None, lift)
    good = factor.ok
    if root is not None:
        good &= jnp.all(
            diagonal_of(factor.primal.lower) ** 2 > eps**_CANCELLED * diagonal_of(whole)
        )

    def retry(state: tuple) -> tuple:
        factor = attempt(M, root, lift := state[1] * _LIFT_GROWTH)
        return factor, lift, factor.ok

    failing = lambda state: active & ~state[2] & (state[1] < _LARGEST_LIFT * eps)
    return while_loop(failing, retry, (factor, lift, good))[0]
