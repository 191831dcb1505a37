"""Solve and differentiate a batch that is sharded over whatever devices are at hand.

Each problem minimises its own synthetic cost c·x over a ball of shared radius r. The optimum is
x = -r·c/‖c‖, so the answers and their derivatives can be checked. To try four devices on a CPU:

    JAX_NUM_CPU_DEVICES=4 python examples/many_devices.py
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import jaxipm

PER_DEVICE, DIMENSION = 128, 5


def solve_one(cost, radius):
    return jaxipm.solve(cost, lambda x: -jnp.log(radius**2 - x @ x), jnp.zeros(DIMENSION))


def mean_value(costs, radius):
    solutions = jax.vmap(solve_one, in_axes=(0, None))(costs, radius)
    return solutions.value.mean(), solutions


def main():
    jax.config.update("jax_enable_x64", True)
    devices = jax.device_count()
    mesh = jax.make_mesh((devices,), ("batch",), axis_types=(AxisType.Auto,))
    sharding = NamedSharding(mesh, PartitionSpec("batch"))
    costs, radius = np.random.default_rng(0).normal(size=(PER_DEVICE * devices, DIMENSION)), 2.0

    differentiate = jax.jit(jax.grad(mean_value, argnums=(0, 1), has_aux=True))
    (by_costs, by_radius), solutions = differentiate(jax.device_put(costs, sharding), radius)

    print(solutions)
    for shard in solutions.x.addressable_shards:
        print(f"  {shard.device} holds {len(shard.data)} solutions")
    assert solutions.success.all(), solutions.message
    assert solutions.x.sharding.is_equivalent_to(sharding, 2), "The solutions are not sharded."

    lengths = np.linalg.norm(costs, axis=1, keepdims=True)
    exact = -radius * costs / lengths
    errors = {
        "x": solutions.x - exact,
        "derivative by each cost": len(costs) * by_costs - exact,
        "derivative by the shared radius": by_radius + lengths.mean(),
    }
    for name, error in errors.items():
        print(f"Largest error in {name}: {np.abs(error).max():.1e}")
        assert np.abs(error).max() < 1e-6, f"{name} differs from the closed form."


if __name__ == "__main__":
    main()
