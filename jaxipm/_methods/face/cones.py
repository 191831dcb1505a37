"""A face of a symmetric cone: s and z share their eigenvectors, and each has its own of them.

The pair is the split of s - z into its positive and negative parts. Linear rows are the case of
one eigenvalue. Newton's method on s ∘ z = 0, with that split after each step, is semismooth.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxipm._barriers.symmetric import Semidefinite, SymmetricCone
from jaxipm._jax.batching import members
from jaxipm._jax.trees import all_finite, pytree, select, total
from jaxipm._methods.face.terms import STIFFNESS, Local
from jaxipm._newton.nesterov_todd import NesterovTodd
from jaxipm._problem.problem import Block

# With fewer variables than this share of its entries, a matrix cannot move in most directions.
_RIGID = 0.25


def _free_share(primal: jax.Array, dual: jax.Array) -> jax.Array:
    """The derivative of the projection on the cone: 1 where it is free, and 0 where active."""
    return jnp.where(dual > 0, primal / (primal + dual), 1)


def _reciprocal(primal: jax.Array, dual: jax.Array) -> jax.Array:
    return jnp.where(primal + dual > 0, 1 / (primal + dual), 0)


def _is_bound(primal: jax.Array, dual: jax.Array) -> jax.Array:
    return (dual > 0).astype(dual.dtype)


def _middle(values: jax.Array) -> jax.Array:
    """The geometric mean of each member's least and greatest positive value; inf if it has none."""
    least = jnp.min(jnp.where(values > 0, values, jnp.inf), axis=1, keepdims=True)
    return jnp.sqrt(least) * jnp.sqrt(jnp.maximum(jnp.max(values, axis=1, keepdims=True), least))


@pytree
class ConeFace:
    cone: SymmetricCone
    s: jax.Array
    z: jax.Array
    basis: jax.Array
    # The eigenvalues of s, and those of z/ratio. One of each pair is zero.
    primal: jax.Array
    dual: jax.Array
    # The natural size of z beside s, for each member.
    ratio: jax.Array
    # Whether s and z are left inside the cone instead. None if they never are.
    held: Any

    @classmethod
    def of(cls, cone: Any, s: Any, z: Any, ratio: Any, held: Any, balance: Any) -> "ConeFace":
        """Splits s - z/balance."""
        values, basis = members(lambda v: cone.decompose(cone.standard(v)), s - z / balance)
        primal, dual = jnp.maximum(values, 0), jnp.maximum(-values, 0)
        whole = lambda values: members(lambda *v: cone.standard(cone.compose(*v)), values, basis)
        pair = (whole(primal), balance * whole(dual))
        pair = pair if held is None else select(held, (s, z), pair)
        return cls(cone, *pair, basis, primal, dual * balance / ratio, ratio, held)

    @classmethod
    def of_rows(cls, cone: Any, s: Any, z: Any, ratio: Any, held: Any, active: Any) -> "ConeFace":
        """Each row keeps the side that it is on, unless that is negative."""
        pair = (jnp.where(active, 0, s), jnp.where(active, z, 0))
        s, z = pair if held is None else select(held, (s, z), pair)
        return cls.of(cone, s, z, ratio, held, ratio)

    @property
    def multipliers(self) -> jax.Array:
        return self.s[:, :0]

    lengths = multipliers

    @property
    def active(self) -> jax.Array:
        return self.dual > 0

    @property
    def _is_matrix(self) -> bool:
        """Its eigenvalues may then differ from its units by powers of its side."""
        return isinstance(self.cone, Semidefinite)

    def _weigh(self, weight: Callable, v: jax.Array) -> jax.Array:
        cone = self.cone

        def one(basis: jax.Array, v: jax.Array, *values: jax.Array) -> jax.Array:
            return cone.standard(cone.weigh(weight, basis, cone.standard(v), *values))

        return members(one, self.basis, v, self.primal, self.dual)

    def _unless_held(self, on_face: jax.Array, held: Callable[[], jax.Array]) -> jax.Array:
        return on_face if self.held is None else jnp.where(self.held, held(), on_face)

    def _linear(self, ds: jax.Array, dz: jax.Array) -> jax.Array:
        pull = self.ratio * ds
        if self.s.shape[1] == 1:  # a choice, so that the other one's rounding stays out
            return jnp.where(self.active[:, :1], pull, dz)
        return pull + self._weigh(_free_share, dz - pull)

    def equations(self, block: Block, s: Any, z: Any, multipliers: Any, mu: Any) -> tuple:
        """s ∘ z, written about this pair, and divided by the eigenvalues' means."""
        rows, cone = self._linear(ds := s - self.s, dz := z - self.z), self.cone
        if not block.linear:
            product = lambda *v: cone.standard(cone.product(*map(cone.standard, v)))
            rows += self._weigh(_reciprocal, members(product, ds, dz))
        inside: Any = block.interior
        central = lambda: z + mu * block.gradient(jnp.where(self.held, s, inside))
        return self._unless_held(rows, central), multipliers

    def potential(self, block: Block, s: Any, multipliers: Any) -> Any:
        return None

    def residuals(self, block: Block, margin: Any) -> tuple[jax.Array, jax.Array, jax.Array]:
        return jnp.zeros_like(self.s), self.multipliers, jnp.zeros((), self.s.dtype)

    def linearized(self, block: Block, stiffness: Any, softness: Any) -> Local:
        H = NesterovTodd.of(block, *self._drawn_apart(block, stiffness, softness))

        def product(ds: jax.Array, dz: jax.Array, change: jax.Array) -> tuple:
            return self._unless_held(self._linear(ds, dz), lambda: dz + H.apply(ds)), change

        # Between two free eigenvectors of a matrix, H may be small and yet above the ratio. It then
        # holds back the step, which the pull makes up for, unless x can hardly move that way.
        rigid = self._is_matrix and block.operator.shape[1] < _RIGID * len(block.operator)

        def pull(rows: jax.Array, _: Any) -> jax.Array:
            bound = self._weigh(_is_bound, rows) if rigid else rows
            return self._unless_held(rows + H.apply(bound) / self.ratio, lambda: rows)

        return Local(product, H, pull, lambda ds, rows: rows)

    def _drawn_apart(self, block: Block, stiffness: Any, softness: Any) -> tuple:
        """A pair whose scaling is nearly the face's.

        The scaling weighs the part between two eigenvectors by the product of their stretches.
        Between an active and a free one that must be z/s, which is the cone's curvature.
        """
        least, stiff = float(jnp.finfo(self.s.dtype).eps) ** STIFFNESS, jnp.sqrt(stiffness)
        if block.linear:
            stretch = jnp.where(self.active, stiff, softness**0.5)
        else:
            greatest = jnp.max(self.dual, axis=1, keepdims=True)
            if self._is_matrix:
                # Every active pair must be stiffer than that curvature, and every free one softer.
                lacking = greatest / _middle(self.primal) * greatest / _middle(self.dual)
                stiff *= jnp.sqrt(jnp.clip(lacking, 1, jnp.finfo(lacking.dtype).eps ** -0.5))
            free = jnp.where(greatest > 0, greatest / stiff / self.primal, softness**0.5)
            stretch = jnp.where(self.active, stiff * self.dual / greatest, free)
            stretch = jnp.clip(stretch, least, stiff)
        whole = lambda values: members(
            lambda *v: self.cone.standard(self.cone.compose(*v)), values, self.basis
        )
        pair = (whole(1 / stretch), self.ratio * whole(stretch))
        return pair if self.held is None else select(self.held, (self.s, self.z), pair)

    def transposing(self) -> tuple[Callable, Callable]:
        before = lambda rows: self._unless_held(self._weigh(_free_share, rows), lambda: rows)
        after = lambda rows, ds, dz: self._unless_held(ds + (rows - dz) / self.ratio, lambda: ds)
        return before, after

    def decrement(self, local: Local, ds: jax.Array) -> Any:
        return jnp.zeros((), ds.dtype)

    def moved(self, block: Block, s: Any, z: Any, change: Any, margin: Any) -> "ConeFace":
        if not block.linear:
            balance = _balance(self.s, self.z, self.ratio)
            return ConeFace.of(self.cone, s, z, self.ratio, self.held, balance)
        return ConeFace.of_rows(self.cone, s, z, self.ratio, self.held, self.active)

    def retreated(self, block: Block, old: "ConeFace") -> "ConeFace":
        fine = all_finite((self.s, self.z)) & (True if self.held is None else ~self.held)
        return select(fine, self, old)

    def is_in_set(self, block: Block) -> Any:
        if self.held is None:
            return True
        return ~self.held | all_finite((block.value(self.s), block.value(self.z)))

    def complementarity(self, block: Block, on_path: jax.Array) -> Any:
        return 0.0 if self.held is None else jnp.where(self.held, total(self.s * self.z), 0)


def _balance(s: jax.Array, z: jax.Array, otherwise: jax.Array) -> jax.Array:
    """For a pair on a face, the divisor of z at which s - z rounds neither away."""
    s, z = (jnp.max(jnp.abs(v), axis=1, keepdims=True) for v in (s, z))
    return jnp.where((s > 0) & (z > 0), z / s, otherwise)
