"""Every entry of the catalogue in `solve` and `verify`.

The point nearest to b - r·n is b, for a boundary point b with the inward normal n. Moving b, r and
the entry's parameters together gives a curve of problems whose answers are all known.
"""

import functools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxipm
from tests.barriers.compiling import quick_jit
from tests.barriers.reference import MARGINS, MOVED, boundary_point
from tests.catalogue import CATALOGUE

pytestmark = pytest.mark.parametrize("name", CATALOGUE)


def difference(fn, h):
    return (fn(h) - fn(-h)) / (2 * h)


def planted(name, inside, k):
    """The answer and the point to project."""
    edge, axes = boundary_point(name, inside, k), np.eye(len(inside))
    normal = np.array(
        [difference(lambda h, e=e: MARGINS[name](edge + h * e, k), 1e-5) for e in axes]
    )
    return np.array([edge, edge - (1 + k) * normal / np.linalg.norm(normal)])


@pytest.mark.slow
def test_nearest_point_and_its_derivatives(name):
    F = CATALOGUE[name]()
    curve = functools.partial(planted, name, np.asarray(F.interior, float))
    (answer, target), (d_answer, d_target) = curve(0.0), difference(curve, 1e-4)

    def nearest(k):
        objective = jaxipm.Quadratic(np.eye(len(target)), -target - k * d_target)
        solution = jaxipm.solve(objective, MOVED[name](k) if name in MOVED else F)
        return solution.x, solution

    @quick_jit
    def run(k):
        # Transposing the forward derivative lets both modes share one compiled solve.
        _, forward, solution = jax.linearize(nearest, k, has_aux=True)
        backward = jax.vmap(jax.linear_transpose(forward, k))(np.eye(len(target)))[0]
        return solution, forward(1.0), backward

    solution, forward, backward = jax.device_get(run(0.0))
    assert solution.status == jaxipm.Status.OPTIMAL
    assert_allclose(solution.value, answer @ (answer / 2 - target), atol=1e-7)
    assert_allclose(solution.x, answer, atol=1e-4)
    assert_allclose(forward, d_answer, atol=1e-4)
    assert_allclose(backward, d_answer, atol=1e-4)


@pytest.mark.slow
def test_passes_verify_at_its_nu(name):
    F = CATALOGUE[name]()
    report = jaxipm.verify(F, nu=F.nu)
    assert report.ok, report
