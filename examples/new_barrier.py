"""From a new barrier to a solve: write it, verify it, mend it, use it and draw it.

The set is the region above the curve y = x·log x and under a line.
"""

from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt

import jaxipm
import jaxipm.plot


def first_attempt(point):
    """The obvious guess: minus the logarithm of each slack."""
    x, y = point
    return -jnp.log(y - x * jnp.log(x)) - jnp.log(1.3 - 0.2 * x - y)


def mended(point):
    """The set also ends at x = 0, where x·log x stays finite. That edge needs its own term."""
    return first_attempt(point) - jnp.log(point[0])


def main():
    x0, cost = jnp.array([1.35, 0.9]), jnp.array([1.0, 0.6])

    print("First attempt\n")
    report = jaxipm.verify(first_attempt, x0)
    print(report)

    # A witness needs no trust: differentiate along its direction and see.
    along = lambda s: first_attempt(report.witness + s * report.direction)
    second = jax.grad(jax.grad(along))
    third, limit = abs(jax.grad(second)(0.0)), 2 * second(0.0) ** 1.5
    print(f"At x = {report.witness}: |F‴| = {third:.3f}, but 2 F″^1.5 = {limit:.3f}.")

    # Each of the three logarithms adds at most 1 to ν. Declaring that certifies the gap.
    barrier = jaxipm.Barrier(mended, nu=3, interior=x0)
    print("\nWith -log x\n")
    print(jaxipm.verify(barrier))

    methods = {
        "short steps": jaxipm.ShortStep(schedule="classic"),
        "long steps": jaxipm.LongStep(factor=3.0),
    }
    solutions = {
        name: jaxipm.solve(cost, barrier, x0, method=method, history=400)
        for name, method in methods.items()
    }
    print()
    for name, solution in solutions.items():
        print(f"{name:>11}: {solution}")

    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4.6), layout="constrained")
    jaxipm.plot.domain(barrier, objective=cost, solution=solutions["long steps"], ax=left)
    for name, solution in solutions.items():
        jaxipm.plot.convergence(solution, label=name, bound=name == "short steps", ax=right)
    left.set_title("Long steps along the central path")
    right.set_title("Convergence beside its guarantee")

    picture = Path("output/new_barrier.png")
    picture.parent.mkdir(exist_ok=True)
    figure.savefig(picture, dpi=100)
    print(f"\nSaved {picture}")


if __name__ == "__main__":
    main()
