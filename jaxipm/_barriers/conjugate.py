"""The conjugate of a cone's barrier, which is a barrier of the dual cone."""

import contextlib
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxipm._barriers.arguments import module_for, require
from jaxipm._barriers.expression import Formula, Node, Product, Scaled, Term
from jaxipm._barriers.legendre import legendre
from jaxipm._barriers.symmetric import Orthant, SecondOrder, Semidefinite, SymmetricCone
from jaxipm._jax.closure import Closure, trace
from jaxipm._jax.loops import manual_axes
from jaxipm._jax.trees import Layout, is_traced, pytree, ravel, static
from jaxipm._sparse.pattern import Index

# The identities of a cone's barrier must hold to this power of eps, which leaves room for an
# interior point that is far from central.
_IDENTITY_DIGITS = 0.4


def conjugate(node: Node, point: Any, layout: Layout, weight: Any = 1) -> tuple[Node, Any, Any]:
    """The conjugate of weight·F, which is weight·(F* + ν log weight); its ν; and an interior point.

    F*(p) = sup(-pᵀx - F(x)) acts on flat vectors, and `point` is a flat point of F's domain.
    Symmetric cones are their own duals, and products are taken factor by factor. For any other
    barrier, each evaluation of F* runs Newton's method on F.
    """
    match node:
        case Scaled():
            return conjugate(node.inner, point, layout, weight * node.weight)
        case Product():
            starts, lengths = node.spans(len(point))
            parts = [point[a : a + n] for a, n in zip(starts, lengths, strict=True)]
            pairs = zip((node.factors[kind] for kind in node.order.array), parts, strict=True)
            duals = [conjugate(F, x, Layout.of(x), weight) for F, x in pairs]
            factors, nus, points = zip(*duals, strict=True)
            order = Index(np.arange(len(factors)))
            return Product(factors, tuple(lengths.tolist()), order), sum(nus), ravel(points)
        case Term(atom=SymmetricCone() as algebra) if not is_traced(weight):
            interior = point if node.interior is None else node.interior
            term = Term(_dual_algebra(algebra, float(weight)), None, interior)
            dual = term if weight == 1 else Scaled(weight, term)
            return dual, weight * algebra.degree(len(point)), interior
    unweighted = isinstance(weight, int) and weight == 1
    return _by_newton(_Flat(node if unweighted else Scaled(weight, node), layout), point)


@pytree
class _Flat:
    """A barrier as a function of its flattened variable."""

    node: Node
    layout: Layout = static()

    def __call__(self, x: jax.Array) -> jax.Array:
        return self.node(self.layout.unravel(x))


def _by_newton(barrier: _Flat, point: Any) -> tuple[Node, Any, Any]:
    term = barrier.node if isinstance(barrier.node, Term) else None
    known_cone = term is not None and isinstance(term.atom, Formula) and term.atom.conic
    dtype = jnp.result_type(point)
    closure = trace(barrier, Layout.vector(len(point)), dtype, "barrier")
    # Concrete data is checked at once, even under jit. Code traced in a shard_map must run there.
    with contextlib.nullcontext() if manual_axes() else jax.ensure_compile_time_eval():
        interior, nu, inside, is_cone = _examine(closure, jnp.asarray(point, dtype), known_cone)
    require(inside, "conjugate needs an interior point, but the barrier is not finite at its own.")
    require(
        is_cone,
        "conjugate needs the barrier of a cone that holds no line: F(αx) = F(x) - ν log α, with a "
        "positive definite Hessian. That fails at this barrier's interior point.",
    )
    xp = module_for(interior, inside, is_cone)
    interior = xp.where(xp.asarray(inside) & xp.asarray(is_cone), xp.asarray(interior), np.nan)
    nu = term.nu if term is not None and known_cone else _tidy(nu)
    primal = Formula(barrier, None, conic=known_cone)
    return Term(conjugate_formula(primal, point, nu), nu, interior), nu, interior


def conjugate_formula(primal: Formula, point: Any, nu: Any) -> Formula:
    """F* for the barrier F of a cone, which acts on flat vectors and is finite at `point`."""
    fn = jax.tree_util.Partial(legendre, primal.fn, point, nu)
    return Formula(fn, None, conic=True, dual=primal)


@jax.jit(static_argnums=2)
def _examine(closure: Closure, x: jax.Array, known_cone: bool) -> tuple[jax.Array, ...]:
    """-∇F(x), ν = -∇F(x)ᵀx, whether x is inside, and whether F behaves like a cone's barrier."""
    barrier = lambda x: closure(x)[0]
    value, g = jax.value_and_grad(barrier)(x)
    nu, inside = -jnp.sum(g * x), jnp.isfinite(value)
    if known_cone:
        return -g, nu, inside, inside
    hessian = jax.hessian(barrier)(x)
    defect = jnp.matmul(hessian, x, precision="highest") + g
    # In the dual local norm the defect has no units. It is NaN unless the Hessian is definite.
    local = jax.scipy.linalg.solve_triangular(jnp.linalg.cholesky(hessian), defect, lower=True)
    drift = barrier(2 * x) - value + nu * math.log(2)
    tolerance = jnp.finfo(x.dtype).eps ** _IDENTITY_DIGITS * nu
    return -g, nu, inside, jnp.linalg.norm(local) + jnp.abs(drift) < tolerance


def _tidy(nu: Any) -> Any:
    """A measured ν as a Python number, and as an integer if it is one up to rounding."""
    if is_traced(nu):
        return nu
    nearest, eps = round(float(nu)), np.finfo(nu.dtype).eps
    return nearest if abs(float(nu) - nearest) < nearest * eps**0.75 else float(nu)


class _Raised(SymmetricCone):
    """A symmetric cone whose barrier is -log det + ν·offset."""

    offset: float

    def __call__(self, s: jax.Array) -> jax.Array:
        return super().__call__(s) + self.degree(len(s)) * self.offset  # type: ignore[safe-super]


@pytree
class _RaisedOrthant(_Raised, Orthant):
    offset: float = static(default=0.0)


@pytree
class _RaisedSecondOrder(_Raised, SecondOrder):
    offset: float = static(default=0.0)


@pytree
class _RaisedSemidefinite(_Raised, Semidefinite):
    offset: float = static(default=0.0)


def _dual_algebra(algebra: SymmetricCone, weight: float) -> SymmetricCone:
    """F* = F - ν - 2F(e), where the identity e = -∇F(e) is its own minimiser."""
    offset = math.log(weight) - 1 - (algebra.offset if isinstance(algebra, _Raised) else 0)
    if isinstance(algebra, SecondOrder):  # F(e) = -log 2 and ν = 2
        return _RaisedSecondOrder(algebra.rotated, offset + math.log(2))
    if isinstance(algebra, Semidefinite):
        return _RaisedSemidefinite(algebra.hermitian, offset)
    return _RaisedOrthant(offset)
