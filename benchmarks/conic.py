"""Workloads with curved sets: a matrix inequality, entropy and ellipsoids."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sparse

import jaxipm
from benchmarks import peers
from benchmarks.harness import Comparison, timed
from benchmarks.problem_sets import Conic
from jaxipm import barriers

# What an answer may be off by, in value or in feasibility. Each side is asked for 1e-8.
ALLOWED = 1e-6


def _rows(name, ours, rivals, error):
    for peer, theirs in rivals.items():
        errors = (error(ours.result), error(theirs.result))
        yield Comparison.of(name, peer, ours, theirs, errors, ALLOWED)


def _clarabel(problem):
    solve = peers.clarabel(problem)
    return lambda: np.array(solve().x)


def matrix_inequality(n=100, side=40):
    """Minimises cᵀx subject to I + Σ xᵢMᵢ ⪰ 0."""
    rng = np.random.default_rng(0)
    M = rng.normal(size=(n, side, side))
    M, c = (M + M.mT) / np.sqrt(2 * side), rng.normal(size=n)
    G, h = -np.asarray(jaxipm.svec(M)).T, np.asarray(jaxipm.svec(np.eye(side)))
    problem = Conic(c, G, h, [("psd", side)])

    solve = jax.jit(lambda c, G, h: jaxipm.solve_conic(c, G, h, [barriers.psd(side)]).x)
    catalogue, clarabel = timed(solve, *jax.device_put((c, G, h))), timed(_clarabel(problem))

    def error(x, best=c @ clarabel.result):
        lowest = np.linalg.eigvalsh(np.eye(side) + np.tensordot(np.asarray(x), M, 1))[0]
        return max(abs(c @ x - best) / abs(best), -lowest)

    name = f"Matrix inequality, {n} variables, side {side}"
    rivals = {
        "Clarabel": clarabel,
        "QICS": timed(peers.qics_inequality(c, M)),
        "QICS on 1 thread": timed(peers.on_one_thread(peers.qics_inequality(c, M))),
        "SCS": timed(peers.scs(problem)),
    }
    yield from _rows(name, catalogue, rivals, error)


def entropy(n=300, p=100):
    """Minimises Σ x log x subject to A x = b. The peers need exponential cones for it."""
    rng = np.random.default_rng(0)
    A = np.vstack([np.ones(n), rng.normal(size=(p - 1, n))])
    b = A @ rng.dirichlet(np.ones(n))
    # The variable is (x, u), with (-u, x, 1) in each cone.
    rows = sparse.kron(sparse.eye(n), [[0], [-1], [0]]), sparse.kron(sparse.eye(n), [[1], [0], [0]])
    G, h = sparse.hstack(rows, format="csc"), np.tile([0.0, 0.0, 1.0], n)
    G.eliminate_zeros()
    c, wide = np.r_[np.zeros(n), np.ones(n)], np.hstack([A, 0 * A])
    problem = Conic(c, G, h, [("exp",)] * n, wide, b)
    value = lambda x: jnp.sum(x * jnp.log(x))

    def as_objective(A, b):
        return jaxipm.solve(value, barriers.nonnegative(n), A=A, b=b).x

    def as_cones(A, b):
        cones = jaxipm.product(*[barriers.exponential()] * n)
        triples = lambda v: jnp.stack([-v[n:], v[:n], jnp.ones(n)], axis=1)
        return jaxipm.solve(c, cones.compose(triples), A=jnp.pad(A, ((0, 0), (0, n))), b=b).x

    clarabel = timed(_clarabel(problem))

    def error(x, best=c @ clarabel.result):
        return max(abs(value(np.abs(x[:n])) - best) / abs(best), np.abs(A @ x[:n] - b).max())

    rivals = {
        "Clarabel": clarabel,
        "ECOS": timed(peers.ecos(problem)),
        "SCS": timed(peers.scs(problem)),
    }
    name, data = f"Maximum entropy, {n} variables, {p} equalities", jax.device_put((A, b))
    yield from _rows(name, timed(jax.jit(as_objective), *data), rivals, error)
    yield from _rows(f"{name}, by cones", timed(jax.jit(as_cones), *data), rivals, error)


def random_ellipsoids(batch, n, count):
    """Minimise cᵀx subject to ‖Lᵢx - oᵢ‖ ≤ 1."""
    rng = np.random.default_rng(0)
    L = rng.normal(size=(batch, count, n, n)) / np.sqrt(n)
    return rng.normal(size=(batch, n)), L, rng.normal(size=(batch, count, n)) * 0.5 / np.sqrt(n + 4)


def inside_ellipsoids(c, L, offset):
    barrier = lambda x: -jnp.sum(jnp.log(1 - jnp.sum((L @ x - offset) ** 2, axis=1)))
    return jaxipm.solve(c, barrier, jnp.zeros(len(c))).x


def as_second_order(c, L, offset):
    """G and h for the batch."""
    G = np.pad(L, ((0, 0), (0, 0), (1, 0), (0, 0))).reshape(len(c), -1, c.shape[1])
    return G, np.pad(offset, ((0, 0), (0, 0), (1, 0)), constant_values=1).reshape(len(c), -1)


def ellipsoid_checker(c, L, offset, reference):
    best = np.sum(c * reference, axis=1)

    def error(x):
        x = np.asarray(x)
        excess = np.linalg.norm(np.einsum("bkij,bj->bki", L, x) - offset, axis=2).max() - 1
        return max(np.max(np.abs(np.sum(c * x, axis=1) / best - 1)), excess)

    return error


def ellipsoids():
    for batch, n, count in ((1024, 10, 5), (128, 30, 20)):
        data = random_ellipsoids(batch, n, count)
        c, (G, h) = data[0], as_second_order(*data)
        problems = [Conic(*one, [("soc", n + 1)] * count) for one in zip(c, G, h, strict=True)]
        each = lambda peer, problems=problems: timed(peers.in_a_loop(list(map(peer, problems))))
        moreau = peers.moreau(None, c, G, h, {"so_cone_dims": [n + 1] * count}, "ipm")
        rivals = {
            "Clarabel": each(_clarabel),
            "ECOS": each(peers.ecos),
            "Moreau IPM": timed(moreau),
        }
        ours = timed(jax.jit(jax.vmap(inside_ellipsoids)), *jax.device_put(data))
        error = ellipsoid_checker(*data, np.array(rivals["Clarabel"].result))
        yield from _rows(
            f"{batch:,} problems, n = {n}, {count} ellipsoids, plain", ours, rivals, error
        )


def layers(batch=1024, n=10, count=5):
    """The value and gradient of Σ x² by the costs and the centres."""
    import cvxpy as cp
    from cvxpylayers.jax import CvxpyLayer

    c, L, offset = random_ellipsoids(batch, n, count)
    L = np.broadcast_to(L[0], L.shape)
    x, cost, centers = cp.Variable(n), cp.Parameter(n), cp.Parameter((count, n))
    inside = [cp.norm(L[0, i] @ x - centers[i]) <= 1 for i in range(count)]
    problem = cp.Problem(cp.Minimize(cost @ x), inside)

    def differentiated(solve):
        loss = lambda *data: (jnp.sum((x := solve(*data)) ** 2), x)
        both = jax.value_and_grad(loss, (0, 1), has_aux=True)
        return lambda *data: (lambda pair: (pair[0][1], pair[1]))(both(*data))

    def layer(solver, **options):
        solve = CvxpyLayer(problem, [cost, centers], [x], solver=solver, solver_args=options)
        return differentiated(lambda *data: solve(*data)[0])

    batched = jax.vmap(lambda c, offset: inside_ellipsoids(c, L[0], offset))
    data = jax.device_put((c, offset))
    ours = timed(jax.jit(differentiated(batched)), *data)
    rivals = {
        "cvxpylayers on diffcp": timed(layer("DIFFCP", eps=peers.TOL), *data),
        "cvxpylayers on Moreau": timed(jax.jit(layer("MOREAU")), *data),
    }
    error = ellipsoid_checker(c, L, offset, rivals["cvxpylayers on Moreau"].result[0])
    name = f"{batch:,} problems, n = {n}, {count} ellipsoids, value and gradient"
    yield from _rows(name, ours, rivals, lambda result: error(result[0]))
