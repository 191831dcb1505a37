"""Wide formulas, which are solved on the span that their slack can reach.

The state Y that is diagonal and nearest to M in relative entropy is M's own diagonal.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from numpy.testing import assert_allclose

import jaxipm
from jaxipm import Status, barriers, logdet, logm, smat, svec
from jaxipm._barriers.traced import TracedFormula
from jaxipm._newton.choice import choose
from jaxipm._newton.factor import Pieces, Regularisation
from jaxipm._newton.hessians import Taylor
from jaxipm._problem.problem import Block
from jaxipm._problem.reach import Reach
from jaxipm._sparse.matrix import SparseMatrix
from tests.barriers.compiling import quick_jit

SIDE = 11
PACKED = SIDE * (SIDE + 1) // 2
SIZE = 1 + 2 * PACKED
ON_DIAGONAL = np.equal(*np.triu_indices(SIDE))
CONE = barriers.quantum_relative_entropy(SIDE)


def plain_formula(s):
    X, Y = map(smat, jnp.split(s[1:], 2))
    return -jnp.log(s[0] - jnp.trace(X @ (logm(X) - logm(Y)))) - logdet(X) - logdet(Y)


PLAIN = jaxipm.Barrier(plain_formula, nu=CONE.nu, interior=CONE.interior)


def state(seed, rank=2 * SIDE):
    root = np.random.default_rng(seed).normal(size=(SIDE, rank))
    return root @ root.T / np.sum(root**2)


def dephased(M, cone=CONE, sparse=True, trace=1.0, **options):
    """The variable is the whole slack. Equalities fix X, and what is off Y's diagonal."""
    identity = np.eye(SIZE, dtype=M.dtype)
    of_y = identity[1 + PACKED :]
    A = np.vstack([identity[1 : 1 + PACKED], of_y[~ON_DIAGONAL], of_y[ON_DIAGONAL].sum(axis=0)])
    b = jnp.concatenate([svec(M), np.zeros(PACKED - SIDE, M.dtype), jnp.full(1, trace, M.dtype)])
    form = (lambda v: jaxipm.Sparse(scipy.sparse.csr_array(v))) if sparse else np.asarray
    data = (identity[0], form(-identity), 0 * identity[0], [cone])
    return jaxipm.solve_conic(*data, A=form(A), b=b, **options)


def divergence(M):
    spectrum, diagonal = np.linalg.eigvalsh(M).clip(1e-300), np.diag(M)
    return spectrum @ np.log(spectrum) - diagonal @ np.log(diagonal)


def check(solution, M, atol):
    assert solution.status == Status.OPTIMAL
    assert_allclose(solution.value, divergence(M), atol=atol)
    assert_allclose(smat(solution.x[1 + PACKED :]), np.diag(np.diag(M)), atol=max(atol, 1e-5))


@functools.cache
def compiled():
    return quick_jit(lambda M, trace: dephased(M, trace=trace))


def test_the_answer_and_the_whole_multiplier():
    check(solution := compiled()(M := state(0), 1.0), M, 1e-7)
    log_y = np.diag(np.log(np.diag(M)))
    doubled = scipy.linalg.logm(np.block([[np.diag(np.diag(M)), M], [0 * M, np.diag(np.diag(M))]]))
    normal = [log_y - scipy.linalg.logm(M) - np.eye(SIDE), doubled[:SIDE, SIDE:]]
    assert_allclose(solution.z, np.r_[1, *map(svec, normal)], atol=1e-4)


@pytest.mark.parametrize("rank", [1, 4])
def test_where_no_point_is_strictly_feasible(rank):
    check(compiled()(M := state(1, rank), 1.0), M, 1e-6)


def test_infeasible_and_invalid_data():
    assert compiled()(state(0), -1.0).status == Status.INFEASIBLE
    assert compiled()(state(0), np.nan).status == Status.INVALID_DATA


@pytest.mark.parametrize("count", [1, 2])
def test_the_newton_system_on_the_span(count):
    """Members read different variables, some fixed, and two columns are equal."""
    rng, size, variables = np.random.default_rng(0), 140, 12
    G = rng.normal(size=(count * size, variables)) * (rng.random((count * size, variables)) < 0.04)
    G[:size, 5], G[:, 7] = 0, G[:, 6]
    A = np.vstack([2 * np.eye(variables)[[3, 0]], rng.normal(size=variables)])
    b, h, s = rng.normal(size=3), rng.normal(size=(count, size)), 1 + rng.random((count, size))
    F = lambda s: -jnp.log(jnp.sum(s)) - jnp.sum(jnp.log(s))
    top, bottom, v = rng.normal(size=variables), rng.normal(size=3), rng.normal(size=size)

    @quick_jit
    def run(s):
        read = lambda M: SparseMatrix.of_entries(*M.nonzero(), jnp.asarray(M[M != 0]), M.shape)
        atom = TracedFormula(jax.tree_util.Partial(lambda s: F(s)[None]), None, True)
        reach, ones = Reach.of(read(G), h, read(A), b), jnp.ones(count)
        H = Taylor.of(Block(atom, read(G), h, ones, None, None, ones, reach=reach), s).hessian
        pieces = Pieces(read(np.eye(variables)), read(A), ((read(G), H.times(2.0)),))
        tiny = Regularisation(jnp.full(variables, 1e-9), jnp.ones(3), None, jnp.int32(0))
        x, y, _ = choose(pieces).factor(pieces, tiny, True).respond(top, bottom, None)
        return x, y, H.gram, jax.tree.map(lambda leaf: leaf[0], H.factor()).products(v[:, None])

    x, y, gram, square = run(s)
    assert gram.shape[1] <= variables - 2
    H = scipy.linalg.block_diag(*(np.diag(own**-2) + own.sum() ** -2 for own in s))
    assert_allclose((np.eye(variables) + 2 * G.T @ H @ G) @ x + y @ A, top, atol=1e-10)
    assert_allclose(A @ x, bottom, atol=1e-12)
    offset = h[0] - G[:size, [3, 0]] @ b[:2] / 2
    span = scipy.linalg.orth(np.c_[np.delete(G[:size], [0, 3], axis=1), s[0], offset])
    expected = v @ span @ np.linalg.solve(span.T @ H[:size, :size] @ span, v @ span)
    assert_allclose(square[0, 0], expected, rtol=1e-8)


@pytest.mark.slow
def test_the_multiplier_is_in_the_dual_cone():
    contains = quick_jit(CONE.conjugate().contains)
    loose = quick_jit(lambda M: dephased(M, tol=1e-4, max_steps=8).z)
    assert contains(loose(state(0))) and contains(loose(state(1, 4)))


@pytest.mark.slow
@pytest.mark.parametrize("cone", [CONE, PLAIN], ids=["catalogue", "plain"])
def test_a_batch_in_single_precision(cone):
    states = np.float32([state(0), state(1)])
    solutions = quick_jit(jax.vmap(lambda M: dephased(M, cone)))(states)
    assert solutions.x.dtype == np.float32
    for i, M in enumerate(states):
        check(jax.tree.map(lambda leaf, i=i: leaf[i], solutions), np.float64(M), 2e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("cone", "sparse"), [(CONE, True), (PLAIN, True), (CONE, False)], ids=["span", "plain", "whole"]
)
def test_derivatives(cone, sparse):
    """With dense equalities nothing is known to be fixed, and the Hessian is the whole one."""
    M, E = state(0), state(2) - state(3)

    @quick_jit
    def run(M):
        def outputs(M):
            solution = dephased(M, cone, sparse)
            return (solution.x, solution.value, solution.z), solution

        _, forward, solution = jax.linearize(outputs, M, has_aux=True)
        (backward,) = jax.linear_transpose(forward, M)((np.eye(SIZE)[-1], 0.0, np.zeros(SIZE)))
        return solution, forward(E), backward

    solution, (dx, d_value, dz), backward = run(M)
    check(solution, M, 1e-7)
    difference = lambda fn: (fn(M + 1e-6 * E) - fn(M - 1e-6 * E)) / 2e-6
    assert_allclose(d_value, difference(divergence), atol=1e-6)
    assert_allclose(dx, np.r_[d_value, svec(E), svec(np.diag(np.diag(E)))], atol=1e-5)
    assert_allclose(np.sum(backward * E), E[-1, -1], atol=1e-5)
    normal = lambda M: np.diag(np.log(np.diag(M))) - scipy.linalg.logm(M)
    assert_allclose(smat(dz[1 : 1 + PACKED]), difference(normal), atol=1e-3)


@pytest.mark.slow
def test_a_path_method_and_smoothing():
    M = state(0)
    check(quick_jit(lambda M: dephased(M, method=jaxipm.LongStep(), tol=1e-6))(M), M, 1e-5)
    smoothed = quick_jit(lambda M: dephased(M, smoothing=0.01))(M)
    assert smoothed.status == Status.OPTIMAL
    assert_allclose(smoothed.z, -0.01 * quick_jit(CONE.gradient)(smoothed.x), atol=1e-6)


@pytest.mark.slow
def test_a_stack_whose_members_read_different_variables():
    """Each member has its own bound and its own diagonal Y, whose trace is 1."""
    states, free = [state(0), state(1)], np.r_[0, 1 + PACKED + np.flatnonzero(ON_DIAGONAL)]
    twice = lambda M: jaxipm.Sparse(scipy.sparse.block_diag([M, M], format="csr"))
    first = np.eye(1 + SIDE)[0]
    G, A = twice(-np.eye(SIZE)[:, free]), twice(1 - first[None])
    solve = lambda h: jaxipm.solve_conic(np.tile(first, 2), G, h, [CONE] * 2, A=A, b=np.ones(2))
    solution = quick_jit(solve)(np.concatenate([np.r_[0, svec(M), [0] * PACKED] for M in states]))
    assert solution.status == Status.OPTIMAL
    expected = [np.r_[divergence(M), np.diag(M)] for M in states]
    assert_allclose(solution.x, np.ravel(expected), atol=1e-6)
