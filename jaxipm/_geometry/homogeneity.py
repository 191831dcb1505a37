"""Tests whether F(a + α(x - a)) = F(x) - ν log α about some apex a, which makes ν exact."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

# Dilations by these powers of 1/eps. Near a corner every set looks like a cone, until dilated.
_DILATIONS = (0.0, 0.0, -0.125, 0.0, 0.125, 0.25, 0.5, 1.0)
# The trial points lie this far from x in the local norm, so well inside the domain.
_SPREAD = 0.5
# The identity must hold to this power of eps: loose enough for an ill-conditioned point.
_TOLERANCE = 0.4
# A degree within this many rounding errors of an integer is that integer.
_SNAP = 64


def homogeneous_degree(
    fn: Callable, x: jax.Array, outward: jax.Array, frame: jax.Array, noise: jax.Array
) -> jax.Array:
    """The ν with ∇F(y)ᵀ(y - a) = -ν at every trial point y, or NaN if there is none.

    The apex a is the origin, or else x + `outward`, where `outward` is H⁻¹∇F at x. The rows of
    `noise` scatter the trial points over the Dikin ellipsoid, which `frame` spans.
    """
    eps = float(jnp.finfo(x.dtype).eps)
    dilations = jnp.array([eps**-power for power in _DILATIONS], x.dtype)
    noise = jnp.resize(noise, (len(dilations), len(x))).at[0].set(0)
    offsets = _SPREAD * noise @ frame.T / jnp.maximum(jnp.linalg.norm(noise, axis=1), 1)[:, None]

    def about(apex: jax.Array) -> jax.Array:
        radii = dilations[:, None] * ((x - apex)[None, :] + offsets)
        values, slopes = jax.vmap(lambda radius: jax.jvp(fn, (apex + radius,), (radius,)))(radii)
        nu = -slopes[0]
        agrees = jnp.isfinite(values) & (jnp.abs(slopes + nu) < eps**_TOLERANCE * nu)
        # Far out, a determinant or a product may overflow on its way to the logarithm.
        overflows = (values == -jnp.inf) & (dilations > 1)
        return jnp.where(jnp.all(agrees | overflows), nu, jnp.nan)

    at_origin, translated = jax.vmap(about)(jnp.stack([jnp.zeros_like(x), x + outward]))
    nu = jnp.where(jnp.isnan(at_origin), translated, at_origin)
    return jnp.where(jnp.abs(nu - jnp.round(nu)) < _SNAP * eps * nu, jnp.round(nu), nu)
