"""Checks the arguments that all front doors share, and hands them to the compiled solve."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxipm._barriers.arguments import read_array, read_matrix, read_rows, read_size, require
from jaxipm._barriers.barrier import Barrier
from jaxipm._barriers.expression import Node, Rows, Shift, Term, not_scalar
from jaxipm._barriers.idioms import with_better_rules
from jaxipm._barriers.variable import (
    on_arrays,
    on_coordinates,
    quadratic_on_coordinates,
    read_numbers,
    rows_and_equality,
)
from jaxipm._front.core import report
from jaxipm._front.inequality import trace_inequality
from jaxipm._front.kinks import Lifted, lift
from jaxipm._front.plain import with_start
from jaxipm._front.retry import solve_with_retry
from jaxipm._front.splitting import Split, split_terms
from jaxipm._front.start import with_known_start
from jaxipm._front.statement import Statement
from jaxipm._front.symmetry import refuse_asymmetric_start, warn_if_asymmetric
from jaxipm._jax.closure import Closure, trace, tracing_once
from jaxipm._jax.trees import Layout, PyTree, as_array, as_pytree, as_variable, is_traced, ravel
from jaxipm._matrices.watch import watching
from jaxipm._methods.driver import Method, Settings
from jaxipm._methods.embedding.primal_dual import PrimalDual
from jaxipm._methods.run import Plan
from jaxipm._problem.assemble import Data
from jaxipm._problem.objective import Polynomial, Quadratic
from jaxipm._problem.reading import AffineMap, with_reading
from jaxipm._problem.solution import Solution
from jaxipm._problem.status import Cause

# About the square root of the rounding unit, which is what Newton's method can deliver.
_DEFAULT_TOL = {"float64": 1e-8, "float32": 1e-4}


@dataclasses.dataclass(frozen=True)
class Form:
    """How a front door wants z: on the rows of G, or with the bounds' multipliers split off."""

    z_on_rows: bool = False
    bounds: tuple[bool, bool] = (False, False)
    # Whether a sparse matrix inequality may be solved on its cliques.
    may_split: bool = True


@dataclasses.dataclass(frozen=True)
class Prepared:
    data: Data
    plan: Plan
    node: Node
    x0: PyTree | None
    # The functions to check afterwards, for a matrix that has ended far from symmetric.
    watched: list
    lifted: Lifted
    split: Split

    def solve(self, bounds: tuple[bool, bool]) -> Solution:
        found = solve_with_retry(self.data, self.plan, bounds, self.node)
        return self.split.solution(found, self.data)


def prepare_and_solve(form: Form, *arguments: Any, throw: bool = False, **options: Any) -> Solution:
    """The arguments are those of `prepare`."""
    ready = prepare(form, *arguments, **options)
    solution = ready.lifted.solution(ready.solve, form.bounds)
    if ready.split.parts and not is_traced(cause := solution._cause) and cause == Cause.MISREAD:
        ready = prepare(dataclasses.replace(form, may_split=False), *arguments, **options)
        solution = ready.lifted.solution(ready.solve, form.bounds)
    solution = report(refuse_asymmetric_start(solution, ready.x0), throw, stacklevel=3)
    ready.lifted.warn_of_kinks_left(solution, stacklevel=3)
    if ready.watched:
        warn_if_asymmetric(solution.x, ready.watched, stacklevel=3)
    return solution


def prepare(
    form: Form,
    objective: Any,
    barrier: Barrier,
    x0: PyTree | None = None,
    *,
    A: Any = None,
    b: Any = None,
    equality: Callable | None = None,
    inequality: Callable | None = None,
    method: Method | None = None,
    tol: Any = None,
    max_steps: Any = None,
    smoothing: Any = 0.0,
    warm_start: Solution | None = None,
    history: int = 0,
    verbose: bool = False,
) -> Prepared:
    """An `objective` of None is zero."""
    x0 = None if x0 is None else _read_tree("x0", x0, read_numbers)
    linear = _linear_part(objective, Layout.of((x0, barrier._point)).is_complex)
    layout = _layout(x0, linear, barrier, A)
    A, b = read_rows(("A", "b"), A, b, layout.plain.size)
    P = _read_P(objective.P, layout.plain) if isinstance(objective, Quadratic) else None
    dtype = _working_dtype((x0, linear, P, A, b), barrier)

    if equality is not None and not callable(equality):
        raise TypeError("equality must be an affine function. For matrices, pass A and b.")
    equality = None if equality is None else as_pytree(equality)
    functions = [on_arrays(barrier._node, layout), *([objective] if callable(objective) else [])]
    if not layout.is_plain:
        barrier = on_coordinates(barrier, layout)
        P = None if P is None else quadratic_on_coordinates(_cast_matrix(P, dtype), layout, dtype)
        if len(b):
            rows = (_cast_matrix(A, dtype), _cast(b, dtype))
            equality = jax.tree_util.Partial(rows_and_equality, *rows, equality)
        A, b = read_rows(("A", "b"), None, None, layout.size)

    method, smoothing = _method(method), _smoothing(smoothing, dtype)
    any_path = isinstance(method, PrimalDual) and smoothing is None
    with tracing_once(), watching() as matrix_arguments:
        if inequality is not None and form.z_on_rows:
            raise TypeError("solve_conic takes no inequality. Use solve, with cones composed.")
        g = None if inequality is None else trace_inequality(inequality, layout, dtype)
        f = _objective(objective, linear, P, layout, dtype)
        rows = (_cast_matrix(A, dtype), _cast(b, dtype))
        written = Statement(f, barrier, *rows, equality, g, x0, layout)
        stated, lifted = lift(written, dtype, smoothed=smoothing is not None)
        stated, terms, split = split_terms(stated, dtype, any_path, form.may_split)
        f, barrier, A, b, equality, g, start, layout = stated
    if x0 is None and terms.needs_start:
        raise ValueError(
            "x0 is needed: a plain function does not know a point of its own domain. "
            "Pass x0, or use Barrier(fn, interior=...)."
        )
    data = Data(
        with_reading(f) if isinstance(f, Closure) else f,
        A,
        b,
        None if equality is None else AffineMap.of(equality, layout, dtype, "equality"),
        terms,
        smoothing,
        layout,
        dtype,
        form.z_on_rows,
        g,
        written=lifted.written,
    )

    known = barrier._point
    inside = barrier._inside and known is not None
    if terms.needs_start:
        inside = terms.needs_feasible_start
    if known is None or Layout.of(known).size != layout.size:
        known = np.zeros(layout.size)
    given = None if start is None else _cast(ravel(start), dtype)
    settings = _settings(tol, max_steps, history, verbose, dtype)
    settings = dataclasses.replace(settings, starts_inside=inside)
    restart = split.restart(_restart(warm_start, written.layout, dtype))
    plan = Plan(method, settings, given, _cast(ravel(known), dtype), restart)
    watched = functions if matrix_arguments else []
    data, plan = with_start(data, plan)
    plan = with_known_start(data, plan)
    return Prepared(split.data(data), plan, barrier._node, x0, watched, lifted, split)


def _read_tree(name: str, value: PyTree, read: Callable) -> PyTree:
    try:
        value = as_variable(value)
    except ValueError as error:
        raise ValueError(f"{name} is not an array or a pytree of arrays: {error}") from error
    return jax.tree.map(lambda leaf: read(name, leaf), value)


def _linear_part(objective: Any, may_be_complex: bool) -> PyTree | None:
    read = read_numbers if may_be_complex else read_array
    if isinstance(objective, Quadratic):
        return _read_tree("q", objective.q, read)
    if objective is None or callable(objective):
        return None
    return _read_tree("objective", objective, read)


def _layout(x0: PyTree | None, linear: PyTree | None, barrier: Barrier, A: Any) -> Layout:
    """The variable's shape. A flat objective leaves it to a barrier that has a pytree's."""
    known = [Layout.of(tree) for tree in (x0, linear, barrier._point) if tree is not None]
    if not known and len(np.shape(A)) == 2:
        known = [Layout.vector(np.shape(A)[1])]
    if not known:
        raise ValueError("x0 is needed: neither the objective nor the barrier gives its shape.")
    layout = known[0]
    if x0 is None and (layout == Layout.vector(known[-1].size) or not known[-1].is_plain):
        layout = known[-1]
    if layout.size == 0:
        raise ValueError("The variable has no entries; check x0 and the objective.")
    if linear is not None and not layout.fits(linear):
        raise ValueError(f"objective has shape {Layout.of(linear)}, but x0 has shape {layout}.")
    return layout


def _read_P(P: Any, layout: Layout) -> Any:
    P = read_matrix("P", P)
    if P.shape != (layout.size, layout.size):
        raise ValueError(f"P has shape {P.shape}, but the variable has {layout.size} entries.")
    return P


def _working_dtype(inputs: PyTree, barrier: Barrier) -> np.dtype:
    """The widest floating type in the data. Our constants and Python numbers have no say."""
    nodes = jax.tree.leaves(
        barrier._node, is_leaf=lambda node: isinstance(node, Term | Rows | Shift)
    )
    maps = [node for node in nodes if isinstance(node, Rows | Shift)]
    own = [node.interior for node in nodes if isinstance(node, Term) and not node.acts_on_vector]
    for leaves in (jax.tree.leaves((inputs, maps)), jax.tree.leaves(own)):
        strong = [v for v in leaves if hasattr(v, "dtype") and not getattr(v, "weak_type", False)]
        if floating := {v.dtype for v in strong if jnp.issubdtype(v.dtype, jnp.inexact)}:
            widest = np.float64 if max(jnp.finfo(v).bits for v in floating) >= 64 else np.float32
            return jax.dtypes.canonicalize_dtype(widest)
    return jax.dtypes.canonicalize_dtype(float)


def _cast(value: Any, dtype: np.dtype) -> Any:
    """Also drops weak types, which would otherwise compile apart."""
    value = as_array(value)
    return (
        value
        if value.dtype == dtype and not getattr(value, "weak_type", False)
        else value.astype(dtype)
    )


def _cast_matrix(matrix: Any, dtype: np.dtype) -> Any:
    return jax.tree.map(lambda leaf: _cast(leaf, dtype), matrix)


def _objective(
    objective: Any, linear: PyTree | None, P: Any, layout: Layout, dtype: Any
) -> Polynomial | Closure:
    if not callable(objective):
        c = np.zeros(layout.size) if linear is None else layout.pack(linear)
        return Polynomial(_cast(c, dtype), None if P is None else _cast_matrix(P, dtype))
    fn = trace(as_pytree(objective), layout, dtype, "objective", with_better_rules)
    if fn.code.output.size != 1:
        raise ValueError(not_scalar("objective", fn.code.output))
    return fn


def _smoothing(smoothing: Any, dtype: Any) -> Any:
    """None for a Python zero, which spares compiling the centring."""
    if isinstance(smoothing, int | float) and smoothing == 0:
        return None
    smoothing = read_array("smoothing", smoothing, ndim=0)
    require(
        (smoothing >= 0) & (smoothing < np.inf),
        f"smoothing must be finite and at least 0, but is {smoothing}.",
    )
    return _cast(smoothing, dtype)


def _method(method: Any) -> Method:
    if method is None:
        return PrimalDual()
    if not isinstance(method, Method):
        raise TypeError(
            "method must be PrimalDual(), ShortStep(), LongStep() or PotentialReduction(), "
            f"with the brackets, but is {method!r}."
        )
    return method


def _settings(tol: Any, max_steps: Any, history: int, verbose: bool, dtype: np.dtype) -> Settings:
    tol = read_array("tol", _DEFAULT_TOL[dtype.name] if tol is None else tol, ndim=0)
    require(tol > 0, f"tol must be positive, but is {tol}.")
    if max_steps is not None:
        if not is_traced(max_steps):
            max_steps = min(read_size("max_steps", max_steps, least=0), np.iinfo(np.int32).max)
        max_steps = _cast(max_steps, np.dtype(np.int32))
    return Settings(
        _cast(tol, dtype), max_steps, None, read_size("history", history, 0), bool(verbose)
    )


def _restart(warm_start: Solution | None, layout: Layout, dtype: Any) -> Any:
    if warm_start is None:
        return None
    if not isinstance(warm_start, Solution):
        kind = type(warm_start).__name__
        raise TypeError(f"warm_start must be an earlier Solution, but is a {kind}.")
    if Layout.of(warm_start.x).plain != layout.plain:
        raise ValueError(
            f"warm_start has a variable of shape {Layout.of(warm_start.x)}, not {layout}."
        )
    return jax.tree.map(lambda leaf: _cast(leaf, dtype), warm_start._restart)
