"""The Newton step length whose worst next decrement, over self-concordant functions, is least.

It has no closed form (Hildebrand, "Optimal step length for the Newton method near the minimum of a
self-concordant function", 2020). `python -m benchmarks.optimal_damping` computes these numbers.
"""

import jax
import jax.numpy as jnp
import numpy as np

# (1 - γ)/λ³ at λ = 0, 0.05, ..., 1. It varies slowly, so interpolation errs by under 3e-4 in γ.
_SHORTFALL = np.array([
    0.5000, 0.5034, 0.5268, 0.5449, 0.5630, 0.5811, 0.5986, 0.6147, 0.6280, 0.6374, 0.6416,
    0.6396, 0.6309, 0.6157, 0.5946, 0.5687, 0.5395, 0.5082, 0.4760, 0.4439, 0.4125,
])  # fmt: skip
# One step from a decrement of WIDEST leaves at most 0.21290. No other start gains more.
WIDEST = 0.4429
RESTORED = 0.2130


def optimal_length(decrement: jax.Array) -> jax.Array:
    """Beyond λ = 1 no length is sure to lower λ, and 1/(1 + λ) lowers the function most."""
    grid = np.linspace(0, 1, len(_SHORTFALL), dtype=decrement.dtype)
    shortfall = jnp.interp(decrement, grid, _SHORTFALL.astype(decrement.dtype))
    return jnp.where(decrement < 1, 1 - shortfall * decrement**3, 1 / (1 + decrement))
