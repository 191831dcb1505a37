"""Tune the costs of a constrained controller by differentiating its closed loop.

A cart with a limited motor must stop at the origin. At each tick the controller solves a QP that
looks three ticks ahead. Planning with the true costs is short-sighted: it brakes late and
overshoots. We learn the costs that it should plan with instead, through a `scan` of solves.
The cart and its starting states are synthetic.
"""

from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax

import jaxipm

TICK, TICKS, HORIZON, LIMIT = 0.25, 40, 3, 1.0
DRIFT, PUSH = np.array([[1.0, TICK], [0.0, 1.0]]), np.array([TICK**2 / 2, TICK])
# The true costs of position, speed and force.
TRUE_COSTS = np.array([1.0, 0.02, 0.02])

# Over the horizon, the states are COASTING @ state + RESPONSE @ forces.
POWERS = np.stack([np.linalg.matrix_power(DRIFT, k) for k in range(HORIZON + 1)])
COASTING = np.concatenate(POWERS[1:])
RESPONSE = sum(np.kron(np.eye(HORIZON, k=-k), (POWERS[k] @ PUSH)[:, None]) for k in range(HORIZON))


def control(costs, state):
    weighted = RESPONSE.T * jnp.tile(costs[:2], HORIZON)
    P = weighted @ RESPONSE + costs[2] * jnp.eye(HORIZON)
    return jaxipm.solve_qp(P, weighted @ COASTING @ state, lb=-LIMIT, ub=LIMIT).x[0]


def drive(costs, start):
    """Position, speed and force at each tick."""

    def tick(state, _):
        force = control(costs, state)
        return DRIFT @ state + PUSH * force, jnp.append(state, force)

    return jax.lax.scan(tick, start, length=TICKS)[1]


@jax.jit
def cost_and_gradient(log_costs, starts):
    def true_cost(log_costs):
        trips = jax.vmap(drive, in_axes=(None, 0))(jnp.exp(log_costs), starts)
        return TICK * jnp.sum(trips**2 @ TRUE_COSTS) / len(starts), trips

    return jax.value_and_grad(true_cost, has_aux=True)(log_costs)


def main(steps=60):
    jax.config.update("jax_enable_x64", True)
    starts, unseen = np.random.default_rng(0).uniform([-4, -1], [4, 1], size=(2, 8, 2))
    first = jnp.log(TRUE_COSTS)
    optimizer = optax.adam(optax.cosine_decay_schedule(0.3, steps))
    log_costs, state, curve = first, optimizer.init(first), []
    for _ in range(steps):
        (cost, _), gradient = cost_and_gradient(log_costs, starts)
        change, state = optimizer.update(gradient, state)
        log_costs = optax.apply_updates(log_costs, change)
        curve.append(cost)

    (before, old_trips), _ = cost_and_gradient(first, unseen)
    (after, new_trips), _ = cost_and_gradient(log_costs, unseen)
    learned = np.exp(log_costs - log_costs[0])
    print("True cost of a trip from unseen starts (synthetic)")
    print(f"  before training  {before:6.3f}, planning with costs {TRUE_COSTS}")
    print(f"  after {steps:3} steps  {after:6.3f}, planning with costs {learned.round(3)}")
    assert after < 0.9 * before, "Training did not improve the controller."
    assert np.abs(new_trips[..., 2]).max() <= LIMIT + 1e-7, "The motor's limit was exceeded."

    figure, axes = plt.subplots(1, 3, figsize=(12, 3.8), layout="constrained")
    farthest, times = np.abs(unseen[:, 0]).argmax(), TICK * np.arange(TICKS)
    for name, trips, colour in (("before", old_trips, "#d55e00"), ("after", new_trips, "#0072b2")):
        axes[0].plot(times, trips[farthest, :, 0], color=colour, label=name)
        axes[1].step(times, trips[farthest, :, 2], color=colour, where="post")
    axes[0].axhline(0, color="#777777", linewidth=0.8)
    axes[0].set(xlabel="time", title="Position, from an unseen start")
    axes[0].legend()
    axes[1].set(xlabel="time", title=f"Force, limited to ±{LIMIT:g}")
    axes[2].plot(curve, color="#0072b2")
    axes[2].set(xlabel="training step", title="True cost on the training starts")
    picture = Path("output/tune_controller.png")
    picture.parent.mkdir(exist_ok=True)
    figure.savefig(picture, dpi=100)
    print(f"Saved {picture}")


if __name__ == "__main__":
    main()
