"""Learn a feasible set from the optima seen in it.

An agent minimises known linear costs over an unknown convex set, and we see its choices with
noise. The model is the set {x : I + x₁A₁ + x₂A₂ ⪰ 0}, written as a barrier that closes over A₁ and
A₂. Gradients reach them through the solver. The data is synthetic, from a set of that family.
"""

from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax

import jaxipm

HIDDEN = np.array(
    [
        [[0.9, 0.0, 0.3], [0.0, -0.5, 0.0], [0.3, 0.0, -0.4]],
        [[0.1, 0.5, 0.0], [0.5, 0.8, 0.2], [0.0, 0.2, -0.9]],
    ]
)
UNIT_DISC = np.array(
    [
        [[1.0, 0.0, 0.0], [0.0, -1.0, 0.0], [0.0, 0.0, 0.0]],
        [[0.0, 1.0, 0.0], [1.0, 0.0, 0.0], [0.0, 0.0, 0.0]],
    ]
)
OBSERVATIONS, NOISE = 32, 0.02


def optimum(matrices, cost):
    barrier = lambda x: -jaxipm.logdet(jnp.eye(3) + jnp.tensordot(x, matrices, 1))
    return jaxipm.solve(cost, barrier, jnp.zeros(2)).x


@jax.jit
def misfit_and_gradient(matrices, costs, seen):
    """Also returns the optima, so that one compiled program makes the data, trains and tests."""

    def misfit(matrices):
        optima = jax.vmap(optimum, in_axes=(None, 0))(matrices, costs)
        return jnp.mean(jnp.sum((optima - seen) ** 2, axis=1)), optima

    return jax.value_and_grad(misfit, has_aux=True)(matrices)


def optima(matrices, costs):
    return np.asarray(misfit_and_gradient(matrices, costs, np.zeros_like(costs))[0][1])


def directions(count, turn=0.0):
    angles = 2 * np.pi * (np.arange(count) + turn) / count
    return np.stack([np.cos(angles), np.sin(angles)], axis=1)


def outline(matrices):
    rays = directions(400)
    return rays / -np.linalg.eigvalsh(np.tensordot(rays, matrices, 1))[:, :1]


def main(steps=300):
    jax.config.update("jax_enable_x64", True)
    rng = np.random.default_rng(0)
    costs, unseen_costs = directions(OBSERVATIONS), directions(OBSERVATIONS, turn=0.5)
    seen = optima(HIDDEN, costs) + NOISE * rng.normal(size=costs.shape)

    # At the disc itself, the gradient in the third row and column is zero.
    first = UNIT_DISC + 0.1 * jaxipm.smat(rng.normal(size=(2, 6)))
    optimizer = optax.adam(optax.cosine_decay_schedule(0.05, steps))
    matrices, state, misfits = first, optimizer.init(first), []
    for _ in range(steps):
        (misfit, _), gradient = misfit_and_gradient(matrices, costs, seen)
        change, state = optimizer.update(gradient, state)
        matrices = optax.apply_updates(matrices, change)
        misfits.append(misfit)

    truth = optima(HIDDEN, unseen_costs)
    error = lambda m: np.sqrt(np.mean(np.sum((optima(m, unseen_costs) - truth) ** 2, axis=1)))
    before, after = error(first), error(matrices)
    print("Distance from the true optima for unseen costs (root mean square, synthetic data)")
    print(f"  before training  {before:.4f}\n  after {steps:3} steps  {after:.4f}")
    assert after < before / 3, "Training did not recover the set."

    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4.6), layout="constrained")
    left.fill(*outline(HIDDEN).T, color="#dde3ea", label="hidden set")
    left.fill(*outline(first).T, fill=False, edgecolor="#777777", linestyle=":", label="before")
    left.fill(*outline(matrices).T, fill=False, edgecolor="#0072b2", linewidth=2, label="after")
    left.scatter(*seen.T, s=14, color="#d55e00", zorder=3, label="observed optima")
    left.set_title("The set, learned from its optima")
    left.set_aspect("equal", adjustable="datalim")
    right.semilogy(np.sqrt(misfits), color="#0072b2", label="training")
    right.axhline(NOISE * np.sqrt(2), color="#d55e00", linestyle="--", label="noise")
    right.set(xlabel="training step", title="Distance from the observed optima")
    left.legend()
    right.legend()
    picture = Path("output/learn_barrier.png")
    picture.parent.mkdir(exist_ok=True)
    figure.savefig(picture, dpi=100)
    print(f"Saved {picture}")


if __name__ == "__main__":
    main()
