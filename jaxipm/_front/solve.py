"""`solve`, and the points of the central path."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxipm._barriers.arguments import read_array, require
from jaxipm._barriers.barrier import Barrier, as_barrier, build
from jaxipm._barriers.expression import Sum
from jaxipm._front.explanation import Explanation, explain_data
from jaxipm._front.prepare import Form, prepare, prepare_and_solve
from jaxipm._jax.trees import PyTree
from jaxipm._methods.driver import Method
from jaxipm._problem.solution import Solution


def solve(
    objective: Any,
    barrier: Barrier | Callable | None = None,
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
    throw: bool = False,
) -> Solution:
    """Minimises `objective` over the closure of the barrier's domain, subject to the equalities.

    Args:
        objective: An array or pytree shaped like the variable (linear), a `Quadratic`, or any
            convex JAX function. It may have kinks, such as `abs`, `maximum` and norms.
        barrier: A JAX function of the variable, or a `Barrier`. It may close over traced values.
        x0: Any pytree. For a plain function, a point of the domain, unless all its terms are
            cones or -log of concave functions; it need not meet the equalities. If every term
            of the barrier knows an interior point, it only gives the shape, and may be left out
            when the objective or the barrier gives that. Leaves may be complex, or marked
            with `symmetric`.
        A: With `b`, the equalities `A @ x = b` on the flattened variable.
        b: See `A`.
        equality: An affine function of the variable that must be zero. It may be complex.
        inequality: A convex function of the variable, whose result, any pytree, must be ≤ 0.
            It may have kinks too. `x0` may violate it, but its smooth parts and their
            derivatives must be finite there. Its multipliers are `Solution.z_inequality`.
        method: `PrimalDual()`, the default, or `ShortStep()`, `LongStep()`, `PotentialReduction()`.
        tol: The bound on the gap and the residuals, relative to the problem's size. By default
            1e-8 in float64 and 1e-4 in float32.
        max_steps: The most Newton steps to take. The default depends on the method.
        smoothing: A positive μ returns argmin objective + μ·barrier instead, with its exact
            derivatives. It may be traced.
        warm_start: An earlier `Solution` of a problem of the same shape, for the default method.
        history: How many steps to record.
        verbose: Whether to print a line for each step, also under `jit`.
        throw: Whether to raise `SolveError` on any status but `OPTIMAL`.

    Example:
        >>> solution = solve(jnp.array([3.0, 4.0]), lambda x: -jnp.log(1 - x @ x), jnp.zeros(2))
        >>> print(f"{solution.value:.3f}")
        -5.000
    """
    return prepare_and_solve(
        Form(),
        *_stated(objective, barrier),
        x0,
        A=A,
        b=b,
        equality=equality,
        inequality=inequality,
        method=method,
        tol=tol,
        max_steps=max_steps,
        smoothing=smoothing,
        warm_start=warm_start,
        history=history,
        verbose=verbose,
        throw=throw,
    )


def _stated(objective: Any, barrier: Barrier | Callable | None) -> tuple[Any, Barrier]:
    if objective is None:
        raise TypeError("objective must be an array, a Quadratic or a function, but is None.")
    return objective, build(Sum(()), None) if barrier is None else as_barrier(barrier)


def explain(
    objective: Any,
    barrier: Barrier | Callable | None = None,
    x0: PyTree | None = None,
    **keywords_of_solve: Any,
) -> Explanation:
    """How `solve` would read these arguments, as a table to print. It compiles nothing.

    It lists the terms found, the kinks lifted, why anything was kept whole, and the Newton system.

    Example:
        >>> table = explain(jnp.ones(2), lambda x: -jnp.log(1 - x @ x), jnp.zeros(2))
        >>> print(table.terms[0].kind)
        convex quadratic
    """
    keywords_of_solve.pop("throw", None)
    ready = prepare(Form(), *_stated(objective, barrier), x0, **keywords_of_solve)
    table = explain_data(ready.data)
    return dataclasses.replace(table, notes=(*ready.lifted.notes, *ready.split.notes, *table.notes))


def analytic_center(
    barrier: Barrier | Callable, x0: PyTree | None = None, *, A: Any = None, b: Any = None
) -> Solution:
    """The minimiser of the barrier subject to `A @ x = b`.

    Only a bounded set has one; otherwise the status is `UNBOUNDED` and `x` is a ray.
    """
    return prepare_and_solve(Form(), None, as_barrier(barrier), x0, A=A, b=b, smoothing=1.0)


def central_path(
    objective: Any,
    barrier: Barrier | Callable,
    t: Any,
    x0: PyTree | None = None,
    *,
    A: Any = None,
    b: Any = None,
) -> Solution:
    """The points argmin t·objective + barrier, as a `Solution` batched over the vector `t`."""
    t = read_array("t", t, ndim=1)
    require(t > 0, f"t must be positive, but is {t}.")
    at = lambda t: solve(objective, barrier, x0, A=A, b=b, smoothing=1 / t)
    return jax.vmap(at)(jnp.asarray(t))
