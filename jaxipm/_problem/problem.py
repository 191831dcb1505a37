"""The problem: minimise f(x) subject to A x = b, with each slack s = h - G x in a term's set."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp

from jaxipm._barriers.symmetric import Orthant, SymmetricCone
from jaxipm._barriers.traced import TracedFormula
from jaxipm._jax.batching import members
from jaxipm._jax.loops import vary
from jaxipm._jax.trees import pytree, static
from jaxipm._problem.objective import Objective
from jaxipm._problem.reach import Reach
from jaxipm._sparse.operators import Operator

Blocks = tuple[jax.Array, ...]


@pytree
class Block:
    """A stack of like terms. Slacks and multipliers have shape (members, size).

    Each row of an orthant is a member. A row with an infinite bound is kept as 0·x ≤ 1, since
    traced data cannot set a shape, and is not `live`.
    """

    atom: TracedFormula | SymmetricCone
    operator: Operator
    h: jax.Array
    weight: jax.Array
    nu: jax.Array | None  # of each weighted member, if known
    interior: jax.Array | None
    live: jax.Array
    # Whether it is part of a plain function, whose set the iterates never leave if x0 is in it.
    plain: bool = static(default=False)
    # Where the slack can go, if that is a small part of a wide formula's space.
    reach: Reach | None = None

    @property
    def symmetric(self) -> bool:
        return isinstance(self.atom, SymmetricCone)

    @property
    def linear(self) -> bool:
        return isinstance(self.atom, Orthant)

    @property
    def conic(self) -> bool:
        return isinstance(self.atom, SymmetricCone) or self.atom.conic

    @property
    def unguarded(self) -> bool:
        """Whether the formula might be finite outside its set."""
        return isinstance(self.atom, TracedFormula) and not self.conic and self.atom.domain is None

    @property
    def opaque(self) -> bool:
        return isinstance(self.atom, TracedFormula) and self.atom.opaque

    @property
    def conjugate(self) -> bool:
        """Whether each evaluation of the formula is a minimisation of another."""
        return isinstance(self.atom, TracedFormula) and self.atom.dual is not None

    @property
    def dual(self) -> "Block":
        """With that other formula, whose argument is z."""
        assert isinstance(self.atom, TracedFormula)
        return dataclasses.replace(self, atom=self.atom.dual)

    @property
    def cone(self) -> SymmetricCone:
        assert isinstance(self.atom, SymmetricCone)
        return self.atom

    @property
    def shape(self) -> tuple[int, int]:
        return self.h.shape[0], self.h.shape[1]

    def apply(self, x: jax.Array) -> jax.Array:
        return (self.operator @ x).reshape(self.shape)

    def transpose(self, z: jax.Array) -> jax.Array:
        return z.reshape(-1) @ self.operator

    def slack(self, x: jax.Array) -> jax.Array:
        return self.h - self.apply(x)

    def each(self, fn: Any, *args: Any) -> Any:
        """`fn(F, *args)` for each member, where F is that member's weighted barrier."""
        member = lambda atom, weight, *args: fn(lambda s: weight * atom(s), *args)
        return members(member, self.atom, *vary((self.weight, *args)))

    def value(self, s: jax.Array) -> jax.Array:
        return self.each(lambda F, s: F(s), s)

    def gradient(self, s: jax.Array) -> jax.Array:
        return self.each(lambda F, s: jax.grad(F)(s), s)


@pytree
class Problem:
    objective: Objective
    A: Operator
    b: jax.Array
    blocks: tuple[Block, ...]

    @property
    def size(self) -> int:
        return self.A.shape[1]

    @property
    def dtype(self) -> Any:
        return self.b.dtype

    @property
    def eps(self) -> float:
        return float(jnp.finfo(self.dtype).eps)

    @property
    def symmetric(self) -> bool:
        """Whether it is a linear or quadratic program over symmetric cones."""
        return not self.objective.bends and all(b.symmetric for b in self.blocks)

    @property
    def polyhedral(self) -> bool:
        """Whether it is a linear or quadratic program."""
        return not self.objective.bends and all(b.linear for b in self.blocks)

    def with_objective(self, objective: Objective) -> "Problem":
        return Problem(objective, self.A, self.b, self.blocks)

    def slacks(self, x: jax.Array) -> Blocks:
        return tuple(block.slack(x) for block in self.blocks)

    def transpose(self, z: Blocks) -> jax.Array:
        """Gᵀ z."""
        parts = (block.transpose(v) for block, v in zip(self.blocks, z, strict=True))
        return sum(parts, start=jnp.zeros(self.size, self.dtype))

    def barrier(self, x: jax.Array) -> jax.Array:
        parts = (jnp.sum(block.value(block.slack(x))) for block in self.blocks)
        return sum(parts, start=jnp.zeros((), self.dtype))


@pytree
class Point:
    """A primal-dual point, a step between two, or a right-hand side of the Newton system."""

    x: jax.Array
    y: jax.Array
    s: Blocks
    z: Blocks
