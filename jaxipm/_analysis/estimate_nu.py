"""The front door to the estimate of ν."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp

from jaxipm._analysis.subject import Scalar, read_point, starting_point, trace_barrier
from jaxipm._barriers.barrier import Barrier
from jaxipm._geometry.complexity import NuEstimate, estimate
from jaxipm._jax.trees import PyTree, is_traced

# Asked for by name, the estimate is worth more search than a solve spends on it in passing.
_EFFORT = 4


def estimate_nu(
    barrier: Barrier | Callable, x0: PyTree | None = None, *, key: jax.Array | None = None
) -> NuEstimate:
    """Measures the complexity parameter ν = sup ∇Fᵀ(∇²F)⁻¹∇F. A declared ν is ignored.

    The result is exact for a logarithmically homogeneous barrier. For any other it is a lower
    bound, found by following central paths outwards and climbing from them. It works under `jit`
    and `vmap`, where a start outside the domain gives NaN instead of an error.

    Args:
        barrier: A JAX function of the variable, or a `Barrier`.
        x0: A point of the domain. A `Barrier` that knows its shape needs none.
        key: A JAX random key. Without one the result is deterministic.

    Returns:
        An estimate with the fields `nu`, `exact`, `bounded` and `witness`.

    Example:
        >>> estimate_nu(lambda x: -jnp.sum(jnp.log(x)), jnp.ones(5))
        NuEstimate(nu=5, exact)
    """
    x, layout = read_point("x0", starting_point(barrier, x0))
    result = search(trace_barrier(barrier, layout, x.dtype), x, key)
    if not is_traced(result) and jnp.isnan(result.nu):
        raise ValueError(
            "x0 must be strictly inside the domain, but the barrier or its derivatives are not "
            "finite there."
        )
    return dataclasses.replace(result, witness=layout.unravel(result.witness))


@jax.jit
def search(fn: Scalar, x: jax.Array, key: jax.Array | None) -> NuEstimate:
    return estimate(*jax.lax.stop_gradient((fn, x)), key, _EFFORT)
