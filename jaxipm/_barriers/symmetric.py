"""The symmetric cones: their barriers, and the Jordan algebra behind Nesterov-Todd scaling.

Each algebra is normalised so that the barrier is -log det and its gradient is -s⁻¹. Methods act on
one member of a stack, a flat vector.
"""

import abc
import math
from collections.abc import Callable
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from jaxipm._jax.packing import hmat, hvec, smat, svec
from jaxipm._jax.trees import pytree, static, sum_along
from jaxipm._matrices.functions import logdet
from jaxipm._native.dense import cholesky, eigh, eigvalsh
from jaxipm._native.packed import congruence, times

_SQRT2 = math.sqrt(2.0)


class Frame(Protocol):
    """The scaling W of a pair (s, z): W s = W⁻ᵀ z = `point`, and WᵀW is the Hessian at w."""

    @property
    def point(self) -> jax.Array: ...

    def scale(self, v: jax.Array) -> jax.Array:
        """W v."""

    def scale_dual(self, v: jax.Array) -> jax.Array:
        """W⁻ᵀ v."""

    def unscale(self, v: jax.Array) -> jax.Array:
        """Wᵀ v."""

    def divide(self, v: jax.Array) -> jax.Array:
        """The u with point ∘ u = v."""

    def relative(self, v: jax.Array) -> jax.Array:
        """The image of v under the automorphism that takes `point` to the identity."""


class SymmetricCone(abc.ABC):
    """The algebra's operations and scaled vectors use the standard form."""

    def standard(self, v: jax.Array) -> jax.Array:
        """To and from the standard form, for a cone that is an orthogonal image of one."""
        return v

    @abc.abstractmethod
    def __call__(self, s: jax.Array) -> jax.Array:
        """The barrier, not finite outside the cone."""

    @abc.abstractmethod
    def degree(self, size: int) -> int:
        """The complexity parameter, which is also the number of eigenvalues."""

    @abc.abstractmethod
    def identity(self, size: int) -> np.ndarray: ...

    @abc.abstractmethod
    def product(self, u: jax.Array, v: jax.Array) -> jax.Array: ...

    @abc.abstractmethod
    def eigenvalues(self, v: jax.Array) -> jax.Array: ...

    @abc.abstractmethod
    def decompose(self, v: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The eigenvalues, and the basis that they belong to."""

    @abc.abstractmethod
    def compose(self, values: jax.Array, basis: jax.Array) -> jax.Array:
        """The inverse of `decompose`."""

    @abc.abstractmethod
    def weigh(self, weight: Callable, basis: jax.Array, v: jax.Array, *values: Any) -> jax.Array:
        """v with its part between eigenvectors i and j times `weight` of the values' means."""

    def apply(self, fn: Callable, v: jax.Array) -> jax.Array:
        """v with `fn` applied to its eigenvalues."""
        values, basis = self.decompose(v)
        return self.compose(fn(values), basis)

    @abc.abstractmethod
    def frame(self, s: jax.Array, z: jax.Array) -> Frame:
        """Not finite unless both points are interior."""


@pytree
class _OrthantFrame:
    factor: jax.Array
    point: jax.Array

    def scale(self, v: jax.Array) -> jax.Array:
        return self.factor * v

    unscale = scale

    def scale_dual(self, v: jax.Array) -> jax.Array:
        return v / self.factor

    def divide(self, v: jax.Array) -> jax.Array:
        return v / self.point

    relative = divide


@pytree
class Orthant(SymmetricCone):
    def __call__(self, s: jax.Array) -> jax.Array:
        # An infinite slack comes from an infinite bound, which constrains nothing.
        return -jnp.sum(jnp.log(jnp.where(s == jnp.inf, 1, s)))

    def degree(self, size: int) -> int:
        return size

    def identity(self, size: int) -> np.ndarray:
        return np.ones(size)

    def product(self, u: jax.Array, v: jax.Array) -> jax.Array:
        return u * v

    def eigenvalues(self, v: jax.Array) -> jax.Array:
        return v

    def decompose(self, v: jax.Array) -> tuple[jax.Array, jax.Array]:
        return v, v[:0]

    def compose(self, values: jax.Array, basis: jax.Array) -> jax.Array:
        return values

    def weigh(self, weight: Callable, basis: jax.Array, v: jax.Array, *values: Any) -> jax.Array:
        return weight(*values) * v

    def frame(self, s: jax.Array, z: jax.Array) -> Frame:
        root_s, root_z = jnp.sqrt(s), jnp.sqrt(z)
        return _OrthantFrame(root_z / root_s, root_s * root_z)


def _rotate(v: jax.Array) -> jax.Array:
    """Swaps the plain and the rotated second-order cone. It is its own inverse."""
    return jnp.concatenate([(v[:1] + v[1:2]) / _SQRT2, (v[:1] - v[1:2]) / _SQRT2, v[2:]])


def _with_head(head: jax.Array, v: jax.Array) -> jax.Array:
    return jnp.where(np.arange(len(v)) == 0, head, v)


def _tail_inner(u: jax.Array, v: jax.Array) -> jax.Array:
    return sum_along(u[1:] * v[1:])


def _lorentz_norm(v: jax.Array) -> jax.Array:
    radius = jnp.sqrt(_tail_inner(v, v))
    return jnp.sqrt(v[0] - radius) * jnp.sqrt(v[0] + radius)


def _boost(axis: jax.Array, v: jax.Array) -> jax.Array:
    """The hyperbolic rotation that takes `axis`, of Lorentz norm 1, to (1, 0, ..., 0)."""
    along = _tail_inner(axis, v)
    return _with_head(axis[0] * v[0] - along, v + (along / (1 + axis[0]) - v[0]) * axis)


@pytree
class _SecondOrderFrame:
    axis: jax.Array
    factor: jax.Array
    point: jax.Array
    norm: jax.Array
    cone: "SecondOrder"

    def scale(self, v: jax.Array) -> jax.Array:
        return self.factor * _boost(self.axis, self.cone.standard(v))

    def scale_dual(self, v: jax.Array) -> jax.Array:
        return _boost(_with_head(self.axis[0], -self.axis), self.cone.standard(v)) / self.factor

    def unscale(self, v: jax.Array) -> jax.Array:
        return self.cone.standard(self.factor * _boost(self.axis, v))

    def divide(self, v: jax.Array) -> jax.Array:
        head = (self.point[0] * v[0] - _tail_inner(self.point, v)) / self.norm**2
        return _SQRT2 * _with_head(head, (v - head * self.point) / self.point[0])

    def relative(self, v: jax.Array) -> jax.Array:
        return _SQRT2 / self.norm * _boost(self.point / self.norm, v)


@pytree
class SecondOrder(SymmetricCone):
    rotated: bool = static(default=False)

    def __call__(self, s: jax.Array) -> jax.Array:
        if self.rotated:
            determinant = 2 * s[0] * s[1] - jnp.sum(s[2:] ** 2)
        else:
            determinant = s[0] ** 2 - _tail_inner(s, s)
        return jnp.where(s[0] > 0, -jnp.log(determinant), jnp.nan)

    def standard(self, v: jax.Array) -> jax.Array:
        return _rotate(v) if self.rotated else v

    def degree(self, size: int) -> int:
        return 2

    def identity(self, size: int) -> np.ndarray:
        return (np.arange(size) == 0) * _SQRT2

    def product(self, u: jax.Array, v: jax.Array) -> jax.Array:
        return _with_head(jnp.sum(u * v), u[0] * v + v[0] * u) / _SQRT2

    def eigenvalues(self, v: jax.Array) -> jax.Array:
        radius = jnp.sqrt(_tail_inner(v, v))
        return jnp.stack([v[0] - radius, v[0] + radius]) / _SQRT2

    def decompose(self, v: jax.Array) -> tuple[jax.Array, jax.Array]:
        radius = jnp.sqrt(_tail_inner(v, v))
        return self.eigenvalues(v), _with_head(0 * radius, jnp.where(radius > 0, v / radius, 0))

    def compose(self, values: jax.Array, basis: jax.Array) -> jax.Array:
        low, high = values
        return _with_head(low + high, (high - low) * basis) / _SQRT2

    def weigh(self, weight: Callable, basis: jax.Array, v: jax.Array, *values: Any) -> jax.Array:
        along = _tail_inner(basis, v)
        own = jnp.stack([v[0] - along, v[0] + along]) / _SQRT2
        across = weight(*((low + high) / 2 for low, high in values)) * (v - along * basis)
        return self.compose(weight(*values) * own, basis) + _with_head(0 * along, across)

    def frame(self, s: jax.Array, z: jax.Array) -> Frame:
        s, z = self.standard(s), self.standard(z)
        s_norm, z_norm = _lorentz_norm(s), _lorentz_norm(z)
        s, z = s / s_norm, z / z_norm
        half_angle = jnp.sqrt((1 + jnp.sum(s * z)) / 2)
        axis = _with_head(s[0] + z[0], s - z) / (2 * half_angle)
        # This form of W s avoids the cancellation in boosting a point near the boundary.
        tail = ((half_angle + z[0]) * s + (half_angle + s[0]) * z) / (s[0] + z[0] + 2 * half_angle)
        norm = jnp.sqrt(s_norm * z_norm)
        point = norm * _with_head(half_angle, tail)
        return _SecondOrderFrame(axis, jnp.sqrt(z_norm / s_norm), point, norm, self)


def _adjoint(matrix: jax.Array) -> jax.Array:
    return matrix.conj().T


@pytree
class _SemidefiniteFrame:
    """The scaled point is diagonal, with `spectrum` on its diagonal."""

    cone: "Semidefinite"
    factor: jax.Array
    dual_factor: jax.Array
    spectrum: jax.Array

    @property
    def point(self) -> jax.Array:
        return self.cone.pack(jnp.diag(self.spectrum))

    def scale(self, v: jax.Array) -> jax.Array:
        return congruence(self.factor, v)

    def scale_dual(self, v: jax.Array) -> jax.Array:
        return congruence(self.dual_factor, v)

    def unscale(self, v: jax.Array) -> jax.Array:
        return congruence(self.factor, v, adjoint=True)

    def divide(self, v: jax.Array) -> jax.Array:
        return self.cone.pack(
            2 * self.cone.unpack(v) / (self.spectrum[:, None] + self.spectrum[None])
        )

    def relative(self, v: jax.Array) -> jax.Array:
        root = jnp.sqrt(self.spectrum)
        return self.cone.pack(self.cone.unpack(v) / jnp.outer(root, root))


@pytree
class Semidefinite(SymmetricCone):
    hermitian: bool = static(default=False)
    # If its matrices are blocks of a larger one, that one's packed size.
    within: int = static(default=0, kw_only=True)

    def pack(self, matrix: Any) -> jax.Array:
        return hvec(matrix) if self.hermitian else svec(matrix)

    def unpack(self, v: jax.Array) -> jax.Array:
        return hmat(v) if self.hermitian else smat(v)

    def __call__(self, s: jax.Array) -> jax.Array:
        return -logdet(self.unpack(s))

    def degree(self, size: int) -> int:
        return math.isqrt(size if self.hermitian else 2 * size)

    def identity(self, size: int) -> np.ndarray:
        lengths, packed = np.arange(self.degree(size), 0, -1), np.zeros(size)
        packed[np.cumsum(lengths) - lengths] = 1
        return packed

    def product(self, u: jax.Array, v: jax.Array) -> jax.Array:
        matrix = times(self.unpack(u), self.unpack(v))
        return self.pack((matrix + _adjoint(matrix)) / 2)

    def eigenvalues(self, v: jax.Array) -> jax.Array:
        return eigvalsh(self.unpack(v))

    def decompose(self, v: jax.Array) -> tuple[jax.Array, jax.Array]:
        values, vectors = eigh(self.unpack(v))
        return values, vectors

    def compose(self, values: jax.Array, basis: jax.Array) -> jax.Array:
        return self.pack(times(basis * values[None], basis, (False, True)))

    def weigh(self, weight: Callable, basis: jax.Array, v: jax.Array, *values: Any) -> jax.Array:
        weights = weight(*((each[:, None] + each[None]) / 2 for each in values))
        turned = weights * self.unpack(congruence(basis, v, adjoint=True))
        return congruence(basis, self.pack(turned))

    def frame(self, s: jax.Array, z: jax.Array) -> Frame:
        s_root, z_root = (cholesky(self.unpack(v).T) for v in (s, z))
        # Near the path this product is well conditioned, so eigh can stand in for its slower SVD.
        cross = times(z_root, s_root, (True, False))
        squares, vectors = eigh(times(cross, cross, (False, True)))
        spectrum = jnp.sqrt(squares)
        left = _adjoint(vectors) / jnp.sqrt(spectrum)[:, None]
        right = times(left, cross) / spectrum[:, None]
        factors = (times(*pair, (False, True)) for pair in ((left, z_root), (right, s_root)))
        return _SemidefiniteFrame(self, next(factors), next(factors), spectrum)
