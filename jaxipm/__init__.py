"""Interior-point methods in JAX, over any barrier written as a function."""

from jaxipm import barriers
from jaxipm._barriers.barrier import Barrier, product
from jaxipm._barriers.matrix_functions import logdet
from jaxipm._barriers.packing import hmat, hvec, smat, svec

__all__ = ["Barrier", "barriers", "hmat", "hvec", "logdet", "product", "smat", "svec"]
