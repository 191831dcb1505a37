"""A problem as it is stated, which lifting and splitting restate in more variables."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from jaxipm._barriers.barrier import Barrier, build
from jaxipm._barriers.idioms import with_better_rules
from jaxipm._jax.closure import Closure, trace
from jaxipm._jax.meshes import on_any_mesh
from jaxipm._jax.trees import Layout, PyTree, is_traced, ravel
from jaxipm._problem.objective import Polynomial
from jaxipm._problem.terms import Leading
from jaxipm._sparse.matrix import SparseMatrix
from jaxipm._sparse.pattern import Pattern


class Statement(NamedTuple):
    objective: Closure | Polynomial
    barrier: Barrier
    A: Any
    b: Any
    equality: Callable | None
    inequality: Closure | None
    x0: PyTree | None
    layout: Layout


def widened(stated: Statement, size: int, dtype: Any) -> Statement:
    """The same problem in `size` variables, of which it reads only the first."""
    own, layout = stated.layout, Layout.vector(size)
    on_first = lambda fn: Partial(_on_first, fn)
    retraced = lambda fn, name: trace(on_first(fn), layout, dtype, name, with_better_rules)
    padded = lambda vector: joined([vector.astype(dtype), np.zeros(size - own.size, dtype)])
    if isinstance(f := stated.objective, Polynomial):
        f = Polynomial(padded(f.c), None if f.P is None else with_zeros(f.P, (size, size)))
    else:
        f = retraced(f, "objective")
    known, x0 = (
        None if point is None or Layout.of(point).size != own.size else padded(ravel(point))
        for point in (stated.barrier._point, stated.x0)
    )
    return Statement(
        f,
        build(Leading(stated.barrier._node, own), None, known, inside=False),  # type: ignore[arg-type]
        with_zeros(stated.A, (len(stated.b), size)),
        stated.b,
        stated.equality and on_first(trace(stated.equality, own, dtype, "equality")),
        stated.inequality and retraced(stated.inequality, "inequality"),
        x0,
        layout,
    )


def _on_first(fn: Closure, v: jax.Array) -> jax.Array:
    return fn(v[: fn.code.variable.size])


def joined(vectors: list[Any]) -> Any:
    """On the host if they can be, so that nothing is compiled."""
    return on_any_mesh(jnp.concatenate, vectors) if is_traced(vectors) else np.concatenate(vectors)


def with_zeros(matrix: Any, shape: tuple[int, int]) -> Any:
    """The matrix in the top left corner of one of this shape."""
    if not isinstance(matrix, SparseMatrix):
        if not len(matrix):
            return np.zeros(shape, matrix.dtype)
        matrix = SparseMatrix(Pattern.full(matrix.shape), matrix.ravel())
    return SparseMatrix(Pattern(matrix.pattern.rows, matrix.pattern.columns, shape), matrix.values)
