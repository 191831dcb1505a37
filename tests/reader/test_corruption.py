"""A reading that is wrong may cost a sure status, but never gives a wrong answer."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

import jaxipm
from jaxipm._reader.numbers import Numbers

# Every constraint is active, so each of these arrays matters.
DATA = {
    "target": np.array([12.0, 9, 8, 10, 9, 8]),
    "weights": np.array([4.0, 5, 6, 5, 4, 6]),
    "row": np.array([4.0, 1, 0, 1, 0, 0]),
    "limit": np.array([3.0]),
    "centre": np.array([1.0, -1]),
    "radius": np.array([3.0]),
    "slopes": np.array([4.0, 2]),
    "cap": np.array([9.0]),
    "mix": np.array([1.0, -1, 1, 1, -1, 5]),
    "total": np.array([2.0]),
}
MARK = 2.0**-30


def solve(d):
    def barrier(x):
        slacks = (d["limit"] - d["row"] @ x, d["radius"] - jnp.sum((x[1:3] - d["centre"]) ** 2))
        return -sum(jnp.log(slack[0]) for slack in slacks)

    return jaxipm.solve(
        lambda x: d["weights"] @ (x - d["target"]) ** 2,
        barrier,
        np.zeros(6),
        equality=lambda x: d["mix"] @ x - d["total"],
        inequality=lambda x: d["slopes"] @ jnp.exp(x[3:5]) - d["cap"],
    )


def test_ten_corruptions(monkeypatch):
    """The reader gets each marked entry wrong. Marks are data, so one compilation serves."""
    honest = Numbers.__init__

    def faulty(self, tape, fn):
        spoilt = lambda v: v * jnp.where(v % 1 == MARK, 0.99, 1) if v.dtype == float else v
        data = {"constants": fn.constants, "arguments": fn.arguments}
        honest(self, tape, dataclasses.replace(fn, **jax.tree.map(spoilt, data)))

    monkeypatch.setattr(Numbers, "__init__", faulty)
    batch = {name: np.tile(array, (1 + len(DATA), 1)) for name, array in DATA.items()}
    for member, name in enumerate(DATA, 1):
        batch[name][member, 0] += MARK
    s = jax.jit(jax.vmap(solve))(batch)
    assert s.success.tolist() == [True] + [False] * len(DATA)
    assert "does not agree" in jax.tree.map(lambda leaf: leaf[1], s).message
