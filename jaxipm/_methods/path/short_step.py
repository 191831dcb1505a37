"""The short-step method, as the theorems state it."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxipm._barriers.arguments import require
from jaxipm._geometry.optimal_damping import RESTORED, WIDEST, optimal_length
from jaxipm._jax.trees import pytree, static
from jaxipm._methods.path.follow import PathMethod
from jaxipm._methods.path.local import Geometry, Local
from jaxipm._methods.path.state import Path


@pytree
class ShortStep(PathMethod):
    """Raises t a little, takes one Newton step, and repeats: O(√ν·log(1/ε)) steps.

    Args:
        schedule: How t rises, and the bound that the Newton decrement λ keeps after each step.
            "classic": by the factor 1 + 1/(8√ν), with λ ≤ 1/9. "delta": by 1 + δ/√ν, with λ ≤ δ.
            "adaptive": until λ would be ¼, with λ ≤ 1/9. "optimal": until λ would be 0.4429,
            and the step is damped as far as is best in the worst case, with λ ≤ 0.213.
        delta: δ, at most 1/10.
        start: How the path is reached. "auxiliary" follows another path, through the starting
            point, to the analytic centre; "newton" gets there by damped Newton steps.
    """

    schedule: str = static(default="classic")
    delta: float = static(default=0.1)
    start: str = static(default="auxiliary")

    def _step(
        self, geometry: Geometry, here: Local, path: Path, t_max: Any, active: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        t = jnp.minimum(self._raised(here, path), t_max)
        step = geometry.newton_step(here, pull := here.pull(t))
        return step * optimal_length(pull.norm) if self.schedule == "optimal" else step, t

    def _raised(self, here: Local, path: Path) -> jax.Array:
        if self.schedule == "classic":
            return path.t * (1 + 1 / (8 * jnp.sqrt(path.nu)))
        if self.schedule == "delta":
            return path.t * (1 + self.delta / jnp.sqrt(path.nu))
        widest = WIDEST if self.schedule == "optimal" else 1 / 4
        # The larger root η of ‖r + η·t·c‖* = widest, where r = t·c + g.
        r = here.pull(path.t)
        rr, rc, cc = r.inner(r), path.t * r.inner(here.c), (path.t * here.c.norm) ** 2
        eta = (jnp.sqrt(rc**2 + cc * (widest**2 - rr)) - rc) / cc
        return path.t * (1 + eta)

    @property
    def _invariant(self) -> float:
        return {"delta": self.delta, "optimal": RESTORED}.get(self.schedule, 1 / 9)

    @property
    def _widest(self) -> float:
        # Beyond the reach of Newton's quadratic convergence, the theorem's premises have failed.
        return 1 / 3

    @property
    def _auxiliary(self) -> bool:
        return self.start == "auxiliary"

    def __post_init__(self) -> None:
        schedules, starts = ("classic", "delta", "adaptive", "optimal"), ("auxiliary", "newton")
        require(
            self.schedule in schedules,
            f"schedule must be one of {schedules}, not {self.schedule!r}.",
        )
        require(self.start in starts, f"start must be one of {starts}, not {self.start!r}.")
        object.__setattr__(self, "delta", float(self.delta))
        require(
            0 < self.delta <= 0.1, f"delta must be positive and at most 0.1, but is {self.delta}."
        )
