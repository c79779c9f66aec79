"""Equalities that nothing solves: warned of if a random input disturbs them, and only then."""

import numpy as np
import openmdao.api as om
import pytest

import mdao_rel as mr

pytestmark = pytest.mark.filterwarnings("error::mdao_rel.ReliabilityWarning")


def study_of(balance, **others):
    """The least a + b for a margin on a, where the equalities decide b."""

    def model(a, b, load):
        more = {name: other(a, b, load) for name, other in others.items()}
        return {"f": a + b, "g": a - 10 - load, "balance": balance(a, b, load), **more}

    study = mr.Study(model)
    for name in "ab":
        study.add_design_var(name, val=20.0, lower=0, upper=50)
    study.add_random_var("load", mr.Normal(0, 1))
    study.add_objective("f")
    study.add_limit_state("g", lower=0)
    study.add_reliability_constraint("g", beta=3)
    for name in ("balance", *others):
        study.add_constraint(name, equals=0)
    return study


@pytest.mark.parametrize(
    "effect", [lambda load: load, lambda load: load**2, lambda load: 1e-7 * load]
)
def test_a_disturbed_equality_is_named_with_both_remedies(effect, tmp_path):
    study, words = study_of(lambda a, b, load: b - a + effect(load)), "add_state.*hold_at_means"
    with pytest.warns(mr.ReliabilityWarning, match=f"'balance'.*{words}"):
        result = study.optimize(record=tmp_path / "run")
    assert "'balance'" in result.reliability["g"].warnings[0]
    assert str(result).count("hold_at_means('balance')") == 1
    assert "hold_at_means" in (tmp_path / "run" / "report.html").read_text(encoding="utf-8")
    with pytest.warns(mr.ReliabilityWarning, match=words):
        assert "'balance'" in str(study.analyze("g"))


def test_one_that_is_held_or_out_of_reach_of_chance_gets_no_warning():
    held = study_of(lambda a, b, load: b - a + load)
    held.hold_at_means("balance")
    for study in (held, study_of(lambda a, b, load: (b + load) - a - load)):
        assert study.optimize().objective == pytest.approx(26, rel=1e-4)
        assert not study.analyze("g").warnings


@pytest.mark.parametrize(
    ("name", "words"), [("balanse", "Did you mean 'balance'"), ("f", "Unknown equality 'f'")]
)
def test_only_an_equality_can_be_held(name, words):
    study = study_of(lambda a, b, load: b - a)
    study.hold_at_means(name)
    with pytest.raises(mr.InputError, match=words):
        study.analyze("g")


def test_an_equality_is_not_both_held_and_solved():
    study = study_of(lambda a, b, load: b - a)
    study.hold_at_means("balance")
    study.add_state("b", solves="balance")
    with pytest.raises(mr.InputError, match="both solved by a state and held"):
        study.optimize()


@pytest.mark.parametrize("is_state", [False, True])
@pytest.mark.parametrize("make", [lambda: "slsqp", lambda: om.ScipyOptimizeDriver(disp=False)])
def test_equalities_that_repeat_each_other_are_tolerated(is_state, make):
    repeats = {"again": lambda a, b, load: 3 * (a - b), "ratio": lambda a, b, load: 2 * b - a - a}
    study = study_of(lambda a, b, load: b - a, **repeats)
    if is_state:
        study.add_state("b", solves="balance")
    result = study.optimize(driver=make())
    assert result.success
    assert result.objective == pytest.approx(26, rel=1e-4)
    assert [result.constraints[name] for name in repeats] == pytest.approx([0, 0], abs=1e-6)


def test_equalities_that_contradict_each_other_are_no_success():
    study = study_of(lambda a, b, load: b - a, again=lambda a, b, load: b - a - 1)
    with pytest.warns(mr.ReliabilityWarning, match="is violated by 1"):
        assert not study.optimize().success


def test_an_equality_without_a_slope_at_the_start_is_no_repeat():
    study = study_of(lambda a, b, load: np.cos((b - 20) / 4) - 0.5 + 0 * a)
    assert study.optimize(start={"b": 20.0 - 1e-9}).design["b"] == pytest.approx(
        20 - 4 * np.pi / 3, rel=1e-4
    )
