"""What the methods share: settings, the loop, its log and the outcome."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxipm._jax.loops import while_loop
from jaxipm._jax.trees import pytree, static
from jaxipm._methods.origin import Origin
from jaxipm._problem.problem import Point, Problem
from jaxipm._problem.solution import History
from jaxipm._problem.status import Cause, is_cause


@pytree
class Settings:
    tol: jax.Array
    max_steps: Any  # None until a method sets its default
    # If positive, a method stops near the central point of this μ, with the cause RUNNING.
    smoothing: jax.Array | None
    history: int = static(default=0)
    verbose: bool = static(default=False)
    # Whether the starting x is known to be inside every term, and also to meet the equalities.
    starts_inside: bool = static(default=False)
    starts_feasible: bool = static(default=False)
    # Whether the returned x must itself be strictly inside every term, and not only within the
    # tolerance of it. If None, it must when some term is a formula for a set that is no cone.
    strictly_inside: bool | None = static(default=None)

    def with_default_steps(self, default: Any) -> "Settings":
        return dataclasses.replace(self, max_steps=default) if self.max_steps is None else self


@pytree
class Log:
    steps: jax.Array
    history: History

    @classmethod
    def empty(cls, problem: Problem, settings: Settings) -> "Log":
        column = jnp.full(settings.history, jnp.nan, problem.dtype)
        x = jnp.full((settings.history, problem.size), jnp.nan, problem.dtype)
        if settings.verbose:
            jax.debug.callback(lambda: print(_HEADER))
        return cls(jnp.zeros((), jnp.int32), History(x, *[column] * 5))

    def record(self, row: History) -> "Log":
        """A row whose phase is NaN is no step."""
        taken = ~jnp.isnan(row.phase)
        if not len(self.history.t):
            return Log(self.steps + taken.astype(jnp.int32), self.history)
        # A method may work with more variables than the user has; the user's come first.
        row = dataclasses.replace(row, x=row.x[: self.history.x.shape[1]])
        write = lambda rows, new: rows.at[self.steps].set(
            jnp.where(taken, new, jnp.nan), mode="drop"
        )
        return Log(self.steps + taken.astype(jnp.int32), jax.tree.map(write, self.history, row))


@pytree
class Outcome:
    """`point` is the solution, or holds the certificate or the ray."""

    cause: jax.Array
    point: Point
    gap: jax.Array
    nu: jax.Array
    certified: jax.Array
    # The path parameter μ at `point`.
    mu: jax.Array
    # What a later solve may start from.
    restart: Any = None
    # Whether `point` solves the equations of these faces, and the last iterate before that.
    finished: Any = False
    faces: Any = None
    inner: Point | None = None
    # The share of a right-hand side that the faces' linear system was solved to.
    left: Any = None


class Method(abc.ABC):
    """A method is a pytree, so that its numeric options do not recompile."""

    # Whether its answers are strictly feasible, so that a central path runs through them.
    _feasible: ClassVar[bool] = True
    # Whether it takes hundreds of steps, which repay a longer compilation.
    _many_steps: ClassVar[bool] = False

    @abc.abstractmethod
    def _run(
        self, problem: Problem, origin: Origin, settings: Settings, log: Log, restart: Any
    ) -> tuple[Outcome, Log]: ...


class Running(Protocol):
    @property
    def cause(self) -> jax.Array: ...


State = TypeVar("State", bound=Running)


def iterate(
    step: Callable[[State, jax.Array], tuple[State, History]],
    state: State,
    log: Log,
    settings: Settings,
    until: Callable[[State], Any] = lambda state: False,
) -> tuple[State, Log]:
    """Takes Newton steps while the state is running, `until` is false and steps remain.

    Under `vmap`, finished members still pass through `step`. Its second argument is false for
    them, so that its inner loops need not wait for them.
    """

    def active(carry: tuple[State, Log]) -> jax.Array:
        state, log = carry
        running = is_cause(state.cause, Cause.RUNNING) & (log.steps < settings.max_steps)
        return running & jnp.logical_not(until(state))

    def body(carry: tuple[State, Log]) -> tuple[State, Log]:
        state, row = step(carry[0], live := active(carry))
        log = carry[1].record(row)
        if settings.verbose:
            columns = (log.steps, row.phase, row.value, row.gap, row.t, row.decrement)
            jax.debug.callback(_print_row, live, *columns)
        return state, log

    return while_loop(active, body, (state, log))


_HEADER = f"{'step':>5} {'phase':>5} {'value':>16} {'gap':>9} {'t':>9} {'decrement':>9}"


def _print_row(live: Any, step: Any, phase: Any, value: Any, *others: Any) -> None:
    if live and not np.isnan(phase):
        rest = " ".join(f"{float(number):9.2e}" for number in others)
        print(f"{int(step):5d} {int(phase):5d} {float(value):16.8e} {rest}")
