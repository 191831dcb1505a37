"""The long-step barrier method."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxipm._barriers.arguments import require
from jaxipm._jax.trees import pytree, static
from jaxipm._methods.path.damping import searched_step
from jaxipm._methods.path.follow import PathMethod
from jaxipm._methods.path.local import Geometry, Local
from jaxipm._methods.path.state import Path


@pytree
class LongStep(PathMethod):
    """Multiplies t by `factor`, and recentres to λ ≤ 1/9 with damped Newton steps.

    Each recentring takes O(ν) steps at worst, and a handful in practice.
    """

    factor: float = static(default=10.0)

    def _step(
        self, geometry: Geometry, here: Local, path: Path, t_max: Any, active: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        centered = path.decrement <= self._invariant
        t = jnp.where(centered, jnp.minimum(self.factor * path.t, t_max), path.t)
        return searched_step(geometry, here, t, active), t

    def __post_init__(self) -> None:
        object.__setattr__(self, "factor", float(self.factor))
        require(1 < self.factor < float("inf"), f"factor must be above 1, but is {self.factor}.")
