"""The expression tree behind a `Barrier`: terms, and the operations that combine them."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxipm._barriers.affine import trace_affine
from jaxipm._barriers.symmetric import SymmetricCone
from jaxipm._jax.batching import members
from jaxipm._jax.trees import Layout, PyTree, pytree, ravel, static, unmarked
from jaxipm._sparse.matrix import SparseMatrix
from jaxipm._sparse.pattern import Index
from jaxipm._sparse.product import pick
from jaxipm._sparse.public import as_public


@pytree
class Formula:
    """A barrier known only by its function."""

    fn: Callable
    domain: Callable | None
    # Catalogue cones are logarithmically homogeneous, and never finite outside their set.
    conic: bool = static(default=False)
    # Whether to solve with it as it is, without reading it.
    opaque: bool = static(default=False)
    # Whether it stands for the `inequality` of a solve, whose every entry is to be convex.
    inequality: bool = static(default=False)
    # A function that is positive on the set and zero on its boundary, if `fn` takes no log of one.
    boundary: Callable | None = None
    # If `fn` is a conjugate, the formula that it is the conjugate of.
    dual: "Formula | None" = None

    def __call__(self, x: PyTree) -> jax.Array:
        value = jnp.asarray(self.fn(x))
        if value.size != 1:
            raise ValueError(not_scalar("barrier", value.shape))
        value = value.reshape(())
        return value if self.domain is None else jnp.where(jnp.all(self.domain(x)), value, jnp.nan)


def not_scalar(name: str, shape: Any) -> str:
    return f"{name} must return a scalar, but returns shape {shape}. Sum its terms with jnp.sum."


@pytree
class Term:
    """A leaf of the tree. Its `interior` is in its own space, before any affine map.

    A symmetric cone needs neither `nu` nor `interior`: without them it takes any size.
    """

    atom: Formula | SymmetricCone
    nu: Any = None
    interior: PyTree | None = None

    @property
    def acts_on_vector(self) -> bool:
        return not isinstance(self.atom, Formula) or self.atom.conic

    def check(self, layout: Layout) -> None:
        """Raises unless the term can act on a variable laid out so."""
        if self.interior is None or (own := Layout.of(self.interior)).size == layout.size:
            return
        hint = ""
        if self.acts_on_vector and any(len(shape) == 2 for shape in layout.shapes):
            hint = " Cones act on flat vectors; pack a symmetric matrix with jaxipm.svec."
        raise ValueError(
            f"barrier acts on {own.size} entries, but is given {layout.size} (shape {layout}). "
            f"Check x0, the objective and any map passed to compose.{hint}"
        )

    def __call__(self, x: PyTree) -> jax.Array:
        if not self.acts_on_vector:
            shaped = x if self.interior is None else self.interior
            if Layout.of(shaped).plain == Layout.of(x).plain:
                return self.atom(jax.tree.map(jnp.asarray, unmarked(x)))
        self.check(Layout.of(x))
        if self.interior is None:
            return self.atom(jnp.asarray(ravel(x)))
        return self.atom(Layout.of(self.interior).unravel(jnp.asarray(ravel(x))))


@pytree
class Scaled:
    weight: Any
    inner: "Node"

    def __call__(self, x: PyTree) -> jax.Array:
        return self.weight * self.inner(x)


@pytree
class Sum:
    parts: tuple["Node", ...]

    def __call__(self, x: PyTree) -> jax.Array:
        return functools.reduce(jnp.add, (part(x) for part in self.parts))


@pytree
class Product:
    """The factor at position i is `factors[order[i]]`, so one that repeats is held once.

    `sizes` may hold one None, for a factor that takes whatever the others leave.
    """

    factors: tuple["Node", ...]
    sizes: tuple[int | None, ...] = static()
    order: Index = static()

    def spans(self, total: int) -> tuple[np.ndarray, np.ndarray]:
        """Where each position starts in a vector of this size, and its length."""
        lengths = np.array([-1 if size is None else size for size in self.sizes])[self.order.array]
        known = lengths[lengths >= 0].sum()
        if known > total or (known < total and None not in self.sizes):
            raise ValueError(f"barrier is a product on {known} entries, but is given {total}.")
        lengths = np.where(lengths < 0, total - known, lengths)
        return np.cumsum(lengths) - lengths, lengths

    def __call__(self, x: PyTree) -> jax.Array:
        x = jnp.asarray(ravel(x))
        starts, lengths = self.spans(len(x))

        def value(kind: int) -> jax.Array:
            first, *others = at = np.flatnonzero(self.order.array == kind)
            if not others:
                return self.factors[kind](x[starts[first] : starts[first] + lengths[first]])
            pieces = pick(x, starts[at][:, None] + np.arange(lengths[first]))
            return jnp.sum(members(self.factors[kind], pieces))

        return functools.reduce(jnp.add, map(value, range(len(self.factors))))


@pytree
class Rows:
    """The affine map x ↦ h - G x, given by an array or a sparse matrix."""

    G: Any
    h: Any

    def check(self, size: int) -> None:
        if self.G.shape[1] != size:
            raise ValueError(
                f"G has {self.G.shape[1]} columns, but the variable has {size} entries."
            )

    def __call__(self, x: PyTree) -> jax.Array:
        x = jnp.asarray(ravel(x))
        self.check(len(x))
        if isinstance(self.G, SparseMatrix):
            return self.h - as_public(self.G) @ x
        return self.h - jnp.matmul(self.G, x, precision="highest")


@pytree
class Shift:
    """x ↦ (head, sign·(x - origin)), which needs no matrix. `origin` may be a scalar."""

    origin: Any
    sign: float = static(default=1.0)
    head: Any = None

    def check(self, size: int) -> None:
        if self.origin.ndim and self.origin.size != size:
            raise ValueError(
                f"barrier has bounds or a center of {self.origin.size} entries, "
                f"but the variable has {size}."
            )

    def __call__(self, x: PyTree) -> jax.Array:
        x = jnp.asarray(ravel(x))
        self.check(len(x))
        shifted = self.sign * (x - ravel(self.origin))
        return shifted if self.head is None else jnp.append(self.head, shifted)


@pytree
class Preimage:
    inner: "Node"
    map: Rows | Shift | Callable

    def __call__(self, x: PyTree) -> jax.Array:
        if not isinstance(self.map, Rows | Shift):
            trace_affine(self.map, Layout.of(x), jnp.result_type(ravel(x), 1.0), "affine_fn")
        return self.inner(self.map(x))


Node = Term | Scaled | Sum | Product | Preimage
