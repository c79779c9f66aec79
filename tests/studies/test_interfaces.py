"""Further classes behind each of the five interfaces work with the rest of the product."""

import numpy as np
import pytest
from hierarchy_problems import chain, cheapest_chain
from outsiders import EitherCase, FixedPoint, Gusty, LinearIndex, Logistic, SharedError
from problems import bar, bar_area, bar_index, bar_study
from scipy import integrate, optimize, stats

import mdao_rel as mr
from mdao_rel.methods.limit_state import LimitStateWrapper
from mdao_rel.models.bound import BoundModel
from mdao_rel.models.model import ModelWrapper

METHODS = ["single-loop", "sora", "pma", "ria", LinearIndex(), FixedPoint()]
each_method = pytest.mark.parametrize("method", METHODS, ids=lambda m: getattr(m, "name", m))


@each_method
def test_a_marginal_that_is_centred_on_the_design(method):
    study = mr.Study(lambda t: {"cost": t, "g": t**2 - 4})
    study.add_design_var("t", val=6.0, lower=1, upper=9)
    study.add_random_var("t", Logistic(std=0.1))
    study.add_objective("cost")
    study.add_limit_state("g", lower=0)
    study.add_reliability_constraint("g", pf=1e-4)
    allowance = stats.logistic(scale=0.1 * np.sqrt(3) / np.pi).isf(1e-4)
    assert study.optimize(method).design["t"] == pytest.approx(2 + allowance, rel=1e-4)


@each_method
def test_a_joint_distribution_that_two_design_variables_move(method):
    study = mr.Study(lambda b, h, load: {"cost": b + h, "g": b + 2 * h - load, "ratio": b - h})
    for name in "bh":
        study.add_design_var(name, val=6.0, lower=1, upper=9)
    study.add_random_var(["b", "h"], SharedError(0.1))
    study.add_random_var("load", mr.Normal(9, 0.4))
    study.add_objective("cost")
    study.add_constraint("ratio", lower=0)
    study.add_limit_state("g", lower=0)
    study.add_reliability_constraint("g", beta=3)
    result = study.optimize(method)
    # The margin's deviation is hypot(3 * 0.1, 0.4).
    assert [result.design["b"], result.design["h"]] == pytest.approx([3.5, 3.5], rel=1e-4)


def test_a_joint_distribution_with_more_variables_than_entries():
    study = mr.Study(mr.FunctionModel(lambda a, b: {"g": 120 - a - b}, vectorized=True))
    study.add_random_var(["a", "b"], Gusty())
    study.add_limit_state("g", lower=0)

    def index_given(gust):
        return 20 / (4 * np.sqrt(2) * np.exp(0.2 * gust - 0.04))

    pf = integrate.quad(lambda v: stats.norm.pdf(v) * stats.norm.sf(index_given(v)), -9, 9)[0]
    nearest = optimize.minimize_scalar(lambda v: np.hypot(v, index_given(v))).fun
    assert study.analyze("g").beta == pytest.approx(nearest, abs=1e-4)
    assert study.analyze("g", "auto", cov=0.01).pf == pytest.approx(pf, rel=0.04)
    assert study.analyze("g", "sorm").pf == pytest.approx(pf, rel=0.05)


def two_cases():
    def model(area, load):
        return {"mass": area, "climb": area - 1.1 * load, "cruise": area - load}

    study = mr.Study(mr.FunctionModel(model, "cs", vectorized=True))
    study.add_design_var("area", val=30.0, lower=1, upper=50)
    study.add_random_var("load", mr.Normal(10, 1))
    study.add_objective("mass")
    study.add_limit_state("climb", lower=0)
    study.add_limit_state("cruise", lower=0)
    study.add_reliability_constraint(EitherCase(["climb", "cruise"]), pf=1e-3, name="flight")
    load = stats.norm(10, 1)
    return study, optimize.brentq(lambda a: 0.3 * load.sf(a / 1.1) + 0.7 * load.sf(a) - 1e-3, 1, 50)


@each_method
def test_a_requirement_in_every_formulation(method):
    study, area = two_cases()
    assert study.optimize(method).design["area"] == pytest.approx(area, rel=1e-4)


def test_a_requirement_is_verified_recorded_and_driven_without_gradients():
    study, area = two_cases()
    result = study.optimize(driver="cobyla", verify=True, record="run")
    assert result.design["area"] == pytest.approx(area, rel=2e-3)
    assert result.reliability["flight"].sampled.pf == pytest.approx(1e-3, rel=0.05)
    assert mr.load_run("run").replay(study) == ()
    with pytest.raises(mr.InputError, match="is no event"):
        study.analyze(EitherCase(["climb", "cruise"]), "sorm")


@pytest.mark.parametrize("method", ["cascade", "all-in-one"])
def test_a_requirement_in_a_hierarchy(method):
    (study, area), hierarchy = two_cases(), mr.Hierarchy()
    (top := mr.Study(lambda mass: {"f": mass})).add_objective("f")
    hierarchy.add_element("top", top)
    hierarchy.add_element("part", study, parent="top", responses="mass")
    assert hierarchy.optimize(method).design["part.area"] == pytest.approx(area, rel=1e-3)


@pytest.mark.parametrize("method", ["cascade", "all-in-one"])
def test_a_joint_distribution_in_an_element(method):
    part = mr.Study(lambda b, h: {"cost": b + h, "depth": b + 2 * h, "ratio": b - h})
    for name in "bh":
        part.add_design_var(name, val=6.0, lower=1, upper=9)
    part.add_random_var(["b", "h"], SharedError(0.1))
    part.add_objective("cost")
    part.add_constraint("ratio", lower=0)
    top, hierarchy = mr.Study(lambda depth, load: {"g": depth - load}), mr.Hierarchy()
    top.add_random_var("load", mr.Normal(9, 0.4))
    top.add_limit_state("g", lower=0)
    top.add_reliability_constraint("g", beta=3)
    hierarchy.add_element("top", top)
    hierarchy.add_element("part", part, parent="top", responses="depth")
    assert hierarchy.optimize(method).objective == pytest.approx(7, rel=1e-3)


def test_a_joint_distribution_takes_no_further_correlation():
    study = mr.Study(lambda a, b: {"g": 120 - a - b})
    study.add_random_var(["a", "b"], Gusty())
    study.add_limit_state("g", lower=0)
    study.set_correlation("a", "b", 0.2)
    with pytest.raises(mr.InputError, match="'a' has a joint distribution"):
        study.analyze("g")


def test_a_formulation_solves_a_hierarchy_all_in_one():
    assert chain().optimize(FixedPoint()).objective == pytest.approx(cheapest_chain(), rel=1e-4)


class Optimist(LinearIndex):
    """Finds every design safer than it is, by a different amount in every cycle."""

    def freeze(self, points):
        frozen = super().freeze(points)
        return frozen | {"intercept": frozen["intercept"] + 1 + np.sin(1e3 * points.parameters[0])}


class Pessimist(LinearIndex):
    def freeze(self, points):
        frozen = super().freeze(points)
        return frozen | {"intercept": frozen["intercept"] - 0.5}


class Circular(LinearIndex):
    def freeze(self, points):
        frozen = super().freeze(points)
        return frozen | {"intercept": frozen["intercept"] + 1}

    def fallback(self):
        return self


def test_a_wrong_formulation_falls_back_or_fails_but_passes_no_wrong_design():
    for wrong in (Optimist(), Pessimist()):
        assert bar_study().optimize(wrong).design["area"] == pytest.approx(bar_area(), rel=1e-4)
    with pytest.warns(mr.ReliabilityWarning):
        assert not bar_study().optimize(Circular()).success


def test_a_formulations_run_is_replayed_by_object_or_by_entry_point(tmp_path, monkeypatch):
    study = bar_study()
    assert study.optimize(LinearIndex(), record="run").method == "linear-index"
    run = mr.load_run("run")
    assert run.replay(study, method=LinearIndex()) == ()
    with pytest.raises(mr.InputError, match="linear-index"):
        run.replay(study)
    (metadata := tmp_path / "site" / "acme-1.0.dist-info").mkdir(parents=True)
    (metadata / "METADATA").write_text("Metadata-Version: 2.1\nName: acme\nVersion: 1.0\n")
    points = "[mdao_rel.formulations]\nlinear-index = outsiders:LinearIndex\n"
    points += "fixed = outsiders:FixedPoint\n"
    (metadata / "entry_points.txt").write_text(points)
    monkeypatch.syspath_prepend(metadata.parent)
    assert run.replay(study) == ()
    assert study.optimize("fixed").method == "fixed"
    assert run.restart(study).design["area"] == pytest.approx(bar_area(), rel=1e-4)


def test_a_method_of_analysis_as_an_object():
    def at_the_origin(problem):
        return problem.estimate("origin", problem.margins(np.zeros(problem.size)).item() / 1000)

    assert bar_study().analyze("margin", at_the_origin).pf == pytest.approx(0.14)


class Overloaded(ModelWrapper):
    def run(self, inputs, outputs):
        return self.inner.run({**inputs, "load": inputs["load"] + 30}, outputs)


def test_wrapped_models_have_their_own_runs_in_a_shared_cache():
    inner = mr.FunctionModel(bar)
    plain = bar_study(ModelWrapper(inner, "plain")).analyze("margin", cache="runs.db")
    wrapped = bar_study(Overloaded(inner, "overloaded")).analyze("margin", cache="runs.db")
    assert plain.beta == pytest.approx(bar_index(8), abs=1e-4)
    assert wrapped.beta == pytest.approx(110 / np.hypot(24, 20), abs=1e-4)


class Cautious(LimitStateWrapper):
    def values(self, u, **options):
        return self.inner.values(u, **options) - 30


@each_method
def test_the_loop_sees_modes_only_through_their_limit_state_function(method, monkeypatch):
    monkeypatch.setattr(BoundModel, "approximation", Cautious)
    area = optimize.brentq(lambda a: (30 * a - 130) / np.hypot(3 * a, 20) - 3, 1, 50)
    assert bar_study().optimize(method).design["area"] == pytest.approx(area, rel=1e-4)
