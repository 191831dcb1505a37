"""How entangled is a pair of qubits?

The relative entropy of entanglement of a state ρ is the least tr ρ(log ρ - log σ) over separable
states σ. For two qubits those are the states whose partial transpose is positive semidefinite.

A Bell state mixed with white noise down to fidelity f ≥ ½ has the closed form
log 2 + f log f + (1 - f) log(1 - f), whose slope is log(f / (1 - f)).
"""

import jax
import jax.numpy as jnp
import numpy as np

import jaxipm
from jaxipm import barriers, smat, svec

BELL = np.outer([1, 0, 0, 1], [1, 0, 0, 1]) / 2


def partial_transpose(matrix):
    return matrix.reshape(2, 2, 2, 2).swapaxes(1, 3).reshape(4, 4)


def entanglement(fidelity):
    rho = fidelity * BELL + (1 - fidelity) * (np.eye(4) - BELL) / 3
    close_to_rho = barriers.quantum_relative_entropy(4).compose(
        lambda v: jnp.concatenate([v["bound"][None], svec(rho), v["sigma"]])
    )
    separable = barriers.psd(4).compose(lambda v: svec(partial_transpose(smat(v["sigma"]))))
    solution = jaxipm.solve(
        {"bound": 1.0, "sigma": np.zeros(10)},
        close_to_rho + separable,
        equality=lambda v: jnp.trace(smat(v["sigma"])) - 1,
    )
    return solution.value, solution.status


def main():
    jax.config.update("jax_enable_x64", True)
    with_slope = jax.jit(jax.value_and_grad(entanglement, has_aux=True))

    print("fidelity  entanglement   closed form       slope  closed form  status")
    for f in (0.6, 0.7, 0.8, 0.9, 0.99):
        (value, status), slope = with_slope(f)
        known, known_slope = np.log(2 * f**f * (1 - f) ** (1 - f)), np.log(f / (1 - f))
        print(
            f"{f:8.2f}  {value:12.8f}  {known:12.8f}  {slope:10.6f}  {known_slope:11.6f}  "
            f"{jaxipm.Status(int(status)).name}"
        )


if __name__ == "__main__":
    main()
