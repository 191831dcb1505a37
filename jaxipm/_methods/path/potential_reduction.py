"""Nesterov and Nemirovski's primal-dual potential reduction."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxipm._jax.trees import inner, pytree
from jaxipm._methods.path.damping import searched_step
from jaxipm._methods.path.follow import PathMethod
from jaxipm._methods.path.local import Geometry, Local
from jaxipm._methods.path.state import Move, Path, gap_bound


@pytree
class PotentialReduction(PathMethod):
    """Lowers (ν + √ν)·log sᵀz + F(s) + F*(z) by a constant each step.

    With z fixed, the potential's gradient is that of t·c + F at t = (ν + √ν)/sᵀz, so a Newton step
    lowers it. When that step is short, its dual point is feasible and lowers it instead. F* is
    never evaluated. On a set that is no cone, the gap's bound stands in for sᵀz.
    """

    def _step(
        self, geometry: Geometry, here: Local, path: Path, t_max: Any, active: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        t = jnp.minimum((path.nu + jnp.sqrt(path.nu)) / path.gap, t_max)
        return searched_step(geometry, here, t, active), t

    def _gap(self, geometry: Geometry, here: Local, path: Path, move: Move) -> jax.Array:
        t, decrement = move.t, here.pull(move.t).norm
        new_gap = gap_bound(path.nu, decrement, t)
        if all(block.conic for block in geometry.problem.blocks):
            point = geometry.multipliers(here, t)
            new_gap = jnp.minimum(new_gap, inner(point.s, point.z))
        # The old z still bounds the optimum. The reduced cost avoids cancellation.
        y = geometry.split(here.factor, t * geometry.c + here.gradient)[1] / t
        old_gap = path.gap + (geometry.c - y @ geometry.problem.A) @ move.step
        return jnp.where(decrement <= self._invariant, new_gap, old_gap)

    @property
    def _invariant(self) -> float:
        # The dual step's gain, about (1 - λ)/2 + λ + log(1 - λ), is still over 0.18 here.
        return 0.4
