"""Small problems with known answers, shared by the tests."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import scipy.optimize


def unit_ball(x):
    return -jnp.log(1 - x @ x)


def logs(x):
    return -jnp.sum(jnp.log(x))


@dataclasses.dataclass
class Known:
    c: np.ndarray
    barrier: object
    nu: float
    x0: np.ndarray
    optimum: float
    A: np.ndarray | None = None
    b: np.ndarray | None = None


def known(name):
    rng = np.random.default_rng(1)
    c, x0 = rng.normal(size=3), np.array([0.3, -0.2, 0.1])
    if name == "box":
        return Known(c, lambda x: logs(1 - x) + logs(1 + x), 6, x0, -np.abs(c).sum())
    if name == "ball":
        return Known(c, unit_ball, 1, x0, -np.linalg.norm(c))
    if name == "polytope":
        G, h = rng.normal(size=(12, 3)), rng.uniform(1, 2, 12)
        optimum = scipy.optimize.linprog(c, G, h, bounds=(None, None)).fun
        return Known(c, lambda x: logs(h - G @ x), 12, x0, optimum)
    if name == "simplex":  # the start misses the equality
        return Known(c, logs, 3, np.array([0.5, 1.0, 2.0]), c.min(), np.ones((1, 3)), np.ones(1))
    # The elliptope of side 3, with its entries off the diagonal: the least of their sum is -3/2.
    matrix = lambda x: jnp.array([[1, x[0], x[1]], [x[0], 1, x[2]], [x[1], x[2], 1]])
    return Known(np.ones(3), lambda x: -jnp.linalg.slogdet(matrix(x))[1], 3, x0, -1.5)


SETS = ("box", "polytope", "ball", "matrix inequality", "simplex")
