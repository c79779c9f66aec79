"""`analyze(event, "surrogate")` and its component, against closed forms and integrals."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import openmdao.api as om
import pytest
from normal_space import mentions, normal_study, paraboloid, paraboloid_pf
from problems import bar, bar_index, bar_study
from scipy import integrate, stats
from scipy.special import ndtr

import mdao_rel as mr
from mdao_rel.methods.sampling.estimator import Batch
from mdao_rel.surrogates.audit import Audit
from mdao_rel.surrogates.cloud import Cloud


def holds(estimate, pf):
    return estimate.interval[0] <= pf <= estimate.interval[1]


def two_sides_pf():
    return integrate.quad(lambda x: stats.norm.pdf(x) * ndtr(x**2 - 8), -9, 9)[0]


@pytest.mark.parametrize(
    ("size", "margin", "pf"),
    [
        (1, lambda u: 3 - u[0], ndtr(-3)),
        (4, paraboloid(3, 0.6), paraboloid_pf(3, 0.6, 4)),
        (2, lambda u: 8 - u[0] ** 2 - u[1], two_sides_pf()),
        (2, lambda u: np.maximum(2 - u[0], 2.5 - u[1]), ndtr(-2) * ndtr(-2.5)),
        (2, lambda u: np.expm1(6 - u[0]), ndtr(-6)),
        (2, lambda u: u[0] - 0.5, ndtr(0.5)),
    ],
    ids=["line", "paraboloid", "two sides", "corner", "rare", "common"],
)
def test_a_probability_takes_few_runs(size, margin, pf):
    estimate = normal_study(size, g=margin).analyze("g", "surrogate")
    assert (estimate.method, estimate.warnings) == ("surrogate", ())
    assert holds(estimate, pf)
    assert estimate.cov == 0.02
    assert estimate.evaluations < 200


@pytest.mark.parametrize(
    ("event", "pf"),
    [
        (mr.series("a", "b"), 1 - ndtr(3) * ndtr(2)),
        (mr.parallel("a", "b"), ndtr(-3) * ndtr(-2)),
        (mr.fails("a") & ~mr.fails("b"), ndtr(-3) * ndtr(2)),
    ],
    ids=str,
)
def test_any_event_works(event, pf):
    study = normal_study(2, a=lambda u: 1e6 * (3 - u[0]), b=lambda u: 8 - u[1] ** 3)
    estimate = study.analyze(event, "surrogate")
    assert estimate.method == "surrogate"
    assert holds(estimate, pf)


def test_a_region_that_no_slope_points_to_is_found():
    study = normal_study(6, g=lambda u: np.minimum(4 - u[0], 5 * (3.2 - (u[4] + u[5]) / 2**0.5)))
    assert holds(study.analyze("g", "surrogate"), 1 - ndtr(4) * ndtr(3.2))


def test_a_small_jump_is_sampled_and_said_to_be():
    study = normal_study(3, g=lambda u: 3.5 - u[0] - 1.2 * (u[2] > 2.2))
    estimate = study.analyze("g", "surrogate")
    assert estimate.method == "importance"
    assert mentions(estimate, "it jumps")
    assert holds(estimate, ndtr(2.2) * ndtr(-3.5) + ndtr(-2.2) * ndtr(-2.3))


def test_noise_counts_as_it_does_in_the_model():
    def noisy(u):
        scatter = [np.random.default_rng(x.view(np.uint64).tolist()).normal() for x in u.T.copy()]
        return 3 - u[0] + 0.01 * np.array(scatter)

    assert holds(normal_study(2, g=noisy).analyze("g", "surrogate"), ndtr(-3 / np.hypot(1, 0.01)))


@pytest.mark.parametrize("options", [{"cov": 0.01}, {}], ids=["too fine", "pass or fail"])
def test_what_no_audit_can_show_is_sampled(options):
    margin = (lambda u: 2 - u[0]) if options else (lambda u: np.sign(2 - u[0]))
    estimate = normal_study(2, g=margin).analyze("g", "surrogate", **options)
    assert mentions(estimate, "No surrogate fits")
    assert estimate.pf == pytest.approx(ndtr(-2), rel=0.06)


def test_failed_runs_count_as_in_sampling():
    study = normal_study(2, g=lambda u: np.where(u[1] > 2.8, np.nan, 3 - u[0]))
    with pytest.raises(mr.ConvergenceError, match="on_failure='count'"):
        study.analyze("g", "surrogate")
    estimate = study.analyze("g", "surrogate", on_failure="count")
    assert estimate.pf == pytest.approx(1 - ndtr(3) * ndtr(2.8), rel=0.06)
    assert estimate.failed_runs > 0


def test_failed_runs_deep_in_failure_are_reported_and_change_nothing():
    study = normal_study(2, g=lambda u: np.where(u[0] > 4.4, np.nan, 2.5 - u[0]))
    estimate = study.analyze("g", "surrogate", on_failure="count")
    assert estimate.method == "surrogate"
    assert holds(estimate, ndtr(-2.5))
    assert estimate.failed_runs > 0


@pytest.mark.parametrize("runs", [1, 8, 20, 40])
def test_too_few_runs_give_a_wide_interval(runs):
    estimate = normal_study(4, g=paraboloid(3, 0.6)).analyze("g", "surrogate", max_runs=runs)
    assert estimate.evaluations <= runs
    assert holds(estimate, paraboloid_pf(3, 0.6, 4))
    assert estimate.interval[1] == 1
    assert mentions(estimate, "Allow more runs")
    assert "below" not in str(estimate) or estimate.pf == 1


def test_an_event_that_cannot_occur_gets_a_bound():
    study = mr.Study(lambda load: {"g": 2 - load})
    study.add_random_var("load", mr.Uniform.from_bounds(0, 1))
    study.add_limit_state("g", lower=0)
    estimate = study.analyze("g", "surrogate")
    assert estimate.interval[0] == 0
    assert mentions(estimate, "upper limit")


def test_the_audit_corrects_a_surrogate_that_is_off():
    """The surrogate is 3 - u, and the model 0.05 lower."""
    u = np.linspace(1, 7, 60_000)[:, None]
    weights = stats.norm.pdf(u[:, 0]) * 1e-4
    cloud = Cloud(Batch(u, 3 - u, 3 - u[:, 0]), 3 - u[:, 0], weights, 1e-20)
    audit = Audit(cloud, 0.0, np.zeros(12), np.full(12, -0.05))
    assert audit.pf == pytest.approx(ndtr(-2.95), rel=2e-3)
    scattered = Audit(cloud, 0.0, np.zeros(12), np.resize([-0.05, 0.05], 12))
    assert scattered.cov(0.02) > 0.05


def test_gradients_spare_runs_in_many_variables():
    weights = np.linspace(1, 2, 40) / np.linalg.norm(np.linspace(1, 2, 40))
    model = mr.FunctionModel(
        lambda u: {"g": 20 - np.exp(u @ weights)},
        lambda u: {"g": {"u": -np.exp(u @ weights) * weights}},
    )
    study = mr.Study(model)
    study.add_random_var("u", mr.Normal(np.zeros(40), 1))
    study.add_limit_state("g", lower=0)
    estimate = study.analyze("g", "surrogate")
    assert holds(estimate, ndtr(-np.log(20)))
    assert estimate.details["learning_runs"] < 30


def test_a_killed_analysis_resumes_without_repeating_its_runs():
    def dying(area, strength, load):
        calls.append(area)
        if len(calls) == 25:
            raise KeyboardInterrupt
        return bar(area, strength, load)

    study, calls = bar_study(dying), []
    whole = bar_study().analyze("margin", "surrogate")
    with pytest.raises(KeyboardInterrupt):
        study.analyze("margin", "surrogate", cache="runs.db")
    resumed = study.analyze("margin", "surrogate", cache="runs.db")
    assert resumed.pf == whole.pf
    assert resumed.evaluations <= whole.evaluations - 15


def test_it_learns_from_a_cache():
    def margin(u):
        return 3 - u[0] + np.sin(2 * u[1])

    first, second = (
        normal_study(2, g=margin).analyze("g", "surrogate", seed=seed, cache="runs.db")
        for seed in (0, 1)
    )
    assert second.details["learning_runs"] < first.details["learning_runs"] / 2
    assert holds(
        second, integrate.quad(lambda x: stats.norm.pdf(x) * ndtr(-3 - np.sin(2 * x)), -9, 9)[0]
    )


def test_an_executor_changes_nothing():
    with ThreadPoolExecutor(2) as pool:
        spread = bar_study().analyze("margin", "surrogate", executor=pool)
    assert spread.pf == bar_study().analyze("margin", "surrogate").pf


@pytest.mark.parametrize("jac", ["fd", "given"])
def test_the_component_has_the_true_index_and_partials(jac):
    def slopes(area, strength, load):
        return {"margin": {"area": strength, "strength": area, "load": -1.0}}

    model = mr.UncertainModel(mr.FunctionModel(bar, slopes if jac == "given" else None))
    model.add_input("area", 6.0)
    model.add_random_var("strength", mr.Normal(30, 3))
    model.add_random_var("load", mr.Normal(100, 20))
    model.add_limit_state("margin", lower=0)
    problem = om.Problem(reports=False)
    problem.model.add_subsystem("learnt", mr.SurrogateComp(model=model), promotes=["*"])
    problem.setup()
    problem.run_model()
    beta, spread = problem["beta"].copy(), np.hypot(18, 20)
    assert beta == pytest.approx(bar_index(6.0), abs=0.012)
    totals = problem.compute_totals(
        "beta", ["area", "load:mean", "load:std"], return_format="array"
    )
    truth = [(bar_index(6.001) - bar_index(5.999)) / 0.002, -1 / spread, -80 * 20 / spread**3]
    assert totals[0] == pytest.approx(truth, rel=0.04)
    for area in (7.0, 6.0):
        problem["area"] = area
        problem.run_model()
    assert problem["beta"] == beta


def across(u):
    return 3 - (u[0] + u[1]) / 2**0.5


@pytest.mark.parametrize("seed", [0, pytest.param(3, marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    ("margin", "index"),
    [
        (lambda u: np.maximum(across(u), 0) - 1e-3, 2.999),
        (lambda u: np.maximum(across(u), across(u) / 2), 3),
        (lambda u: np.round(across(u) * 2) / 2, 2.75),
        (lambda u: np.round(across(u) * 25) / 25, 2.98),
    ],
    ids=["closing gap", "kink at the limit", "coarse steps", "fine steps"],
)
def test_a_margin_that_is_flat_at_its_limit_does_not_fool_the_audit(margin, index, seed):
    assert holds(normal_study(2, g=margin).analyze("g", "surrogate", seed=seed), ndtr(-index))


def test_a_region_that_needs_two_inputs_far_out_is_found():
    study = normal_study(
        3, g=lambda u: np.minimum(3 - u[0], 6 * np.maximum(1.8 - u[1], 1.8 + u[2]))
    )
    assert holds(study.analyze("g", "surrogate"), 1 - ndtr(3) * (1 - ndtr(-1.8) ** 2))
