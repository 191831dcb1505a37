"""Gives Σ log diag(cholesky(X)) the derivative rules of `logdet`, wherever a barrier spells it out.

It is the usual way to write log det, and autodiff through the factor is three times slower.
"""

import collections
import functools
from typing import Any

import jax
import jax.extend.core as jex
import jax.numpy as jnp

from jaxipm._jax.closure import structure
from jaxipm._matrices.functions import logdet


def with_fast_logdets(jaxpr: Any) -> Any:
    """The same function, with one equation in place of each chain that is exactly the idiom."""
    readers = collections.defaultdict(list)
    for eqn in jaxpr.eqns:
        for var in _variables(eqn.invars):
            readers[var].append(eqn)
    results = _variables(jaxpr.outvars)

    def chain_from(eqn: Any, length: int) -> list[Any]:
        chain = [eqn]
        while len(chain) < length:
            var = chain[-1].outvars[0]
            if var in results or len(readers[var]) != 1:
                break
            chain += readers[var]
        return chain

    replaced: dict[int, Any] = {}
    for eqn in filter(_is_factorisation, jaxpr.eqns):
        matrix = eqn.invars[0].aval
        trace = lambda fn, matrix=matrix: jax.make_jaxpr(fn)(_like(matrix)).jaxpr.eqns
        for diagonal in (jnp.diag, jnp.diagonal):
            idiom = trace(functools.partial(_spelt_out, diagonal))
            chain = chain_from(eqn, len(idiom))
            if _meaning(chain, jaxpr) == _meaning(idiom, jaxpr):
                (fast,) = trace(_half_logdet)
                replaced |= dict.fromkeys(map(id, chain))
                replaced[id(eqn)] = fast.replace(invars=eqn.invars, outvars=chain[-1].outvars)
    eqns = (replaced.get(id(eqn), eqn) for eqn in jaxpr.eqns)
    return jaxpr.replace(eqns=[eqn for eqn in eqns if eqn is not None]) if replaced else jaxpr


def _spelt_out(diagonal: Any, matrix: jax.Array) -> jax.Array:
    return jnp.sum(jnp.log(diagonal(jnp.linalg.cholesky(matrix))))


@jax.jit
def _half_logdet(matrix: jax.Array) -> jax.Array:
    return logdet(matrix) / 2


def _is_factorisation(eqn: Any) -> bool:
    if eqn.params.get("name") != "cholesky" or len(eqn.invars) != 1:
        return False
    aval = eqn.invars[0].aval
    return aval.ndim == 2 and aval.shape[0] == aval.shape[1] and aval.dtype.kind == "f"


def _like(aval: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(aval.shape, aval.dtype)


def _variables(atoms: Any) -> list[Any]:
    return [atom for atom in atoms if isinstance(atom, jex.Var)]


def _meaning(chain: list[Any], within: Any) -> tuple:
    inputs, outputs = chain[0].invars, chain[-1].outvars
    return structure(within.replace(constvars=[], invars=inputs, outvars=outputs, eqns=chain))
