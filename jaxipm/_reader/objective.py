"""Reads an objective as a quadratic, or else for the sparsity of its Hessian."""

import contextlib
import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

from jaxipm._reader.barrier import Whole, read_whole
from jaxipm._reader.forms import Form, Tape, Unreadable
from jaxipm._reader.graph import Graph
from jaxipm._reader.numbers import DENSE_SHARE, Numbers, is_dense
from jaxipm._reader.staging import Structural
from jaxipm._sparse.operators import Operator, compose

# P is formed if that takes no more products than this, for each entry of its factors.
_MODEST_FILL = 32


@dataclasses.dataclass(eq=False)
class Squares(Structural):
    """affine + Σ weights · left · right, for affine forms."""

    tape: Tape
    affine: Form
    weights: Form
    left: Form
    right: Form
    # Whether to multiply `left` and `right` as dense matrices.
    dense: tuple[bool, bool]

    def coefficients(
        self, numbers: Numbers, size: int
    ) -> tuple[jax.Array, Operator | None, jax.Array]:
        """c, a matrix whose symmetric part is P, and the constant."""
        both = numbers.totals(self.affine, self.affine.columns, size + 1)
        constant, c = both[0], both[1:]
        if not len(self.left):
            return c, None, constant
        w = numbers.coefficients(self.weights.refs, self.weights.factors)
        sides = (self.left, self.right)
        U, V = (numbers.matrix(f, size, dense) for f, dense in zip(sides, self.dense, strict=True))
        if not (self.left.columns.all() and self.right.columns.all()):
            u, v = map(numbers.offsets, sides)
            c, constant = c + (w * v) @ U + (w * u) @ V, constant + jnp.sum(w * u * v)
        return c, compose(U.T, V.times(2 * w)), constant


def read_objective(graph: Graph, result: Form) -> Squares | Whole:
    size = graph.size
    products = result.only(result.columns > size)
    if not graph.is_product(products.columns).all():
        return read_whole(graph, result)
    sides = graph.factors(products.columns)
    fill = int(sides[0].counts @ sides[1].counts)
    modest = fill <= _MODEST_FILL * sum(len(side.columns) for side in sides)
    if not modest:
        with contextlib.suppress(Unreadable):
            return read_whole(graph, result)
    crowded = not modest and fill > DENSE_SHARE * size * max(size, len(sides[0]))
    left, right = (crowded or is_dense(side, size) for side in sides)
    affine = result.only(result.columns <= size)
    return Squares(graph.tape, affine, products, *sides, (left, right))


@dataclasses.dataclass(eq=False)
class AffineRows(Structural):
    tape: Tape
    rows: Form
    dense: bool


def read_affine(graph: Graph, result: Form) -> AffineRows:
    if np.any(result.columns > graph.size):
        raise Unreadable("it is not affine, entry by entry")
    return AffineRows(graph.tape, result, is_dense(result, graph.size))
