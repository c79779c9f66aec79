"""A slice of the generator in benchmarks/, and checks that its judge can say no."""

from dataclasses import replace

import numpy as np
import pytest
import stress
from stress_problems import inputs, merged, networks
from stress_problems.families import FAMILIES

FIRST = 50 * len(FAMILIES)
SEEDS = range(FIRST, FIRST + len(FAMILIES))
MORE = range(SEEDS.stop, SEEDS.stop + 3 * len(FAMILIES))


@pytest.mark.parametrize("seed", [*SEEDS, *(pytest.param(s, marks=pytest.mark.slow) for s in MORE)])
def test_a_drawn_problem_is_solved(seed):
    outcome = stress.attempt(seed)
    assert outcome.verdict == stress.RIGHT, outcome
    assert not outcome.feasible_runs or outcome.runs <= 10 * outcome.feasible_runs


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(1000, 1000 + len(networks.FAMILIES)))
def test_a_drawn_hierarchy_is_solved(seed):
    outcome = stress.attempt_hierarchy(seed)
    assert outcome.verdict == stress.RIGHT, outcome


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(len(inputs.FAMILIES)))
def test_drawn_inputs_are_designed_for(seed):
    outcome = stress.attempt_inputs(seed)
    assert outcome.verdict == stress.RIGHT, outcome


@pytest.mark.slow
def test_noise_is_seen_where_its_slopes_cancel_by_chance():
    _, stated = stress.draw_hierarchy(800181)
    result = stated.hierarchy().optimize()
    assert result.success
    cost = stated.network.cost
    assert cost(stated.design_of(result)) == pytest.approx(cost(stated.optimum), rel=5e-3)


def test_the_judge_of_hierarchies_sees_an_unsafe_design():
    _, stated = stress.draw_hierarchy(0)
    beta = stated.network.beta
    assert merged.reaches(stated.network, stated.optimum, beta - stress.INDEX_TOLERANCE)
    assert not merged.reaches(stated.network, stated.optimum, beta + stress.INDEX_TOLERANCE)


def test_the_judge_sees_unsafe_and_heavy_designs():
    _, stated = stress.draw(FIRST)
    result = stated.study().optimize()
    for factor, reason in ((0.99, "unsafe"), (1.01, "too much")):
        moved = replace(result, design={"size": factor * np.asarray(result.design["size"])})
        verdict, detail = stress.judge(stated, moved)
        assert verdict == stress.FALSE
        assert reason in detail
    assert stress.judge(stated, replace(result, success=False))[0] == stress.FAILURE


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "seed"),
    [
        pytest.param("tabulated", 6139, id="in a dip that a descent leaps"),
        pytest.param("clipped", 200133, id="at the end of a ramp"),
        pytest.param("tabulated", 200419, id="just past a knot"),
        pytest.param("curved", 200131, id="in a heavy tail"),
        pytest.param("aggregated", 200492, id="in a term that has faded"),
        pytest.param("clipped", 300408, id="on a ramp that a bend would explain"),
        pytest.param("tabulated", 300604, id="along the fourth input"),
        pytest.param("tabulated", 300634, id="beside a point on a kink"),
        pytest.param("tabulated", 310294, id="along an input that has faded"),
        pytest.param("aggregated", 400337, id="in a term without the others' load"),
    ],
)
def test_a_slightly_nearer_design_point_is_found(family, seed):
    outcome = stress.attempt(seed, family)
    assert outcome.verdict == stress.RIGHT, outcome.detail
