"""Timing, and the rows of the benchmark table."""

import dataclasses
import time
from collections.abc import Callable

import jax

# The two sides take turns, so that noise hits both: this many at most, and no more once a side
# has run for this many seconds. Within a turn a quick call is repeated. The fastest counts.
_TURNS, _BUDGET, _TURN = 4, 1.5, 0.15
# Lets the last side's worker threads stop spinning.
_PAUSE = 0.1


def _clock(call):
    start = time.perf_counter()
    return jax.block_until_ready(call()), time.perf_counter() - start


@dataclasses.dataclass
class Side:
    """A solver that has run once, which took `first` seconds with any compiling."""

    call: Callable
    result: object
    first: float

    def turn(self):
        time.sleep(_PAUSE)
        times = [_clock(self.call)[1]]
        while sum(times) < _TURN:
            times.append(_clock(self.call)[1])
        return times


def timed(fn, *args):
    call = lambda: fn(*args)
    return Side(call, *_clock(call))


def fastest(*sides):
    """The best time of each side."""
    times = [[] for _ in sides]
    for _ in range(_TURNS):
        for side, own in zip(sides, times, strict=True):
            own += side.turn() if sum(own) < _BUDGET else []
    return list(map(min, times))


@dataclasses.dataclass
class Comparison:
    """One peer on one workload. Times are in seconds for the whole workload."""

    workload: str
    peer: str
    ours: float
    theirs: float
    compiling: float
    # The worst error of each side's answers, and what is allowed.
    errors: tuple[float, float]
    allowed: float

    @property
    def ratio(self):
        return self.theirs / self.ours

    @classmethod
    def of(cls, workload, peer, ours, theirs, errors, allowed):
        mine, other = fastest(ours, theirs)
        errors = tuple(map(float, errors))
        return cls(workload, peer, mine, other, max(ours.first - mine, 0), errors, allowed)


HEADER = (
    "| Workload | Peer | Ours, ms | Peer's, ms | Ratio | Compile, s | Errors |\n"
    "|---|---|--:|--:|--:|--:|---|"
)


def as_row(c):
    errors = ", ".join(f"{e:.0e}" + ("" if e <= c.allowed else " (fails)") for e in c.errors)
    times = " | ".join(f"{1e3 * t:,.{0 if t > 0.1 else 1}f}" for t in (c.ours, c.theirs))
    return f"| {c.workload} | {c.peer} | {times} | {c.ratio:.2f} | {c.compiling:.1f} | {errors} |"
