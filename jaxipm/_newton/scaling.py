"""The matrix H that ties a block's dual step to its primal step: dz + H ds = r."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxipm._barriers.symmetric import Frame, SymmetricCone
from jaxipm._jax.batching import members
from jaxipm._jax.loops import vary
from jaxipm._jax.trees import largest, pytree
from jaxipm._newton.linalg import Cholesky, gram
from jaxipm._problem.problem import Block

# Hessians are lifted by this many rounding errors per entry of the slack, so that one which is
# singular, or indefinite only by rounding, still factors.
_LIFT = 8


def factor_hessian(hessian: jax.Array) -> Cholesky:
    return Cholesky.of_semidefinite(
        hessian, _LIFT * len(hessian) ** 0.5 * float(jnp.finfo(hessian.dtype).eps)
    )


def pairing(u: jax.Array, v: jax.Array) -> jax.Array:
    """The inner product of each member."""
    return jnp.sum(u * v, axis=-1)


@pytree
class NesterovTodd:
    """H = WᵀW with H s = z, for a symmetric cone. H itself is not formed."""

    cone: SymmetricCone
    frame: Frame

    @classmethod
    def of(cls, block: Block, s: jax.Array, z: jax.Array) -> "NesterovTodd":
        return cls(block.cone, members(block.cone.frame, s, z))

    @property
    def point(self) -> jax.Array:
        return members(lambda frame: frame.point, self.frame)

    def scale(self, v: jax.Array) -> jax.Array:
        return members(lambda frame, v: frame.scale(v), self.frame, v)

    def scale_dual(self, v: jax.Array) -> jax.Array:
        return members(lambda frame, v: frame.scale_dual(v), self.frame, v)

    def divide(self, v: jax.Array) -> jax.Array:
        return members(lambda frame, v: frame.divide(v), self.frame, v)

    def unscale(self, v: jax.Array) -> jax.Array:
        return members(lambda frame, v: frame.unscale(v), self.frame, v)

    def apply(self, v: jax.Array) -> jax.Array:
        return self.unscale(self.scale(v))

    def toward(self, mu: Any, ds: Any = None, dz: Any = None) -> jax.Array:
        """The r in dz + H ds = r that adds μ, less the product of two steps, to s ∘ z."""
        point = self.point
        identity = jnp.asarray(self.cone.identity(point.shape[1]), point.dtype)
        change = jnp.broadcast_to(jnp.reshape(mu, (-1, 1)) * identity[None], point.shape)
        if ds is not None:
            change -= members(self.cone.product, self.scale(ds), self.scale_dual(dz))
        return self.unscale(self.divide(change))

    def spectrum(self, scaled: jax.Array) -> jax.Array:
        """The eigenvalues of a scaled vector, relative to the scaled point."""
        return members(
            lambda frame, v: self.cone.eigenvalues(frame.relative(v)), self.frame, scaled
        )

    def shrinkage(self, ds: jax.Array, dz: jax.Array) -> jax.Array:
        """The largest fraction of the way to the boundary that either step goes."""
        lowest = jnp.minimum(self.spectrum(self.scale(ds)), self.spectrum(self.scale_dual(dz)))
        return largest(jnp.minimum(lowest, 0))

    def blocks(self) -> jax.Array:
        point = self.point
        basis = jnp.eye(point.shape[1], dtype=point.dtype)
        column = lambda e: self.apply(jnp.broadcast_to(e, point.shape))
        return jax.vmap(column, out_axes=1)(basis)

    def root(self, columns: jax.Array) -> jax.Array:
        """(W G)ᵀ, given Gᵀ with shape (variables, members, size)."""
        return jax.vmap(self.scale)(columns).reshape(len(columns), -1)

    def congruence(self, columns: jax.Array) -> jax.Array:
        return gram(self.root(columns))


@pytree
class Hessian:
    """H as a matrix for each member: μ times the barrier's Hessian."""

    matrix: jax.Array

    def apply(self, v: jax.Array) -> jax.Array:
        return members(jnp.matmul, self.matrix, v)

    def blocks(self) -> jax.Array:
        return self.matrix

    def congruence(self, columns: jax.Array) -> jax.Array:
        flat = lambda array: array.reshape(len(columns), -1)
        return gram(flat(jax.vmap(self.apply)(columns)), flat(columns))


Scaling = NesterovTodd | Hessian


@pytree
class Taylor:
    """The value, gradient and Hessian of each member's barrier at a slack."""

    value: jax.Array
    gradient: jax.Array
    hessian: jax.Array

    @classmethod
    def of(cls, block: Block, s: jax.Array) -> "Taylor":
        def expand(F: Callable, s: jax.Array) -> Taylor:
            def along(v: jax.Array) -> tuple:
                first, (_, column) = jax.jvp(jax.value_and_grad(F), (s,), (v,))
                return first, column

            first, hessian = jax.vmap(along, out_axes=(None, 0))(
                vary(jnp.eye(len(s), dtype=s.dtype))
            )
            return cls(first[0], first[1], hessian)

        return block.each(expand, s)

    def dilated(self, block: Block, factor: jax.Array) -> "Taylor":
        """For a cone's barrier, the expansion at `factor` times the slack."""
        value = self.value - jnp.log(factor) * block.nu  # type: ignore[operator]
        return Taylor(
            value, self.gradient / factor[:, None], self.hessian / factor[:, None, None] ** 2
        )
