"""The terms that a function is read as add up to the function."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import logsumexp

import jaxipm
from jaxipm._jax.closure import trace
from jaxipm._jax.trees import Layout, as_pytree
from jaxipm._reader.barrier import Licence, read_barrier, read_whole
from jaxipm._reader.curvature import prove_concave
from jaxipm._reader.forms import Unreadable
from jaxipm._reader.hessians import hessian
from jaxipm._reader.interpret import read
from jaxipm._reader.members import Generic
from jaxipm._reader.numbers import Numbers
from jaxipm._reader.objective import Squares, read_affine, read_objective
from tests.reader.spellings import CONES, SIZE, barrier, formulas, linear, linear_maps


def traced(fn, size=SIZE):
    return trace(as_pytree(fn), Layout.vector(size), np.float64, "function")


def reading_of(fn, size=SIZE):
    return read(traced(fn, size), read_barrier, Licence())


def terms_of(closure, reading, x):
    numbers, total = Numbers(reading.tape, closure), 0
    for piece in reading.pieces:
        part = piece.part(numbers, jnp.zeros_like(x), jnp.asarray(True))
        s = part.h - (part.G @ x).reshape(part.h.shape)
        total += piece.weights @ jax.vmap(lambda atom, s: atom(s))(part.atom, s)
    return total


def assert_adds_up(fn, reading):
    """In value, up to a constant, in gradient, and in the derivatives of both by the data."""
    closure, x = traced(fn), np.random.default_rng(0).uniform(-0.005, 0.005, SIZE)

    def expand(F, t):
        # Scaling keeps symmetric data symmetric.
        moved = jax.tree.map(lambda v: v if v.dtype.kind in "bi" else v * t, closure)
        moved = dataclasses.replace(moved, literals=closure.literals)
        both = jax.vmap(jax.value_and_grad(lambda x: F(moved, x)))(np.stack([x, -x]))
        return jnp.append(both[1][0], both[0][0] - both[0][1])

    functions = (lambda c, x: terms_of(c, reading, x), lambda c, x: c(x)[0])
    compare = lambda t: [jax.jvp(lambda t, F=F: expand(F, t), (t,), (t,)) for F in functions]
    np.testing.assert_allclose(*jax.jit(compare)(1.0), atol=1e-8)


def test_linear_maps():
    maps, x = linear_maps(np.random.default_rng(0), 4), np.sin(np.arange(SIZE))

    def compare(x):
        readings = [(c, read(c, read_affine)) for c in map(traced, maps)]
        rows = [Numbers(r.tape, c).affine(r.rows, SIZE) for c, r in readings]
        return [h - G @ x for G, h in rows], [fn(x) for fn in maps]

    np.testing.assert_allclose(*jax.jit(compare)(x), atol=1e-12)


@pytest.mark.parametrize("family", CONES)
def test_every_spelling_is_recognised(family):
    for seed in range(5):
        for fn in family(np.random.default_rng(seed)):
            assert not any(isinstance(piece, Generic) for piece in reading_of(fn).pieces)


def test_members_are_stacked():
    """Alike whether they come from broadcasting, `vmap` or a loop over scattered variables."""
    spellings = formulas(np.random.default_rng(0))[:4]
    counts = [[len(piece.weights) for piece in reading_of(fn).pieces] for fn in spellings]
    assert counts == [[4], [12], [6], [5]]


@pytest.mark.parametrize("seed", range(12))
def test_terms_add_up(seed):
    rng = np.random.default_rng(seed)
    while isinstance(reading := reading_of(fn := barrier(rng, [*CONES, formulas])), Unreadable):
        pass
    assert_adds_up(fn, reading)


@jax.custom_jvp
def own_log(x):
    return jnp.log(x)


own_log.defjvp(lambda primals, tangents: (jnp.log(*primals), 2 * tangents[0] / primals[0]))
SQUARE = lambda x: jnp.eye(3) + x[:9].reshape(3, 3)
WHOLE = {
    "derivative rule": lambda x: -jnp.sum(own_log(1 - x)),
    "applies sort": lambda x: -jnp.sum(jnp.log(1 - jnp.sort(x))),
    "share variables": lambda x: jnp.where(jnp.all(x > -0.5), -jnp.sum(jnp.log(1 + x)), jnp.inf),
    "weight under 1": lambda x: -jnp.sum(jnp.log(x[0] ** 2 - x[1:] ** 2)) + 10 * jnp.log(x[0]),
    "neither a cone": lambda x: -jnp.log(1 - x[0] * x[1] - x[2:] @ x[2:]),
    "not symmetric": lambda x: -jnp.linalg.slogdet(SQUARE(x))[1],
    "not affine": lambda x: -jaxipm.logdet(jnp.eye(3) - jnp.outer(x[:3], x[:3])),
    "uses eigh": lambda x: -jnp.arange(1.0, 4) @ jnp.log(jnp.linalg.eigvalsh(SQUARE(x))),
    "uses cholesky": lambda x: -2 * jnp.log(jnp.diag(jnp.linalg.cholesky(SQUARE(x)))[1:]).sum(),
    "less than 1": lambda x: -jaxipm.logdet(SQUARE(x)) / 2,
    "rounds": lambda x: -jnp.sum(jnp.log(1 - x.astype(jnp.float32))),
    "argmax": lambda x: -jnp.log(1 - x[jnp.argmax(x)]),
}


@pytest.mark.parametrize("reason", WHOLE)
def test_what_is_in_doubt_is_kept_whole(reason):
    reading = reading_of(WHOLE[reason])
    assert isinstance(reading, Unreadable)
    assert reason in str(reading)


def test_a_term_of_weight_zero_still_limits_the_domain():
    fn = lambda x: jnp.sum(0 * jnp.log(x + 0.5) - jnp.log(1 - x))
    assert np.isnan(terms_of(traced(fn), reading_of(fn), jnp.full(SIZE, -0.7)))


def test_only_indices_change_a_reading():
    make = lambda h, index: reading_of(lambda x: -jnp.sum(jnp.log(h - x[index])))
    first = make(np.array([1, 2]), np.array([0, 1]))
    assert make(np.array([3, 0]), np.array([0, 1])) is first
    assert make(np.array([1, 2]), np.array([0, 5])) is not first


W = np.random.default_rng(0).uniform(1, 2, 150)
WIDE = {
    "chain": (lambda x: jnp.sum(jnp.cosh(jnp.diff(x)) / x[1:]) - W @ jnp.log(x), 0),
    "hub": (lambda x: -jnp.sum(jnp.log(9 * x[0] ** 2 - x[1:] ** 2)) + 148 * jnp.log(x[0]), 0),
    "entropy": (lambda x: -jnp.log(200 * x[0] - (W * x) @ jnp.log(x / x[::-1])), 1),
    "soft maximum": (lambda x: logsumexp(W * x) + jnp.sum(jax.nn.softplus(x) + x**W), 1),
}


@pytest.mark.parametrize(("fn", "rank"), WIDE.values(), ids=WIDE)
def test_wide_hessians(fn, rank):
    whole = read(closure := traced(fn, len(W)), read_whole, True)
    assert whole.sparsity.rank == rank

    def both(x):
        program = whole.template.program(Numbers(whole.tape, closure))
        H = hessian(jax.tree.map(lambda leaf: leaf[0], program), whole.sparsity, x)
        return jax.vmap(H.__matmul__)(jnp.eye(len(x))), jax.hessian(fn)(x)

    np.testing.assert_allclose(*jax.jit(both)(W[::-1].copy()), atol=1e-10)


@pytest.mark.parametrize("seed", range(4))
def test_quadratic_objectives(seed):
    rng = np.random.default_rng(seed)
    u, v, w, B = linear(rng, 4), linear(rng, 4), rng.normal(size=4), rng.normal(size=(SIZE, SIZE))
    fn = lambda x: w @ (u(x) - w) ** 2 + (1 + u(x)) @ v(x) + x[3] + (x @ B @ x if seed % 2 else 2)
    squares, x = read(closure := traced(fn), read_objective), rng.normal(size=SIZE)
    assert isinstance(squares, Squares)

    def both(x):
        c, P, constant = squares.coefficients(Numbers(squares.tape, closure), SIZE)
        return constant + c @ x + x @ (P @ x) / 2, fn(x)

    np.testing.assert_allclose(*jax.jit(both)(x), rtol=1e-12)


@pytest.mark.parametrize(
    ("phi", "concave"),
    [
        (lambda x: 3 - logsumexp(x) - jnp.linalg.norm(x) + jnp.sqrt(1 - x[0] ** 4), True),
        (lambda x: 1 - jnp.log(jnp.abs(1 + x @ x)), False),
        (lambda x: 1 + logsumexp(x), False),
        (lambda x: 1 - 1 / x[0], False),
        (lambda x: 1 - x[0] ** 3, False),
        (lambda x: 1 - x[0] * jnp.log(x[1]), False),
        (lambda x: 2 - jnp.exp(-(x[0] ** 2)), False),
    ],
)
def test_only_concave_functions_are_proved_so(phi, concave):
    assert read(traced(phi), lambda graph, rows: prove_concave(graph, rows)[0][0]) == concave


def test_many_terms_that_differ_in_their_indices_share_a_stack():
    term = lambda index: jaxipm.Barrier(lambda x: -jnp.log(1 - x[index] @ x[index]))
    total = sum(term(np.array([i, i + 1])) for i in range(SIZE - 1))
    (row,) = jaxipm.explain(np.ones(SIZE), total, np.zeros(SIZE)).terms
    assert row.count == SIZE - 1
