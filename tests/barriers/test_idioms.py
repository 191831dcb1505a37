"""A log det written through a Cholesky factor is replaced, and nothing that only resembles one."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.numpy.linalg import cholesky

import jaxipm
from jaxipm._barriers.idioms import with_fast_logdets


def shared_factor(X):
    L = cholesky(X)
    return jnp.log(jnp.diag(L)).sum() + L[1, 0]


CASES = {
    "diag": (lambda X: 2 * jnp.sum(jnp.log(jnp.diag(cholesky(X)))), 1),
    "method": (lambda X: jnp.log(cholesky(X).diagonal()).sum(), 1),
    "twice": (lambda X: sum(jnp.log(jnp.diag(cholesky(Y))).sum() for Y in (X, X @ X)), 2),
    "off the diagonal": (lambda X: jnp.log(jnp.diag(cholesky(X), -1)).sum(), 0),
    "shifted": (lambda X: jnp.log(jnp.diag(cholesky(X)) + 1).sum(), 0),
    "product": (lambda X: jnp.log(jnp.diag(cholesky(X))).prod(), 0),
    "one triangle": (lambda X: jnp.log(jnp.diag(cholesky(X, symmetrize_input=False))).sum(), 0),
    "shared factor": (shared_factor, 0),
}


@pytest.mark.parametrize(("fn", "count"), CASES.values(), ids=CASES)
def test_only_the_idiom_is_replaced(fn, count):
    X = 3 * np.eye(3) + np.random.default_rng(0).uniform(0.5, 1, (3, 3))
    jaxpr = with_fast_logdets(jax.make_jaxpr(fn)(X).jaxpr)
    assert sum(eqn.params.get("name") == "_half_logdet" for eqn in jaxpr.eqns) == count
    rewritten = lambda X: jax.core.eval_jaxpr(jaxpr, [], X)[0]
    expand = lambda f: jax.jit(lambda X: (f(X), jax.hessian(f)(X)))(X)
    for ours, theirs in zip(expand(rewritten), expand(fn), strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-12)


def test_a_solve_and_its_derivative():
    """The least t with tI ⪰ S is the top eigenvalue of S, and its gradient is vvᵀ."""

    def top(S):
        barrier = lambda t: -CASES["diag"][0](t[0] * jnp.eye(2) - S)
        return jaxipm.solve(np.ones(1), barrier, np.array([9.0])).x[0]

    value, gradient = jax.jit(jax.value_and_grad(top))(np.array([[2.0, 1.0], [1.0, 2.0]]))
    np.testing.assert_allclose(value, 3, rtol=1e-7)
    np.testing.assert_allclose(gradient, 0.5, atol=1e-6)
