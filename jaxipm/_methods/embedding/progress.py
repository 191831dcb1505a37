"""What a run remembers: its best iterate and certificate, and whether they still improve."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxipm._jax.trees import inner, pytree, select
from jaxipm._methods.embedding.iterate import Iterate
from jaxipm._methods.embedding.verdict import Errors, is_near, shortfall
from jaxipm._problem.problem import Blocks, Point, Problem
from jaxipm._problem.residuals import Residuals

# Errors count as falling when they lose this share.
_PROGRESS = 0.1
# Once the gap is small enough, a step must shrink the error of x by this factor to have paid.
_X_PROGRESS = 0.7
# Steps without progress before giving up: within the tolerance, near it, and far from it.
_PATIENCE = (1, 5, 25)


@pytree
class Trial:
    """An iterate, and how good it is. `inside` is false only if x has to be, and is not."""

    iterate: Iterate
    residuals: Residuals
    errors: Errors
    gap: jax.Array
    inside: jax.Array


@pytree
class Best:
    point: Point
    mu: jax.Array
    errors: Errors
    gap: jax.Array
    inside: jax.Array
    value: jax.Array

    @classmethod
    def of(cls, trial: Trial) -> "Best":
        iterate, value = trial.iterate, trial.residuals.value
        return cls(iterate.point, iterate.mu, trial.errors, trial.gap, trial.inside, value)

    def loses_to(self, trial: Trial, tol: jax.Array) -> jax.Array:
        """Within the tolerance the finest aim decides, and within that the later iterate."""
        new, old = trial.errors, self.errors
        finer = (new.finest <= jnp.maximum(old.finest, tol)) & (trial.inside | ~self.inside)
        solved = old.optimal <= tol
        better = jnp.where(new.optimal <= tol, finer | ~solved, new.optimal < old.optimal)
        # A feasible point with a clearly lower value shows that the tolerance was met by accident.
        at = trial.residuals
        lower = (at.primal_error <= tol) & (at.value + tol**0.5 * at.value_scale < self.value)
        return better | (lower & solved)


@pytree
class Certificate:
    """Scaled so that bᵀy + hᵀz = -1. Rounding may spoil later ones, as x runs off along a ray."""

    y: jax.Array
    z: Blocks
    error: jax.Array

    @classmethod
    def of(cls, problem: Problem, trial: Trial) -> "Certificate":
        point, margin = trial.iterate.point, shortfall(problem, trial.iterate)[0]
        y, z = jax.tree.map(lambda v: v / margin, (point.y, point.z))
        return cls(y, z, trial.errors.infeasible)

    def tested(self, residuals: Residuals) -> "Certificate":
        """A true one weighs every point's residuals at 1 or more. A point under that refutes it."""
        weight = inner((self.y, self.z), (residuals.y, residuals.z))
        return Certificate(self.y, self.z, jnp.where(weight > 1 / 2, self.error, jnp.inf))


@pytree
class Progress:
    """The least of each error so far, and the steps since one of them last fell."""

    lowest: Errors
    idle: jax.Array

    def after(
        self, problem: Problem, old: Trial, new: Trial, best: Best, gained: Any, tol: jax.Array
    ) -> "Progress":
        pairs = zip(jax.tree.leaves(new.errors), jax.tree.leaves(self.lowest), strict=True)
        fell = jnp.any(jnp.stack([error < (1 - _PROGRESS) * lowest for error, lowest in pairs]))
        paid = (new.errors.x < _X_PROGRESS * self.lowest.x) & (old.errors.finest > tol)
        improved = jnp.where(old.errors.sharp <= tol, paid, fell)
        improved |= gained & ~is_near(problem, best.errors, tol)
        lowest = select(improved, jax.tree.map(jnp.minimum, self.lowest, new.errors), self.lowest)
        return Progress(lowest, jnp.where(improved, 0, self.idle + 1))

    def has_stalled(
        self, problem: Problem, old: Trial, new: Trial, best: Best, tol: jax.Array
    ) -> jax.Array:
        """A big-M row can draw the path close to a false solution, and away again."""
        near, far = _PATIENCE[1:]
        lingering = is_near(problem, new.errors, tol) & is_near(problem, old.errors, tol)
        within = jnp.where(new.iterate.mu > 2 * best.mu, near, _PATIENCE[0])
        patience = jnp.where(best.errors.optimal <= tol, within, jnp.where(lingering, near, far))
        return self.idle > patience
