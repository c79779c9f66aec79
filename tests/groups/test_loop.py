"""Each rule by which the loop recovers, on a problem that needs it."""

import dataclasses

import numpy as np
import pytest
from problems import bar_study, study_of
from scipy import optimize

import mdao_rel as mr


def test_a_step_leaves_the_state_that_it_was_given():
    problem = bar_study().build_problem().setup()
    problem.final_setup()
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
        is_valid = x.real > 0.1 and (y.real < 1.001 or x.real < 8.9)
        return {"f": (x - 1) ** 2 + (y - 9) ** 2, "g": (20 - x - load) if is_valid else np.nan}

    design = {"x": (0, 9.0, 10), "y": (0, 1.0, 10)}
    result = study_of(model, design, {"load": mr.Normal(5, 1)}).optimize()
    assert result.objective == pytest.approx(0, abs=1e-4)
