"""Workloads of model predictive control: sparse QPs whose size is set by the horizon."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sparse

import jaxipm
from benchmarks import peers
from benchmarks.harness import Comparison, timed
from benchmarks.problem_sets import Conic

STATES, INPUTS = 12, 4
ALLOWED = 1e-6


def control(horizon, batch=1, states=STATES, inputs=INPUTS):
    """P, A and a batch of b, for steering a random system to rest with inputs in [-1, 1].

    The variable is each step's input and then its resulting state. Also which entries are inputs.
    """
    rng = np.random.default_rng(0)
    motion = np.eye(states) + 0.1 * rng.normal(size=(states, states))
    motion /= np.abs(np.linalg.eigvals(motion)).max()
    now = np.hstack([-0.3 * rng.normal(size=(states, inputs)), np.eye(states)])
    before = np.hstack([np.zeros((states, inputs)), -motion])
    A = sparse.kron(sparse.eye(horizon), now) + sparse.kron(sparse.eye(horizon, k=-1), before)
    A = sparse.csr_matrix(A)
    A.eliminate_zeros()
    b = np.zeros((batch, A.shape[0]))
    b[:, :states] = 2 * rng.normal(size=(batch, states)) @ motion.T
    is_input = np.tile(np.arange(inputs + states) < inputs, horizon)
    return sparse.diags(np.where(is_input, 0.1, 1.0), format="csr"), A, b, is_input


def limits(is_input):
    """G with G x ≤ 1."""
    rows = sparse.eye(len(is_input), format="csr")[is_input]
    return sparse.vstack([rows, -rows], format="csr")


def solver(P, A, is_input):
    """A function of the values of P and A, of q and of b."""
    P, A, G = map(jaxipm.Sparse, (P, A, limits(is_input)))
    h = np.ones(G.shape[0])
    return lambda p, a, q, b: jaxipm.solve_qp(P.with_values(p), q, G, h, A.with_values(a), b)


def _by_clarabel(P, A, b, is_input):
    G = limits(is_input)
    cones, h = [("nonneg", G.shape[0])], np.ones(G.shape[0])
    solve = peers.clarabel(Conic(np.zeros(len(is_input)), G, h, cones, A, b, P))
    return lambda: np.array(solve().x)


def _checker(P, A, b, best):
    value = lambda x: x @ (P @ x)
    return lambda x: max(abs(value(x) / value(best) - 1), np.abs(A @ x - b).max())


def single(horizon=100):
    P, A, (b,), is_input = control(horizon)
    solve = jax.jit(lambda *data: solver(P, A, is_input)(*data).x)
    ours = timed(solve, *jax.device_put((P.data, A.data, np.zeros(len(is_input)), b)))
    theirs = timed(_by_clarabel(P, A, b, is_input))
    errors = map(_checker(P, A, b, theirs.result), (np.asarray(ours.result), theirs.result))
    name = f"Control over {horizon} steps, sparse"
    yield Comparison.of(name, "Clarabel", ours, theirs, errors, ALLOWED)


def with_gradients(batch=256, horizon=50):
    """The gradient of Σ x² by every member's own P, A, q and b."""
    import moreau

    P, A, b, is_input = control(horizon, batch)
    solve, q = solver(P, A, is_input), np.zeros((batch, len(is_input)))
    loss = lambda *data: (jnp.sum((x := solve(*data).x) ** 2), x)
    each = lambda values: np.tile(values, (batch, 1))
    differentiated = jax.jit(jax.vmap(jax.grad(loss, (0, 1, 2, 3), has_aux=True)))
    ours = timed(differentiated, *jax.device_put((each(P.data), each(A.data), q, b)))

    rows = sparse.vstack([A, G := limits(is_input)], format="csr")
    cones = moreau.Cones(num_zero_cones=A.shape[0], num_nonneg_cones=G.shape[0])
    settings = moreau.Settings(solver="ipm", device="cpu", batch_size=batch, enable_grad=True)
    patterns = (P.indptr, P.indices, rows.indptr, rows.indices)
    peer = moreau.CompiledSolver(*rows.shape[::-1], *patterns, cones, settings)
    values, right = (each(P.data), each(rows.data)), np.hstack([b, np.ones((batch, G.shape[0]))])

    def by_moreau():
        peer.setup(*values)
        x = peer.solve(q, right).x
        return peer.backward(2 * x)["dq"], x

    theirs, error = timed(by_moreau), _checker(P, A, b[0], _by_clarabel(P, A, b[0], is_input)())
    errors = (error(np.asarray(side.result[1][0])) for side in (ours, theirs))
    name = f"{batch} control problems, horizon {horizon}, with gradients"
    yield Comparison.of(name, "Moreau IPM", ours, theirs, errors, ALLOWED)
