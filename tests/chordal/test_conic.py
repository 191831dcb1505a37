"""`solve_conic` on sparse matrix inequalities, against planted answers and the whole form."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import jaxipm
from jaxipm import Sparse, Status, barriers
from tests.chordal.patterns import (
    arrow,
    assert_optimal,
    band,
    conic_form,
    planted,
    position,
    random_edges,
)

SIDE = 60
EDGES = np.unique(band(SIDE, 2), axis=1)
VALUES, COSTS, X, V = planted(SIDE, EDGES)
G, H = conic_form(SIDE, EDGES, VALUES)
PATTERNS = Sparse(G), Sparse(H)


def solve(c, slopes, values, **options):
    G, h = (M.with_values(v) for M, v in zip(PATTERNS, (slopes, values), strict=True))
    return jaxipm.solve_conic(c, G, h, [barriers.psd(SIDE)], **options)


DATA = (COSTS, *(M.values for M in PATTERNS))
shared = jax.jit(functools.partial(solve, history=3))


def is_split(solution):
    return len(jax.tree.leaves(solution._restart)[0]) > len(solution.x)


def test_the_planted_answer_with_a_whole_multiplier():
    solution = shared(*DATA)
    assert is_split(solution)
    assert_optimal(SIDE, G, H, COSTS, solution)
    np.testing.assert_allclose(solution.x, X, atol=1e-5 * X.max())
    np.testing.assert_allclose(jaxipm.smat(solution.z), np.outer(V, V), atol=1e-4)
    np.testing.assert_allclose(solution.history.x @ COSTS, solution.history.value)


def test_a_certificate_a_ray_and_bad_data_need_no_new_program():
    slopes = np.where(np.arange(SIDE) // 2 == 10, 0, DATA[1])  # two zeros on the diagonal
    h = H.toarray()[:, 0]
    found = shared(-COSTS * (np.arange(SIDE) == 3), *DATA[1:])
    assert found.status == Status.UNBOUNDED
    assert np.min(found.x) > -1e-7 * np.max(found.x) and np.isclose(COSTS[3] * found.x[3], 1)
    found = shared(COSTS * (slopes != 0), slopes, DATA[2])
    assert found.status == Status.INFEASIBLE
    assert np.linalg.eigvalsh(jaxipm.smat(found.z))[0] > -1e-7 * np.abs(found.z).max()
    np.testing.assert_allclose(h @ found.z, -1)
    np.testing.assert_allclose(found.z @ PATTERNS[0].with_values(slopes), 0, atol=1e-7)
    found = shared(*DATA[:2], np.where(np.arange(len(VALUES)) == 5, np.nan, DATA[2]))
    assert found.status == Status.INVALID_DATA and np.isfinite(found.z).all()
    assert shared._cache_size() == 1


@pytest.mark.parametrize(
    "options", [{"smoothing": 0.1}, {"method": jaxipm.LongStep()}], ids=["smoothing", "path"]
)
def test_a_central_path_is_never_split(options):
    assert not hasattr(jax.eval_shape(lambda: solve(*DATA, **options))._restart, "restart")


def test_a_column_of_the_wrong_shape_is_named():
    with pytest.raises(ValueError, match=r"h must be a vector or one column.*\(1, 1830\)"):
        jaxipm.solve_conic(COSTS, G, H.T, [barriers.psd(SIDE)])
    with pytest.raises(ValueError, match=r"h has shape \(1829,\), but G has 1830 rows"):
        jaxipm.solve_conic(COSTS, G, H.tocsr()[1:], [barriers.psd(SIDE)])


def test_what_cannot_fit_is_refused_with_its_size(monkeypatch):
    for cone in (barriers.psd, barriers.hermitian_psd, barriers.quantum_entropy):
        with pytest.raises(MemoryError, match="side 3,000,000 would need about 216,000.0 GB"):
            cone(3_000_000)
    monkeypatch.setattr("jaxipm._jax.memory.available_bytes", lambda: 2 * 10**8)
    G, h = conic_form(1000, band(1000, 1), np.ones(999))
    solve = lambda h: jaxipm.solve_conic(np.ones(1000), G, h, [barriers.psd(1000)])
    with pytest.raises(MemoryError, match="matrix inequality of side 1,000 would need about 0.2"):
        solve(h.toarray()[:, 0])


@pytest.mark.slow
@pytest.mark.parametrize(("dtype", "tol"), [(np.float64, 1e-6), (np.float32, 2e-2)])
def test_batched_gradients_match_the_closed_form(dtype, tol):
    """The planted formulas hold for any data of the same signs."""
    weights = np.random.default_rng(1).normal(size=(SIDE, SIDE))
    (i, j), loss = EDGES, lambda value, x, Z: value + weights[0] @ x + jnp.sum(weights * Z) / SIDE

    def ours(c, values):
        found = solve(c, DATA[1].astype(dtype), values)
        return loss(found.value, found.x, jaxipm.smat(found.z)), found.status

    def exact(c, values):
        v, C = np.sign(V) * jnp.sqrt(c), jnp.zeros((SIDE, SIDE)).at[i, j].set(values / 2**0.5)
        x = -(C + C.T) @ v / v
        return loss(c @ x, x, jnp.outer(v, v)), 0

    scales = np.random.default_rng(2).uniform(0.8, 1.2, (3, SIDE))
    run = lambda fn: jax.jit(jax.vmap(jax.grad(fn, (0, 1), has_aux=True), (0, None)))
    found, status = run(ours)((scales * COSTS).astype(dtype), DATA[2].astype(dtype))
    assert not np.any(status)
    for mine, theirs in zip(found, run(exact)(scales * COSTS, DATA[2])[0], strict=True):
        np.testing.assert_allclose(mine, theirs, atol=tol * np.abs(theirs).max())


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_random_patterns_agree_with_the_whole_form_in_value_and_tangent(seed):
    """Beside other cones, an equality and a quadratic term."""
    side, rng = 110, np.random.default_rng(seed)
    edges = random_edges(side, seed)
    values, costs, x, _ = planted(side, edges, seed)
    (G, h), known = conic_form(side, edges, values), position(side, *edges)
    bounds = scipy.sparse.eye_array(3, side), scipy.sparse.coo_array(np.full((3, 1), 99.0))
    G, h = (
        Sparse(scipy.sparse.vstack([own, M, own])) for own, M in zip(bounds, (G, h), strict=True)
    )
    cones = [barriers.nonnegative(3), barriers.psd(side), barriers.nonnegative(3)]
    rest = {"P": 0.1 * scipy.sparse.eye_array(side), "A": np.eye(1, side, 7), "b": x[7:8] + 0.1}

    def outputs(sparse, c, values):
        column = h.with_values(values)
        found = jaxipm.solve_conic(
            c, G, column if sparse else column.todense()[:, 0], cones, **rest
        )
        assert is_split(found) == sparse
        return (found.value, found.x, jnp.r_[found.y, found.z[3 + known]]), found.status

    data = (costs, h.values)
    tangents = tuple(rng.normal(size=len(v)) for v in data)
    run = lambda sparse: jax.jvp(functools.partial(outputs, sparse), data, tangents, has_aux=True)
    ours, whole = (jax.jit(run, static_argnums=0)(sparse) for sparse in (True, False))
    assert ours[2] == whole[2] == Status.OPTIMAL
    for mine, theirs in zip(*map(jax.tree.leaves, (ours[:2], whole[:2])), strict=True):
        np.testing.assert_allclose(mine, theirs, atol=1e-4 * np.abs(theirs).max())


@pytest.mark.slow
def test_a_warm_start_saves_steps_and_one_from_a_path_is_accepted():
    first, moved = shared(*DATA), (1.001 * COSTS, *DATA[1:])
    warm = solve(*moved, warm_start=first)
    assert warm.success and warm.steps < first.steps
    np.testing.assert_allclose(warm.x, X, atol=1e-5 * X.max())
    smoothed = jax.eval_shape(lambda: solve(*moved, smoothing=0.1, warm_start=first))
    assert jax.eval_shape(lambda s: solve(*moved, warm_start=s), smoothed).x.shape == (SIDE,)


@pytest.mark.slow
@pytest.mark.parametrize("edges", [band(500, 3), band(500, 2, ring=True), arrow(500)])
def test_large_patterns_meet_the_conditions(edges):
    G, h = conic_form(500, edges, np.random.default_rng(0).normal(size=edges.shape[1]))
    solution = jaxipm.solve_conic(np.ones(500), G, h, [barriers.psd(500)])
    assert is_split(solution)
    assert_optimal(500, G, h, np.ones(500), solution)


@pytest.mark.parametrize(
    ("side", "sparse"),
    [(12, False), *(pytest.param(201, flag, marks=pytest.mark.slow) for flag in (False, True))],
)
def test_an_arrow_whose_optimum_is_not_attained_gives_its_value(side, sparse):
    """The infimum is 2 Σ √(c₀cᵢ)·|bᵢ|, and a variable that costs nothing must grow for it."""
    b = 10 * np.random.default_rng(0).normal(size=side - 1)
    G, h = conic_form(side, arrow(side), b)
    h, corner = h if sparse else h.toarray()[:, 0], np.eye(side)[0]
    for c in (corner, 1 - corner, 1.0 * (np.arange(side) % 2 == 0)):
        found = jaxipm.solve_conic(c, G, h, [barriers.psd(side)])
        assert found.success
        assert np.isclose(found.value, 2 * np.sqrt(c[0] * c[1:]) @ np.abs(b), 1e-7, 1e-7)
