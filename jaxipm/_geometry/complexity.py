"""Estimates the complexity parameter ν = sup ‖∇F‖*² of a barrier.

The supremum sits in corners that sampling never finds, so the search walks there. It first goes
inwards to the analytic centre. From there it follows central paths outwards, and climbs ‖∇F‖*²
from the best point of each. All legs share one loop, so the Hessian is compiled once.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax

from jaxipm._geometry.homogeneity import homogeneous_degree
from jaxipm._geometry.metric import Metric, along, expand
from jaxipm._geometry.stepping import Jet, resize, roughness
from jaxipm._jax.loops import blank, while_loop
from jaxipm._jax.trees import PyTree, all_finite, is_traced, pytree, select

# Beyond this ν counts as infinite: a short-step method would need a million steps.
UNBOUNDED = 1e8
# Paths followed outwards, in opposite pairs. Larger problems get fewer, since their steps cost more
# and their corners are more alike.
_PROBES, _PROBES_IF_LARGE, _LARGE = 8, 2, 64
# A leg ends after this many steps without gaining this share of its value.
_PATIENCE, _GAIN = 10, 5e-4
# Enough steps to come inwards from a slack of one rounding error, a period without any gain.
_INWARD_PATIENCE = 60
# Enough steps for ‖∇F‖*² of 1/x, which grows slowly, to pass `UNBOUNDED`.
_MAX_STEPS = 1000
# A point is central enough once ‖∇F‖*² is below this.
_CENTRAL = 1e-4
# The local length of a leg's first step: inside the Dikin ellipsoid.
_FIRST_STEP = 0.5
# Points whose slacks have lost all but two digits are not entered.
_MAX_BLUR = 1e-2
# Momentum carries the ascent along the narrow ridges that lead into corners.
_ASCENT = optax.sgd(learning_rate=1.0, momentum=0.7)

# The legs, in order; the last two repeat.
_START, _INWARD, _OUTWARD, _CLIMB = range(4)


@pytree
class NuEstimate:
    """What is known about a barrier's complexity parameter.

    Attributes:
        nu: The largest ‖∇F‖*² found, inf if it is unbounded, and NaN for a start outside the
            domain. Unless `exact`, it is a lower bound on ν.
        exact: Whether the barrier is logarithmically homogeneous, so that `nu` is ν itself.
        bounded: False if ‖∇F‖*² grows without bound, so that the function is no barrier.
        witness: The point where the largest ‖∇F‖*² was found.
    """

    nu: jax.Array
    exact: jax.Array
    bounded: jax.Array
    witness: PyTree

    def __repr__(self) -> str:
        if is_traced(self) or getattr(self.nu, "shape", None) != ():
            return f"NuEstimate(nu={self.nu}, exact={self.exact}, bounded={self.bounded})"
        meaning = "exact" if self.exact else "a lower bound" if self.bounded else "unbounded"
        return f"NuEstimate(nu={float(self.nu):.6g}, {meaning})"


@pytree
class _Point:
    x: jax.Array
    value: jax.Array
    gradient: jax.Array
    hessian: jax.Array
    frame: jax.Array
    # H⁻¹∇F: the tangent of the central path through x, and minus the Newton step.
    outward: jax.Array
    # A lower bound on ‖∇F‖*², and its gradient.
    height: jax.Array
    uphill: jax.Array
    blur: jax.Array
    convex: jax.Array

    def jet(self, step: jax.Array) -> Jet:
        return Jet(self.value, self.gradient @ step, step @ self.hessian @ step)


def _visit(fn: Callable, x: jax.Array) -> _Point:
    value, gradient, hessian = expand(fn, x)
    metric = Metric.of(hessian)
    outward = metric.solve(gradient)

    def bound(x: jax.Array) -> jax.Array:
        # ‖g‖*² = max 2gᵀu - uᵀHu over u, so an error in u can only lower the result.
        jet = along(fn, x, outward)
        return 2 * jet.slope - jet.curvature

    height, uphill = jax.value_and_grad(bound)(x)
    eps, blur = jnp.finfo(x.dtype).eps, metric.blur(x)
    height = jnp.maximum(height, 0) * jnp.maximum(1 - blur - 8 * eps, 0)
    frame, convex = metric.frame(), metric.convex
    return _Point(x, value, gradient, hessian, frame, outward, height, uphill, blur, convex)


@pytree
class _Walk:
    here: _Point
    highest: _Point
    lowest: _Point
    radius: jax.Array
    momentum: Any
    steps: jax.Array
    # The height at the last real gain, and the steps since.
    mark: jax.Array
    idle: jax.Array


def _unit(v: jax.Array) -> jax.Array:
    length = jnp.linalg.norm(v)
    return jnp.where(length > 0, v / length, 0)


def _walk(fn: Callable, leg: jax.Array, start: _Point, kick: jax.Array) -> _Walk:
    """One leg. An outward leg begins with the step `kick`, which picks its central path."""
    eps = float(jnp.finfo(kick.dtype).eps)

    def keep_going(walk: _Walk) -> jax.Array:
        patience = jnp.where(leg == _INWARD, _INWARD_PATIENCE, _PATIENCE)
        arrived = (leg == _INWARD) & (walk.here.height < _CENTRAL)
        budget = jnp.where(leg == _START, 1, _MAX_STEPS)
        settled = (walk.idle >= patience) | arrived | (walk.highest.height > UNBOUNDED)
        return (walk.steps < budget) & ~settled

    def advance(walk: _Walk) -> _Walk:
        here = walk.here
        descent, momentum = _ASCENT.update(_unit(here.uphill @ here.frame), walk.momentum)
        decrement = jnp.sqrt(jnp.maximum(here.gradient @ here.outward, eps))
        radius = jnp.where(leg == _INWARD, jnp.minimum(walk.radius, decrement), walk.radius)
        path = jnp.where(leg == _INWARD, -1, 1) * here.outward / decrement
        kicking = (leg == _OUTWARD) & jnp.all(here.x == start.x)
        free = here.frame @ _unit(jnp.where(kicking, kick, -descent))
        direction = jnp.where(kicking | (leg == _CLIMB), free, path)
        there = _visit(fn, jnp.where(leg == _START, here.x, here.x + radius * direction))

        step = there.x - here.x
        rough = roughness(here.jet(step), there.jet(step), eps)
        sharp = (there.blur < _MAX_BLUR) | (there.blur < here.blur)
        sound = there.convex & sharp & all_finite((there.value, there.height))
        accepted = (leg == _START) | (sound & (rough <= 1))
        overshot = (leg == _CLIMB) & (there.height < here.height)
        factor = jnp.where(overshot | ~sound, 0.5, resize(rough))

        higher = (leg == _START) | (accepted & (there.height > walk.highest.height))
        lower = accepted & (there.height < (1 - _GAIN) * walk.lowest.height)
        gained = accepted & (there.height > (1 + _GAIN) * walk.mark)
        return _Walk(
            here=select(accepted, there, here),
            highest=select(higher, there, walk.highest),
            lowest=select(lower, there, walk.lowest),
            radius=radius * factor,
            momentum=momentum,
            steps=walk.steps + 1,
            mark=jnp.where(gained, there.height, walk.mark),
            idle=jnp.where(gained | (lower & (leg == _INWARD)), 0, walk.idle + 1),
        )

    zero, radius = jnp.zeros((), jnp.int32), jnp.asarray(_FIRST_STEP, kick.dtype)
    walk = _Walk(start, start, start, radius, _ASCENT.init(kick), zero, start.height, zero)
    return while_loop(keep_going, advance, walk)


@pytree
class _Search:
    legs: jax.Array
    # The most central point known, and the best point of the last leg.
    home: _Point
    last: _Point
    height: jax.Array
    witness: jax.Array
    degree: jax.Array


def estimate(
    fn: Callable, x: jax.Array, key: jax.Array | None = None, effort: int = 1
) -> NuEstimate:
    """ν of `fn`, a scalar function of a flat vector, from the interior point `x`.

    ‖∇F‖*² may have many local maxima. `effort` multiplies the number of them that are climbed.
    """
    key = jax.random.key(0) if key is None else key
    probes = effort * (_PROBES if len(x) <= _LARGE else _PROBES_IF_LARGE)
    # One draw serves the paths and the test of homogeneity.
    noise = jax.random.normal(key, (effort * _PROBES, len(x)), x.dtype)

    def keep_going(search: _Search) -> jax.Array:
        unsettled = jnp.isnan(search.degree) & (search.height <= UNBOUNDED)
        return unsettled & (search.legs < _OUTWARD + 2 * probes)

    def next_leg(search: _Search) -> _Search:
        probe, climbing = jnp.divmod(jnp.maximum(search.legs - _OUTWARD, 0), 2)
        leg = jnp.minimum(search.legs, _OUTWARD + climbing)
        kick = jnp.where(probe % 2 == 0, 1, -1) * noise[probe // 2]
        walk = _walk(fn, leg, select(leg == _CLIMB, search.last, search.home), kick)

        top = walk.highest
        home = select(leg == _START, top, select(leg == _INWARD, walk.lowest, search.home))
        degree = homogeneous_degree(fn, home.x, home.outward, home.frame, noise)
        height = jnp.where(jnp.isfinite(top.value), top.height, jnp.nan)
        return _Search(
            legs=search.legs + 1,
            home=home,
            last=top,
            height=jnp.maximum(height, search.height),
            witness=jnp.where(height > search.height, top.x, search.witness),
            degree=jnp.where(home.convex, degree, jnp.nan),
        )

    with jax.default_matmul_precision("highest"):
        start = dataclasses.replace(_blank(x), x=x)
        zero = jnp.zeros((), x.dtype)
        search = _Search(jnp.zeros((), jnp.int32), start, start, zero, x, zero * jnp.nan)
        search = while_loop(keep_going, next_leg, search)

    exact = ~jnp.isnan(search.degree)
    nu = jnp.where(search.height > UNBOUNDED, jnp.inf, search.height)
    nu = jnp.where(exact, search.degree, nu)
    return NuEstimate(nu, exact, jnp.isfinite(nu), search.witness)


def _blank(x: jax.Array) -> _Point:
    """A point's worth of zeros, shaped by a stand-in so that the barrier is not traced again."""
    return blank(lambda x: _visit(jnp.sum, x), x)
