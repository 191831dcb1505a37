"""Times sparse matrix inequalities beside Clarabel, and as their side grows tenfold.

    python -m benchmarks.chordal [pattern ...] [--sides N ...] [--growth SIDE]

Each problem minimises tr diag(x) subject to diag(x) + C ⪰ 0, for a random C on the pattern. Both
solvers fill in the multiplier, except in the table of growth. A ratio above 1 means we are faster.
"""

import argparse

import jax
import numpy as np
import scipy.linalg
import scipy.sparse as sparse

import jaxipm
from benchmarks import peers
from benchmarks.conic import ALLOWED
from benchmarks.harness import HEADER, Comparison, as_row, fastest, timed
from benchmarks.problem_sets import Conic

# How many neighbours each node has on either side, and whether the last ones meet the first.
PATTERNS = {"path": (1, False), "band": (3, False), "cycle": (1, True), "ring": (3, True)}


def instance(pattern, side):
    """C, and the G and sparse h of the conic form."""
    (width, closed), nodes = PATTERNS[pattern], np.arange(side)
    i = np.repeat(nodes, width)
    j = i + np.tile(np.arange(1, width + 1), side)
    i, j = np.sort([i, j % side], axis=0)[:, closed | (j < side)]
    values, rows = np.random.default_rng(0).normal(size=len(i)), side * (side + 1) // 2
    packed = lambda i, j: i * side - i * (i + 1) // 2 + j
    G = sparse.coo_array((-np.ones(side), (packed(nodes, nodes), nodes)), (rows, side))
    h = sparse.coo_array((np.sqrt(2) * values, (packed(i, j), 0 * i)), (rows, 1))
    return sparse.coo_array((values, (i, j)), (side, side)), G, h


def ours(G, h, *fields):
    side = G.shape[1]

    def solve(*data):
        solution = jaxipm.solve_conic(*data, [jaxipm.barriers.psd(side)])
        return [getattr(solution, field) for field in fields]

    return timed(jax.jit(solve), *jax.device_put((np.ones(side), *map(jaxipm.Sparse, (G, h)))))


def against_clarabel(pattern, side):
    C, G, h = instance(pattern, side)
    solve = peers.clarabel(Conic(np.ones(side), G, h.toarray()[:, 0], [("psd", side)]))
    mine, theirs = ours(G, h, "x", "z"), timed(solve)
    least = lambda M: scipy.linalg.eigvalsh(M, subset_by_index=(0, 0))[0]
    # Any semidefinite Z with a diagonal of ones bounds the optimum from below.
    Z = np.asarray(jaxipm.smat(mine.result[1]))
    bound, dual = -2 * C.multiply(Z).sum(), max(-least(Z), np.abs(Z.diagonal() - 1).max())
    error = lambda x: max(abs(np.sum(x) / bound - 1), -least((C + C.T).toarray() + np.diag(x)))
    errors = (max(error(mine.result[0]), dual), error(theirs.result.x))
    return Comparison.of(f"{pattern}, side {side:,}", "Clarabel", mine, theirs, errors, ALLOWED)


def growth(pattern, side):
    sides = [ours(*instance(pattern, n)[1:], "x", "status", "steps") for n in (side, 10 * side)]
    if any(run.result[1] != jaxipm.Status.OPTIMAL for run in sides):
        raise SystemExit(f"A {pattern} was not solved.")
    (small, large), steps = fastest(*sides), ", ".join(str(run.result[2]) for run in sides)
    return f"| {pattern} | {1e3 * small:.1f} | {1e3 * large:.1f} | {large / small:.1f} | {steps} |"


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("patterns", nargs="*", help=f"any of {', '.join(PATTERNS)}; default all")
    parser.add_argument("--sides", type=int, nargs="*", default=[500, 2000])
    parser.add_argument("--growth", type=int, default=200, help="the smaller side; 0 to skip")
    options = parser.parse_args()
    if unknown := set(options.patterns) - set(PATTERNS):
        parser.error(f"unknown patterns: {', '.join(sorted(unknown))}")
    jax.config.update("jax_enable_x64", True)
    patterns, comparisons = options.patterns or PATTERNS, []
    print(HEADER)
    for pattern in patterns:
        for side in options.sides:
            comparisons.append(against_clarabel(pattern, side))
            print(as_row(comparisons[-1]), flush=True)
    if side := options.growth:
        print(f"\n| Pattern | Side {side:,}, ms | Side {10 * side:,}, ms | Growth | Steps |")
        print("|---|--:|--:|--:|---|")
        for pattern in patterns:
            print(growth(pattern, side), flush=True)
    if any(not c.errors[0] <= c.allowed for c in comparisons):
        raise SystemExit("One of our answers failed its check.")


if __name__ == "__main__":
    main()
