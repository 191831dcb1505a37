"""The expression tree behind a `Barrier`: terms, and the operations that combine them."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxipm._barriers.affine import trace_affine
from jaxipm._barriers.symmetric import SymmetricCone
from jaxipm._jax.trees import Layout, PyTree, pytree, ravel, static


@pytree
class Formula:
    """A barrier known only by its function."""

    fn: Callable
    domain: Callable | None
    # Catalogue cones are logarithmically homogeneous, and never finite outside their set.
    conic: bool = static(default=False)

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
        self.check(Layout.of(x))
        if self.interior is None:
            return self.atom(jnp.asarray(ravel(x)) if self.acts_on_vector else x)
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
    """`sizes` may hold one None, for a factor that takes whatever the others leave."""

    factors: tuple["Node", ...]
    sizes: tuple[int | None, ...] = static()

    def ranges(self, total: int) -> list[range]:
        known = sum(size or 0 for size in self.sizes)
        if known > total or (known < total and None not in self.sizes):
            raise ValueError(f"barrier is a product on {known} entries, but is given {total}.")
        stops = np.cumsum([total - known if size is None else size for size in self.sizes])
        return [range(a, b) for a, b in zip([0, *stops[:-1]], stops, strict=True)]

    def __call__(self, x: PyTree) -> jax.Array:
        x = jnp.asarray(ravel(x))
        parts = zip(self.factors, self.ranges(len(x)), strict=True)
        return functools.reduce(jnp.add, (factor(x[r.start : r.stop]) for factor, r in parts))


@pytree
class Rows:
    """The affine map x ↦ h - G x, given by its matrix."""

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
