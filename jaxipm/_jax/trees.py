"""Pytree dataclasses, and the few operations on whole pytrees that the library needs."""

import dataclasses
import functools
import inspect
import operator
from collections.abc import Callable, Sequence
from typing import Any, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np

from jaxipm._jax.coordinates import Kind, Symmetric, is_marked

PyTree = Any
T = TypeVar("T")

# A sum of up to this many terms is written out.
_WRITTEN_OUT = 4
# XLA would reduce a constant while compiling, at 10 µs an entry; beyond this it is kept from that.
_SLOW_TO_FOLD = 1000


def static(**options: Any) -> Any:
    """A field that belongs to the pytree's structure: changing it recompiles."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static, dataclasses.field))
def pytree(cls: type[T]) -> type[T]:
    """Makes `cls` a frozen dataclass that JAX can transform.

    Without arrays it compares by value; with arrays alone, `jax.export` can serialise it.
    """
    made: Any = dataclasses.dataclass(frozen=True, eq=False)(cls)
    fixed = [field.name for field in dataclasses.fields(made) if field.metadata.get("static")]
    data = [field.name for field in dataclasses.fields(made) if field.name not in fixed]

    # The class is part of the structure, so that no cache takes two like classes for one.
    def flatten(node: Any) -> tuple:
        return [getattr(node, name) for name in data], (made, *(getattr(node, n) for n in fixed))

    def with_keys(node: Any) -> tuple:
        children, structure = flatten(node)
        return list(zip(map(jax.tree_util.GetAttrKey, data), children, strict=True)), structure

    def unflatten(structure: Any, children: Any) -> Any:
        return made(**dict(zip([*fixed, *data], [*structure[1:], *children], strict=True)))

    jax.tree_util.register_pytree_with_keys(made, with_keys, unflatten, flatten)
    if not data:
        made.__eq__ = lambda self, other: type(other) is made and flatten(self) == flatten(other)
        made.__hash__ = lambda self: hash(flatten(self)[1])
    if not fixed:
        jax.export.register_pytree_node_serialization(
            made,
            serialized_name=f"{made.__module__}.{made.__qualname__}",
            serialize_auxdata=lambda _: b"",
            deserialize_auxdata=lambda _: (made,),
        )
    return made


@dataclasses.dataclass(frozen=True, eq=False)
class Identity:
    """Stands for an object, and compares by its identity: its own `==` may compare arrays."""

    value: Any

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Identity) and self.value is other.value

    def __hash__(self) -> int:
        return id(self.value)

    def __call__(self, *args: Any) -> Any:
        return self.value(*args)


def as_pytree(fn: Callable) -> Callable:
    """A plain function becomes a pytree without leaves; a callable pytree keeps its leaves."""
    if not jax.tree_util.all_leaves([fn]):
        return fn
    return jax.tree_util.Partial(fn if inspect.isroutine(fn) else Identity(fn))


def is_traced(tree: PyTree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def select(condition: Any, if_true: T, if_false: T) -> T:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def add_scaled(base: T, factor: Any, step: T) -> T:
    return jax.tree.map(lambda a, b: a + factor * b, base, step)


def inner(left: PyTree, right: PyTree) -> Any:
    return total(jax.tree.map(jnp.multiply, left, right))


def total(tree: PyTree) -> Any:
    """The sum of all entries."""
    leaves = (_unfoldable(leaf) for leaf in jax.tree.leaves(tree) if leaf.size)
    sums = [jax.lax.reduce_sum(leaf, range(leaf.ndim)) for leaf in leaves]
    return functools.reduce(operator.add, sums) if sums else 0


def sum_along(array: jax.Array, axis: int = -1) -> jax.Array:
    """`jnp.sum`. XLA would hand a large array to a library that is slow on short axes."""
    if 0 < array.shape[axis] <= _WRITTEN_OUT:
        return functools.reduce(jax.lax.add, jnp.unstack(array, axis=axis))
    return jnp.sum(array, axis=axis)


def largest(tree: PyTree) -> Any:
    """The largest magnitude, 0 for an empty tree. NaN counts as infinite."""
    leaves = [jnp.asarray(leaf) for leaf in jax.tree.leaves(tree) if np.size(leaf)]
    if not leaves:
        return 0.0
    # Magnitudes are ordered as their bits are, with NaN last, and integers compare much faster.
    dtype = jnp.result_type(*leaves)
    integer, convert = np.dtype(f"i{dtype.itemsize}"), jax.lax.bitcast_convert_type
    bits = (convert(jax.lax.abs(leaf.astype(dtype)), integer) for leaf in leaves)
    maxima = (jax.lax.reduce_max(_unfoldable(v), range(v.ndim)) for v in bits)
    result = functools.reduce(jax.lax.max, maxima)
    return convert(jax.lax.min(result, np.array(np.inf, dtype).view(integer)), dtype)


def _unfoldable(array: jax.Array) -> jax.Array:
    return jax.lax.optimization_barrier(array) if array.size > _SLOW_TO_FOLD else array


def any_true(tree: PyTree) -> Any:
    flags: list[Any] = [jnp.any(leaf) for leaf in jax.tree.leaves(tree)]
    return functools.reduce(operator.or_, flags, np.False_)


def all_finite(tree: PyTree) -> jax.Array:
    floating = [
        leaf for leaf in jax.tree.leaves(tree) if jnp.issubdtype(jnp.result_type(leaf), jnp.inexact)
    ]
    return jnp.logical_not(any_true([~jnp.isfinite(leaf) for leaf in floating if np.size(leaf)]))


def stack(trees: Sequence[T]) -> T:
    """Stacks like pytrees, on the host where it can so that nothing is compiled."""

    def stack_leaves(*leaves: Any) -> Any:
        return jnp.stack(leaves) if is_traced(leaves) else np.stack(leaves)

    if len(trees) == 1:
        return jax.tree.map(lambda leaf: as_array(leaf)[None], trees[0])
    return jax.tree.map(stack_leaves, *trees)


def as_array(value: Any) -> Any:
    """JAX arrays as they are, and anything else as a NumPy array unless it holds tracers."""
    if isinstance(value, jax.Array):
        return value
    return jnp.asarray(value) if is_traced(value) else np.asarray(value)


def as_variable(value: PyTree) -> PyTree:
    """Reads (nested) lists of numbers as arrays, and leaves other containers as they are."""

    def holds_numbers(node: Any) -> bool:
        if not isinstance(node, list) and type(node) is not tuple:
            return False
        nested = (
            holds_numbers(item) or isinstance(item, int | float | complex | np.number)
            for item in node
        )
        traced = isinstance(node, list) and all(getattr(item, "shape", 1) == () for item in node)
        return all(nested) or traced

    return jax.tree.map(as_array, value, is_leaf=holds_numbers)


@dataclasses.dataclass(frozen=True)
class Layout:
    """How a pytree of arrays lies in a flat real vector. `size` counts its coordinates."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    kinds: tuple[Kind, ...]

    @classmethod
    def of(cls, tree: PyTree) -> "Layout":
        leaves, structure = jax.tree.flatten(tree, is_leaf=is_marked)
        shapes = tuple(tuple(np.shape(leaf)) for leaf in map(_unmarked, leaves))
        return cls(structure, shapes, tuple(map(Kind.of, leaves)))

    @classmethod
    def vector(cls, size: int) -> "Layout":
        return cls(jax.tree.structure(0), ((size,),), (Kind.REAL,))

    @property
    def size(self) -> int:
        return sum(map(Kind.size, self.kinds, self.shapes))

    @property
    def plain(self) -> "Layout":
        """The same shapes, with a coordinate for each entry."""
        return Layout(self.structure, self.shapes, (Kind.REAL,) * len(self.shapes))

    @property
    def is_plain(self) -> bool:
        return all(kind is Kind.REAL for kind in self.kinds)

    @property
    def is_complex(self) -> bool:
        return any(kind.is_complex for kind in self.kinds)

    def unravel(self, flat: Any) -> PyTree:
        """The plain arrays that the coordinates stand for."""
        leaves, start = [], 0
        for kind, shape in zip(self.kinds, self.shapes, strict=True):
            stop = start + kind.size(shape)
            leaves.append(
                kind.unpack(flat if stop - start == len(flat) else flat[start:stop], shape)
            )
            start = stop
        return self.structure.unflatten(leaves)

    def fits(self, tree: PyTree) -> bool:
        """Whether `tree` has these shapes, or is a vector of all their entries."""
        return Layout.of(tree).plain in (self.plain, Layout.vector(self.plain.size))

    def pack(self, tree: PyTree) -> Any:
        """The coordinates of the nearest point to a `tree` that fits."""
        leaves = list(map(as_array, jax.tree.leaves(tree)))
        if len(leaves) != len(self.shapes) or leaves[0].shape != self.shapes[0]:
            leaves = jax.tree.leaves(self.plain.unravel(leaves[0]))
        return _join(list(map(Kind.pack, self.kinds, leaves)))

    def mark(self, tree: PyTree) -> PyTree:
        """The nearest point to a `tree` that fits, as a pytree that has this layout."""
        flat = self.pack(tree)
        leaves = jax.tree.leaves(self.unravel(flat.astype(jnp.result_type(flat, 1.0))))
        matrices = (Kind.SYMMETRIC, Kind.HERMITIAN)
        pairs = zip(self.kinds, leaves, strict=True)
        return self.structure.unflatten([Symmetric(v) if k in matrices else v for k, v in pairs])

    def __str__(self) -> str:
        names = [
            str(shape) if kind is Kind.REAL else f"{kind.value} {shape}"
            for kind, shape in zip(self.kinds, self.shapes, strict=True)
        ]
        return str(self.structure.unflatten(names)).replace("'", "")


def ravel(tree: PyTree) -> Any:
    """The coordinates of the leaves in one real vector, on the host if they all are."""
    leaves = jax.tree.leaves(tree, is_leaf=is_marked)
    return _join([Kind.of(leaf).pack(as_array(_unmarked(leaf))) for leaf in leaves])


def unmarked(tree: PyTree) -> PyTree:
    """The plain arrays, without the marks of `symmetric`."""
    return jax.tree.map(_unmarked, tree, is_leaf=is_marked)


def _unmarked(leaf: Any) -> Any:
    return leaf.matrix if is_marked(leaf) else leaf


def _join(vectors: list[Any]) -> Any:
    if len(vectors) == 1:
        return vectors[0]
    on_host = all(isinstance(vector, np.ndarray) for vector in vectors)
    return (np if on_host else jnp).concatenate(vectors or [np.zeros(0)])
