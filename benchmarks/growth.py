"""How steps grow with ν, and how time and memory grow with the batch, the rows and the horizon.

python -m benchmarks.growth
"""

import time

import jax
import numpy as np

import jaxipm
from benchmarks import control
from benchmarks.harness import fastest, timed
from benchmarks.quadratic import random_qps

METHODS = (jaxipm.ShortStep(), jaxipm.PotentialReduction(), jaxipm.LongStep(), jaxipm.PrimalDual())
ROWS = (10, 100, 1000, 10_000)


def steps_against_nu(n=4):
    """On a random polytope around the origin, whose ν is its number of rows."""
    rng, table = np.random.default_rng(0), []
    for rows in ROWS:
        G = np.vstack([np.eye(n), -np.eye(n), rng.normal(size=(rows - 2 * n, n))])
        c, barrier = np.linspace(1, 2, n), jaxipm.barriers.polytope(G, rng.uniform(1, 2, rows))
        solutions = [jaxipm.solve(c, barrier, method=method, throw=True) for method in METHODS]
        np.testing.assert_allclose([s.value for s in solutions], solutions[-1].value, rtol=1e-7)
        table.append([int(s.steps) for s in solutions])
    print(f"| Method | {' | '.join(f'ν = {rows:,}' for rows in ROWS)} | Fitted exponent |")
    print("|---|" + "--:|" * (len(ROWS) + 1))
    for method, steps in zip(METHODS, np.transpose(table), strict=True):
        counts = " | ".join(f"{k:,}" for k in steps)
        exponent = np.polyfit(np.log(ROWS), np.log(steps), 1)[0]
        print(f"| `{type(method).__name__}` | {counts} | {exponent:.2f} |")


def _megabytes(compiled):
    m = compiled.memory_analysis()
    return (m.argument_size_in_bytes + m.output_size_in_bytes + m.temp_size_in_bytes) / 1e6


def time_and_memory():
    """Memory is what the compiled program holds at its peak: inputs, outputs and temporaries."""
    print("\n| Workload | ms | ms a step | MB |\n|---|--:|--:|--:|")
    for batch, n, rows in ((10_000, 10, 20), (100_000, 10, 20), (1, 100, 2000), (1, 100, 20_000)):
        data = jax.device_put(random_qps(batch, n, rows))
        compiled = jax.jit(jax.vmap(jaxipm.solve_qp)).lower(*data).compile()
        run = timed(compiled, *data)
        assert run.result.success.all()
        (best,) = fastest(run)
        times = f"{1e3 * best:,.0f} | {1e3 * best / run.result.steps.mean():,.1f}"
        print(f"| {batch:,} × QP, n = {n}, {rows:,} rows | {times} | {_megabytes(compiled):,.1f} |")
    for limit in (20, 20_000):
        value = lambda *qp, limit=limit: jaxipm.solve_qp(*qp, max_steps=limit).value
        compiled = jax.jit(jax.grad(value, 1)).lower(*(v[0] for v in random_qps(1, 100))).compile()
        print(
            f"| Gradient of a QP, n = 100, `max_steps={limit}` | | | {_megabytes(compiled):.2f} |"
        )


def against_the_horizon():
    """The first call counts the analysis, tracing and compiling, and not the solve."""
    print("\n| Horizon | Variables | First call, s | ms a step | MB |\n|--:|--:|--:|--:|--:|")
    for horizon in (63, 64, 1000, 6250, 10_000):
        P, A, (b,), is_input = control.control(horizon)
        data = jax.device_put((P.data, A.data, np.zeros(len(is_input)), b))
        began = time.perf_counter()
        compiled = jax.jit(control.solver(P, A, is_input)).lower(*data).compile()
        compiling, run = time.perf_counter() - began, timed(compiled, *data)
        assert run.result.success
        figures = (compiling, 1e3 * fastest(run)[0] / int(run.result.steps), _megabytes(compiled))
        if horizon != 63:  # that one pays for what a process does only once
            print(
                f"| {horizon:,} | {len(is_input):,} | {' | '.join(f'{v:,.1f}' for v in figures)} |"
            )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    steps_against_nu()
    time_and_memory()
    against_the_horizon()
