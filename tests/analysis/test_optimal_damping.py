"""The optimal step length, against worst cases built for each rule."""

import numpy as np
import pytest

import jaxipm
from benchmarks.optimal_damping import worst_case
from jaxipm._geometry.optimal_damping import RESTORED, WIDEST

share = lambda decrement, rule="optimal": float(jaxipm.damping(decrement, rule))


@pytest.mark.parametrize("decrement", [0.07, 0.23, 0.48, 0.72, 0.97])
def test_no_other_rule_has_a_better_worst_case(decrement):
    best = worst_case(decrement, share(decrement))[0]
    assert best < decrement
    for rule in ("full", "damped", "intermediate"):
        assert best <= worst_case(decrement, share(decrement, rule))[0]
    # t·x - log x, on either side of its minimum, is a case that the search must not miss.
    for signed in (decrement, -decrement):
        assert abs((1 + signed) * (1 - share(decrement) * signed) - 1) <= best


def test_the_schedule_is_rounded_to_the_safe_side():
    assert RESTORED - 2e-4 < worst_case(WIDEST, share(WIDEST))[0] < RESTORED - 5e-5


def test_published_values_and_the_ends():
    assert share(0.442946) == pytest.approx(0.944679, abs=1e-4)
    assert share(1 - 1e-9) == pytest.approx(2 ** (2 / 3) - 1, abs=2e-4)
    assert (share(0), share(3), share(np.inf)) == (1, 0.25, 0) and np.isnan(share(np.nan))
    assert jaxipm.damping(np.float32([0.1, 2]), "optimal").dtype == np.float32
