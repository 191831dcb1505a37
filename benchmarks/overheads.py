"""What is not the solve itself: the cost of a short step, and compiling."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.optimize

import jaxipm
from benchmarks.harness import Comparison, Timing, timed


def short_step(n=50, rows=150):
    rng = np.random.default_rng(0)
    G, h, c = rng.normal(size=(rows, n)), rng.uniform(0.5, 1.5, rows), rng.normal(size=n)
    best = scipy.optimize.linprog(c, G, h, bounds=(None, None)).fun
    fn = lambda x: -jnp.sum(jnp.log(h - G @ x))
    barrier = jaxipm.Barrier(fn, nu=rows)
    ours = timed(
        jax.jit(lambda c: jaxipm.solve(c, barrier, jnp.zeros(n), method=jaxipm.ShortStep())), c
    )
    steps, error = int(ours.result.steps), abs(ours.result.value / best - 1)

    def bare(c):
        def step(_, x):
            factor = jax.scipy.linalg.cho_factor(jax.hessian(fn)(x))
            return x - jax.scipy.linalg.cho_solve(factor, 0.01 * c + jax.grad(fn)(x)) / 10

        return jax.lax.fori_loop(0, steps, step, jnp.zeros(n))

    def in_numpy():
        x = np.zeros(n)
        for _ in range(steps):
            scaled = G / (h - G @ x)[:, None]
            factor = scipy.linalg.cho_factor(scaled.T @ scaled, check_finite=False)
            x -= (
                scipy.linalg.cho_solve(factor, 0.01 * c + scaled.sum(axis=0), check_finite=False)
                / 10
            )
        return x

    name = f"ShortStep, n = {n}, {rows} rows, {steps:,} steps"
    floor = timed(jax.jit(bare), c).times(1.5)
    yield Comparison.of(
        name, "1.5 × bare Hessian, Cholesky, solve", ours, floor, 1, (error, 0), 1e-7
    )
    yield Comparison.of(
        name, "the bare loop in NumPy", ours, timed(in_numpy), None, (error, 0), 1e-7
    )


_FIRST_CALL = """
import time, jax, jax.numpy as jnp, numpy as np, {module}
from jaxipm import barriers
c, x0 = jnp.array([3.0, 4.0]), jnp.zeros(2)
qp = (jnp.eye(2), c, jnp.ones((1, 2)), jnp.ones(1), -jnp.eye(2), x0)
def cones(k):  # of the form (x, 1, z), with a sum of two of the variables for x
    G = np.zeros((k, 3, 10)); G[:, 0, 1:] = np.sin(np.arange(9 * k)).reshape(k, 9); G[:, 2, 0] = -1
    return np.eye(10)[0], G.reshape(-1, 10), np.tile([0, 1, 0], k), [barriers.exponential()] * k
wall, cpu = time.perf_counter(), time.process_time()
jax.block_until_ready({call})
print(time.perf_counter() - wall, time.process_time() - cpu)
"""


def _first_call(call, module="jaxipm"):
    """The best of two fresh processes."""
    command = [sys.executable, "-c", _FIRST_CALL.format(call=call, module=module)]
    run = lambda: subprocess.run(command, capture_output=True, text=True, check=True).stdout
    wall, cpu = min(tuple(map(float, run().split())) for _ in range(2))
    return Timing(None, 2 * wall, wall, cpu / wall)


def compiling():
    ours = _first_call("jaxipm.solve(c, lambda x: -jnp.log(1 - x @ x), x0)")
    for peer, call in (("qpax", "qpax.solve_qp"), ("qpax under jit", "jax.jit(qpax.solve_qp)")):
        theirs = _first_call(f"{call}(*qp)", "qpax").times(3)
        yield Comparison.of(
            "First call of the README's example", f"3 × {peer}", ours, theirs, 1, (0, 0), 0
        )
    many, few = (_first_call(f"jaxipm.solve_conic(*cones({k}))") for k in (300, 3))
    yield Comparison.of(
        "First call, 300 exponential cones", "2 × ours on 3", many, few.times(2), 1, (0, 0), 0
    )
