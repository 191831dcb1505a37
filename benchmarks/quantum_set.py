"""Solves the public problems on barriers of matrix functions under `jit`, in turns with QICS.

    python -m benchmarks.quantum_set [--plain] [problem or prefix ...]

An error is in units of the problem's tolerance, so up to 1 passes. With `--plain`, the other side
is not QICS but jaxipm again, with each barrier written as a plain function.
"""

import argparse
import statistics
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

import jaxipm
from benchmarks import peers, problem_sets, public
from jaxipm import logdet, logm, powm


def _entropy(unpack, s):
    t, v, X = s[0], s[1], unpack(s[2:])
    return -jnp.log(t - jnp.trace(X @ logm(X / v)).real) - jnp.log(v) - logdet(X)


def _relative_entropy(unpack, s):
    X, Y = map(unpack, jnp.split(s[1:], 2))
    return -jnp.log(s[0] - jnp.trace(X @ (logm(X) - logm(Y))).real) - logdet(X) - logdet(Y)


def _perspective_of(function, X, Y):
    root, inverse = powm(X, 0.5), powm(X, -0.5)
    if function == "log":
        return -root @ logm(inverse @ Y @ inverse) @ root
    return (-1 if 0 < function < 1 else 1) * root @ powm(inverse @ Y @ inverse, function) @ root


def _perspective(unpack, function, s):
    T, X, Y = map(unpack, jnp.split(s, 3))
    return -logdet(T - _perspective_of(function, X, Y)) - logdet(X) - logdet(Y)


def _perspective_trace(unpack, function, s):
    X, Y = map(unpack, jnp.split(s[1:], 2))
    return -jnp.log(s[0] - jnp.trace(_perspective_of(function, X, Y)).real) - logdet(X) - logdet(Y)


_FORMULAS = {
    "quantum_entropy": _entropy,
    "quantum_relative_entropy": _relative_entropy,
    "perspective": _perspective,
    "perspective_trace": _perspective_trace,
}


def plain_cones(problem):
    def plain(description, cone):
        if description[0] not in _FORMULAS:
            return cone
        kind, _, hermitian, *function = description
        unpack = jaxipm.hmat if hermitian else jaxipm.smat
        formula = lambda s: _FORMULAS[kind](unpack, *function, s)
        return jaxipm.Barrier(formula, nu=cone.nu, interior=cone.interior)

    return list(map(plain, problem.cones, problem.barriers()))


def _unpacking(side, hermitian):
    """From a packed matrix to all its entries, with real and imaginary parts side by side."""
    rows, columns = np.triu_indices(side)
    upper, lower, own = rows * side + columns, columns * side + rows, np.arange(len(rows))
    weights = np.where(rows == columns, 0.5, 0.5**0.5)
    entries = [(weights, at * (1 + hermitian), own) for at in (upper, lower)]
    if hermitian:
        off = rows < columns
        own = len(rows) + np.arange(off.sum())
        entries += [
            (weights[off], 2 * upper[off] + 1, own),
            (-weights[off], 2 * lower[off] + 1, own),
        ]
    values, *at = map(np.concatenate, zip(*entries, strict=True))
    return sparse.coo_matrix((values, at), (side**2 * (1 + hermitian), at[1].max() + 1))


def _qics_cone(kind, size, hermitian=False, *function):
    """What builds the cone, and the maps to its entries."""
    from qics import cones

    if kind == "nonneg":
        return lambda: cones.NonNegOrthant(size), [sparse.eye(size)]
    if kind == "relative_entropy":
        return lambda: cones.ClassRelEntr(size), [sparse.eye(1 + 2 * size)]
    cone, scalars, matrices = {
        "psd": (cones.PosSemidefinite, 0, 1),
        "quantum_entropy": (cones.QuantEntr, 2, 1),
        "quantum_relative_entropy": (cones.QuantRelEntr, 1, 2),
        "perspective": (cones.OpPerspecEpi, 0, 3),
        "perspective_trace": (cones.OpPerspecTr, 1, 2),
    }[kind]
    maps = [sparse.eye(1)] * scalars + [_unpacking(size, hermitian)] * matrices
    return lambda: cone(size, *function, iscomplex=hermitian), maps


def in_qics(problem):
    """Where the variable is itself the slack, QICS gets its quicker standard form."""
    import qics

    makers, maps = zip(*(_qics_cone(*cone) for cone in problem.cones), strict=True)
    unpack = sparse.block_diag([part for own in maps for part in own], format="csr")
    G, A, c = sparse.csr_matrix(problem.G), sparse.csr_matrix(problem.A), problem.c
    square = G.shape[0] == G.shape[1] and not problem.h.any()
    if square and abs(G + sparse.eye(len(c))).max() < 1e-12:
        data = {"c": (unpack @ c)[:, None], "A": A @ unpack.T}
    else:
        data = {"c": c[:, None], "A": A, "G": unpack @ G, "h": (unpack @ problem.h)[:, None]}
    data["b"] = problem.b[:, None]
    if not len(problem.b):
        del data["A"], data["b"]

    def solve():
        model = qics.Model(**data, cones=[make() for make in makers])
        return qics.Solver(model, verbose=0).solve()

    return peers.on_one_thread(solve)


def _qics(entry, problem):
    def read(result):
        status = result["sol_status"].upper()
        verdict = problem_sets.judge(entry, status, problem.offset + result["p_obj"])
        return *verdict, status, result["num_iter"]

    return in_qics(problem), read


def _plain(entry, problem):
    return problem.solver(jax.jit, plain_cones(problem)), public.ours(entry, problem)[1]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", help="problems, or how their names start; default all")
    parser.add_argument("--plain", action="store_true", help="against plain functions")
    options = parser.parse_args()
    if not (entries := problem_sets.index(problem_sets.QUANTUM_FOLDER)):
        raise SystemExit(problem_sets.MISSING)
    if unknown := [n for n in options.names if not any(e["name"].startswith(n) for e in entries)]:
        parser.error(f"no such problem: {', '.join(unknown)}")
    entries = [e for e in entries if e["name"].startswith(tuple(options.names) or "")]
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", jaxipm.SolveWarning)

    other, make = ("plain", _plain) if options.plain else ("QICS", _qics)
    print(f"Problem, seconds compiling | verdict, status, error, steps, seconds: ours | {other}")
    races = []
    for entry in entries:
        results, compiling = public.race(entry, {"ours": public.ours, other: make})
        cells = " | ".join(map(public.cells, results.values()))
        print(f"{entry['name'][:19]:20}{compiling:4.1f} | {cells}", flush=True)
        races.append(list(results.values()))

    ours, theirs = (sum(race[i].verdict == "pass" for race in races) for i in (0, 1))
    print(f"\nOf {len(races)} problems we pass {ours}, and {other} passes {theirs}.")
    ratios = sorted(b.seconds / a.seconds for a, b in races if a.verdict == "pass")
    if ratios:
        spread = f"{ratios[0]:.2f} to {ratios[-1]:.2f}"
        print(f"Its time over ours: {statistics.median(ratios):.2f} in the median, from {spread}.")
    if any(race[i].verdict == "WRONG" for race in races for i in range(1 + options.plain)):
        raise SystemExit("A sure status was wrong.")


if __name__ == "__main__":
    main()
