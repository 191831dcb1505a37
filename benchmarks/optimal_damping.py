"""Computes the table of optimal Newton step lengths in `jaxipm/_geometry/optimal_damping.py`.

The worst that a self-concordant function can do to a damped Newton step is a control problem in two
dimensions. Along the step d = -γg, for s from 0 to 1, the Hessian WWᵀ moves by W′ = ‖Wᵀd‖·W·U,
where the control U is symmetric with norm at most 1. In terms of the whitened gradient y = W⁻¹g and
step e = Wᵀd, that is y′ = e - ‖e‖·U·y and e′ = ‖e‖·U·e. The next decrement is ‖y‖ at s = 1.

Run: python -m benchmarks.optimal_damping
"""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

# The control is constant on each of this many Runge-Kutta steps.
STEPS = 60
DECREMENTS = np.linspace(0.05, 1, 20)
# The short step raises t up to this decrement, which leaves the most room after the step.
WIDEST = 0.4429


def next_decrement(control, decrement, length):
    """`control` holds U's two eigenvalues and the angle of its eigenvectors, for each step."""

    def advance(state, row):
        first, second, angle = row
        cos, sin = jnp.cos(2 * angle), jnp.sin(2 * angle)
        reflection = jnp.array([[cos, sin], [sin, -cos]])
        U = (first + second) / 2 * jnp.eye(2) + (first - second) / 2 * reflection

        def slope(state):
            y, e = state
            speed = jnp.linalg.norm(e)
            return jnp.stack([e - speed * U @ y, speed * U @ e]) / STEPS

        k1 = slope(state)
        k2 = slope(state + k1 / 2)
        k3 = slope(state + k2 / 2)
        return state + (k1 + 2 * k2 + 2 * k3 + slope(state + k3)) / 6, None

    start = decrement * jnp.array([[1.0, 0.0], [-length, 0.0]])
    return jnp.linalg.norm(jax.lax.scan(advance, start, control.reshape(STEPS, 3))[0][0])


_with_gradients = jax.jit(jax.value_and_grad(next_decrement, (0, 2)))


def worst_case(decrement, length):
    """The largest next decrement that is found, and its derivative by the length."""

    def loss(control):
        value, (gradient, _) = _with_gradients(control, decrement, length)
        return -STEPS * float(value) / decrement**2, -STEPS * np.asarray(gradient) / decrement**2

    # A shear, and the two worst cases in one dimension: overshooting and falling short.
    starts = ([1, -1, np.pi / 4], [1, 1, 0.1], [-1, -1, 0.1])
    search = lambda start: scipy.optimize.minimize(
        loss,
        np.tile(start, STEPS),
        jac=True,
        method="L-BFGS-B",
        bounds=[(-1, 1), (-1, 1), (None, None)] * STEPS,
        options={"ftol": 1e-14, "gtol": 1e-8},
    )
    worst = min(map(search, starts), key=lambda result: result.fun)
    value, (_, slope) = _with_gradients(worst.x, decrement, length)
    return float(value), float(slope)


def optimal_length(decrement):
    if decrement == 1:  # -log x keeps λ = 1 at any length, so take the limit from below
        decrement -= 1e-4
    slope = lambda length: worst_case(decrement, length)[1]
    return scipy.optimize.brentq(slope, 1 / (1 + decrement), 1 - decrement**3 / 4, xtol=1e-8)


def main():
    jax.config.update("jax_enable_x64", True)
    print(f"{'λ':>7} {'γ':>9} {'(1-γ)/λ³':>9} {'next λ':>9}")
    for decrement in [*DECREMENTS, WIDEST]:
        length = optimal_length(decrement)
        shortfall, after = (1 - length) / decrement**3, worst_case(decrement, length)[0]
        print(f"{decrement:7.4f} {length:9.6f} {shortfall:9.4f} {after:9.6f}", flush=True)


if __name__ == "__main__":
    main()
