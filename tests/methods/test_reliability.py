"""Public problems with published optima, and random ones with planted answers."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxipm
from benchmarks import planted, problem_sets, warm
from tests.problems import logs

ENTRIES = {entry["name"]: entry for entry in problem_sets.index()}
needs_problems = pytest.mark.skipif(not ENTRIES, reason=problem_sets.MISSING)
SMALL = (
    "afiro kb2 share2b galenet itest2 klein1 bgprtr HS268 HS51 QAFIRO DUALC1 QRECIPE "
    "control1 control2 truss1 infp1 infd1 gptest demb763 sambal"
)


@needs_problems
@pytest.mark.parametrize("name", SMALL.split())
def test_public_problem(name):
    problem = problem_sets.load(ENTRIES[name])
    s = problem.solve()
    status = jaxipm.Status(int(s.status)).name
    assert problem_sets.judge(ENTRIES[name], status, s.value + problem.offset)[0] == "pass"


@needs_problems
@pytest.mark.parametrize("name", ["afiro", "adlittle", "blend", "sc50a", "share2b"])
def test_netlib_by_a_hand_written_barrier_from_an_infeasible_start(name):
    p = problem_sets.load(ENTRIES[name])
    A, G = p.A.toarray(), p.G.toarray()
    s = jaxipm.solve(
        {"x": p.c, "slack": 0 * p.h},
        lambda v: logs(v["slack"]),
        {"x": np.zeros(len(p.c)), "slack": np.ones(len(p.h))},
        equality=lambda v: jnp.concatenate([A @ v["x"] - p.b, G @ v["x"] + v["slack"] - p.h]),
    )
    assert s.success and s.x["slack"].min() > 0
    assert problem_sets.judge(ENTRIES[name], "OPTIMAL", s.value + p.offset)[0] == "pass"


@pytest.mark.parametrize("family", planted.FAMILIES)
def test_planted_answers(family):
    verdicts = [v for kind in planted.KINDS for v in planted.trial(family, kind, 24)[0]]
    assert set(verdicts) == {"right"}


@pytest.mark.parametrize("family", ["qp", "socp"])
def test_planted_answers_in_float32(family):
    verdicts = [
        v for kind in planted.KINDS[:4] for v in planted.trial(family, kind, 50, np.float32)[0]
    ]
    assert set(verdicts) <= {"right", "unsure"} and verdicts.count("right") >= 0.98 * len(verdicts)


def test_a_warm_start_saves_steps():
    assert np.median(warm.ratios("dense qp", 12)) <= 0.6
    assert np.median(warm.ratios("exp", 24)) < 1


def test_a_warm_start_that_does_not_help_falls_back():
    rng = np.random.default_rng(0)
    G, h, c = rng.normal(size=(20, 4)), rng.uniform(0.5, 1.5, 20), rng.normal(size=4)
    cold = jaxipm.solve_lp(c, G, h)
    for earlier in (jaxipm.solve_lp(-1e6 * c, G, 1e-3 * h), jaxipm.solve_lp(c, G, -h)):
        s = jaxipm.solve_lp(c, G, h, warm_start=earlier)
        assert (
            s.success
            and s.value == pytest.approx(float(cold.value), rel=1e-8)
            and s.steps <= 2 * cold.steps
        )
    with pytest.raises(ValueError, match="warm_start"):
        jaxipm.solve_lp(c, G[:9], h[:9], warm_start=cold)


def test_a_warm_start_outside_a_shrunken_domain():
    solve = lambda r, s: jaxipm.solve(
        [3.0, 4.0], lambda x: -jnp.log(r - x @ x), np.zeros(2), warm_start=s
    )
    s = solve(jnp.array(0.25), solve(jnp.array(1.0), None))
    assert s.success and s.value == pytest.approx(-2.5)
