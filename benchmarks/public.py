"""Solves the public test problems, and prints status, error, steps and time beside Clarabel's.

    python -m benchmarks.public [set or problem ...]

An error is in units of the problem's tolerance, so up to 1 passes.
"""

import argparse
import collections
import statistics
import time
import warnings

import jax
from tqdm import tqdm

import jaxipm
from benchmarks import peers, problem_sets

_CLARABEL_SECONDS = 20
_CLARABEL_STATUSES = {
    "Solved": "OPTIMAL",
    "PrimalInfeasible": "INFEASIBLE",
    "DualInfeasible": "UNBOUNDED",
}
Result = collections.namedtuple("Result", "verdict error status steps seconds")


def _clock(fn):
    start = time.perf_counter()
    return jax.block_until_ready(fn()), time.perf_counter() - start


def ours(entry, problem):
    """The result, and the time spent compiling."""
    compiling = []
    note = lambda event, seconds, **_: compiling.append(seconds * ("backend_compile" in event))
    jax.monitoring.register_event_duration_secs_listener(note)
    solution, first = _clock(problem.solve)
    jax.monitoring.unregister_event_duration_listener(note)
    # A long solve is not repeated: its tracing is lost in the run time.
    seconds = first - sum(compiling)
    seconds = seconds if seconds > 5 else _clock(problem.solve)[1]
    jax.clear_caches()
    status = jaxipm.Status(int(solution.status)).name
    verdict = problem_sets.judge(entry, status, float(solution.value) + problem.offset)
    return Result(*verdict, status, int(solution.steps), seconds), first - seconds


def clarabel(entry, problem):
    solution, seconds = _clock(peers.clarabel(problem, _CLARABEL_SECONDS))
    status = _CLARABEL_STATUSES.get(str(solution.status), str(solution.status))
    verdict = problem_sets.judge(entry, status, solution.obj_val + problem.offset)
    return Result(*verdict, status, solution.iterations, seconds)


def _cells(r):
    return f"{r.verdict:6}{r.status[:15]:16}{r.error:8.0e}{r.steps:6}{r.seconds:9.3f}"


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", help="sets or problems; default all")
    names = set(parser.parse_args().names)
    if not (entries := problem_sets.index()):
        raise SystemExit(problem_sets.MISSING)
    if unknown := names - {e[key] for e in entries for key in ("set", "name")}:
        parser.error(f"no such set or problem: {', '.join(sorted(unknown))}")
    entries = [e for e in entries if not names or names & {e["set"], e["name"]}]
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", jaxipm.SolveWarning)

    columns = f"{'status':16}{'error':>8}{'steps':>6}{'seconds':>9}"
    print(f"{'problem':20}{'ours':6}{columns}{'compile':>9} | {'peer':6}{columns}")
    results = collections.defaultdict(list)
    for entry in tqdm(entries, unit="problem"):
        problem = problem_sets.load(entry)
        (mine, compiling), theirs = ours(entry, problem), clarabel(entry, problem)
        tqdm.write(f"{entry['name'][:19]:20}{_cells(mine)}{compiling:9.1f} | {_cells(theirs)}")
        results[entry["set"]].append((mine, theirs))

    print("\n| Set | Problems | We pass | Clarabel | Median steps | Clarabel's | Time ratio |")
    print("|---|--:|--:|--:|--:|--:|--:|")
    for name, pairs in results.items():
        sides = list(zip(*pairs, strict=True))
        passes = " | ".join(str(sum(r.verdict == "pass" for r in side)) for side in sides)
        # A run that was cut off says nothing of how many steps it needs.
        finished = [pair for pair in pairs if pair[1].status != "MaxTime"] or pairs
        steps = " | ".join(f"{statistics.median(p[i].steps for p in finished):g}" for i in (0, 1))
        ratio = statistics.median(theirs.seconds / mine.seconds for mine, theirs in pairs)
        print(f"| {name} | {len(pairs)} | {passes} | {steps} | {ratio:.2f} |")
    if any(mine.verdict == "WRONG" for pairs in results.values() for mine, _ in pairs):
        raise SystemExit("A sure status was wrong.")


if __name__ == "__main__":
    main()
