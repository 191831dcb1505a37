"""Sparse matrix inequalities from functions, CVXPY and files, against a planted answer."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxipm
from jaxipm import barriers
from tests.chordal.patterns import band, conic_form, planted

SIDE = 60
EDGES = band(SIDE, 1)
VALUES, COSTS, X, V = planted(SIDE, EDGES)
START = np.full(SIDE, 5.0)
G, H = map(jaxipm.Sparse, conic_form(SIDE, EDGES, VALUES))


def by_diagonals(x, values=VALUES):
    return jnp.diag(x) + jnp.diag(values, 1) + jnp.diag(values, -1)


def by_indices(x):
    C = jnp.zeros((SIDE, SIDE)).at[EDGES[0], EDGES[1]].add(VALUES)
    return x * jnp.eye(SIDE) + C + C.T


def notes(*arguments, **options):
    return " ".join(jaxipm.explain(*arguments, **options).notes)


@pytest.mark.parametrize(
    "barrier",
    [
        lambda x: -jaxipm.logdet(by_diagonals(x)),
        lambda x: -jnp.linalg.slogdet(by_indices(x))[1] - jnp.sum(jnp.log(9 - x)),
        lambda x: (
            -jaxipm.logdet(by_diagonals(x) + 1j * jnp.eye(SIDE, k=1) - 1j * jnp.eye(SIDE, k=-1))
        ),
        barriers.psd(SIDE).compose(lambda x: H.todense()[:, 0] - G @ x),
        jaxipm.Barrier(lambda S: -jaxipm.logdet(S), interior=np.eye(SIDE)).compose(by_indices),
    ],
)
def test_explain_shows_the_cliques(barrier):
    assert "Chordal decomposition of a matrix of side 60:" in notes(COSTS, barrier, START)


def test_what_stays_whole():
    barrier, C = lambda x: -jaxipm.logdet(by_diagonals(x)), np.asarray(by_diagonals(0 * X))
    assert not notes(COSTS, barrier, START, smoothing=0.1)
    assert not notes(COSTS, lambda x: -jaxipm.logdet(jnp.diag(x) + C), START)
    assert "Not decomposed" in notes(lambda x: jnp.sum(x * jnp.log(x)), barrier, START)


def test_a_function_with_other_terms_and_a_kink():
    barrier = lambda x: -jaxipm.logdet(by_diagonals(x)) - jnp.sum(jnp.log(9 - x))
    problem = (lambda x: COSTS @ jnp.abs(x), barrier, START)
    assert "Chordal" in notes(*problem)
    solution = jaxipm.solve(*problem, history=2)
    assert solution.success and np.isfinite(barrier(solution.x))
    assert solution.history.x.shape == (2, SIDE)
    np.testing.assert_allclose(solution.x, X, atol=1e-5 * X.max())
    np.testing.assert_allclose(solution.z, COSTS, atol=1e-6)


@pytest.mark.slow
def test_a_composed_cone_gives_its_whole_multiplier_and_a_gradient():
    def solve(values):
        cone = barriers.psd(SIDE).compose(lambda x: jaxipm.svec(by_diagonals(x, values)))
        barrier = barriers.nonnegative(SIDE) + cone + barriers.nonnegative(1).compose(jnp.sum)
        found = jaxipm.solve(COSTS, barrier, inequality=lambda x: x[:2] - 9)
        return found.value, found

    gradient, found = jax.jit(jax.grad(solve, has_aux=True))(VALUES)
    assert found.success and hasattr(found._restart, "restart")
    np.testing.assert_allclose(found.z[SIDE:-1], jaxipm.svec(np.outer(V, V)), atol=1e-4)
    np.testing.assert_allclose([*found.z[:SIDE], found.z[-1], *found.z_inequality], 0, atol=1e-6)
    np.testing.assert_allclose(gradient, -2 * V[1:] * V[:-1], atol=1e-6)


@pytest.mark.slow
def test_cvxpy_as_a_solver_and_as_a_layer():
    cp = pytest.importorskip("cvxpy")
    from jaxipm.cvxpy import JAXIPM, Layer

    x, values = cp.Variable(SIDE), cp.Parameter(SIDE - 1, value=np.r_[0, VALUES[1:]])
    inequality = cp.diag(x) + cp.diag(values, 1) + cp.diag(values, -1) >> 0
    problem = cp.Problem(cp.Minimize(COSTS @ x), [inequality])
    problem.solve(solver=JAXIPM())
    values.value = VALUES  # a zero was no structure, so the first solution is a start for this
    problem.solve(solver=JAXIPM())
    assert hasattr(problem.solver_stats.extra_stats._restart, "restart")
    np.testing.assert_allclose(x.value, X, atol=1e-5 * X.max())
    np.testing.assert_allclose(inequality.dual_value, np.outer(V, V), atol=1e-4)

    layer = Layer(problem, [values], [x])
    loss = lambda values: ((found := layer.solve(values)).x[0].sum(), found)
    gradient, found = jax.jit(jax.grad(loss, has_aux=True))(VALUES)
    assert hasattr(found._restart, "restart")
    np.testing.assert_allclose(gradient, -V[1:] / V[:-1] - V[:-1] / V[1:], atol=1e-6)


def test_a_file_is_split(tmp_path):
    lines = [SIDE, 1, SIDE, " ".join(map(str, COSTS))]
    lines += [f"0 1 {i + 1} {j + 1} {-value}" for i, j, value in zip(*EDGES, VALUES, strict=True)]
    lines += [f"{k} 1 {k} {k} 1" for k in range(1, SIDE + 1)]
    (path := tmp_path / "band.dat-s").write_text("\n".join(map(str, lines)))
    found = jax.eval_shape(jaxipm.read(path).solve)
    assert hasattr(found._restart, "restart") and found.z.shape == (SIDE * (SIDE + 1) // 2,)
