"""Workloads of dense random QPs."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import jaxipm
from benchmarks import peers
from benchmarks.harness import Comparison, timed

BATCHES = ((1024, 10), (512, 30), (64, 100))
# qpax stalls at 1e-8, so both sides get this against it.
LOOSE = 1e-6
# An answer passes if its error is within this many times the tolerance: solvers differ in what
# their tolerances are relative to.
SLACK = 10


def random_qps(batch, n, rows=None, seed=0):
    rng, rows = np.random.default_rng(seed), rows or 2 * n
    M = rng.normal(size=(batch, n, n))
    P, q = M @ M.mT / n + 0.1 * np.eye(n), 3 * rng.normal(size=(batch, n))
    return P, q, rng.normal(size=(batch, rows, n)), rng.uniform(0.5, 1.5, (batch, rows))


def checker(P, q, G, h):
    """The worst relative error in the objective or the constraints, against an active-set solve."""
    objective = lambda x: np.einsum("bi,bij,bj->b", x, P, x) / 2 + np.sum(q * x, axis=1)
    best = objective(np.array([peers.daqp(*one)() for one in zip(P, q, G, h, strict=True)]))

    def error(x):
        x = np.asarray(x)
        violation = np.max(np.einsum("bij,bj->bi", G, x) - h)
        return max(np.max(np.abs(objective(x) - best) / (1 + np.abs(best))), violation)

    return error


def _ours(tol):
    return lambda P, q, G, h: jaxipm.solve_qp(P, q, G, h, tol=tol).x


def _qpax(solve, P, q, G, h, **options):
    return solve(P, q, jnp.zeros((0, len(q))), jnp.zeros(0), G, h, solver_tol=LOOSE, **options)


def _native_peers(data):
    each = lambda peer: peers.in_a_loop([peer(*one) for one in zip(*data, strict=True)])
    cones = {"num_nonneg_cones": data[3].shape[1]}
    return {
        "PIQP": each(peers.piqp),
        "DAQP": each(peers.daqp),
        "DAQP on 2 cores": peers.on_two_cores(peers.daqp, *data),
        "Moreau auto": peers.moreau(*data, cones, "auto"),
    }


def batches():
    import qpax

    for batch, n in BATCHES:
        data, name = random_qps(batch, n), f"{batch:,} QPs, n = {n}"
        arrays, error = jax.device_put(data), checker(*data)
        loose = timed(jax.jit(jax.vmap(_ours(LOOSE))), *arrays)
        theirs = timed(jax.jit(jax.vmap(lambda *one: _qpax(qpax.solve_qp, *one)[0])), *arrays)
        errors = (error(loose.result), error(theirs.result))
        yield Comparison.of(name, "qpax", loose, theirs, errors, SLACK * LOOSE)

        ours = timed(jax.jit(jax.vmap(_ours(peers.TOL))), *arrays)
        yield from _against(name, ours, _native_peers(data), error)


def sharded():
    mesh = jax.make_mesh((jax.device_count(),), ("batch",), (jax.sharding.AxisType.Auto,))
    for batch, n in BATCHES:
        data, name = random_qps(batch, n), f"{batch:,} QPs, n = {n}, on {mesh.size} devices"
        arrays = jax.device_put(data, jax.NamedSharding(mesh, jax.P("batch")))
        ours = timed(jax.jit(jax.vmap(_ours(peers.TOL))), *arrays)
        yield from _against(name, ours, _native_peers(data), checker(*data))


def _against(name, ours, solvers, error):
    for peer, solve in solvers.items():
        theirs = timed(solve)
        errors = (error(ours.result), error(theirs.result))
        yield Comparison.of(name, peer, ours, theirs, errors, SLACK * peers.TOL)


def gradients():
    import qpax

    def differentiated(solve):
        loss = lambda *one: (jnp.sum((x := solve(*one)) ** 2), x)
        return jax.jit(jax.vmap(jax.value_and_grad(loss, (0, 1, 2, 3), has_aux=True)))

    for batch, n in BATCHES:
        data, name = random_qps(batch, n), f"{batch:,} QPs, n = {n}, value and gradient"
        arrays, error = jax.device_put(data), checker(*data)
        loose = timed(differentiated(_ours(LOOSE)), *arrays)
        theirs = timed(differentiated(functools.partial(_qpax, qpax.solve_qp_primal)), *arrays)
        errors = (error(loose.result[0][1]), error(theirs.result[0][1]))
        yield Comparison.of(name, "qpax", loose, theirs, errors, SLACK * LOOSE)

        ours = timed(differentiated(_ours(peers.TOL)), *arrays)
        theirs = timed(peers.moreau(*data, {"num_nonneg_cones": 2 * n}, "auto", gradient=True))
        errors = (error(ours.result[0][1]), error(theirs.result[0]))
        yield Comparison.of(name, "Moreau auto", ours, theirs, errors, SLACK * peers.TOL)


def large(n=1000):
    data, name = random_qps(1, n), f"One QP, n = {n:,}"
    one, error = [part[0] for part in data], checker(*data)
    ours = timed(jax.jit(jaxipm.solve_qp), *jax.device_put(one))
    ours.result = ours.result.x[None]
    yield from _against(name, ours, {"PIQP": peers.in_a_loop([peers.piqp(*one)])}, error)
