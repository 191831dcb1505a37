"""A face of a set that is known by its barrier's formula.

The formula's logarithms give constraints c(s) ≥ 0. On a face z = Σ λₖ∇cₖ, with cₖ = 0 in the active
ones and λₖ = 0 in the rest. A member whose boundary they do not describe stays on its central path,
where z = -μ∇F.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxipm._barriers.logarithms import logarithm_arguments, logarithm_weights
from jaxipm._jax.batching import members
from jaxipm._jax.loops import vary
from jaxipm._jax.trees import all_finite, largest, pytree, total
from jaxipm._methods.face.terms import Local
from jaxipm._newton.hessians import Hessian, Taylor
from jaxipm._newton.linalg import add_diagonal
from jaxipm._newton.scaling import pairing
from jaxipm._problem.problem import Block
from jaxipm._problem.rounding import EXACT, ROUGH, ROUNDINGS, probes
from jaxipm._problem.units import Units


@jax.jit
def _constraints(atom: Any, s: jax.Array) -> jax.Array:
    """c(s) of one member."""
    if atom.boundary is not None:
        return atom.boundary(s)
    return s[:0] if atom.opaque else logarithm_arguments(atom, s)


def _slopes(atom: Any, s: jax.Array, directions: jax.Array) -> jax.Array:
    """The root mean square of each constraint's slopes along these directions."""
    along = lambda v: jax.jvp(lambda s: _constraints(atom, s), (s,), (v,))[1]
    return jnp.sqrt(jnp.mean(jax.vmap(along)(directions) ** 2, axis=0))


@pytree
class FormulaFace:
    s: jax.Array
    z: jax.Array
    multipliers: jax.Array
    active: jax.Array
    # Whether each member is on its central path, and the parameter there of its weighted barrier.
    central: jax.Array
    mu: jax.Array
    # A slack inside the set, the constraints there, and their logarithms' weights, or else 0.
    inner: jax.Array
    values: jax.Array
    weights: jax.Array
    # How far each constraint moves with a unit of x, and the size of the terms that it sums.
    lengths: jax.Array
    terms: jax.Array
    # The natural size of z beside s, and of the objective.
    ratio: jax.Array
    cost: jax.Array

    @classmethod
    def of(
        cls, block: Block, units: Units, unit: Any, s: Any, z: Any, mu: Any, central: Any
    ) -> "FormulaFace":
        """From a pair near the central point of μ. `central` keeps every member on its path."""
        normal = probes(max(s.shape[1], len(units.x)), s.dtype)
        draws, atom, s = jnp.asarray(normal, s.dtype), block.atom, vary(s)
        moves = jax.vmap(block.apply, out_axes=1)(draws[:, : len(units.x)] * units.x[None])
        roundings = (jnp.abs(s) + jnp.abs(block.h))[:, None] * draws[None, :, : s.shape[1]]
        c = members(_constraints, atom, s)
        lengths = jnp.maximum(members(_slopes, atom, s, vary(moves)), jnp.abs(c))
        terms = jnp.maximum(members(_slopes, atom, s, vary(roundings)), jnp.abs(c))

        weights, rest = jnp.ones_like(c), jnp.zeros_like(s)
        if c.size and atom.boundary is None:  # type: ignore[union-attr]
            weights, rest = members(logarithm_weights, atom, s)
        real = (weights > 0) & (c > 0) & jnp.isfinite(lengths + terms)
        c, lengths, terms = (jnp.where(real, v, 1) for v in (c, lengths, terms))
        weights = jnp.where(real, weights * block.weight[:, None], 0)

        # Rounding blurs each c, but not z. The second terms stand in where the gradient vanishes.
        shares, share = mu * weights / c, mu / units.cost
        pull, push = (v * unit / units.cost for v in (_normal(block, s, shares), z))
        fit = (pairing(pull, push) + share**2) / (pairing(pull, pull) + share**2)
        multipliers = shares * jnp.maximum(fit, 0)[:, None]
        # As with a linear row, what pushes by more than √μ is active.
        unexplained = jnp.max(jnp.abs(rest * unit), axis=1) * block.weight * share**0.5 > 1
        central = (central | unexplained | (c.size == 0))[:, None]
        active = (multipliers * lengths / units.cost > c / lengths) & ~central
        sizes = (c, weights, lengths, terms, units.cost / unit**2, units.cost)
        face = cls(s, z, multipliers, active, central, jnp.full_like(s[:, :1], mu), s, *sizes)
        return face.settled(block)

    def settled(self, block: Block) -> "FormulaFace":
        """With z and the multipliers made to fit the guess."""
        multipliers = jnp.where(self.active, self.multipliers, 0)
        z = jnp.where(self.central, self.z, _normal(block, self._touching(self.s), multipliers))
        return dataclasses.replace(self, z=z, multipliers=multipliers)

    def _touching(self, s: jax.Array) -> jax.Array:
        """The slack at which c is differentiated. A free member's may be where c has a kink."""
        return jnp.where(jnp.any(self.active, axis=1, keepdims=True), s, self.inner)

    def _inside(self, s: jax.Array) -> jax.Array:
        """The slack at which F is differentiated."""
        return jnp.where(self.central, s, self.inner)

    def equations(self, block: Block, s: Any, z: Any, multipliers: Any, mu: Any) -> tuple:
        at, pushing = self._touching(s), jnp.where(self.active, multipliers, 0)
        z += jnp.where(self.central, mu * block.gradient(self._inside(s)), 0)
        c = members(_constraints, block.atom, vary(at))
        free = multipliers * self.lengths**2 / self.cost
        return z - _normal(block, at, pushing), -jnp.where(self.active, c, free)

    def potential(self, block: Block, s: Any, multipliers: Any) -> Any:
        c = members(_constraints, block.atom, vary(self._touching(s)))
        on_path = self.mu * block.value(self._inside(s))[:, None]
        return jnp.where(self.central, on_path, 0), -multipliers * jnp.where(self.active, c, 0)

    def _margin(self, margin: Any) -> jax.Array:
        return margin * ROUNDINGS * float(jnp.finfo(self.s.dtype).eps) * self.terms

    def residuals(self, block: Block, margin: Any) -> tuple[jax.Array, jax.Array, jax.Array]:
        rows, own = self.equations(block, self.s, self.z, self.multipliers, self.mu)
        own += jnp.where(self.active, self._margin(margin), 0)
        c = jnp.where(
            (self.weights > 0) & ~self.central, members(_constraints, block.atom, self.s), 0
        )
        # A sharply curved constraint has a length far beyond anything that it sums.
        share = float(jnp.finfo(c.dtype).eps) ** ROUGH
        error = largest(own / jnp.maximum(self.terms, share * self.lengths))
        defined = all_finite((c, rows, block.value(self._inside(self.s))))
        return rows, own, jnp.where(defined, error, jnp.inf).astype(rows.dtype)

    def linearized(self, block: Block, stiffness: Any, softness: Any) -> Local:
        equations = lambda s, z, own: self.equations(block, s, z, own, self.mu)
        product = jax.linearize(equations, *vary((self.s, self.z, self.multipliers)))[1]
        natural = self.cost / self.lengths**2
        if hasattr(block.atom, "hessian") or block.reach is not None:
            # Only the barrier's own Hessian is cheap. Near the boundary it is nearly the face's.
            at, ratios = self._inside(self.s), self.mu * self.weights / self.values**2
            H: Any = Taylor.of(block, at).hessian.times(self.mu[:, 0])
        else:
            at, ratios = self._touching(self.s), stiffness * natural
            H = Hessian(self._stiffened(block, at, jnp.where(self.active, ratios, 0), softness))
        ratios = jnp.where(self.active, ratios, 0)
        slopes = jax.linearize(lambda s: members(_constraints, block.atom, s), vary(at))[1]

        def recover(ds: jax.Array, own: jax.Array) -> jax.Array:
            return -jnp.where(self.active, ratios * (own + slopes(ds)), natural * own)

        pull = lambda rows, own: rows - _normal(block, at, ratios * own)
        return Local(product, H, pull, recover)

    def _stiffened(self, block: Block, at: jax.Array, ratios: Any, softness: Any) -> jax.Array:
        """The Hessian of the constraints' augmented Lagrangian, or that of μF."""

        def hessian(atom: Any, s: jax.Array, multipliers: Any, ratios: Any) -> jax.Array:
            def lagrangian(s: jax.Array) -> jax.Array:
                c = jnp.where(ratios > 0, _constraints(atom, s), 0)
                return jnp.sum(ratios * (c - jax.lax.stop_gradient(c)) ** 2 / 2 - multipliers * c)

            basis = vary(jnp.eye(len(s), dtype=s.dtype))
            return jax.vmap(lambda v: jax.jvp(jax.grad(lagrangian), (s,), (v,))[1])(basis)

        barrier: Any = Taylor.of(block, self._inside(self.s)).hessian.matrix
        central = self.mu[:, :, None] * barrier
        if not ratios.size:
            return central
        on_face = members(hessian, block.atom, *vary((at, self.multipliers, ratios)))
        on_face = members(add_diagonal, on_face, jnp.broadcast_to(softness * self.ratio, at.shape))
        return jnp.where(self.central[:, :, None], central, on_face)

    def transposing(self) -> tuple[Callable, Callable]:
        return (lambda rows: rows), (lambda rows, ds, dz: ds)

    def decrement(self, local: Local, ds: jax.Array) -> Any:
        norms = jnp.sqrt(jnp.abs(pairing(ds, local.scaling.apply(ds))) / self.mu[:, 0])
        blur = pairing(jnp.abs(self.s), jnp.abs(self.z)) / self.mu[:, 0]
        blur = jnp.minimum(ROUNDINGS * jnp.finfo(ds.dtype).eps * blur, 0.5)
        return largest(jnp.where(self.central[:, 0], jnp.maximum(norms - blur, 0), 0))

    def moved(self, block: Block, s: Any, z: Any, change: Any, margin: Any) -> "FormulaFace":
        multipliers = self.multipliers + change
        crossed = members(_constraints, block.atom, vary(s)) < self._margin(margin) / 2
        active = jnp.where(self.active, multipliers > 0, crossed & (self.weights > 0))
        new = {"z": z, "multipliers": multipliers, "active": active & ~self.central}
        return dataclasses.replace(self, s=s, **new).settled(block)

    def retreated(self, block: Block, old: "FormulaFace") -> "FormulaFace":
        return dataclasses.replace(old, active=self.active)

    def is_in_set(self, block: Block) -> Any:
        """The constraints may be only part of the boundary, so the formula has the last word."""
        inward = (self.inner - self.s) / 2
        if block.conic:
            size = jnp.max(jnp.abs(self.s), axis=1, keepdims=True)
            inward = jnp.finfo(size.dtype).eps ** EXACT * size * block.interior
        return all_finite(block.value(self.s + inward))

    def complementarity(self, block: Block, on_path: jax.Array) -> Any:
        c = jnp.where(self.active, members(_constraints, block.atom, self.s), 0)
        on_path = pairing(self.s, self.z) if block.conic else on_path
        return total((jnp.abs(self.multipliers * c), jnp.where(self.central[:, 0], on_path, 0)))


def _normal(block: Block, s: jax.Array, multipliers: jax.Array) -> jax.Array:
    """Σ λₖ∇cₖ for each member."""

    def one(atom: Any, s: jax.Array, multipliers: jax.Array) -> jax.Array:
        return jax.vjp(lambda s: _constraints(atom, s), s)[1](multipliers)[0]

    return members(one, block.atom, *vary((s, multipliers))) if multipliers.size else 0 * s
