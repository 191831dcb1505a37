"""The catalogue of barriers. Cones act on flat vectors."""

from jaxipm._catalogue.canonical import canonical_exponential
from jaxipm._catalogue.cones import (
    exponential,
    generalized_power,
    hermitian_psd,
    nonnegative,
    power,
    psd,
    rotated_second_order,
    second_order,
)
from jaxipm._catalogue.entropies import (
    logdet_perspective,
    quantum_entropy,
    quantum_relative_entropy,
    relative_entropy,
)
from jaxipm._catalogue.hyperbolic import hyperbolic
from jaxipm._catalogue.norms import geometric_mean, infinity_norm, nuclear_norm, spectral_norm
from jaxipm._catalogue.p_norm import p_norm
from jaxipm._catalogue.perspectives import operator_perspective
from jaxipm._catalogue.polyhedral import entropic, universal
from jaxipm._catalogue.sets import ball, box, ellipsoid, polytope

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
    "nuclear_norm",
    "operator_perspective",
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
