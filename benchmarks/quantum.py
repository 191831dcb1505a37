"""jaxipm beside QICS on the relative entropy of entanglement of a random real state.

The state is shared by a qubit and a system of side/2 levels, and is compared with the states whose
partial transpose is positive semidefinite. Run `python benchmarks/quantum.py [--side 6]`.
"""

import argparse
import time

import jax
import numpy as np
import qics

import jaxipm
from jaxipm import barriers, smat, svec

AGREEMENT = 1e-6


def random_state(side):
    """A pure state with some noise, which leaves it entangled."""
    rng = np.random.default_rng(0)
    pure, noise = rng.normal(size=side), rng.normal(size=(side, side))
    return 0.8 * np.outer(pure, pure) / (pure @ pure) + 0.2 * noise @ noise.T / np.sum(noise**2)


def conic_form(rho, pack):
    """c, G, h, A and b for the variable (t, svec σ), with the cones' matrices packed by `pack`."""
    side = len(rho)
    basis = np.asarray(smat(np.eye(side * (side + 1) // 2)))
    transposed = basis.reshape(-1, 2, side // 2, 2, side // 2).swapaxes(2, 4).reshape(basis.shape)
    packed = np.asarray(pack(rho))
    c = np.eye(1 + len(basis))[0]
    of_sigma = np.hstack([pack(0 * basis), pack(basis), pack(transposed)]).T
    G = -np.vstack([c, np.pad(of_sigma, ((0, 0), (1, 0)))])
    h = np.r_[0, packed, 0 * packed, 0 * packed]
    return c, G, h, np.r_[0, np.trace(basis, axis1=1, axis2=2)][None], np.ones(1)


def timed(fn):
    start = time.perf_counter()
    result = fn()
    return result, time.perf_counter() - start


def run_jaxipm(rho):
    cones = [barriers.quantum_relative_entropy(len(rho)), barriers.psd(len(rho))]
    data = conic_form(rho, svec)
    solve = jax.jit(lambda c, G, h, A, b: jaxipm.solve_conic(c, G, h, cones, A=A, b=b))
    compiled, compiling = timed(lambda: solve.lower(*data).compile())
    runs = [timed(lambda: jax.block_until_ready(compiled(*data))) for _ in range(2)]
    solution, running = runs[-1]
    status = jaxipm.Status(int(solution.status)).name
    return float(solution.value), status, int(solution.steps), compiling, running


def run_qics(rho):
    c, G, h, A, b = conic_form(rho, lambda matrix: matrix.reshape(*matrix.shape[:-2], -1))

    def solve():
        cones = [qics.cones.QuantRelEntr(len(rho)), qics.cones.PosSemidefinite(len(rho))]
        model = qics.Model(c=c[:, None], A=A, b=b[:, None], G=G, h=h[:, None], cones=cones)
        return qics.Solver(model, verbose=0).solve()

    # Its first call also compiles, or loads, its Numba kernels.
    (_, first), (result, running) = timed(solve), timed(solve)
    status = result["sol_status"].upper()
    return result["p_obj"], status, result["num_iter"], max(first - running, 0), running


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--side", type=int, default=6, help="an even number, at least 4")
    side = parser.parse_args().side
    if side < 4 or side % 2:
        parser.error("--side must be even and at least 4")
    jax.config.update("jax_enable_x64", True)

    rho = random_state(side)
    results = {"jaxipm": run_jaxipm(rho), "QICS": run_qics(rho)}
    print(f"{'solver':8}{'value':>14}  {'status':12}{'steps':>6}{'compile, s':>12}{'run, s':>9}")
    for name, (value, status, steps, compiling, running) in results.items():
        print(f"{name:8}{value:14.10f}  {status:12}{steps:6}{compiling:12.2f}{running:9.3f}")
    difference = abs(results["jaxipm"][0] - results["QICS"][0])
    print(f"The values differ by {difference:.1e}.")
    if not difference < AGREEMENT:
        raise SystemExit(f"That is more than {AGREEMENT}.")


if __name__ == "__main__":
    main()
