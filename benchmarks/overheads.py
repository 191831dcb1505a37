"""What is not the solve itself: compiling, and a busy machine."""

import os
import subprocess
import sys

import numpy as np

from benchmarks.harness import Comparison

_FIRST_CALL = """
import time, jax, jax.numpy as jnp, numpy as np, {module}
c, x0 = jnp.array([3.0, 4.0]), jnp.zeros(2)
qp = (jnp.eye(2), c, jnp.ones((1, 2)), jnp.ones(1), -jnp.eye(2), x0)
start = time.perf_counter()
jax.block_until_ready({call})
print(time.perf_counter() - start)
"""


def _first_call(call, module):
    command = [sys.executable, "-c", _FIRST_CALL.format(call=call, module=module)]
    return float(subprocess.run(command, capture_output=True, text=True, check=True).stdout)


def compiling():
    """Each side in a fresh process, twice."""
    calls = {
        "jaxipm": "jaxipm.solve_qp(*qp[:2], *qp[4:], *qp[2:4])",
        "qpax": "jax.jit(qpax.solve_qp)(*qp)",
    }
    turns = [[_first_call(call, module) for module, call in calls.items()] for _ in range(2)]
    ours, theirs = np.min(turns, axis=0)
    yield Comparison("First call of a small QP", "qpax under jit", ours, theirs, ours, (0, 0), 0)


_MATRIX_INEQUALITY = """
import time, jax, jax.numpy as jnp, numpy as np, jaxipm
jax.config.update("jax_enable_x64", True)
rng = np.random.default_rng(0)
M, c = rng.normal(size=(200, 30, 30)), rng.normal(size=200)
barrier = lambda M: lambda x: -jaxipm.logdet(jnp.eye(30) + jnp.tensordot(x, M + M.mT, 1))
solve = jax.jit(lambda c, M: jaxipm.solve(c, jaxipm.Barrier(barrier(M), opaque={opaque}), 0 * c))
assert solve(c, M).success
print(flush=True)
input()
start = time.perf_counter()
for _ in range(10):
    jax.block_until_ready(solve(c, M))
print((time.perf_counter() - start) / 10)
"""


def _while_busy(script, **environment):
    """The time of one solve, with a process spinning on every core."""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    solver = subprocess.Popen([sys.executable, "-c", script], env=os.environ | environment, **pipes)
    solver.stdout.readline()
    spin = [sys.executable, "-c", "while True: pass"]
    others = [subprocess.Popen(spin) for _ in range(os.cpu_count())]
    try:
        return float(solver.communicate("\n")[0])
    finally:
        for other in others:
            other.kill()


def busy():
    for opaque in (False, True):
        script = _MATRIX_INEQUALITY.format(opaque=opaque)
        ours, theirs = _while_busy(script), _while_busy(script, OPENBLAS_NUM_THREADS="1")
        name = f"Matrix inequality on a busy machine, {'opaque' if opaque else 'read'}"
        yield Comparison(name, "our time with 1 BLAS thread", ours, theirs, 0, (0, 0), 0)
