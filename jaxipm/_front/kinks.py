"""States a problem with kinks as an ordinary one with more variables, and cuts its solution back.

The variables are x, then those of the objective's lift, then those of the inequality's. The added
cones, equalities and inequalities each come after the user's own.
"""

import dataclasses
import functools
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from jaxipm._barriers.barrier import build
from jaxipm._barriers.expression import Preimage, Sum
from jaxipm._barriers.idioms import with_better_rules
from jaxipm._front.statement import Statement, joined, with_zeros
from jaxipm._jax.closure import Closure, trace
from jaxipm._jax.trees import Layout, is_traced, pytree, ravel, static
from jaxipm._lifting.lifting import Kink, Lifting, evaluate, fault, lifting_of, starts
from jaxipm._problem.assemble import Written
from jaxipm._problem.objective import Polynomial
from jaxipm._problem.solution import Solution
from jaxipm._problem.status import Cause, SolveWarning, Status, status_of
from jaxipm._problem.terms import Leading

_REWRITE = (
    "Give its value a variable of its own, and bound that variable in `inequality`, as "
    "abs(v) - t <= 0 does."
)
_ANSWERS = (Status.OPTIMAL, Status.INFEASIBLE, Status.UNBOUNDED)


@pytree
class _Function:
    """One of the user's functions on the lifted variable, whose own t begins at `first`."""

    closure: Closure
    lifting: Lifting = static()
    size: int = static()
    first: int = static()

    def part(self, part: str, v: jax.Array) -> jax.Array:
        x, t = v[: self.size], v[self.first : self.first + len(self.lifting.variables)]
        if self.lifting.size(part):
            return evaluate(self.lifting, part, self.closure, x, t)
        return self.closure(x) if part == "result" else v[:0]


@pytree
class _Added:
    """The layouts of what the user sees, and how many entries follow in y and z."""

    x: Layout = static()
    inequality: Layout | None = static()
    y: int = static()
    z: int = static()


@dataclasses.dataclass(frozen=True)
class Lifted:
    """What lifting did to a problem. Without `written` it changed nothing."""

    notes: tuple[str, ...] = ()
    left: tuple[str, ...] = ()
    written: Written | None = None
    added: _Added | None = None
    # The cause, if the data has a wrong sign, and otherwise 0.
    fault: Any = np.int32(0)

    def solution(self, solve: Callable, bounds: tuple[bool, bool]) -> Solution:
        """The user's, from `solve(bounds)` on the problem as stated."""
        if self.added is None:
            return solve(bounds)
        return _cut_back(solve((False, False)), self.fault, self.added, bounds)

    def warn_of_kinks_left(self, solution: Solution, stacklevel: int) -> None:
        if self.left and not is_traced(solution.status) and int(solution.status) not in _ANSWERS:
            warnings.warn(" ".join(self.left), SolveWarning, stacklevel=stacklevel + 1)


def lift(written: Statement, dtype: Any, smoothed: bool) -> tuple[Statement, Lifted]:
    """Raises a ValueError for a kink that bends the wrong way.

    Nothing is lifted if the solve is `smoothed`, since the added cones would be smoothed too.
    """
    named = {"objective": written.objective, "inequality": written.inequality}
    functions, first, notes, left = {}, written.layout.size, [], []
    for name, closure in named.items():
        if not isinstance(closure, Closure):
            continue
        lifting = lifting_of(closure)
        place = functools.partial(_place, name, closure.code.output)
        if lifting.wrong:
            raise ValueError(_refusal(lifting.wrong[0].name, place(lifting.wrong[0])))
        left += [
            f"Not lifted: {kink.name} in {place(kink)}, which the rules of composition do not "
            f"cover there. {_REWRITE}"
            for kink in lifting.left
        ]
        if counts := ", ".join(f"{count:,} × {atom}" for atom, count in lifting.counts.items()):
            if smoothed:
                left.append(f"Not lifted, because of smoothing: {counts} in the {name}. {_REWRITE}")
            else:
                added = len(lifting.variables)
                notes.append(f"Lifted from the {name}: {counts}. Variables added: {added:,}.")
        lifting = _UNCHANGED if smoothed else lifting
        functions[name] = _Function(closure, lifting, written.layout.size, first)
        first += len(lifting.variables)
    lifted = Lifted((*notes, *left), tuple(left))
    if not any(function.lifting.forms for function in functions.values()):
        return written, lifted
    return _extended(written, functions, Layout.vector(first), dtype, lifted)


_UNCHANGED = Lifting()


def _refusal(atom: str, place: str) -> str:
    return (
        f"The {atom} in {place} bends the wrong way, so the rules of composition do not show it "
        "to be convex. A convex kink may be added with a positive weight, or put under a convex "
        "function that rises with it; a concave one, such as minimum, may be subtracted. To "
        "maximise a function, minimise its negative, and write g(x) >= 0 as -g(x)."
    )


def _place(name: str, output: Layout, kink: Kink) -> str:
    if name == "objective" or output.size == 1:
        return f"the {name}"
    tree = output.unravel(np.arange(output.size) == kink.entries[0])
    path, leaf = next(pair for pair in jax.tree.leaves_with_path(tree) if pair[1].any())
    index = "".join(f"[{i}]" for i in np.argwhere(leaf)[0])
    more = f" and {len(kink.entries) - 1:,} more" if len(kink.entries) > 1 else ""
    return f"inequality(x){jax.tree_util.keystr(path)}{index}{more}"


def _extended(
    written: Statement, named: dict[str, _Function], layout: Layout, dtype: Any, lifted: Lifted
) -> tuple[Statement, Lifted]:
    functions, own = list(named.values()), written.layout
    count = lambda part: sum(f.lifting.size(part) for f in functions)
    faults = [fault(f.lifting, f.closure) for f in functions if f.lifting.provisos]
    cause = functools.reduce(jnp.maximum, faults) if faults else lifted.fault
    # Data of the wrong sign stops the solve at once, and gives it no derivatives.
    poison = _poison(cause, np.zeros((), dtype)) if faults else None

    objective = written.objective
    if isinstance(objective, Polynomial):
        c = joined([objective.c, np.zeros(layout.size - own.size, dtype)])
        P = None if objective.P is None else with_zeros(objective.P, (layout.size,) * 2)
        objective = Polynomial(c if poison is None else c + poison, P)
    else:
        fn = Partial(_objective, named["objective"], poison)
        objective = trace(fn, layout, dtype, "objective", with_better_rules)
    inequality, equality = None, None
    if "inequality" in named or count("curved"):
        fn = Partial(_joint, "curved", named.get("inequality"), functions)
        inequality = trace(fn, layout, dtype, "inequality", with_better_rules)
    if written.equality is not None or count("equalities"):
        given = written.equality and trace(written.equality, own, dtype, "equality")
        equality = Partial(
            _joint,
            "equalities",
            _Function(given, _UNCHANGED, own.size, 0) if given else None,
            functions,
        )

    cones = [Preimage(f.lifting.cones, Partial(_slacks, f)) for f in functions if f.lifting.cones]
    node = Sum((Leading(written.barrier._node, own), *cones))  # type: ignore[arg-type]
    known = written.barrier._point
    known = np.zeros(own.size) if known is None or Layout.of(known).size != own.size else known
    points = [None if p is None else ravel(p).astype(dtype) for p in (known, written.x0)]
    t = [_start(f, points[written.x0 is not None]) for f in functions]
    known, x0 = (None if point is None else joined([point, *t]) for point in points)

    A = with_zeros(written.A, (len(written.b), layout.size))
    barrier = build(node, None, known, inside=False)
    output = None if written.inequality is None else written.inequality.code.output
    return (
        Statement(objective, barrier, A, written.b, equality, inequality, x0, layout),
        dataclasses.replace(
            lifted,
            written=Written(written.objective, written.inequality, own.size),
            added=_Added(own, output, count("equalities"), count("slacks")),
            fault=cause,
        ),
    )


@jax.jit
def _poison(cause: jax.Array, zero: jax.Array) -> jax.Array:
    return jnp.where(cause != 0, jnp.nan, zero)


def _objective(function: _Function, poison: Any, v: jax.Array) -> jax.Array:
    value = function.part("result", v)
    return value if poison is None else value + poison


def _slacks(function: _Function, v: jax.Array) -> jax.Array:
    return function.part("slacks", v)


def _joint(part: str, own: _Function | None, functions: list[_Function], v: jax.Array) -> jax.Array:
    added = [f.part(part, v) for f in functions if f.lifting.size(part)]
    return jnp.concatenate([own.part("result", v), *added] if own else added)


def _start(function: _Function, x: Any) -> Any:
    lifting = function.lifting
    t = np.zeros(len(lifting.variables), x.dtype)
    if not len(t) or not len(lifting.forms["starts"].columns):
        return t
    return starts(lifting, function.closure, x)


@functools.partial(jax.jit, static_argnames="bounds")
def _cut_back(solution: Solution, fault: Any, added: _Added, bounds: tuple[bool, bool]) -> Solution:
    size, cause = added.x.size, solution._cause
    z, z_bounds = solution.z[: len(solution.z) - added.z], [None, None]
    for side in (1, 0):
        if bounds[side]:
            z, z_bounds[side] = z[: len(z) - size], z[len(z) - size :]  # type: ignore[call-overload]
    if (shape := added.inequality) is None:
        # The only inequalities are those that bound the objective's smooth parts.
        for theirs, ours in _OF_THE_OBJECTIVE.items():
            cause = jnp.where(cause == np.int32(theirs), np.int32(ours), cause)
    cause = jnp.where(fault != 0, fault, cause)
    own = lambda x: added.x.unravel(x[:size])
    return dataclasses.replace(
        solution,
        x=own(solution.x),
        y=solution.y[: len(solution.y) - added.y],
        z=z,
        z_lb=z_bounds[0],
        z_ub=z_bounds[1],
        z_inequality=shape and shape.unravel(solution.z_inequality[: shape.size]),  # type: ignore[index]
        status=status_of(cause),
        history=dataclasses.replace(solution.history, x=jax.vmap(own)(solution.history.x)),
        _cause=cause,
    )


_OF_THE_OBJECTIVE = {
    Cause.NONCONVEX_INEQUALITY: Cause.NONCONVEX_OBJECTIVE,
    Cause.INEQUALITY_DOMAIN: Cause.OBJECTIVE_DOMAIN,
}
