"""Small linear programs with wildly scaled entries, judged by an exact simplex method.

python -m benchmarks.exact [--count 3000] [--spread 4]

Each is: minimise cᵀx subject to G x ≤ h. A sure answer that differs from the exact one is excused
only if changing each entry by a share of 1e-7 can change the exact answer as much.
"""

import argparse
import collections
import functools
import math
from fractions import Fraction

import jax
import numpy as np
import scipy.optimize

import jaxipm
from jaxipm import Status

VARIABLES, ROWS = 4, 8
_ZEROS = 0.3
_VALUE_ERROR, _CHANGE = 1e-6, 1e-7


def _pivot(table, basis, row, column):
    table[row] = [v / table[row][column] for v in table[row]]
    for i, other in enumerate(table):
        if i != row and other[column]:
            table[i] = [v - other[column] * p for v, p in zip(other, table[row], strict=True)]
    basis[row] = column


def _descend(table, basis, columns):
    """Minimises the last row, by Bland's rule. It returns whether there is a minimum."""
    while (column := next((j for j in range(columns) if table[-1][j] < 0), None)) is not None:
        rows = [i for i in range(len(basis)) if table[i][column] > 0]
        if not rows:
            return False
        row = min(rows, key=lambda i: (table[i][-1] / table[i][column], basis[i]))
        _pivot(table, basis, row, column)
    return True


def exact_value(c, G, h):
    """The optimum: inf if there is no feasible point, and -inf if there is no bound."""
    m, n = G.shape
    # The columns are x⁺, x⁻, the slacks, a shortfall shared by all rows, and the constants.
    rows = np.block([[G, -G, np.eye(m), -np.ones((m, 1)), h[:, None]]])
    costs = [np.r_[c, -c, np.zeros(m + 2)], np.r_[np.zeros(2 * n + m), 1, 0]]
    table = [[Fraction(v) for v in row] for row in (*rows, *costs)]
    basis, shortfall = list(range(2 * n, 2 * n + m)), 2 * n + m
    if h.min() < 0:
        _pivot(table, basis, int(h.argmin()), shortfall)
        _descend(table, basis, shortfall + 1)
        if table[-1][-1]:
            return math.inf
        if shortfall in basis:
            row = basis.index(shortfall)
            _pivot(table, basis, row, next(j for j in range(shortfall) if table[row][j]))
    table.pop()
    return float(-table[-1][-1]) if _descend(table, basis, shortfall) else -math.inf


def problems(count, spread, seed=0):
    """c, G and h, each stacked. Every other problem has a feasible origin."""
    rng = np.random.default_rng(seed)

    def entries(*shape):
        values = rng.normal(size=(count, *shape)) * 10 ** rng.uniform(
            -spread, spread, (count, *shape)
        )
        return values * (rng.random(values.shape) > _ZEROS)

    c, G, h = entries(VARIABLES), entries(ROWS, VARIABLES), entries(ROWS)
    h[::2] = np.abs(h[::2])
    return c, G, h


def _close(value, exact):
    return value == exact or abs(value - exact) <= _VALUE_ERROR * max(1, abs(exact)) < math.inf


def judge(value, c, G, h):
    """One of "right", "ill-posed", "unsure" and "wrong". An unsure answer has the value NaN."""
    if math.isnan(value):
        return "unsure"
    if _close(value, exact := exact_value(c, G, h)):
        return "right"
    rng, nearby = np.random.default_rng(0), [exact]
    for _ in range(8):
        changed = (v * (1 + _CHANGE * rng.choice([-1, 1], v.shape)) for v in (c, G, h))
        nearby.append(exact_value(*changed))
    reached = any(_close(value, other) for other in nearby) or min(nearby) < value < max(nearby)
    return "ill-posed" if reached else "wrong"


@functools.cache
def solver():
    return jax.jit(jax.vmap(jaxipm.solve_lp))


def ours(c, G, h):
    solution = solver()(c, G, h)
    sure = np.isin(solution.status, [Status.OPTIMAL, Status.INFEASIBLE, Status.UNBOUNDED])
    return np.where(sure, solution.value, np.nan).tolist()


def highs(c, G, h):
    results = (
        scipy.optimize.linprog(*one, bounds=(None, None)) for one in zip(c, G, h, strict=True)
    )
    return [{0: r.fun, 2: math.inf, 3: -math.inf}.get(r.status, math.nan) for r in results]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--count", type=int, default=3000)
    parser.add_argument("--spread", type=float, default=4, help="entries range over 10^±spread")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    data = problems(options.count, options.spread, options.seed)
    tallies = {
        name: collections.Counter(map(judge, solve(*data), *data))
        for name, solve in (("jaxipm", ours), ("HiGHS", highs))
    }
    for name, tally in tallies.items():
        print(f"{name:8}{dict(tally)}")
    raise SystemExit(tallies["jaxipm"]["wrong"] > tallies["HiGHS"]["wrong"])


if __name__ == "__main__":
    main()
