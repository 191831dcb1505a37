"""Finishing passes: Newton steps with τ fixed, which use the main loop's factorisation.

On a polyhedron, the solution is found exactly by guessing which rows are active. Where x must be
strictly inside, a pass removes the residuals that still separate its slacks from the iterate's.
The result is judged like any iterate, so a wrong guess costs one step and nothing else.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp

from jaxipm._jax.trees import add_scaled, all_finite, any_true, largest, pytree, static
from jaxipm._methods.active_set import (
    bearable_ratios,
    natural_ratio,
    solve_on_active_set,
    stiffness,
)
from jaxipm._methods.embedding.directions import Linearization
from jaxipm._methods.embedding.iterate import Iterate
from jaxipm._newton.scaling import pairing
from jaxipm._problem.problem import Blocks, Point, Problem
from jaxipm._problem.residuals import Residuals
from jaxipm._problem.status import Cause, first_cause, is_cause
from jaxipm._problem.units import Units

# A step multiplies z/s in an active row and divides it in any other. The guess is tried before the
# end if each factor is beyond this one, at most this often, and under this error.
_DECISIVE = 3.0
_EARLY_TRIES = 2
_EARLY_ERROR = 1e-2
# If the steps end before x is found, wrong guesses are corrected, up to this many in all.
_MOST_TRIES = 6
# A solution on the active set must have residuals under this power of eps, in units.
_EXACT = 0.75
# How many rounding errors of its terms a computed slack or multiplier may hold.
_ROUNDINGS = 2
# A pass may move a slack this far in its barrier's norm, which keeps z inside the dual cone.
_LOCAL_RADIUS = 0.1

_NONE, _ON_ACTIVE_SET, _INSIDE = range(3)


@pytree
class Proposal:
    """The point that a pass leads to, and whether its slacks and multipliers are in their cones."""

    point: Point
    valid: jax.Array
    # The guess, with each row that came out with the wrong sign moved to the other side.
    guess: Blocks | None


@pytree
class Finisher:
    """Decides when a finishing pass is due, and makes it."""

    # The kind of the next pass.
    due: Any
    # The cause with which the run ends if no pass succeeds, or RUNNING.
    verdict: jax.Array
    # Whether each row is thought to be active. It is None unless the set is a polyhedron.
    guess: Blocks | None
    tries: jax.Array
    strictly_inside: bool = static()

    @classmethod
    def of(cls, problem: Problem, on_active_set: bool, strictly_inside: bool) -> "Finisher":
        guess = None
        if on_active_set and problem.blocks and all(block.linear for block in problem.blocks):
            guess = tuple(jnp.zeros(block.shape, bool) for block in problem.blocks)
        zero = jnp.zeros((), jnp.int32)
        return cls(zero + _NONE, first_cause(), guess, zero, strictly_inside)

    @property
    def has_passes(self) -> bool:
        return self.guess is not None or self.strictly_inside

    @property
    def is_due(self) -> Any:
        return self.due != _NONE if self.has_passes else False

    def scaled_at(self, problem: Problem, units: Units, P: Any, point: Point) -> Point:
        """The point whose scaling is factored: on the active set, its ratios are drawn apart."""
        if self.guess is None:
            return point
        factor, slacks = stiffness(problem), []
        bearable = bearable_ratios(problem, units, P)
        for i, (tight, s, z) in enumerate(zip(self.guess, point.s, point.z, strict=True)):
            # A row that has changed sides may have a ratio that is far too large or too small.
            free = jnp.maximum(s, z / natural_ratio(units, i))
            apart = jnp.where(tight, z / bearable[i], free * factor)
            slacks.append(jnp.where(self.due == _ON_ACTIVE_SET, apart, s))
        return dataclasses.replace(point, s=tuple(slacks))

    def propose(self, local: Linearization, units: Units, active: Any) -> "Proposal":
        system, point, r = local.system, local.iterate.point, local.residuals
        problem, exact = system.problem, self.due == _ON_ACTIVE_SET
        noise = _slack_rounding(problem, units, point.x)
        guess: Any = self.guess or (False,) * len(problem.blocks)
        tight = tuple(exact & rows for rows in guess)
        free = tuple(exact & ~jnp.asarray(rows) for rows in guess)
        parts = zip(system.scalings, tight, free, point.s, point.z, strict=True)
        s = tuple(-jnp.where(t, H.apply(s), jnp.where(f, z, 0)) for H, t, f, s, z in parts)
        z = list(jax.tree.map(jnp.negative, r.z))
        for i, block in enumerate(problem.blocks):
            if self.strictly_inside and block.conic and block.interior is not None:
                z[i] -= 2 * noise[i] * block.interior  # so that rounding cannot put x outside

        def coupling(step: Point) -> Blocks:
            parts = zip(system.scalings, tight, free, step.s, step.z, strict=True)
            return tuple(
                jnp.where(t, 0, dz) + jnp.where(f, 0, H.apply(ds)) for H, t, f, ds, dz in parts
            )

        rhs = Point(-r.x, -r.y, s, tuple(z))
        step = solve_on_active_set(system, rhs, coupling, units, active & self.is_due)
        moved = add_scaled(point, 1, step)

        valid = all_finite(moved.x)
        slacks, multipliers = list(moved.s), list(moved.z)
        corrected = []
        for i, (block, H) in enumerate(zip(problem.blocks, system.scalings, strict=True)):
            if block.linear:
                slacks[i] = jnp.where(tight[i], 0, jnp.maximum(moved.s[i], 0))
                multipliers[i] = jnp.where(free[i], 0, jnp.maximum(moved.z[i], 0))
                z_noise = _ROUNDINGS * problem.eps * units.cost / units.s[i]
                wrong = (~tight[i] & (moved.s[i] < -noise[i])) | (
                    ~free[i] & (moved.z[i] < -z_noise)
                )
                valid &= ~jnp.any(wrong)
                corrected.append(tight[i] ^ wrong)
            else:
                squares = pairing(step.s[i], H.apply(step.s[i]))
                valid &= jnp.all(squares < _LOCAL_RADIUS**2 * local.mu)
        moved = Point(moved.x, moved.y, tuple(slacks), tuple(multipliers))
        return Proposal(moved, valid, self.guess and tuple(corrected))

    def has_converged(self, problem: Problem, units: Units, residuals: Residuals) -> jax.Array:
        """Whether the pass has solved its equations. A small gap alone says little about x."""
        dual = largest(residuals.dual * jnp.minimum(units.x / units.cost, residuals.x_weights))
        error = jnp.maximum(residuals.primal_error, dual)
        return (self.due != _ON_ACTIVE_SET) | (error <= problem.eps**_EXACT)

    def after_step(
        self, old: Iterate, new: Iterate, error: jax.Array, cause: jax.Array, inside: Any, on: Any
    ) -> "Finisher":
        """Plans a pass after a step that has left the `error` and the verdict `cause`, if `on`."""
        ending = is_cause(cause, Cause.OPTIMAL, Cause.INACCURATE)
        due, guess, tries = jnp.where(ending & ~inside, _INSIDE, _NONE), self.guess, self.tries
        if guess is not None:
            parts = zip(old.point.s, new.point.s, old.point.z, new.point.z, strict=True)
            growth = [(z / old_z) / (s / old_s) for old_s, s, old_z, z in parts]
            # A step that only centres says nothing about which rows are active.
            telling = new.mu < old.mu / 2
            guess = tuple(jnp.where(telling, g > 1, t) for g, t in zip(growth, guess, strict=True))
            unclear = any_true([(g < _DECISIVE) & (g > 1 / _DECISIVE) for g in growth])
            early = telling & ~unclear & (error < _EARLY_ERROR) & (tries < _EARLY_TRIES)
            early &= is_cause(cause, Cause.RUNNING)
            due, tries = jnp.where(ending | early, _ON_ACTIVE_SET, due), tries + early
        due = jnp.where(on, due, _NONE).astype(tries.dtype)
        return Finisher(due, cause, guess, tries, self.strictly_inside)

    def after_pass(
        self, proposal: Proposal, accepted: jax.Array, inside: Any, short: Any
    ) -> "Finisher":
        """`inside` is about the iterate. `short` says that the steps left x short of its aim."""
        last = (self.due == _ON_ACTIVE_SET) & ~accepted & ~is_cause(self.verdict, Cause.RUNNING)
        again = last & short & ~proposal.valid & (self.tries < _MOST_TRIES)
        due = jnp.where(again, _ON_ACTIVE_SET, jnp.where(last & ~inside, _INSIDE, _NONE))
        verdict = first_cause((accepted, Cause.OPTIMAL), otherwise=self.verdict)
        due, tries = due.astype(self.tries.dtype), self.tries + again
        return Finisher(due, verdict, proposal.guess, tries, self.strictly_inside)

    @property
    def cause(self) -> jax.Array:
        """The verdict waits for the passes."""
        return first_cause((self.is_due, Cause.RUNNING), otherwise=self.verdict)


def _slack_rounding(problem: Problem, units: Units, x: jax.Array) -> Blocks:
    """A bound on the rounding in each member's h - G x."""
    size, extent = largest(x), largest(x / units.x)
    return tuple(
        _ROUNDINGS
        * problem.eps
        * jnp.maximum(
            jnp.max(jnp.abs(block.h), axis=1, keepdims=True),
            jnp.minimum(norm * size, unit * jnp.maximum(extent, 1)),
        )
        for block, norm, unit in zip(problem.blocks, units.norms.s, units.s, strict=True)
    )
