"""The catalogue of barriers. Cones act on flat vectors."""

from jaxipm._barriers.cones import (
    exponential,
    generalized_power,
    hermitian_psd,
    nonnegative,
    power,
    psd,
    rotated_second_order,
    second_order,
)
from jaxipm._barriers.sets import ball, box, ellipsoid, polytope

__all__ = [
    "ball",
    "box",
    "ellipsoid",
    "exponential",
    "generalized_power",
    "hermitian_psd",
    "nonnegative",
    "polytope",
    "power",
    "psd",
    "rotated_second_order",
    "second_order",
]
