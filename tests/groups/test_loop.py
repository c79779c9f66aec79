"""Each rule by which the loop recovers, on a problem that needs it."""

import dataclasses

import numpy as np
import openmdao.api as om
import pytest
from problems import bar_area, bar_study, study_of, two_variables
from scipy import optimize

import mdao_rel as mr
from mdao_rel.groups import planning, tracking


def test_a_step_leaves_the_state_that_it_was_given():
    problem = ready(bar_study())
    with problem.model.managed_by_loop():
        start = (loop := problem._loop()).start(problem._formulation)
        before = [vars(start).copy(), vars(start.points).copy()]
        assert loop.cycles(start).success
    for record, fields in zip((start, start.points), before, strict=True):
        assert all(getattr(record, name) is value for name, value in fields.items())
        with pytest.raises(dataclasses.FrozenInstanceError):
            record.anything = 1
    chain = [start.formulation, *start.fallbacks()]
    assert [(f._searches, f._differentiates_alpha) for f in chain] == [(0, 0), (1, 0), (1, 1)]


def amplitude(k, w, force):
    return force / k / np.sqrt((1 - w * w / k) ** 2 + 4e-4 * w * w / k)


@pytest.mark.parametrize("start", [3.0, 5.0, 8.0])
def test_a_safe_start_keeps_to_its_side_of_a_resonance(start):
    def model(k, w, force):
        return {"f": k, "g": 1 - amplitude(k, w, force)}

    random = {"w": mr.Normal(1, 0.1), "force": mr.Normal(0.3, 0.03)}
    result = study_of(model, {"k": (0.3, start, 10)}, random).optimize()
    angle = np.linspace(0, np.pi / 2, 4000)
    sphere = 1 + 0.3 * np.cos(angle), 0.3 + 0.09 * np.sin(angle)
    stiffness = optimize.brentq(lambda k: amplitude(k, *sphere).max() - 1, 1.75, 10)
    assert result.design["k"] == pytest.approx(stiffness, rel=1e-4)


def test_the_move_limit_grows_again_after_failed_runs():
    def model(x, y, load):
        margin = np.nan if y.real > 1.1 else 900 - x - load
        return {"f": (x / 90 - 1) ** 2 + 3 * (y - 1.05) ** 2, "g": margin}

    study = study_of(model, {"x": (0.5, 1.0, 100), "y": (0.1, 0.8, 9)}, {"load": mr.Normal(5, 1)})
    result = study.optimize(driver=om.ScipyOptimizeDriver(disp=False))
    assert result.design["x"] == pytest.approx(90, rel=1e-3)


def absorber(m, b1, b2):
    """A tuned mass damper, whose response has two ridges of resonance."""
    real = 1 - m / b1**2 - 1 / b1**2 - 1 / b2**2 + 1 / (b1 * b2) ** 2
    imaginary = 0.02 * (1 / b1 - 1 / (b1 * b2**2))
    return {"f": m, "g": 28 - np.abs(1 - 1 / b2**2) / np.hypot(real, imaginary)}


@pytest.mark.parametrize("start", [0.03, 0.05, 0.0883])
def test_the_double_loop_starts_again_after_frozen_points_have_leapt_a_ridge(start):
    random = dict.fromkeys(["b1", "b2"], mr.Normal(1, 0.025))
    result = study_of(absorber, {"m": (0.001, start, 0.1)}, random, jac=None).optimize()
    quadrant = np.outer(np.linspace(0, 0.075, 100), np.exp(1j * np.linspace(0, np.pi / 2, 2000)))

    def least_margin(mass, side):
        return absorber(mass, 1 + side * quadrant.real, 1 + side * quadrant.imag)["g"].min()

    # A local search settles on either ridge.
    masses = np.array([optimize.brentq(least_margin, 0.01, 0.1, side) for side in (1, -1)])
    assert result.success
    assert np.abs(result.design["m"] / masses - 1).min() < 1e-3


def bounded_study(change, starts, std, beta, jac):
    design = {name: (0.5, start, 10) for name, start in zip(("x1", "x2"), starts, strict=True)}
    random = dict.fromkeys(design, mr.Uniform(std=std))
    return study_of(lambda x1, x2: change(two_variables(x1, x2), x2), design, random, beta, jac)


def test_a_frozen_point_at_which_the_model_fails_is_searched_for():
    def with_failures(outputs, x2):
        is_valid = outputs["g1"].real > -0.09 and x2.real > 0.95
        return outputs if is_valid else dict.fromkeys(outputs, np.nan)

    given = (2.2, 4.1), 0.234, 2.09, "cs"
    whole = bounded_study(lambda outputs, _: outputs, *given).optimize("pma")
    result = bounded_study(with_failures, *given).optimize()
    assert result.success
    assert result.objective == pytest.approx(whole.objective, rel=1e-4)


def ready(study):
    problem = study.build_problem().setup()
    problem.final_setup()
    return problem


def test_a_design_just_short_of_its_target_is_restored_without_the_driver():
    problem = ready(bar_study())
    problem.set_val("area", 0.999 * bar_area())
    with problem.model.managed_by_loop():
        state = (loop := problem._loop()).prepare(loop.start(problem._formulation))
        state = dataclasses.replace(state, points=planning.planned(tracking.searched(state.points)))
        state = loop.test(dataclasses.replace(state, is_searched=True, movement=0.0))
    assert state.driver_runs == 0
    assert problem.get_val("area") == pytest.approx(bar_area(), rel=1e-5)


@pytest.mark.parametrize(("precision", "stalled"), [(1e-5, False), (1e-7, True)])
def test_only_a_driver_that_was_asked_for_its_best_can_have_stalled(precision, stalled):
    problem = ready(bar_study())
    with problem.model.managed_by_loop():
        state = (loop := problem._loop()).prepare(loop.start(problem._formulation))
        assert loop.judge.has_stalled(dataclasses.replace(state, precision=precision)) == stalled


def test_a_driver_that_never_converges_is_given_up_early():
    def model(x, y, load):
        return {"f": 100 * (y - x**2) ** 2 + (1 - x) ** 2, "g": 20 - x - load}

    study = study_of(model, {"x": (-9, -5.0, 9), "y": (-9, 20.0, 90)}, {"load": mr.Normal(5, 1)})
    with pytest.warns(mr.ReliabilityWarning, match="the driver did not converge"):
        result = study.optimize("ria", om.ScipyOptimizeDriver(maxiter=1, disp=False))
    assert result.cycles <= 6
