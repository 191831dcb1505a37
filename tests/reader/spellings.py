"""Random barriers from a grammar of spellings. Each is finite at 0, and near it."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp, xlogy

import jaxipm

SIZE = 12


def linear_maps(rng, rows):
    G, scales = rng.normal(size=(rows, SIZE)), rng.normal(size=rows)
    B, index = rng.normal(size=(SIZE, SIZE)), rng.integers(-SIZE, SIZE, rows)
    first, mask = int(rng.integers(SIZE - rows)), rng.random(rows) < 0.5
    lower, into = np.tril(B) + 5 * np.eye(SIZE), rng.integers(rows, size=SIZE)
    window = lambda x: x[first : first + rows]
    return [
        lambda x: G @ x,
        lambda x: jnp.einsum("j,ij", x, G),
        lambda x: (G * x[None]).sum(axis=1),
        lambda x: jax.vmap(lambda g: jnp.vdot(g, x))(G),
        lambda x: jnp.stack([g @ x for g in jnp.asarray(G)]),
        lambda x: jax.lax.map(lambda g: g @ x, G),
        lambda x: G @ (B @ x - x) / 3,
        lambda x: jaxipm.Sparse(G * (G > 0)) @ x,
        lambda x: scales * x[index],
        lambda x: jnp.take(x, index % SIZE) / (2 + scales**2),
        lambda x: window(jnp.diff(x, prepend=0.0)),
        lambda x: window(jnp.roll(x, 2) - x[::-1] / 2),
        lambda x: window(jnp.cumsum(x)),
        lambda x: window(x.reshape(3, 4).T.ravel()),
        lambda x: window(jnp.pad(x[::2], (1, 5)) + jnp.tile(x[:3], 4)),
        lambda x: window(x.at[1].set(x[2]).at[np.array([0, 0, 3])].add(x[4:7])),
        lambda x: window(jnp.linalg.solve(lower, x)),
        lambda x: window(jax.scipy.linalg.solve_triangular(lower, x, lower=True)),
        lambda x: window(jnp.convolve(x, B[0, :3], "same")),
        lambda x: window(jnp.concatenate(jnp.split(x, 3)[::-1]) + jnp.trace(jnp.diag(x))),
        lambda x: window(jax.lax.scan(lambda c, v: (c * scales[0] / 4 + v, c + v), 0.0, x)[1]),
        lambda x: jnp.where(mask, window(x), -x[index]),
        lambda x: jax.ops.segment_sum(x, into, rows),
        lambda x: jax.jit(lambda x: jax.lax.dynamic_slice(x, (first,), (rows,)))(x),
        lambda x: jax.vmap(lambda i: x[i])(index),
    ]


def linear(rng, rows):
    options = linear_maps(rng, rows)
    return options[rng.integers(len(options))]


def orthants(rng):
    u, h = linear(rng, 4), rng.uniform(1, 2, 4)
    return [
        lambda x: -jnp.sum(jnp.log(h - u(x))),
        lambda x: jnp.log(1 / (h - u(x))).sum(),
        lambda x: -sum(jnp.log(v) for v in h + u(x)),
        lambda x: -8 * jnp.mean(jnp.log1p(-u(x))),
        lambda x: -jnp.ones(4) @ (2 * jnp.log(jnp.sqrt(h - u(x)))),
    ]


def quadratics(rng):
    u, v, c, w = linear(rng, 4), linear(rng, 2), rng.normal(size=4) / 20, rng.uniform(0, 2, 4)
    B, sign = rng.normal(size=(4, 4)), float(rng.choice([-1, 1]))
    P, J = B @ B.T, np.array([1.0, -1, -1, -1])
    apex = lambda x: u(x) + sign * np.array([2.0, 0, 0, 0])
    return [
        lambda x: -jnp.log(2 - jnp.sum((u(x) - c) ** 2)),
        lambda x: -jnp.log(jnp.sum(w) - jnp.linalg.norm(u(x)) ** 2),
        lambda x: -jnp.log(1 + v(x)[0] - 0.5 * u(x) @ u(x)),
        lambda x: -jnp.log(1 - (u(x) - c) @ P @ (u(x) - c)),
        lambda x: -jnp.log1p(-jnp.sum(w * jnp.square(u(x)))),
        lambda x: -jnp.log((2 * sign + v(x)[0]) ** 2 - jnp.sum(u(x) ** 2) - 1),
        lambda x: -jnp.log((sign + v(x)[0]) * (sign + v(x)[1]) - jnp.sum(u(x) ** 2)),
        lambda x: -jnp.log(apex(x) @ (J * apex(x))),
        lambda x: -jnp.sum(jnp.log(1 - jnp.sum(u(x).reshape(2, 2) ** 2, axis=1))),
        lambda x: -jnp.log(1 - jnp.sum(u(x) ** 2)) - 2 * jnp.log(1 - jnp.sum(v(x) ** 2)),
    ]


def matrices(rng):
    u, F, sign = linear(rng, 4), rng.normal(size=(4, 4, 4)), float(rng.choice([-1, 1]))
    S = lambda x: np.eye(4) + jnp.tensordot(u(x), F + F.mT, 1) / 4
    H = lambda x: S(x) + 1j * jnp.tensordot(u(x), F - F.mT, 1) / 4
    pair = lambda x: jnp.stack([S(x), S(-x)])
    return [
        lambda x: -jaxipm.logdet(S(x)),
        lambda x: -jaxipm.logdet(H(x)),
        lambda x: -jaxipm.logdet(jnp.eye(2) + u(x).reshape(2, 2)),
        lambda x: -jnp.sum(jax.vmap(jaxipm.logdet)(pair(x))),
        lambda x: -jnp.linalg.slogdet(sign * S(x))[1],
        lambda x: -jnp.sum(jax.vmap(jnp.linalg.slogdet)(pair(x))[1]),
        lambda x: -jnp.log(jnp.linalg.det(sign * S(x))),
        lambda x: -jnp.sum(jnp.log(jnp.linalg.eigvalsh(S(x) + jnp.diag(jnp.arange(4.0))))),
        lambda x: -2 * jnp.sum(jnp.log(jnp.diag(jnp.linalg.cholesky(S(x))))),
        lambda x: -jnp.log(jnp.diagonal(jax.scipy.linalg.cholesky(S(x))) ** 2).sum(),
    ]


def formulas(rng):
    u, w, mask = linear(rng, 4), rng.uniform(1, 2, 4), np.array([True, False, True, True])
    pairs = lambda x: (1 + x[::2], 1 + x[1::2])
    member = lambda a, b: -jnp.log(2 + jnp.log(b) - a * jnp.log(a)) - jnp.log(a) - jnp.log(b)
    return [
        lambda x: -w @ jnp.log(1 - x[:4]),
        lambda x: -jnp.sum(jnp.log(1 - x**4)),
        lambda x: jnp.sum(jax.vmap(member)(*pairs(x))),
        lambda x: sum(member(1 + x[i], 1 + x[11 - i]) for i in range(5)),
        lambda x: -jnp.log(3 - logsumexp(u(x))),
        lambda x: -jnp.log(9 - w @ jnp.exp(u(x))),
        lambda x: -jnp.log(1 - jnp.sum(xlogy(1 + x, 1 + x))),
        lambda x: -jnp.sum(jnp.log((2 + x[0]) ** 2 - x[1:5] ** 2)) + 3 * jnp.log(2 + x[0]),
        lambda x: -0.5 * jnp.sum(jnp.log(1 - x)) + x[0],
        lambda x: jnp.sum(jnp.where(x < 1, -jnp.log(1 - x), jnp.inf)),
        lambda x: -jnp.sum(jnp.where(mask, jnp.log(1 - u(x) ** 6), 0)),
        lambda x: -jnp.sum(jnp.log(1 - x + jax.lax.stop_gradient(x) / 2)),
        lambda x: -jnp.log(1 + x[0] ** 2) - 9 * jnp.log(1 - x[0] ** 2),
    ]


CONES = (orthants, quadratics, matrices)


def barrier(rng, families):
    """A sum of two random spellings."""
    options = [family(rng) for family in rng.choice(families, 2)]
    first, second = (spellings[rng.integers(len(spellings))] for spellings in options)
    return lambda x: first(x) + second(x)
