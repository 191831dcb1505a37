"""What cannot fit is refused before it is allocated."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxipm
from jaxipm._jax import memory


def mixing(x):
    """A barrier in which every variable meets every other, through a wide intermediate."""
    spread = jnp.cumsum(jnp.tile(x, 3))
    return -jnp.log(1 - x @ x - jnp.linalg.norm(jnp.cumsum(jnp.cosh(spread) - 1) + 1e-3) ** 3)


def test_a_dense_hessian_of_20_000_variables_is_refused(monkeypatch):
    monkeypatch.setattr(memory, "available_bytes", lambda: 24 * 10**9)
    with pytest.raises(MemoryError, match=r"20,000 variables.* GB"):
        jaxipm.solve(np.ones(20_000), mixing, np.zeros(20_000))


def plain(n):
    return lambda c: jaxipm.solve(c, mixing, np.zeros(n)).x, np.ones(n)


def quadratic(n):
    solve = lambda M: jaxipm.solve_qp(M[:n], M[0], M, M[:, 0], M[: n // 2], M[0, ::2]).x
    return solve, np.ones((2 * n, n))


def smooth(n):
    objective = lambda x: jnp.sum(jnp.cosh(jnp.cumsum(jnp.cosh(jnp.tile(x, 3)))))
    return (
        lambda c: jaxipm.solve(lambda x: objective(x - c), jaxipm.barriers.box(0, 1), c).x,
        np.ones(n),
    )


@pytest.mark.slow
@pytest.mark.parametrize("case", [plain, quadratic, smooth])
def test_the_estimate_covers_what_is_allocated(case, monkeypatch):
    fn, argument = case(1000)
    used = jax.jit(fn).lower(argument).compile().memory_analysis()
    allocated = used.temp_size_in_bytes + used.argument_size_in_bytes
    for limit, fits in ((allocated, False), (4 * allocated, True)):
        jax.clear_caches()
        monkeypatch.setattr(memory, "available_bytes", lambda limit=limit: limit)
        try:
            jax.eval_shape(fn, argument)
        except MemoryError as error:
            assert not fits, (allocated, error)
        else:
            assert fits, allocated


def test_a_containers_limit_counts(monkeypatch, tmp_path):
    (tmp_path / "jobs" / "mine").mkdir(parents=True)
    (tmp_path / "jobs" / "mine" / "memory.max").write_text("max\n")
    (tmp_path / "jobs" / "memory.max").write_text("123456789\n")
    (tmp_path / "membership").write_text("0::/jobs/mine\n")
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path)
    monkeypatch.setattr(memory, "_MEMBERSHIP", tmp_path / "membership")
    assert memory.available_bytes() == 123456789


def test_the_default_device_counts(monkeypatch):
    chosen = jax.local_devices()[-1]
    stats = lambda device: {"bytes_limit": 7 if device == chosen else 9}
    monkeypatch.setattr(type(chosen), "memory_stats", stats)
    with jax.default_device(chosen):
        assert memory.available_bytes() == 7
