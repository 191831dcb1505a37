import importlib
import subprocess
import sys
from pathlib import Path

import jax.numpy as jnp
import matplotlib.figure
import numpy as np
import pytest

import jaxipm
from jaxipm import plot

COST = np.array([3.0, 4.0])


def disc(x):
    return -jnp.log(1 - x @ x)


DISC = jaxipm.Barrier(disc, nu=1, interior=np.zeros(2))


@pytest.fixture
def ax():
    return matplotlib.figure.Figure().subplots()


@pytest.fixture(scope="module")
def solution():
    return jaxipm.solve(COST, DISC, method=jaxipm.ShortStep(schedule="classic"), history=300)


def curves(ax):
    return {line.get_label(): line.get_xydata() for line in ax.lines}


def test_a_disc_with_its_path_iterates_and_ellipsoids(ax, solution):
    assert plot.domain(DISC, objective=COST, solution=solution, ax=ax) is ax
    boundary, *ellipsoids = (np.linalg.norm(patch.get_xy(), axis=1) for patch in ax.patches)
    np.testing.assert_allclose(boundary, 1, atol=1e-6)
    # At distance δ from the circle an ellipsoid clears it by about δ², so the last ones touch it.
    assert len(ellipsoids) > 3 and max(map(np.max, ellipsoids)) <= 1 + 4 * np.finfo(float).eps
    path = curves(ax)["central path"]
    np.testing.assert_allclose(path @ [4, -3], 0, atol=1e-6)
    np.testing.assert_allclose(path[[0, -1]], [[0, 0], [-0.6, -0.8]], atol=0.01)
    np.testing.assert_array_equal(curves(ax)["iterates"], solution.history.x[: solution.steps])


def test_an_unbounded_set_is_drawn_without_its_false_domain(ax):
    cone = lambda x: -jnp.log(x[1] ** 2 - x[0] ** 2)
    plot.domain(cone, [0.0, 1.0], limits=((-3, 3), (-3, 3)), ax=ax)
    x, y = ax.patches[0].get_xy().T
    assert np.all(y >= np.abs(x)) and y.max() > 3 and ax.get_ylim() == (-3, 3)


def test_short_steps_stay_under_their_bound(ax, solution):
    plot.convergence(solution, ax=ax)
    gap, bound = curves(ax).values()
    np.testing.assert_array_equal(gap[:, 1], solution.history.gap[gap[:, 0].astype(int) - 1])
    assert np.all(gap[:, 1] <= bound[:, 1]) and bound[-1, 1] < 1e-4


def test_mistakes(ax):
    with pytest.raises(ValueError, match="two variables"):
        plot.domain(disc, np.zeros(3), ax=ax)
    with pytest.raises(ValueError, match="strictly inside"):
        plot.domain(DISC, np.ones(2), ax=ax)
    with pytest.raises(TypeError, match="must be a Solution"):
        plot.convergence(COST, ax=ax)


def test_matplotlib_is_optional(monkeypatch):
    script = "import jaxipm, sys; sys.exit('matplotlib' in sys.modules)"
    subprocess.run([sys.executable, "-c", script], check=True, cwd=Path(jaxipm.__file__).parents[1])
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    monkeypatch.delitem(sys.modules, "jaxipm.plot")
    with pytest.raises(ImportError, match=r'pip install "\.\[plot\]"'):
        importlib.import_module("jaxipm.plot")
