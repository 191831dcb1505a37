"""When a solve is traced and compiled, and for which devices."""

import contextlib
import gc
import os
import re
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxipm
from jaxipm import barriers
from jaxipm._jax.batching import _safe_batch
from tests.problems import unit_ball

c, x0 = np.array([3.0, 4.0]), np.zeros(2)
radius = 1.0


@contextlib.contextmanager
def compiler_events():
    events = []
    note = lambda event, *_, **__: events.append(event)
    jax.monitoring.register_event_duration_secs_listener(note)
    try:
        yield events
    finally:
        jax.monitoring.unregister_event_duration_listener(note)


def test_new_data_of_the_same_shape_is_not_compiled():
    barrier = lambda r, x: -jnp.log(r - x @ x)
    eager = lambda c, r: jaxipm.solve(c, jax.tree_util.Partial(barrier, r), x0).value
    qp = lambda c, r: jaxipm.solve_qp(np.eye(2), c, lb=-r, ub=r).value
    for solve, answer in ((eager, -20), (jax.jit(eager), -20), (qp, -40)):
        solve(c, np.array(1.0))
        with compiler_events() as events:
            value = solve(2 * c, np.array(4.0))
        assert value == pytest.approx(answer)
        assert not [event for event in events if "jaxpr_trace" not in event]


def test_a_fresh_lambda_over_new_arrays_does_not_compile():
    solve = lambda center: jaxipm.solve(c, lambda x: unit_ball(x - center), x0).value
    solve(np.zeros(2))
    with compiler_events() as events:
        assert solve(np.full(2, 0.1)) == pytest.approx(-4.3)
    assert not [event for event in events if "backend_compile" in event]


def test_changes_to_captured_variables_are_seen(monkeypatch):
    center = np.zeros(2)
    barrier = lambda x: unit_ball((x - center) / radius)
    assert jaxipm.solve(c, barrier, x0).value == pytest.approx(-5)
    center += 0.1
    assert jaxipm.solve(c, barrier, x0).value == pytest.approx(-4.3)
    monkeypatch.setitem(globals(), "radius", 2.0)
    assert jaxipm.solve(c, barrier, x0).value == pytest.approx(-9.3)


def mixed(c):
    barrier = unit_ball + barriers.psd(1).compose(lambda x: x[:1] + 1) + barriers.box(-2, 2)
    return jaxipm.solve(c, barrier, x0, A=[[1, -1]], b=[0]).value


@pytest.mark.parametrize(
    "solve",
    [mixed, lambda c: jaxipm.solve(c, unit_ball, x0, method=jaxipm.ShortStep()).value],
    ids=["PrimalDual", "ShortStep"],
)
def test_a_batch_and_its_gradient_lower_for_cuda(solve):
    batch = jax.jit(jax.vmap(jax.value_and_grad(solve)))
    text = jax.export.export(batch, platforms=["cuda"])(np.ones((100, 2))).mlir_module()
    assert not re.search("callback|lapack", " ".join(re.findall(r"custom_call @(\w+)", text)))
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert products and all("HIGHEST" in line for line in products)


def test_a_shared_matrix_is_not_copied_for_each_member():
    batch, n, rows = 2000, 20, 200
    solve = jax.jit(jax.vmap(lambda c, G, h: jaxipm.solve_lp(c, G, h).x, (0, None, 0)))
    shapes = [
        jax.ShapeDtypeStruct(shape, float) for shape in ((batch, n), (rows, n), (batch, rows))
    ]
    assert (
        solve.lower(*shapes).compile().memory_analysis().temp_size_in_bytes
        < batch * rows * n * 8 / 4
    )


def test_large_lapack_batches_are_split():
    """Spread over the thread pool, they can deadlock."""
    safe = lambda n: _safe_batch(jax.make_jaxpr(jnp.linalg.cholesky)(np.eye(n)).jaxpr)
    assert safe(30) == 22 and safe(100) == 1


def test_strict_promotion_rules():
    gc.freeze()  # the check for leaks collects after every trace
    try:
        with jax.numpy_rank_promotion("raise"), jax.checking_leaks():
            jax.eval_shape(jax.grad(mixed), c)
    finally:
        gc.unfreeze()


@pytest.mark.slow
def test_the_persistent_cache_works(tmp_path):
    code = (
        "import jax, jaxipm\n"
        "jax.monitoring.register_event_listener(lambda event, **_: print(event))\n"
        "jaxipm.solve([3.0, 4.0], lambda x: -jax.numpy.log(1 - x @ x), [0.0, 0.0])"
    )
    settings = {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    run = lambda: subprocess.check_output(
        [sys.executable, "-c", code], env=os.environ | settings, text=True
    )
    first, second = run(), run()
    assert "cache_misses" in first and "cache_hits" in second and "cache_misses" not in second


def test_like_classes_have_different_structures():
    assert jax.tree.structure(jaxipm.PrimalDual()) != jax.tree.structure(
        jaxipm.PotentialReduction()
    )
    assert jax.tree.structure(barriers.psd(2)) != jax.tree.structure(barriers.second_order(3))
