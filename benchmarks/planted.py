"""Random problems with planted answers, solved in batches and checked from the raw data.

python -m benchmarks.planted [--count 10000] [--float32]
"""

import argparse
import collections
import functools

import jax
import numpy as np

import jaxipm
from jaxipm import Status, barriers

VARIABLES, EQUALITIES = 8, 3
FAMILIES = {
    "lp": [("nonneg", 14)],
    "qp": [("nonneg", 14)],
    "socp": [("nonneg", 4), ("soc", 4), ("soc", 5)],
    "sdp": [("nonneg", 3), ("psd", 10)],
    "exp": [("nonneg", 4), ("exp", 3), ("exp", 3), ("exp", 3)],
}
KINDS = ("optimal", "degenerate", "infeasible", "unbounded", "rescaled")
_EXPECTED = {"infeasible": Status.INFEASIBLE, "unbounded": Status.UNBOUNDED}
_BARRIERS = {
    "nonneg": barriers.nonnegative,
    "soc": barriers.second_order,
    "psd": lambda size: barriers.psd(4),
    "exp": lambda size: barriers.exponential(),
}
_ROWS, _COLUMNS = np.triu_indices(4)
_WEIGHTS = np.where(_ROWS == _COLUMNS, 1, np.sqrt(2))


def _complementary(rng, kind, size):
    """A pair s, z on the boundaries of a cone and its dual, with sᵀz = 0."""
    if kind == "nonneg":
        active = rng.random(size) < 0.35
        return rng.uniform(0.3, 2, size) * ~active, rng.uniform(0.3, 2, size) * active
    if kind == "soc":
        tail = rng.normal(size=size - 1)
        s = np.r_[np.linalg.norm(tail), tail]
        return s, rng.uniform(0.3, 2) * np.r_[s[0], -tail]
    if kind == "psd":
        basis = np.linalg.qr(rng.normal(size=(4, 4)))[0]
        spectra = rng.uniform(0.3, 2, 4) * np.array([[1, 1, 0, 0], [0, 0, 1, 1]])
        return [((basis * d) @ basis.T)[_ROWS, _COLUMNS] * _WEIGHTS for d in spectra]
    r, (u, v) = rng.uniform(-1, 1), rng.uniform(0.3, 2, 2)
    return u * np.array([r, 1, np.exp(r)]), v * np.array([-1, r - 1, np.exp(-r)])


def _pair(rng, cones):
    return map(np.concatenate, zip(*(_complementary(rng, *cone) for cone in cones), strict=True))


def _interior(rng, cones):
    """Interior points of the cone and its dual, as averages of points on their boundaries."""
    s, z = np.mean([list(_pair(rng, cones)) for _ in range(6)], axis=0)
    linear = np.arange(len(s)) < cones[0][1]
    return s + 0.1 * linear, z + 0.1 * linear


def violation(cones, v, dual=False):
    """How far v is outside the cone, or its dual."""
    worst, start = 0.0, 0
    for kind, size in cones:
        part, start = v[start : start + size], start + size
        if kind == "nonneg":
            least = part.min()
        elif kind == "soc":
            least = part[0] - np.linalg.norm(part[1:])
        elif kind == "psd":
            matrix = np.zeros((4, 4))
            matrix[_COLUMNS, _ROWS] = part / _WEIGHTS
            least = np.linalg.eigvalsh(matrix)[0]
        else:
            # Each cone is cut out by the rays of the other.
            r = np.linspace(-30, 30, 6001)
            rays = [r, 1 + 0 * r, np.exp(r)] if dual else [-1 + 0 * r, r - 1, np.exp(-r)]
            least = np.min(part @ rays / np.linalg.norm(rays, axis=0))
        worst = max(worst, -least)
    return worst


def plant(rng, family, kind):
    """The data (P, c, G, h, A, b), the optimum, and the row and column scales applied."""
    cones, n, p = FAMILIES[family], VARIABLES, EQUALITIES
    s, z = _pair(rng, cones)
    G, A = rng.normal(size=(len(s), n)), rng.normal(size=(p, n))
    x, y = rng.normal(size=n), rng.normal(size=p)
    root = rng.normal(size=(n, rng.integers(1, n + 1))) * (family == "qp")
    if kind == "degenerate":
        A[-1], G[1], s[1] = A[0] - 2 * A[1], G[0], s[0]  # dependent and repeated rows
        z[1], s[2], z[2] = z[0], 0, 0  # a weakly active row
    if kind == "infeasible":
        _, ray = _interior(rng, cones)
        G -= np.outer(ray, A.T @ y + G.T @ ray) / (ray @ ray)
        s = s - ray * (1 + s @ ray) / (ray @ ray)
    if kind == "unbounded":
        (slack, _), (s, _), ray = _interior(rng, cones), _interior(rng, cones), rng.normal(size=n)
        ray /= np.linalg.norm(ray)
        G, A = G - np.outer(G @ ray + slack, ray), A - np.outer(A @ ray, ray)
        root -= np.outer(ray, ray @ root)
    P = root @ root.T
    c = -(P @ x + A.T @ y + G.T @ z)
    if kind in _EXPECTED:
        c = rng.normal(size=n)
    if kind == "unbounded":
        c -= ray * (1 + c @ ray)
    h, b, optimum = G @ x + s, A @ x, x @ P @ x / 2 + c @ x

    spread = 6 * (kind == "rescaled")
    scales = lambda size: 10 ** rng.uniform(-spread, spread, size)
    rows = np.concatenate([scales(m) if k == "nonneg" else scales(1).repeat(m) for k, m in cones])
    columns, equalities = scales(n), scales(p)
    G, A = rows[:, None] * G * columns, equalities[:, None] * A * columns
    data = (columns[:, None] * P * columns, c * columns, G, rows * h, A, equalities * b)
    return data, optimum


@functools.cache
def solver(family):
    cones = [_BARRIERS[kind](size) for kind, size in FAMILIES[family]]

    def solve(P, c, G, h, A, b, earlier=None):
        P = P if family == "qp" else None
        return jaxipm.solve_conic(c, G, h, cones, P=P, A=A, b=b, warm_start=earlier)

    return jax.jit(jax.vmap(solve))


def _holds(cones, data, optimum, status, x, y, z, value, tol):
    """Whether the answer is what its status claims."""
    P, c, G, h, A, b = data
    if status == Status.INFEASIBLE:
        balanced = np.abs(A.T @ y + G.T @ z).max() <= tol
        return balanced and abs(b @ y + h @ z + 1) <= tol and violation(cones, z, dual=True) <= tol
    if status == Status.UNBOUNDED:
        drift = max(np.abs(A @ x).max(), np.abs(P @ x).max(), violation(cones, -G @ x))
        return abs(c @ x + 1) <= tol and drift <= tol
    # Rescaling by rows keeps the cones, and makes the check the same for every scale.
    sizes = np.abs(h) + np.abs(G) @ np.abs(x)
    ends = np.cumsum([size for _, size in cones])
    sizes = np.concatenate(
        [sizes[: ends[0]], *(v.max() + 0 * v for v in np.split(sizes, ends)[1:-1])]
    )
    feasible = violation(cones, (h - G @ x) / sizes) <= tol
    feasible &= np.all(np.abs(A @ x - b) <= tol * (np.abs(b) + np.abs(A) @ np.abs(x)))
    return feasible and abs(value - optimum) <= tol * (1 + abs(optimum))


def trial(family, kind, count, dtype=np.float64, seed=0):
    """Counts the answers that are "right", "unsure", "wrong" or hold "nan"; and the steps."""
    rng = np.random.default_rng([seed, list(FAMILIES).index(family), KINDS.index(kind)])
    problems = [plant(rng, family, kind) for _ in range(count)]
    stacked = [np.stack(part).astype(dtype) for part in zip(*(p[0] for p in problems), strict=True)]
    s = jax.tree.map(np.asarray, solver(family)(*stacked))
    tol, verdicts = 1e-6 if dtype == np.float64 else 1e-2, []
    for i, (data, optimum) in enumerate(problems):
        answer = (s.x[i], s.y[i], s.z[i], s.value[i])
        if any(np.isnan(part).any() for part in (*answer, s.gap[i])):
            verdicts.append("nan")
        elif s.status[i] not in (Status.OPTIMAL, *_EXPECTED.values()):
            verdicts.append("unsure")
        else:
            right = s.status[i] == _EXPECTED.get(kind, Status.OPTIMAL)
            right = right and _holds(FAMILIES[family], data, optimum, s.status[i], *answer, tol)
            verdicts.append("right" if right else "wrong")
    return verdicts, s


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--count", type=int, default=10_000)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--float32", action="store_true", help="leaves out the rescaled kind")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", not options.float32)
    kinds, dtype = (KINDS[:-1], np.float32) if options.float32 else (KINDS, np.float64)
    total = collections.Counter()
    for family in FAMILIES:
        for kind in kinds:
            count = options.count // (len(FAMILIES) * len(kinds))
            verdicts, solutions = trial(family, kind, count, dtype, options.seed)
            total.update(verdicts)
            tally = dict(collections.Counter(verdicts))
            print(f"{family:5}{kind:11} median steps {np.median(solutions.steps):4.0f}  {tally}")
    print(dict(total))
    raise SystemExit(bool(total["wrong"] or total["nan"]))


if __name__ == "__main__":
    main()
