import dataclasses
import pickle
from dataclasses import replace

import numpy as np
import openmdao.api as om
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from openmdao.utils.assert_utils import assert_check_totals
from problems import (
    Counted,
    bar,
    bar_area,
    bar_study,
    optimum_on_circles,
    study_of,
    two_variables,
)
from scipy import optimize, special

import mdao_rel as mr
from mdao_rel.components.performance import Role
from mdao_rel.groups import exchange
from mdao_rel.groups.formulations import FORMULATIONS
from mdao_rel.methods.form.searches import DesignPoint, Status

METHODS = ["single-loop", "sora", "pma", "ria"]
WIDE = {"x1": (0, 5, 10), "x2": (0, 5, 10)}


@pytest.mark.parametrize("method", METHODS)
def test_two_variable_benchmark_against_brute_force(method):
    result = study_of(two_variables, WIDE, dict.fromkeys(WIDE, mr.Normal(std=0.3))).optimize(method)
    assert result.success
    expected = optimum_on_circles(two_variables, [4, 4], [(0, 10)] * 2, 0.9)
    assert result.objective == pytest.approx(expected, rel=2e-5)
    assert [result.reliability[g].beta for g in ("g1", "g2")] == pytest.approx([3, 3], abs=1e-3)


@pytest.mark.parametrize("method", METHODS)
def test_concave_limit_state_on_which_frozen_directions_swing(method):
    def concave(x1, x2):
        return {
            "f": (x1 + 2) ** 2 + (x2 + 2) ** 2 - 2 * x1 * x2,
            "g": np.exp(0.8 * x1 - 1.2) + np.exp(0.7 * x2 - 0.6) - 5,
        }

    result = study_of(concave, WIDE, dict.fromkeys(WIDE, mr.Normal(std=0.7))).optimize(method)
    assert result.success
    expected = optimum_on_circles(concave, [4, 4], [(0, 10)] * 2, 2.1)
    assert result.objective == pytest.approx(expected, rel=5e-5)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("beta", "start"), [(2.0, (6, 6)), (3.0, (2, 8)), (4.0, (1, 1))])
def test_bounded_laws_whose_index_leaps_to_infinity(method, beta, start):
    """Each mode is one uniform variable times the design, so its quantile gives the optimum."""
    study = study_of(
        lambda x1, x2, a, b: {"f": x1 + 2 * x2, "g1": x1 * x2 - 4 * a, "g2": x2 - b},
        {name: (0.5, value, 10) for name, value in zip(WIDE, start, strict=True)},
        {"a": mr.Uniform.from_bounds(1, 2), "b": mr.Uniform.from_bounds(2, 3)},
        beta,
    )
    result, share = study.optimize(method), special.ndtr(beta)
    assert result.success
    assert result.objective == pytest.approx(4 * (1 + share) / (2 + share) + 2 * (2 + share), 1e-5)
    assert result.evaluations < 1500


def test_a_mode_that_can_no_longer_fail_keeps_its_old_direction_at_the_target():
    """Its index is infinite then, and a point so far out would be no number."""
    study = study_of(
        lambda d, a, b: {"f": d, "g1": d - a, "g2": d - b},
        {"d": (0, 9, 10)},
        dict.fromkeys("ab", mr.Uniform.from_bounds(1, 2)),
    )
    problem = study.build_problem()
    problem.setup()
    problem.final_setup()
    points = problem._loop().start(FORMULATIONS["single-loop"]).points
    first, second = points.states
    unreachable = DesignPoint(np.zeros(2), 1.0, np.array([0.0, -1.0]), Status.UNREACHABLE)
    states = replace(first, planned=first.point, point=unreachable), second
    (kept,) = exchange.sorted_out(replace(points, states=states), 0.6).earlier
    assert kept.point.alpha == pytest.approx([1, 0]) and kept.role is Role.OWN


@pytest.mark.parametrize("method", METHODS)
def test_a_saddle_is_not_taken_for_the_design_point(method):
    """The least of d - a - b**2 on a circle of radius 3 is d - 9.25; along the gradient, d - 3."""
    study = study_of(
        lambda d, a, b: {"f": d, "g": d - a - b**2},
        {"d": (0, 15, 30)},
        dict.fromkeys("ab", mr.Normal(0, 1)),
    )
    result = study.optimize(method)
    assert result.success
    assert result.objective == pytest.approx(9.25, rel=1e-4)
    assert "further design points" in result.reliability["g"].warnings[0]


@pytest.mark.parametrize("method", METHODS[:3])
def test_two_design_points_that_hold_the_optimum_together(method):
    study = study_of(
        lambda x1, x2: {"f": x2 - 0.3 * x1, "g": x2 - x1**2},
        {"x1": (-5, 1, 5), "x2": (0, 15, 20)},
        {"x1": mr.Normal(std=1), "x2": mr.Normal(std=0.5)},
    )
    result = study.optimize(method)
    assert result.success
    assert result.objective == pytest.approx(9 + 1 / 16, rel=1e-4)


@settings(max_examples=12)
@given(
    scale=st.sampled_from([1e-6, 1.0, 1e7]),
    start=st.floats(0.05, 50),
    beta=st.floats(0.5, 6),
    cov=st.floats(0.02, 0.4),
)
def test_lognormal_safety_factor_at_any_scale(scale, start, beta, cov):
    study = study_of(
        lambda r, s: {"f": r**2 + scale**2, "g": r - s},
        {"r": (0.01 * scale, start * scale, 100 * scale)},
        {"r": mr.LogNormal(cov=0.1), "s": mr.LogNormal(scale, cov=cov)},
        beta,
    )
    of_r, of_s = np.log1p([0.1**2, cov**2])
    expected = scale * np.exp(beta * np.sqrt(of_r + of_s) + (of_r - of_s) / 2)
    result = study.optimize()
    assert result.success
    assert result.design["r"] == pytest.approx(expected, rel=2e-4, abs=0)


def members(size, load):
    return {"cost": np.arange(1, len(size) + 1) @ size, "margin": size - load}


def members_study(event, count=3, pf=1e-3):
    study = mr.Study(mr.FunctionModel(members, jac="cs"))
    study.add_design_var("size", val=np.full(count, 3.0), lower=1, upper=9)
    study.add_random_var("load", mr.Normal(np.zeros(count), 1))
    study.add_objective("cost")
    study.add_limit_state("margin", lower=0)
    study.add_reliability_constraint(event, pf=pf, name="system")
    return study


def members_optimum(probability, count=3, pf=1e-3):
    """The optimum from the event's probability in terms of independent members'."""
    return optimize.minimize(
        lambda size: members(size, 0)["cost"],
        np.full(count, 3.0),
        bounds=[(1, 9)] * count,
        constraints={"type": "ineq", "fun": lambda s: np.log(pf / probability(special.ndtr(-s)))},
        options={"ftol": 1e-10},
    ).fun


A, B, C = (mr.fails(f"margin[{i}]") for i in range(3))
EVENTS = {
    "series": (mr.series("margin"), lambda p: 1 - np.prod(1 - p)),
    "parallel": (mr.parallel("margin"), np.prod),
    "two of three": (mr.at_least(2, "margin"), lambda p: p @ np.roll(p, 1) - 2 * np.prod(p)),
    "cut sets": (A | (B & C), lambda p: p[0] + (1 - p[0]) * p[1] * p[2]),
    "non-monotone": ((A & ~B) | (B & C), lambda p: p[0] * (1 - p[1]) + p[1] * p[2]),
}


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("kind", EVENTS)
def test_system_targets_against_independent_members(kind, method):
    event, probability = EVENTS[kind]
    result = members_study(event).optimize(method)
    assert result.success
    assert result.objective == pytest.approx(members_optimum(probability), rel=1e-4)
    assert probability(special.ndtr(-result.design["size"])) == pytest.approx(1e-3, rel=2e-3)


@pytest.mark.slow
def test_a_system_too_large_for_free_targets():
    event, probability = EVENTS["series"]
    result = members_study(event, count=22).optimize()
    assert result.success
    assert result.objective == pytest.approx(members_optimum(probability, 22), rel=1e-4)


def test_component_and_system_targets_mix():
    study = members_study(mr.series("margin"))
    study.add_reliability_constraint("margin[2]", beta=4)
    result = study.optimize()
    assert result.design["size"][2] == pytest.approx(4, abs=1e-3)
    assert result.reliability["system"].pf == pytest.approx(1e-3, rel=2e-3)


def test_a_design_that_acts_on_the_correlation_alone():
    """Two members in parallel. The angle makes their loads less alike, at a price."""

    def pair(size, angle, a, b):
        along, across = np.cos(angle) * a, np.sin(angle) * b
        return {"cost": size + 3 * angle**2, "g": size - along + np.array([across, -across])}

    study = mr.Study(mr.FunctionModel(pair, jac="cs"))
    study.add_design_var("size", val=3, lower=0, upper=6)
    study.add_design_var("angle", val=0.7, lower=0.05, upper=0.75)
    for name in "ab":
        study.add_random_var(name, mr.Normal(0, 1))
    study.add_objective("cost")
    study.add_limit_state("g", lower=0)
    study.add_reliability_constraint(mr.parallel("g"), pf=1e-3)

    def cost(angle):
        def excess(size):
            return special.ndtr(-size) - 2 * special.owens_t(size, np.tan(angle)) - 1e-3

        return optimize.brentq(excess, 0, 6) + 3 * angle**2

    expected = optimize.minimize_scalar(cost, bounds=(0.05, 0.75)).fun
    assert study.optimize().objective == pytest.approx(expected, rel=1e-4)


def test_far_and_repeated_modes_cost_no_runs():
    def runs(factors):
        counted = Counted(
            lambda area, strength, load: {"mass": area, "g": strength * area - factors * load}
        )
        study = mr.Study(mr.FunctionModel(counted))
        study.add_design_var("area", val=8, lower=1, upper=20)
        study.add_random_var("strength", mr.Normal(30, 3))
        study.add_random_var("load", mr.Normal(100, 20))
        study.add_objective("mass")
        study.add_limit_state("g", lower=0)
        study.add_reliability_constraint("g", beta=3)
        assert study.optimize().design["area"] == pytest.approx(bar_area(), rel=1e-4)
        return len(counted.calls)

    # The far modes hardly feel the load, so they share two runs that look for a branch along it.
    assert runs(np.r_[np.ones(8), np.linspace(0.01, 0.2, 100)]) - 2 <= 1.5 * runs(np.ones(1))


def test_a_mode_that_looks_far_from_the_mean_and_is_not():
    def sleeper(d, a, b):
        return {"f": d, "g": np.array([d - a, 2 * d - b**2])}

    study = mr.Study(sleeper)
    study.add_design_var("d", val=8, lower=0, upper=20)
    for name in "ab":
        study.add_random_var(name, mr.Normal(0, 1))
    study.add_objective("f")
    study.add_limit_state("g", lower=0)
    study.add_reliability_constraint("g", beta=3)
    assert study.optimize().objective == pytest.approx(4.5, rel=2e-3)


@pytest.mark.parametrize("method", METHODS)
def test_a_plain_run_of_the_built_problem_reaches_the_optimum(method):
    event, probability = EVENTS["two of three"]
    problem = members_study(event).build_problem(method)
    problem.driver = om.ScipyOptimizeDriver(optimizer="SLSQP", disp=False)
    problem.setup()
    assert problem.run_driver().success
    assert problem["cost"] == pytest.approx(members_optimum(probability), rel=1e-4)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("is_optimised", [False, True])
def test_totals_of_every_group(method, is_optimised):
    study = study_of(
        two_variables,
        {"x1": (0, 3.6, 10), "x2": (0, 3.2, 10)},
        dict.fromkeys(WIDE, mr.LogNormal(std=0.3)),
    )
    study.add_reliability_constraint(mr.series("g1", "g2"), pf=2e-3)
    problem = study.build_problem(method)
    problem.setup()
    if is_optimised:
        problem.run_driver()
    else:
        problem.run_model()
    data = problem.check_totals(form="central", step=1e-3, out_stream=None)
    assert_check_totals(data, atol=2e-4, rtol=1e-3)


def test_the_single_loop_makes_component_targets_design_variables():
    problem = members_study(mr.series("margin")).build_problem()
    problem.setup()
    problem.run_driver()
    assert problem.driver.get_design_var_values(driver_scaling=False)[
        "reliability.targets.beta"
    ] == pytest.approx(problem["size"], abs=1e-3)


@pytest.mark.parametrize("method", METHODS)
def test_a_target_out_of_reach_is_named(method):
    with pytest.warns(mr.ReliabilityWarning, match="'margin' reaches beta = 2 of the 3 required"):
        result = bar_study(upper=5).optimize(method)
    assert not result.success


def test_an_impossible_deterministic_constraint_is_named():
    study = bar_study()
    study.add_constraint("mass", lower=500)
    with pytest.warns(mr.ReliabilityWarning, match="constraint 'mass' is violated"):
        assert not study.optimize().success


@pytest.mark.parametrize("method", METHODS)
def test_the_driver_steps_back_from_designs_where_the_model_fails(method):
    def buckles(area, strength, load):
        if area < 5.5:
            raise om.AnalysisError("diverged")
        return bar(area, strength, load)

    result = bar_study(buckles).optimize(method)
    assert result.success
    assert result.design["area"] == pytest.approx(bar_area(), rel=1e-4)


def test_a_requirement_without_scatter_acts_as_a_constraint():
    study = bar_study()
    study.add_limit_state("mass", lower=20)
    study.add_reliability_constraint("mass", beta=3)
    result = study.optimize()
    assert result.success
    assert result.objective == pytest.approx(20, rel=1e-4)


def test_results_are_frozen_and_travel():
    study = bar_study()
    study.add_summary(lambda result: {"side": result.design["area"] ** 0.5})
    result = pickle.loads(pickle.dumps(study.optimize()))
    assert result.values["side"] == pytest.approx(bar_area() ** 0.5, rel=1e-4)
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.success = False
    with pytest.raises(TypeError):
        result.design["area"] = 1
    assert study.analyze("margin", design=result.design).beta == pytest.approx(3, abs=1e-3)


@pytest.mark.parametrize(("preload", "scaling"), [(0, {}), (1, {}), (5000, {"ref": 5})])
def test_a_variable_that_starts_far_below_its_natural_size(preload, scaling):
    """Preload is nearly free, so all of it is used: t = (26000 - 20000) / 5000."""
    study = mr.Study(lambda P, t, F: {"cost": t + 1e-5 * P, "g": P + 5000 * t - F})
    study.add_design_var("P", val=preload, lower=0, upper=2e4)
    study.add_design_var("t", val=5, lower=1, upper=10, **scaling)
    study.add_random_var("F", mr.Normal(2e4, 2e3))
    study.add_objective("cost")
    study.add_limit_state("g", lower=0)
    study.add_reliability_constraint("g", beta=3)
    assert study.optimize().objective == pytest.approx(1.2 + 0.2, rel=1e-4)


def test_a_start_ten_thousand_times_too_large():
    study = study_of(
        lambda area, force: {"f": 2700 * area, "g": 3e8 - force / area},
        {"area": (1e-8, 1, 1)},
        {"force": mr.Normal(1e4, 2e3)},
    )
    assert study.optimize().design["area"] == pytest.approx(1.6e4 / 3e8, rel=1e-4, abs=0)


@pytest.mark.parametrize("method", METHODS)
def test_a_model_that_fails_just_beyond_its_limit(method):
    def column(x, load):
        return {"f": x, "g": 2 - (x - load) ** -0.5 if x > load else np.nan}

    study = study_of(column, {"x": (1, 30, 100)}, {"load": mr.Normal(10, 1)}, jac=None)
    assert study.optimize(method).objective == pytest.approx(13.25, rel=1e-4)


def test_an_objective_without_a_floor_is_no_success():
    study = study_of(
        lambda x, a: {"f": x, "g": a - x}, {"x": (None, 1, None)}, {"a": mr.Normal(9, 1)}
    )
    with pytest.warns(mr.ReliabilityWarning):
        assert not study.optimize().success


def test_a_limit_state_that_no_requirement_names_is_pointed_out():
    study = bar_study()
    study.add_limit_state("mass", lower=20)
    assert "No requirement names 'mass'" in study.optimize().message


def test_differences_of_a_variable_that_starts_at_zero():
    study = mr.Study(lambda x, z: {"f": (x - z) ** 2 + z**2 + (x - 3) ** 2})
    study.add_design_var("x", val=0, lower=-17, upper=23)
    study.add_design_var("z", val=0)
    study.add_objective("f")
    result = study.optimize()
    assert result.success
    assert result.design == pytest.approx({"x": 2, "z": 1}, abs=2e-3)
