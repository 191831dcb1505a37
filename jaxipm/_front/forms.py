"""The standard forms: linear, quadratic and conic programs."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxipm._barriers.arguments import read_array, read_column, read_rows
from jaxipm._barriers.barrier import Barrier, build, product
from jaxipm._barriers.expression import Node, Preimage, Rows, Sum, Term
from jaxipm._barriers.symmetric import Orthant
from jaxipm._catalogue.sets import bound
from jaxipm._front.prepare import Form, prepare_and_solve
from jaxipm._jax.trees import Layout
from jaxipm._problem.objective import Quadratic
from jaxipm._problem.solution import Solution


def solve_lp(
    c: Any,
    G: Any = None,
    h: Any = None,
    A: Any = None,
    b: Any = None,
    lb: Any = None,
    ub: Any = None,
    **options: Any,
) -> Solution:
    """Minimises cᵀx subject to G x ≤ h, A x = b and lb ≤ x ≤ ub.

    Bounds may be scalars; they and h may be infinite. `options` are those of `solve`. The
    multipliers satisfy c + Aᵀy + Gᵀz - z_lb + z_ub = 0.
    """
    c = read_array("c", c, ndim=1)
    form, barrier = _polyhedron(len(c), G, h, lb, ub)
    return prepare_and_solve(form, c, barrier, A=A, b=b, **options)


def solve_qp(
    P: Any,
    q: Any,
    G: Any = None,
    h: Any = None,
    A: Any = None,
    b: Any = None,
    lb: Any = None,
    ub: Any = None,
    **options: Any,
) -> Solution:
    """Minimises ½xᵀPx + qᵀx subject to G x ≤ h, A x = b and lb ≤ x ≤ ub.

    P is the whole symmetric positive semidefinite matrix. The rest is as in `solve_lp`, and the
    multipliers satisfy P x + q + Aᵀy + Gᵀz - z_lb + z_ub = 0.
    """
    q = read_array("q", q, ndim=1)
    form, barrier = _polyhedron(len(q), G, h, lb, ub)
    return prepare_and_solve(
        form, q if P is None else Quadratic(P, q), barrier, A=A, b=b, **options
    )


def solve_conic(
    c: Any,
    G: Any,
    h: Any,
    cones: Sequence[Barrier],
    *,
    P: Any = None,
    A: Any = None,
    b: Any = None,
    **options: Any,
) -> Solution:
    """Minimises ½xᵀPx + cᵀx subject to A x = b, with h - G x in the product of `cones`.

    `cones` lists barriers in row order. One of your own needs an interior point, which also tells
    its size. `options` are those of `solve`. The multipliers satisfy P x + c + Aᵀy + Gᵀz = 0.

    `h` may be a sparse column. A matrix inequality that is sparse in both G and h is then split
    into small ones, where that is quicker; its multiplier is still a whole semidefinite matrix.
    """
    c, column = read_array("c", c, ndim=1), read_column("h", h)
    # Of a sparse column, the checks need only the length.
    G, h = read_rows(
        ("G", "h"), G, h if column is None else np.broadcast_to(0, len(column)), len(c)
    )
    h = h if column is None else column
    cones = [cones] if isinstance(cones, Barrier) else list(cones)
    sizes: dict[int, int] = {}
    for position, cone in enumerate(cones):
        if id(cone) in sizes:
            continue
        if not callable(cone):
            raise TypeError(f"cones[{position}] must be a Barrier, but is {cone!r}.")
        if not isinstance(cone, Barrier) or cone._point is None:
            raise ValueError(
                f"cones[{position}] does not know its size. Write it as Barrier(fn, interior=...)."
            )
        sizes[id(cone)] = Layout.of(cone._point).size
    covered = sum(sizes[key] for key in map(id, cones))
    if covered != len(h):
        raise ValueError(f"cones add up to {covered} rows, but G has {len(h)}.")
    node: Node = Preimage(product(*cones)._node, Rows(G, h)) if covered else Sum(())
    objective = c if P is None else Quadratic(P, c)
    return prepare_and_solve(Form(covered > 0), objective, build(node, None), A=A, b=b, **options)


def _polyhedron(size: int, G: Any, h: Any, lb: Any, ub: Any) -> tuple[Form, Barrier]:
    G, h = read_rows(("G", "h"), G, h, size)
    parts = [Preimage(Term(Orthant()), Rows(G, h))] if len(h) else []
    for name, limit, sign in (("lb", lb, 1.0), ("ub", ub, -1.0)):
        if limit is not None:
            limit = read_array(name, limit)
            if limit.shape not in ((), (size,)):
                raise ValueError(f"{name} has shape {limit.shape}, but there are {size} variables.")
            parts.append(bound(limit, sign))
    return Form(bounds=(lb is not None, ub is not None)), build(Sum(tuple(parts)), None)
