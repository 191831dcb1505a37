"""Steps from a warm start over steps from a cold one, after a 1% change in all of the data.

python -m benchmarks.warm
"""

import jax
import numpy as np

import jaxipm
from benchmarks import planted
from benchmarks.quadratic import random_qps


def ratios(family, count=100, change=0.01):
    """The ratio for each problem that stays solvable. A dense one has 30 variables."""
    rng = np.random.default_rng(0)
    if family.startswith("dense"):
        P, *data = random_qps(count, 30, rows=60 if family == "dense qp" else 120)
        P *= family == "dense qp"
        solve = jax.jit(jax.vmap(lambda *a: jaxipm.solve_qp(*a[:4], warm_start=(*a, None)[4])))
    else:
        problems = [planted.plant(rng, family, "optimal")[0] for _ in range(count)]
        (P, *data), solve = map(np.stack, zip(*problems, strict=True)), planted.solver(family)
    moved = [P * (1 + change), *(v * (1 + change * rng.normal(size=v.shape)) for v in data)]
    cold, warm = solve(*moved), solve(*moved, solve(P, *data))
    solved = np.asarray(cold.success)
    np.testing.assert_allclose(warm.value[solved], cold.value[solved], rtol=1e-6, atol=1e-6)
    assert warm.success[solved].all()
    return np.asarray(warm.steps / cold.steps)[solved]


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for family in ("dense qp", "dense lp", *planted.FAMILIES):
        print(f"{family:9} median {np.median(ratios(family)):.2f}")
