"""Solves the public problems under `jit`, and prints each result beside the peers'.

    python -m benchmarks.public [--large] [--no-clarabel] [set or problem ...]

An error is in units of the problem's tolerance, so up to 1 passes.
"""

import argparse
import collections
import statistics
import time
import warnings

import jax

import jaxipm
from benchmarks import peers, problem_sets

_CLARABEL_SECONDS = 20
_CLARABEL_STATUSES = {
    "Solved": "OPTIMAL",
    "PrimalInfeasible": "INFEASIBLE",
    "DualInfeasible": "UNBOUNDED",
}
# The sides take up to this many further turns, while they have used under this many seconds.
_TURNS, _BUDGET = 5, 1.0
Result = collections.namedtuple("Result", "verdict error status steps seconds")


def _clock(fn):
    start = time.perf_counter()
    return jax.block_until_ready(fn()), time.perf_counter() - start


def ours(entry, problem):
    def read(solution):
        status, value = jaxipm.Status(int(solution.status)).name, float(solution.value)
        verdict, error = problem_sets.judge(entry, status, value + problem.offset)
        return verdict, error, status, int(solution.steps)

    return problem.solver(jax.jit), read


def _clarabel(entry, problem):
    def read(solution):
        status = _CLARABEL_STATUSES.get(str(solution.status), str(solution.status))
        verdict = problem_sets.judge(entry, status, solution.obj_val + problem.offset)
        return *verdict, status, solution.iterations

    return peers.clarabel(problem, _CLARABEL_SECONDS), read


def _qics(entry, problem):
    def read(result):
        status = result["sol_status"].upper()
        verdict = problem_sets.judge(entry, status, problem.offset - result["p_obj"])
        return *verdict, status, result["num_iter"]

    return peers.on_one_thread(peers.qics_semidefinite(problem)), read


def _makers(entry, large, clarabel):
    makers = {"ours": ours}
    # The index has no step count where Clarabel runs out of time or memory before it can stop.
    if clarabel and (not large or entry["clarabel_iterations"] is not None):
        makers["Clarabel"] = _clarabel
    if large and entry["set"] == "sdplib":
        makers["QICS"] = _qics
    return makers


def race(entry, makers):
    """Each side's result, and how long ours took to compile."""
    problem = problem_sets.load(entry)
    sides = {name: make(entry, problem) for name, make in makers.items()}
    first = {name: _clock(solve) for name, (solve, _) in sides.items()}
    times = {name: [seconds] for name, (_, seconds) in first.items()}
    for _ in range(_TURNS):
        for name, (solve, _) in sides.items():
            # Clarabel compiles nothing, so its first run counts.
            if sum(times[name][name != "Clarabel" :]) < _BUDGET:
                times[name].append(_clock(solve)[1])
    jax.clear_caches()
    results = {n: Result(*read(first[n][0]), min(times[n])) for n, (_, read) in sides.items()}
    return results, first["ours"][1] - results["ours"].seconds


def cells(r):
    return f"{r.verdict:6}{r.status[:10]:11}{r.error:6.0e}{r.steps:4}{r.seconds:8.4f}"


def summarise(name, races):
    passed = lambda race, side: side in race and race[side].verdict == "pass"
    counts = [sum(passed(race, side) for race in races) for side in ("ours", "Clarabel")]
    both = [race for race in races if passed(race, "ours") and passed(race, "Clarabel")]
    row = [name, len(races), *counts]
    if both:
        row += [f"{statistics.median(r[n].steps for r in both):g}" for n in ("ours", "Clarabel")]
        ratio = statistics.median(r["Clarabel"].seconds / r["ours"].seconds for r in both)
        row.append(f"{ratio:.2f}")
    print(f"| {' | '.join(map(str, row))} |")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", help="sets or problems; default all")
    parser.add_argument("--large", action="store_true", help="the large problems")
    parser.add_argument("--no-clarabel", action="store_true", help="leave Clarabel out")
    options = parser.parse_args()
    names = set(options.names)
    folder = problem_sets.LARGE_FOLDER if options.large else problem_sets.FOLDER
    if not (entries := problem_sets.index(folder)):
        raise SystemExit(problem_sets.MISSING)
    if unknown := names - {e[key] for e in entries for key in ("set", "name")}:
        parser.error(f"no such set or problem: {', '.join(sorted(unknown))}")
    entries = [e for e in entries if not names or names & {e["set"], e["name"]}]
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", jaxipm.SolveWarning)

    print("Problem, seconds compiling | verdict, status, error, steps, seconds: ours | the peers'")
    sets = collections.defaultdict(list)
    for entry in entries:
        results, compiling = race(entry, _makers(entry, options.large, not options.no_clarabel))
        row = " | ".join(map(cells, results.values()))
        print(f"{entry['name'][:19]:20}{compiling:4.1f} | {row}", flush=True)
        sets[entry["set"]].append(results)

    print("\n| Set | Problems | We pass | Clarabel | Median steps | Clarabel's | Time ratio |")
    print("|---|--:|--:|--:|--:|--:|--:|")
    everything = [race for races in sets.values() for race in races]
    for name, races in (*sets.items(), ("All", everything)):
        summarise(name, races)
    if ratios := [r["QICS"].seconds / r["ours"].seconds for r in everything if "QICS" in r]:
        print(f"\nQICS's time over ours, geometric mean: {statistics.geometric_mean(ratios):.2f}")
    if any(race["ours"].verdict == "WRONG" for race in everything):
        raise SystemExit("A sure status was wrong.")


if __name__ == "__main__":
    main()
