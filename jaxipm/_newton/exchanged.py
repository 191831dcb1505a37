"""A conjugate's term with the roles of s and z exchanged.

z = -μ∇F*(s) holds exactly when s = -μ∇F(z), so a step needs only F's derivatives, at z. The scaling
is then the inverse of F's Hessian, whose condition number is 1/μ². That Hessian is never formed:
each is taken along a basis in which the last one was the identity.
"""

import jax
import jax.numpy as jnp

from jaxipm._jax.batching import members
from jaxipm._jax.loops import vary
from jaxipm._jax.trees import pytree
from jaxipm._newton.hessians import Hessian, Taylor
from jaxipm._newton.linalg import Cholesky, gram
from jaxipm._newton.products import for_directions, linearized, symmetrized
from jaxipm._problem.problem import Block


@pytree
class Whitened:
    """A Hessian H, known by a B with B H Bᵀ = I. It serves as its own factor."""

    basis: jax.Array

    def factor(self) -> "Whitened":
        return self

    @property
    def ok(self) -> jax.Array:
        return jnp.isfinite(self.basis[-1, -1])

    def solve(self, v: jax.Array) -> jax.Array:
        return (self.basis @ v) @ self.basis

    def products(self, vectors: jax.Array) -> jax.Array:
        whitened = self.basis @ vectors
        return whitened.T @ whitened

    def inverted(self, mu: jax.Array) -> "_Inverted":
        """(μH)⁻¹ for a stack."""
        root = self.basis / jnp.sqrt(mu)
        return _Inverted(members(lambda root: gram(root.T), root), Whitened(root))


@pytree
class _Inverted(Hessian):
    """Its products go through its factors, which keep the small eigenvalues."""

    factors: Whitened

    def apply(self, v: jax.Array) -> jax.Array:
        return members(Whitened.solve, self.factors, v)


def is_exchanged(taylor: Taylor | None) -> bool:
    return taylor is not None and isinstance(taylor.hessian, Whitened)


def in_roles(block: Block, taylor: Taylor | None, s: jax.Array, z: jax.Array) -> tuple:
    """The block whose barrier `taylor` expands, that barrier's argument, and its multiplier."""
    return (block.dual, z, s) if is_exchanged(taylor) else (block, s, z)


def expand_dual(block: Block, z: jax.Array, last: Whitened | None) -> Taylor:
    """The expansion at z of the barrier that the block's own is the conjugate of."""

    def expand(atom: object, weight: jax.Array, z: jax.Array, last: Whitened | None) -> Taylor:
        basis = vary(jnp.eye(len(z), dtype=z.dtype)) if last is None else last.basis
        value, gradient, times = linearized(atom, weight, z)
        factor = Cholesky.of(symmetrized(for_directions(times, basis) @ basis.T))
        return Taylor(value, gradient, Whitened(factor.whiten(basis)))

    return members(expand, block.dual.atom, *vary((block.weight, z, last)))


def expand_again(block: Block, last: Taylor, s: jax.Array, z: jax.Array) -> Taylor:
    """An expansion of the same kind as `last`, at a new pair."""
    return expand_dual(block, z, last.hessian) if is_exchanged(last) else Taylor.of(block, s)
