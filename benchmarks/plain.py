"""Workloads written as plain functions, beside the models that an expert would build by hand."""

import dataclasses
from collections.abc import Callable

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


@dataclasses.dataclass
class Workload:
    """`state(data)` gives the arguments of `solve`, and `model` is the same problem in cones."""

    name: str
    state: Callable
    data: object
    model: Conic | None

    def solve(self, data):
        return jaxipm.solve(**self.state(data))

    def error(self, solution, best):
        stated = self.state(self.data)
        residual = stated.get("equality", lambda x: 0.0)(solution.x)
        missed = max(np.max(np.abs(leaf)) for leaf in jax.tree.leaves(residual))
        inside = solution.success and np.isfinite(stated["barrier"](solution.x))
        return max(abs(solution.value - best) / max(abs(best), 1), missed) if inside else np.inf


def _interleaved(*blocks):
    """Row i of each block in turn, so that each cone's rows lie together."""
    order = np.arange(len(blocks) * blocks[0].shape[0]).reshape(len(blocks), -1).T.ravel()
    return sparse.vstack(blocks, format="csr")[order]


def control(steps=2000, states=4, inputs=2):
    rng = np.random.default_rng(0)
    A = 0.999 * np.linalg.qr(rng.normal(size=(states, states)))[0]
    B, start = 0.1 * rng.normal(size=(states, inputs)), 10 * rng.normal(size=states)

    def state(data):
        A, B, start = data
        before = lambda x: jnp.vstack([start, x[:-1]])
        return {
            "objective": lambda v: jnp.sum(v["x"] ** 2) + jnp.sum(v["u"] ** 2),
            "barrier": lambda v: -jnp.sum(jnp.log(1 - jnp.sum(v["u"] ** 2, axis=1))),
            "x0": {"u": np.zeros((steps, inputs)), "x": np.zeros((steps, states))},
            "equality": lambda v: v["x"] - before(v["x"]) @ A.T - v["u"] @ B.T,
        }

    eye, size = sparse.eye(steps), steps * (states + inputs)
    dynamics = sparse.eye(steps * states) - sparse.kron(sparse.eye(steps, k=-1), A)
    G = sparse.kron(eye, sparse.eye(inputs + 1, inputs, -1)) @ sparse.eye(steps * inputs, size)
    h, b = np.tile(np.eye(inputs + 1)[0], steps), np.pad(A @ start, (0, (steps - 1) * states))
    equalities = sparse.hstack([-sparse.kron(eye, B), dynamics])
    cones = [("soc", inputs + 1)] * steps
    model = Conic(np.zeros(size), G, h, cones, equalities, b, 2 * sparse.eye(size))
    return Workload(f"Control, {steps:,} steps", state, (A, B, start), model)


def transport(n=200):
    rng = np.random.default_rng(0)
    cost = np.sum((rng.normal(size=(n, 1, 2)) - rng.normal(size=(1, n, 2))) ** 2, axis=2)
    supply, demand = rng.dirichlet(np.full(n, 5), 2)

    def state(data):
        cost, supply, demand = data
        return {
            "objective": lambda X: jnp.sum(cost * X),
            "barrier": lambda X: -jnp.sum(jnp.log(X)),
            "x0": np.ones((n, n)),
            "equality": lambda X: (X.sum(axis=1) - supply, X.sum(axis=0) - demand),
        }

    eye, ones = sparse.eye(n), np.ones((1, n))
    A, b = sparse.vstack([sparse.kron(eye, ones), sparse.kron(ones, eye)]), np.r_[supply, demand]
    model = Conic(cost.ravel(), -sparse.eye(n * n), np.zeros(n * n), [("nonneg", n * n)], A, b)
    return Workload(f"Transport, {n} by {n} points", state, (cost, supply, demand), model)


def denoising(side=100, weight=0.15):
    row, column = np.indices((side, side)) / side
    noise = 0.15 * np.random.default_rng(0).normal(size=row.shape)
    noisy, count = (np.hypot(row - 0.4, column - 0.4) < 0.3) + noise, (side - 1) ** 2

    def barrier(v):
        down, right = jnp.diff(v[0], axis=0)[:, :-1], jnp.diff(v[0], axis=1)[:-1]
        return -jnp.sum(jnp.log(v[1] ** 2 - down**2 - right**2))

    def state(noisy):
        return {
            "objective": lambda v: jnp.sum((v[0] - noisy) ** 2) / 2 + weight * jnp.sum(v[1]),
            "barrier": barrier,
            "x0": (np.zeros((side, side)), np.ones((side - 1, side - 1))),
        }

    size, first = side**2 + count, sparse.eye(side - 1, side)
    diff, image = sparse.eye(side - 1, side, 1) - first, sparse.eye(side**2, size)
    slopes = (sparse.kron(diff, first) @ image, sparse.kron(first, diff) @ image)
    G = -_interleaved(sparse.eye(count, size, side**2), *slopes)
    c, cones = np.r_[-noisy.ravel(), np.full(count, weight)], [("soc", 3)] * count
    model = Conic(c, G, np.zeros(3 * count), cones, P=image.T @ image, offset=np.sum(noisy**2) / 2)
    return Workload(f"Denoising, {side} by {side} pixels", state, noisy, model)


def copies(count=10_000):
    """Pairs with y ≥ eˣ, by -log(log y - x) - log y, and one budget for all the y."""
    gain = np.random.default_rng(0).uniform(0.5, 2, count)
    one = lambda x, y: -jnp.log(jnp.log(y) - x) - jnp.log(y)

    def state(gain):
        return {
            "objective": lambda v: -gain @ v[0],
            "barrier": lambda v: jnp.sum(jax.vmap(one)(*v)),
            "x0": (np.zeros(count), np.full(count, 2.0)),
            "equality": lambda v: jnp.mean(v[1]) - 3,
        }

    x, y = sparse.eye(count, 2 * count), sparse.eye(count, 2 * count, count)
    G, h = -_interleaved(x, sparse.csr_matrix(x.shape), y), np.tile([0.0, 1, 0], count)
    A = np.ones((1, count)) @ y / count
    model = Conic(-gain @ x, G, h, [("exp",)] * count, A, np.array([3.0]))
    return Workload(f"{count:,} copies of a barrier", state, gain, model)


def water_filling(n=20_000):
    noise = np.random.default_rng(0).uniform(0.1, 2, n)

    def state(noise):
        return {
            "objective": lambda x: -jnp.sum(jnp.log(noise + x)),
            "barrier": lambda x: -jnp.sum(jnp.log(x)),
            "x0": np.ones(n),
            "equality": lambda x: jnp.sum(x) - n / 2,
        }

    x, t = sparse.eye(n, 2 * n), sparse.eye(n, 2 * n, n)
    G = -sparse.vstack([x, _interleaved(t, sparse.csr_matrix(x.shape), x)])
    h = np.r_[np.zeros(n), np.c_[np.zeros(n), np.ones(n), noise].ravel()]
    cones, A = [("nonneg", n)] + [("exp",)] * n, np.ones((1, n)) @ x
    model = Conic(-np.ones(n) @ t, G, h, cones, A, np.array([n / 2]))
    return Workload(f"Water-filling, {n:,} variables", state, noise, model)


def entropy_bound(n=20_000):
    """Minimises cᵀx + t subject to Σ x log x ≤ t and Σ x = n."""
    c = np.random.default_rng(0).normal(size=n)

    def state(c):
        return {
            "objective": lambda v: c @ v[0] + v[1],
            "barrier": lambda v: -jnp.log(v[1] - v[0] @ jnp.log(v[0])) - jnp.sum(jnp.log(v[0])),
            "x0": (np.ones(n), np.array(1.0 * n)),
            "equality": lambda v: jnp.sum(v[0]) - n,
        }

    x, u = sparse.eye(n, 2 * n), sparse.eye(n, 2 * n, n)
    G, h = _interleaved(u, -x, sparse.csr_matrix(x.shape)), np.tile([0.0, 0, 1], n)
    model = Conic(
        np.r_[c, np.ones(n)], G, h, [("exp",)] * n, np.ones((1, n)) @ x, np.array([n * 1.0])
    )
    return Workload(f"One entropy bound, {n:,} variables", state, c, model)


STRUCTURED = (control, transport, denoising, copies, water_filling, entropy_bound)


def structured():
    for workload in (make() for make in STRUCTURED):
        ours = timed(jax.jit(workload.solve), jax.device_put(workload.data))
        theirs = timed(peers.clarabel(workload.model))
        best = theirs.result.obj_val + workload.model.offset
        errors = (workload.error(ours.result, best), theirs.result.r_prim)
        yield Comparison.of(workload.name, "Clarabel", ours, theirs, errors, ALLOWED)


def max_cut_relaxation(side=150):
    edges = np.triu(np.random.default_rng(0).random((side, side)) < 0.1, 1) * 1.0

    def state(weights):
        return {
            "objective": lambda X: jnp.sum(weights * X),
            "barrier": lambda X: -jaxipm.logdet(X),
            "x0": np.eye(side),
            "equality": lambda X: jnp.diag(X) - 1,
        }

    return Workload(f"Max-cut relaxation, side {side}", state, edges + edges.T, None)


def max_cut():
    workload = max_cut_relaxation()
    ours = timed(jax.jit(workload.solve), jax.device_put(workload.data))
    qics = peers.qics_unit_diagonal(workload.data)
    for peer, solve in (("QICS", qics), ("QICS on 1 thread", peers.on_one_thread(qics))):
        theirs = timed(solve)
        best = np.sum(workload.data * theirs.result)
        errors = (workload.error(ours.result, best), np.max(np.abs(np.diag(theirs.result) - 1)))
        yield Comparison.of(workload.name, peer, ours, theirs, errors, ALLOWED)


def spelt_sets(n=100):
    """For each set: its data, its catalogue form, and five ways to write its barrier."""
    rng, log, linalg = np.random.default_rng(0), jnp.log, jnp.linalg
    G, h = rng.normal(size=(4 * n, n)), rng.uniform(1, 2, 4 * n)
    yield "Polytope", (G, h), barriers.polytope, {
        "sum": lambda G, h, x: -jnp.sum(log(h - G @ x)),
        "vmap": lambda G, h, x: jax.vmap(lambda g, b: -log(b - g @ x))(G, h).sum(),
        "einsum": lambda G, h, x: log(1 / (h - jnp.einsum("j,ji", x, G.T))).sum(),
        "log1p": lambda G, h, x: -jnp.log1p(-(G @ x) / h).sum(),
        "loop": lambda G, h, x: -sum(log(h[i] - G[i] @ x) for i in range(len(h))),
    }  # fmt: skip

    M = rng.normal(size=(n, side := 40, side)) / np.sqrt(2 * side)
    S = lambda M, x: jnp.eye(side) + jnp.tensordot(x, M, 1)
    packed = lambda M: barriers.psd(side).compose(lambda x: jaxipm.svec(S(M, x)))
    yield "Matrix inequality", (M + M.mT,), packed, {
        "logdet": lambda M, x: -jaxipm.logdet(S(M, x)),
        "cholesky": lambda M, x: -2 * log(linalg.cholesky(S(M, x)).diagonal()).sum(),
        "slogdet": lambda M, x: -linalg.slogdet(S(M, x))[1],
        "eigvalsh": lambda M, x: -log(linalg.eigvalsh(S(M, x))).sum(),
        "det": lambda M, x: -log(linalg.det(S(M, x))),
    }  # fmt: skip

    L, c = rng.normal(size=(10, n, n)) / n**0.5 + np.eye(n), rng.normal(size=(10, n)) / n
    P = L.mT @ L
    catalogue = lambda L, P, c: sum(map(barriers.ellipsoid, c, P))
    form = lambda P, v: v @ P @ v
    u = lambda L, c, x: jnp.einsum("kij,kj->ki", L, x[None] - c)
    yield "Ellipsoids", (L, P, c), catalogue, {
        "squares": lambda L, P, c, x: -log(1 - jnp.sum(u(L, c, x) ** 2, axis=1)).sum(),
        "norm": lambda L, P, c, x: -jnp.log1p(-linalg.norm(u(L, c, x), axis=1) ** 2).sum(),
        "loop": lambda L, P, c, x: -sum(log(1 - v @ v) for v in u(L, c, x)),
        "form": lambda L, P, c, x: -log(1 - jnp.sum(u(P, c, x) * (x[None] - c), axis=1)).sum(),
        "vmap": lambda L, P, c, x: -log(1 - jax.vmap(form)(P, x[None] - c)).sum(),
    }  # fmt: skip


def spellings(n=100):
    cost, x0 = np.random.default_rng(1).normal(size=n), np.zeros(n)
    for name, data, catalogue, plain in spelt_sets(n):
        data = jax.device_put(data)
        theirs = timed(jax.jit(lambda *data, F=catalogue: jaxipm.solve(cost, F(*data), x0)), *data)
        for spelling, fn in plain.items():
            solve = lambda *data, fn=fn: jaxipm.solve(cost, lambda x: fn(*data, x), x0)
            ours = timed(jax.jit(solve), *data)
            error = abs(ours.result.value / theirs.result.value - 1)
            errors = (error if ours.result.certified else np.inf, 0)
            title = f"{name}, plain by {spelling}"
            yield Comparison.of(title, "our catalogue form", ours, theirs, errors, ALLOWED)
