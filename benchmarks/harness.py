"""Timing, and the rows of the benchmark table."""

import dataclasses
import time

import jax

# A run is repeated for about this long, and at least three times; the fastest counts.
_BUDGET = 1.5


@dataclasses.dataclass
class Timing:
    """`first` includes any compiling. `cores` is CPU time over wall time."""

    result: object
    first: float
    best: float
    cores: float

    def times(self, factor):
        return dataclasses.replace(self, best=factor * self.best)


def timed(fn, *args):
    def once():
        wall, cpu = time.perf_counter(), time.process_time()
        result = jax.block_until_ready(fn(*args))
        return time.perf_counter() - wall, time.process_time() - cpu, result

    first = once()[0]
    time.sleep(0.2)  # lets the last solver's worker threads stop spinning
    runs = [once()]
    while sum(run[0] for run in runs) < _BUDGET or (len(runs) < 3 and runs[0][0] < _BUDGET):
        runs.append(once())
    cores = sum(run[1] for run in runs) / sum(run[0] for run in runs)
    return Timing(runs[-1][2], first, min(run[0] for run in runs), cores)


@dataclasses.dataclass
class Comparison:
    """One peer on one workload. Times are in seconds for the whole workload."""

    workload: str
    peer: str
    ours: float
    theirs: float
    target: float | None
    compiling: float
    cores: tuple[float, float]
    # The worst error of each side's answers, and what is allowed.
    errors: tuple[float, float]
    allowed: float

    @property
    def ratio(self):
        return self.theirs / self.ours

    @classmethod
    def of(cls, workload, peer, ours, theirs, target, errors, allowed):
        cores, errors = (ours.cores, theirs.cores), tuple(map(float, errors))
        compiling = max(ours.first - ours.best, 0)
        return cls(
            workload, peer, ours.best, theirs.best, target, compiling, cores, errors, allowed
        )


HEADER = (
    "| Workload | Peer | Ours, ms | Peer's, ms | Ratio | Target | Compile, s | Cores | Errors |\n"
    "|---|---|--:|--:|--:|--:|--:|---|---|"
)


def as_row(c):
    target = (
        "" if c.target is None else f"{c.target:g}" + ("" if c.ratio >= c.target else " (short)")
    )
    errors = ", ".join(f"{e:.0e}" + ("" if e <= c.allowed else " (fails)") for e in c.errors)
    times = " | ".join(f"{1e3 * t:,.{0 if t > 0.1 else 1}f}" for t in (c.ours, c.theirs))
    cells = f"{c.ratio:.2f} | {target} | {c.compiling:.1f} | {c.cores[0]:.1f}, {c.cores[1]:.1f}"
    return f"| {c.workload} | {c.peer} | {times} | {cells} | {errors} |"
