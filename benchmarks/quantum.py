"""jaxipm beside QICS on the relative entropy of entanglement of a random real state.

The state is shared by a qubit and a system of side/2 levels, and is compared with the states whose
partial transpose is positive semidefinite. Run `python -m benchmarks.quantum [--side 6]`.
"""

import argparse

import jax
import numpy as np

import jaxipm
from benchmarks import peers
from benchmarks.harness import HEADER, Comparison, as_row, timed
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


def entanglement(side=24):
    rho = random_state(side)
    cones = [barriers.quantum_relative_entropy(side), barriers.psd(side)]
    solve = jax.jit(lambda c, G, h, A, b: jaxipm.solve_conic(c, G, h, cones, A=A, b=b))
    ours = timed(solve, *jax.device_put(conic_form(rho, svec)))
    qics = _qics(side, *conic_form(rho, lambda matrix: matrix.reshape(*matrix.shape[:-2], -1)))
    for peer, solve in (("QICS", qics), ("QICS on 1 thread", peers.on_one_thread(qics))):
        theirs = timed(solve)
        error = abs(ours.result.value - theirs.result) if ours.result.success else np.inf
        name = f"Quantum relative entropy, side {side}"
        yield Comparison.of(name, peer, ours, theirs, (error, 0), AGREEMENT)


def _qics(side, c, G, h, A, b):
    import qics

    def solve():
        cones = [qics.cones.QuantRelEntr(side), qics.cones.PosSemidefinite(side)]
        model = qics.Model(c=c[:, None], A=A, b=b[:, None], G=G, h=h[:, None], cones=cones)
        return qics.Solver(model, verbose=0).solve()["p_obj"]

    return solve


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--side", type=int, default=6, help="an even number, at least 4")
    if (side := parser.parse_args().side) < 4 or side % 2:
        parser.error("--side must be even and at least 4")
    jax.config.update("jax_enable_x64", True)
    comparisons = list(entanglement(side))
    print(HEADER, *map(as_row, comparisons), sep="\n")
    if not all(c.errors[0] < AGREEMENT for c in comparisons):
        raise SystemExit(f"The values differ by more than {AGREEMENT}.")
