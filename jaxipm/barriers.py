"""The catalogue of barriers. Cones act on flat vectors."""

from jaxipm._barriers.canonical import canonical_exponential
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
from jaxipm._barriers.entropies import (
    logdet_perspective,
    quantum_entropy,
    quantum_relative_entropy,
    relative_entropy,
)
from jaxipm._barriers.hyperbolic import hyperbolic
from jaxipm._barriers.norms import geometric_mean, infinity_norm, spectral_norm
from jaxipm._barriers.p_norm import p_norm
from jaxipm._barriers.polyhedral import entropic, universal
from jaxipm._barriers.sets import ball, box, ellipsoid, polytope

__all__ = [
    "ball",
    "box",
    "canonical_exponential",
    "ellipsoid",
    "entropic",
    "exponential",
    "generalized_power",
    "geometric_mean",
    "hermitian_psd",
    "hyperbolic",
    "infinity_norm",
    "logdet_perspective",
    "nonnegative",
    "p_norm",
    "polytope",
    "power",
    "psd",
    "quantum_entropy",
    "quantum_relative_entropy",
    "relative_entropy",
    "rotated_second_order",
    "second_order",
    "spectral_norm",
    "universal",
]
