"""The first call in a new process, beside that of an earlier commit; and later calls in a sweep.

    python -m benchmarks.first_calls [--against COMMIT] [case ...]

The two sides take turns, and the quicker of each side's runs counts.
"""

import argparse
import os
import pathlib
import subprocess
import sys
import tempfile

ROOT = pathlib.Path(__file__).parent.parent
_PROGRAM = """
import time, jax, jax.numpy as jnp, numpy as np, scipy.sparse, jaxipm
jax.config.update("jax_enable_x64", True)
rng = np.random.default_rng(0)
c, x0, short = np.array([3.0, 4.0, 1.0]), np.zeros(3), jaxipm.ShortStep()
ball = lambda x: -jnp.log(1 - x @ x)
own = lambda x: -jnp.log(1 - jnp.sum(x**4)) - jnp.log(4 - jnp.sum(jnp.exp(x)))
M = rng.normal(size=(256, 10, 10))
qps = M @ M.mT, rng.normal(size=(256, 10)), rng.normal(size=(256, 20, 10)), np.ones((256, 20))
qp = [array[0] for array in qps]
gradient = jax.grad(lambda *qp: jnp.sum(jaxipm.solve_qp(*qp).x ** 2), 1)
D = scipy.sparse.eye_array(299, 300, k=1) - scipy.sparse.eye_array(299, 300)
chain = scipy.sparse.eye_array(300) + D.T @ D, rng.normal(size=300), D, np.full(299, 0.1)
for r in {values}:
    start = time.perf_counter()
    jax.block_until_ready({call})
    print(time.perf_counter() - start)
"""
CALLS = {
    "ball": "jaxipm.solve(c, ball, x0)",
    "own barrier": "jaxipm.solve(c, own, x0)",
    "small QP": "jaxipm.solve_qp(*qp)",
    "sparse QP": "jaxipm.solve_qp(*chain)",
    "gradient": "gradient(*qp)",
    "batch of gradients": "jax.jit(jax.vmap(gradient))(*qps)",
    "ShortStep, ball": "jaxipm.solve(c, ball, x0, method=short)",
    "ShortStep, own barrier": "jaxipm.solve(c, own, x0, method=short)",
}
SWEEPS = {
    "radius": "jaxipm.solve(c, lambda x: -jnp.log(r**2 - x @ x), x0)",
    "weight": "jaxipm.solve(lambda x: jnp.sum((x - c) ** 2 + r * jnp.abs(x)), x0=x0)",
    "bound": "jaxipm.solve(c, lambda x: -jnp.sum(jnp.log(r - x) + jnp.log(1 + x)), x0)",
}


def run(folder, program):
    environment = os.environ | {"PYTHONPATH": str(folder)}
    command = [sys.executable, "-c", program]
    return subprocess.check_output(command, cwd=folder, env=environment, text=True)


def seconds(folder, call, values=(1,)):
    return list(map(float, run(folder, _PROGRAM.format(call=call, values=values)).split()))


def checkout(commit, folder):
    """It gets today's kernels' headers, which compile against every jaxlib."""
    archive = subprocess.check_output(["git", "archive", commit], cwd=ROOT)
    subprocess.run(["tar", "-x"], input=archive, cwd=folder, check=True)
    header = pathlib.Path("jaxipm/_native/src/call.h")
    (folder / header).write_text((ROOT / header).read_text())


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", help=f"any of {[*CALLS, *SWEEPS]}; default all")
    parser.add_argument("--against", default="3b290f2")
    parser.add_argument("--turns", type=int, default=2)
    options = parser.parse_args()
    wanted = lambda cases: [case for case in cases.items() if case[0] in (options.cases or cases)]
    with tempfile.TemporaryDirectory() as name:
        sides = (ROOT, pathlib.Path(name))
        checkout(options.against, sides[1])
        for side in sides:
            run(side, "from jaxipm._native.library import library; assert library()")
        print(f"| First call | Now, s | {options.against}, s | Ratio |\n|---|--:|--:|--:|")
        for case, call in wanted(CALLS):
            turns = [[seconds(side, call)[0] for side in sides] for _ in range(options.turns)]
            now, then = map(min, zip(*turns, strict=True))
            print(f"| {case} | {now:.1f} | {then:.1f} | {then / now:.2f} |", flush=True)
    print("\n| Sweep | First call, s | Slowest later call, ms |\n|---|--:|--:|")
    for case, call in wanted(SWEEPS):
        first, *later = seconds(ROOT, call, (1.0, 1.5, 2.0, 2.5))
        print(f"| {case} | {first:.1f} | {1000 * max(later):.0f} |", flush=True)


if __name__ == "__main__":
    main()
