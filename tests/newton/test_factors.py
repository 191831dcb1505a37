"""Each factorisation solves the Newton system, checked against its equations written out."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

from jaxipm import barriers
from jaxipm._barriers.symmetric import Orthant, SecondOrder, Semidefinite
from jaxipm._newton.dense import factor_dense
from jaxipm._newton.elimination import eliminable
from jaxipm._newton.factor import Pieces, Regularisation
from jaxipm._newton.hessians import Hessian, WideHessian
from jaxipm._newton.nesterov_todd import NesterovTodd
from jaxipm._newton.semidefinite import local_grams, split_columns
from jaxipm._newton.sparse import factor_sparse
from jaxipm._problem.problem import Block
from jaxipm._sparse.public import read_sparse
from jaxipm._sparse.structured import Structured

N = 90


def sparse(matrix):
    return read_sparse("matrix", scipy.sparse.csr_array(matrix))


def scattered(rng, rows, columns=N, most=8, first=0):
    """Rows of every length up to `most`, empty ones too."""
    matrix = np.zeros((rows, columns))
    for row in matrix:
        at = first + rng.choice(columns - first, rng.integers(most + 1), replace=False)
        row[at] = rng.normal(size=len(at))
    return matrix


def scaled(rng, cone, count, size):
    inside = cone.standard(jnp.asarray(cone.identity(size)))
    s, z = inside + rng.uniform(-1, 1, (2, count, size)) / (2 * size**0.5)
    return jax.jit(lambda s, z: NesterovTodd.of(Block(cone, *[None] * 6), s, z))(s, z)


def as_matrix(H):
    basis = jnp.eye(np.prod(H.shape)).reshape(-1, *H.shape)
    return np.asarray(jax.jit(jax.vmap(H.apply))(basis)).reshape(len(basis), -1)


def mixed_terms(rng):
    roots = rng.normal(size=(2, 5, 3, 3))
    small = [Hessian(jnp.asarray(root @ root.mT)) for root in roots]
    rows = (sparse(rng.normal(size=(1, N)) * weight) for weight in (1, 0.05))
    return [
        (scattered(rng, 30), scaled(rng, Orthant(), 30, 1)),
        (scattered(rng, 12, most=2), scaled(rng, SecondOrder(), 4, 3)),
        (scattered(rng, 24), scaled(rng, SecondOrder(rotated=True), 2, 12)),
        (scattered(rng, 12), scaled(rng, Semidefinite(), 2, 6)),
        (scattered(rng, 15, most=2), small[0]),
        (scattered(rng, 15), small[1]),
        (np.eye(N), WideHessian(Structured(sparse(np.eye(N)), *rows))),
    ]


def matrix_variable(rng, whole):
    """A matrix of side 8 in the first entries: packed, or `whole` with its symmetric part read."""
    G = np.eye(36) * rng.uniform(1, 2, 36)
    if whole:
        basis = np.eye(64).reshape(64, 8, 8)
        G = np.asarray(Semidefinite().pack(basis + basis.mT)).T
    return [
        (np.pad(G, ((0, 0), (0, N - G.shape[1]))), scaled(rng, Semidefinite(), 1, 36)),
        (scattered(rng, 9), scaled(rng, Orthant(), 9, 1)),
        (np.eye(N)[G.shape[1] :], scaled(rng, Orthant(), N - G.shape[1], 1)),
    ]


@pytest.mark.parametrize("factor", [factor_dense, factor_sparse])
@pytest.mark.parametrize("case", ["mixed", "packed", "whole"])
def test_a_factor_solves_its_equations(factor, case):
    rng = np.random.default_rng(0)
    terms = mixed_terms(rng) if case == "mixed" else matrix_variable(rng, case == "whole")
    root = scattered(rng, 20, first=64)
    P, A = root.T @ root, scattered(rng, 6) + np.eye(6, N)
    pieces = Pieces(sparse(P), sparse(A), tuple((sparse(G), H) for G, H in terms))
    assert eliminable(pieces) == ([] if case == "mixed" else [0])
    M = P + sum(G.T @ as_matrix(H) @ G for G, H in terms)
    x, y = rng.normal(size=N), rng.normal(size=6)
    pulls = [rng.normal(size=H.shape) for _, H in terms]
    pulled = lambda pulls: sum(v.ravel() @ G for v, (G, _) in zip(pulls, terms, strict=True))
    top, bottom = M @ x + A.T @ y + pulled(pulls), A @ x

    def solve(pieces):
        slight = Regularisation(np.ones(N), np.ones(6), (np.ones(N), np.ones(6)), jnp.int32(0))
        factored = factor(pieces, slight, True)
        left, absorbed = factored.absorb(pulls)
        x, y, forces = factored.respond(top - pulled(left), bottom, absorbed)
        defect = top - pulled(pulls) - M @ x - A.T @ y
        dx, dy, more = factored.respond(defect, bottom - A @ x, {})  # one pass of refinement
        return x + dx, y + dy, {i: left[i] + forces[i] + more[i] for i in forces}

    x, y, multipliers = jax.jit(solve)(pieces)
    np.testing.assert_allclose(M @ x + A.T @ y + pulled(pulls), top, atol=1e-6)
    np.testing.assert_allclose(A @ x, bottom, atol=1e-6)
    for i, z in multipliers.items():
        G, H = terms[i]
        np.testing.assert_allclose((z - pulls[i]).ravel(), as_matrix(H) @ G @ x, atol=1e-3)


@pytest.mark.parametrize(("hermitian", "count"), [(False, 1), (False, 3), (True, 2)])
def test_semidefinite_blocks_match_from_dense_and_sparse_coefficients(hermitian, count):
    rng, side = np.random.default_rng(1), 14
    cone = Semidefinite(hermitian)
    size = len((barriers.hermitian_psd if hermitian else barriers.psd)(side).interior)
    G = scattered(rng, 12, count * size, most=4).T
    G[:, 5] = rng.normal(size=len(G))
    assert 0 < split_columns(sparse(G).pattern, count, side).dense < 6
    H = scaled(rng, cone, count, size)
    found = jax.jit(lambda H, G: local_grams(cone, H.matrix, G).array())(H, sparse(G))
    np.testing.assert_allclose(found, G.T @ as_matrix(H) @ G, atol=1e-10)
