"""Tells a step through a function's domain from a jump across one of its poles.

Many formulas are finite again beyond their boundary, so a finite value at the end of a step proves
little. The derivatives at its two ends do: on a smooth stretch each integrates to the one below.
"""

from typing import Any, NamedTuple

import numpy as np

# A step across a pole of -log|s| has a defect of at least 8, and further logarithms only add to it.
_ABSOLUTE_DEFECT = 2.0
# Weaker poles are noticed by a defect of this share of the curvature.
_RELATIVE_DEFECT = 0.5
# Units in the last place by which a value or a slope may be off.
_ROUNDING = 16
# The next step aims at this share of the longest allowed, and changes within these factors.
_SAFETY, _SHRINK, _GROW = 0.85, 0.25, 2.0


class Jet(NamedTuple):
    """A function and its first two derivatives at one end of a step, per unit of that step."""

    value: Any
    slope: Any
    curvature: Any


def roughness(start: Jet, end: Jet, eps: float) -> Any:
    """At most 1 if the step is smooth, and larger or NaN otherwise. It is of fourth order."""
    xp = end.value.__array_namespace__()
    trapezoid = end.slope - start.slope - (start.curvature + end.curvature) / 2
    hermite = end.value - start.value - (start.slope + end.slope) / 2
    hermite += (end.curvature - start.curvature) / 12
    curvature = (abs(start.curvature) + abs(end.curvature)) / 2
    size = 1 + abs(start.value) + abs(start.slope)
    allowed = xp.minimum(_ABSOLUTE_DEFECT, _RELATIVE_DEFECT * curvature) + _ROUNDING * eps * size
    return xp.maximum(abs(trapezoid), abs(hermite)) / allowed


def resize(rough: Any) -> Any:
    """The factor on a step's length that should bring its roughness just under 1."""
    xp = rough.__array_namespace__()
    factor = _SAFETY * xp.where(xp.isnan(rough), np.inf, rough) ** -0.25
    return xp.clip(factor, _SHRINK, _GROW)
