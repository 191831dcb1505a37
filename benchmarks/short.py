"""A step of `ShortStep`, beside the few lines that a researcher would write instead."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxipm
from benchmarks.harness import Comparison, timed

BATCH, TOL = 32, 1e-8


def by_hand(barrier, nu, c):
    """Damped Newton steps to the centre, and then the classic schedule. Gives x and the steps."""

    def newton(x, t):
        pull = t * c + jax.grad(barrier)(x)
        factor = jax.scipy.linalg.cho_factor(jax.hessian(barrier)(x))
        step = jax.scipy.linalg.cho_solve(factor, pull)
        return step, jnp.sqrt(pull @ step)

    def advance(state):
        x, t, decrement, steps = state
        t = jnp.where(decrement < 0.25, t * (1 + 1 / (8 * nu**0.5)), t)
        step, decrement = newton(x, t)
        return (
            x - jnp.where(decrement < 0.25, 1, 1 / (1 + decrement)) * step,
            t,
            decrement,
            steps + 1,
        )

    going = lambda state: nu / state[1] > TOL * jnp.maximum(jnp.abs(c @ state[0]), 1)
    x, _, _, steps = jax.lax.while_loop(going, advance, (jnp.zeros_like(c), 0.01, 1.0, 0))
    return x, steps


def sets():
    """Each with its number of variables, its barrier and ν."""
    rng = np.random.default_rng(0)

    def polytope(n, rows):
        G, h = rng.normal(size=(rows, n)), rng.uniform(0.5, 1.5, rows)
        return n, lambda x: -jnp.sum(jnp.log(h - G @ x)), rows

    M = rng.normal(size=(20, 10, 10))
    pencil = lambda x: jnp.eye(10) + jnp.tensordot(x, M + M.mT, 1)
    return {
        "ball, n = 10": (10, lambda x: -jnp.log(1 - x @ x), 1),
        "barrier of one's own, n = 5": (5, lambda x: -jnp.sum(jnp.log(jnp.cos(x))), 5),
        "polytope, n = 5, 20 rows": polytope(5, 20),
        "polytope, n = 50, 150 rows": polytope(50, 150),
        "matrix inequality, n = 20, side 10": (20, lambda x: -jnp.linalg.slogdet(pencil(x))[1], 10),
    }


def _compare(name, barrier, nu, c):
    def solve(c):
        declared = jaxipm.Barrier(barrier, nu=nu)
        solution = jaxipm.solve(c, declared, np.zeros(len(c)), method=jaxipm.ShortStep(), tol=TOL)
        return solution.x, solution.steps

    over = jax.vmap if c.ndim == 2 else lambda fn: fn
    ours, theirs = (
        timed(jax.jit(over(fn)), c) for fn in (solve, lambda c: by_hand(barrier, nu, c))
    )
    values = [np.sum(c * side.result[0], axis=-1) for side in (ours, theirs)]
    errors = [np.max((v - np.minimum(*values)) / np.maximum(np.abs(v), 1)) for v in values]
    row = Comparison.of(f"1,000 short steps: {name}", "a bare loop", ours, theirs, errors, 10 * TOL)
    row.ours, row.theirs = (
        1000 * time / np.sum(side.result[1])
        for time, side in ((row.ours, ours), (row.theirs, theirs))
    )
    return row


def short_step():
    for name, (n, barrier, nu) in sets().items():
        c = np.random.default_rng(1).normal(size=(BATCH if n < 50 else BATCH // 8, n))
        yield _compare(name, barrier, nu, c[0])
        yield _compare(f"{name}, in a batch of {len(c)}", barrier, nu, c)
