"""The samplers against closed forms: their estimates, their limits, and what ends them."""

import io
import itertools

import numpy as np
import openmdao.api as om
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from normal_space import mentions, normal_study, paraboloid, paraboloid_pf
from openmdao.utils.assert_utils import assert_check_partials
from scipy import stats

import mdao_rel as mr
from mdao_rel import progress
from mdao_rel.methods.sampling import runs
from mdao_rel.methods.sampling.mixture import Bell, Mixture
from mdao_rel.studies.analysis.first_order import design_points

norm = stats.norm
METHODS = ["monte-carlo", "importance", "subset", "auto"]


def plane(beta, size=2):
    return normal_study(size, g=lambda u: beta - u[0])


def assert_near(estimate, pf):
    assert abs(estimate.pf / pf - 1) < 3.5 * estimate.cov


@pytest.mark.parametrize("method", METHODS)
def test_limits_hold_and_the_error_is_as_stated(method):
    study, pf = normal_study(3, g=paraboloid(2, 0.3)), paraboloid_pf(2, 0.3, 3)
    estimates = [study.analyze("g", method, cov=0.1, seed=seed) for seed in range(60)]
    errors = np.array([estimate.pf / pf - 1 for estimate in estimates])
    covs = np.array([estimate.cov for estimate in estimates])
    assert covs.max() <= 0.1
    assert abs(errors.mean()) < 3 * covs.mean() / 60**0.5
    assert 0.7 < errors.std() / covs.mean() < 1.3
    # True 95% limits miss more than 7 of 60 once in a hundred such tests.
    assert sum(low <= pf <= high for low, high in (e.interval for e in estimates)) >= 53


HARD = {
    "far tail": (2, lambda u: 25 - u[0], norm.sf(25)),
    "hidden region": (
        11,
        lambda u: np.minimum(0.1 * (4 - u[0]), 5 * (3 - u[1:].sum(axis=0) / 10**0.5)),
        1 - norm.cdf(4) * norm.cdf(3),
    ),
    "a narrow region and a far one": (
        20,
        lambda u: np.minimum(paraboloid(1, 2)(u), 6 + u[0]),
        paraboloid_pf(1, 2, 20) + norm.sf(6),
    ),
    "ring": (3, lambda u: 20 - np.sum(u**2, axis=0), stats.chi2.sf(20, 3)),
    "island": (2, lambda u: (u[0] - 3) ** 2 + (u[1] - 2) ** 2 - 1, stats.ncx2.cdf(1, 2, 13)),
    "pass or fail": (4, lambda u: np.where(u.sum(axis=0) > 9, -1.0, 1.0), norm.sf(4.5)),
    "failed only near the medians": (100, paraboloid(-4.5, 0.2), paraboloid_pf(-4.5, 0.2, 100)),
}


@pytest.mark.parametrize("name", HARD)
def test_auto_on_hard_shapes(name):
    size, margin, pf = HARD[name]
    estimate = normal_study(size, g=margin).analyze("g", "auto")
    assert_near(estimate, pf)
    assert estimate.cov <= 0.05
    assert estimate.evaluations < 20_000


@pytest.mark.parametrize(("beta", "far"), [(1, 5), (-1, 4.7)])
def test_a_far_mode_counts_beside_a_near_one_that_holds_little(beta, far):
    study = normal_study(20, near=paraboloid(beta, 2), far=lambda u: far + u[0])
    # The regions lie on opposite sides of the origin.
    pf = paraboloid_pf(beta, 2, 20) + norm.sf(far)
    assert_near(study.analyze(mr.series("near", "far"), "auto"), pf)


def test_modes_without_a_slope_at_the_medians_lead_to_their_corners():
    study = normal_study(2, a=lambda u: 9 - u[0] ** 2, b=lambda u: 4 - u[1] ** 2)
    estimate = study.analyze(mr.parallel("a", "b"), "auto")
    assert_near(estimate, 4 * norm.sf(3) * norm.sf(2))
    assert estimate.evaluations < 3000


@pytest.mark.parametrize("method", ["auto", "subset"])
@pytest.mark.parametrize(
    "event",
    [
        mr.series("a", "b", "c"),
        mr.parallel("a", "b", "c"),
        mr.at_least(2, "a", "b", "c"),
        mr.fails("a") & mr.fails("b") & ~mr.fails("c"),
    ],
    ids=str,
)
def test_any_event_in_any_units(event, method):
    study = normal_study(
        3, a=lambda u: 1e6 * (2 - u[0]), b=lambda u: 1e-6 * (2.5 - u[1]), c=lambda u: 1 - u[2]
    )
    chances = norm.sf([2, 2.5, 1])
    diagram = mr.Diagram(event)
    pf = diagram.probability(chances)
    estimate = study.analyze(event, method, cov=0.04)
    assert_near(estimate, pf)
    with_a = chances[0] * diagram.probability([1, *chances[1:]]) / pf
    assert estimate.importance["a"] == pytest.approx(with_a, abs=0.06)


@settings(max_examples=15)
@given(size=st.integers(1, 30), beta=st.floats(-2, 8), seed=st.integers(0, 999))
def test_auto_on_planes(size, beta, seed):
    study = normal_study(size, g=lambda u: beta - u.sum(axis=0) / size**0.5)
    estimate = study.analyze("g", "auto", seed=seed)
    low, high = estimate.interval
    assert abs(estimate.pf - norm.sf(beta)) < high - low
    assert estimate.evaluations < 3000


def test_mixture_density_is_that_of_its_draws():
    axis, spike = np.array([0.6, 0.8, 0]), np.array([[0, 0.6, 0.8]])
    mixture = Mixture([Bell(axis, axis, 0.4, 0.8, spike, np.array([1.7]))], np.ones(1), 1.0)
    u = mixture.draw(np.random.default_rng(0), 200_000)
    weights = np.exp(-mixture.log_ratio(u))
    assert weights.mean() == pytest.approx(1, abs=0.01)
    assert (weights * u.T) @ u / len(u) == pytest.approx(np.eye(3), abs=0.03)


@pytest.mark.parametrize("method", METHODS)
def test_the_seed_decides(method):
    first, again, other = (plane(2).analyze("g", method, seed=seed).pf for seed in (1, 1, 2))
    assert first == again != other


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("max_runs", [100, 3000])
def test_a_budget_that_ends_early_is_kept_and_reported(method, max_runs):
    estimate = plane(1.5, size=60).analyze("g", method, cov=0.002, max_runs=max_runs)
    assert estimate.evaluations <= max_runs
    assert mentions(estimate, "max_runs")


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("margin", [lambda u: 1 + 0 * u[0], lambda u: 2 + np.tanh(u[0])])
def test_no_failure_gives_an_upper_limit(method, margin):
    estimate = normal_study(2, g=margin).analyze("g", method, max_runs=4000)
    assert 0 < estimate.pf < 1e-3
    assert estimate.interval == (0, estimate.pf)
    assert mentions(estimate, "upper confidence limit")


def test_upper_limit_of_plain_sampling():
    estimate = plane(9).analyze("g", "monte-carlo", max_runs=1001)
    assert estimate.pf == pytest.approx(1 - 0.025 ** (1 / 1000))


@pytest.mark.parametrize("method", METHODS)
def test_failed_runs_stop_or_count(method):
    study = normal_study(2, g=lambda u: np.where(u[1] > 2.7, np.nan, 2.5 - u[0]))
    with pytest.raises(mr.ConvergenceError, match=r"nan for 'g' at u.*on_failure='count'"):
        study.analyze("g", method)
    estimate = study.analyze("g", method, on_failure="count")
    assert_near(estimate, 1 - norm.cdf(2.5) * norm.cdf(2.7))
    assert estimate.failed_runs > 0
    assert mentions(estimate, "counted as failures")


def test_failed_runs_at_inputs_that_never_occur_are_only_reported():
    study = normal_study(2, g=lambda u: np.where(np.abs(u[1]) > 4.9, np.nan, 2 - u[0]))
    estimate = study.analyze("g", "importance", cov=0.005)
    assert_near(estimate, norm.sf(2))
    assert estimate.failed_runs > 0
    assert mentions(estimate, "0.0% of the probability")


def test_subset_simulation_reports_a_region_that_it_missed():
    study = normal_study(2, g=lambda u: np.where(u[1] > 4.2, -1.0, 6 - u[0]))
    assert mentions(study.analyze("g", "subset", max_runs=5500), "chains missed")


def test_batches_are_few_and_bounded():
    sizes = []
    study = normal_study(50, g=lambda u: sizes.append(u.size) or 9 - u[0])
    study.analyze("g", "monte-carlo", max_runs=100_000)
    assert len(sizes) < 25
    assert max(sizes) <= 1e6


@pytest.fixture
def verify():
    """Sampling as it is used on an optimum: from the design points of a local search."""

    def method(problem, **options):
        points = design_points(problem._analysis, "local")
        problem._points = points
        return problem.sample("g", cov=0.02, **options)

    return lambda study, **options: study.analyze("g", method, **options)


def test_given_points_do_not_hide_other_regions(verify):
    size, margin, pf = HARD["hidden region"]
    estimate = verify(normal_study(size, g=margin), stop_below=1e-3)
    assert_near(estimate, pf)
    assert estimate.evaluations < 4000


@pytest.mark.parametrize("beta", [4.5, 10])
def test_an_event_far_below_the_limit_takes_few_runs(verify, beta):
    estimate = verify(plane(beta), stop_below=1e-3)
    assert estimate.interval[1] < 1e-3
    assert estimate.evaluations < 200
    assert not estimate.warnings


@pytest.mark.parametrize(
    "option",
    [
        {"cov": 5},
        {"cov": "0.1"},
        {"seed": -1},
        {"seed": None},
        {"max_runs": 10},
        {"on_failure": "x"},
    ],
    ids=str,
)
def test_bad_options(option):
    with pytest.raises(mr.InputError, match=next(iter(option))):
        plane(3).analyze("g", "auto", **option)


@pytest.mark.filterwarnings("ignore:Sampling may take")
@pytest.mark.parametrize("is_terminal", [True, False])
def test_progress_shows_only_on_a_terminal(monkeypatch, is_terminal):
    stream = io.StringIO()
    stream.isatty = lambda: is_terminal
    monkeypatch.setattr("sys.stderr", stream)
    monkeypatch.setattr(progress.time, "monotonic", itertools.count().__next__)
    plane(2).analyze("g", "monte-carlo", cov=0.1)
    shown = stream.getvalue()
    assert ("[####" in shown and shown.endswith(" \r")) if is_terminal else not shown


def test_a_long_wait_is_announced(monkeypatch):
    monkeypatch.setattr(runs.time, "monotonic", itertools.count(step=100).__next__)
    with pytest.warns(mr.ReliabilityWarning, match="minutes"):
        plane(2).analyze("g", "monte-carlo")


def sampling_problem(function, **options):
    model = mr.UncertainModel(mr.FunctionModel(function, vectorized=True))
    model.add_input("size", 2.0)
    model.add_random_var("strength", mr.LogNormal(3, 0.4))
    model.add_random_var("load", mr.Normal(3, 0.7))
    for name in function(1.0, 1.0, 1.0):
        model.add_limit_state(name, lower=0)
    problem = om.Problem()
    problem.model.add_subsystem("sampled", mr.SamplingComp(model=model, **options), promotes=["*"])
    problem.setup()
    problem.run_model()
    return problem


def two_modes(size, strength, load):
    return {"yield": size * strength - load, "sway": 1e3 * (2.5 * size - load)}


@pytest.mark.parametrize("event", [None, mr.parallel("yield", "sway")], ids=str)
def test_component_partials(event):
    problem = sampling_problem(two_modes, event=event, cov=0.01)
    checks = problem.check_partials(out_stream=None, step=0.04, form="central")
    slopes = {"sampled": {pair: c for pair, c in checks["sampled"].items() if pair[0] == "beta"}}
    # Each index is good to 0.004, which a central difference over 0.08 magnifies to 0.07.
    assert_check_partials(slopes, atol=0.15, rtol=0.05)


@pytest.mark.parametrize("method", METHODS)
def test_component_against_a_closed_form(method):
    problem = sampling_problem(
        lambda size, strength, load: {"g": size**2 - load}, method=method, cov=0.01
    )
    beta = 1 / 0.7
    assert problem["pf"] == pytest.approx(norm.sf(beta), rel=0.035)
    slopes = problem.compute_totals(
        ["beta", "pf"], ["size", "load:mean", "load:std"], return_format="array"
    )
    expected = np.array([4, -1, -beta]) / 0.7
    assert slopes == pytest.approx(np.outer([1, -norm.pdf(beta)], expected), rel=0.04)


def test_component_repeats_itself():
    problem = sampling_problem(two_modes, cov=0.1)
    first = problem["pf"].copy()
    for size in (2.2, 2.0):
        problem["size"] = size
        problem.run_model()
        assert (problem["pf"] == first) == (size == 2.0)


def test_a_rare_event_that_holds_at_the_medians_comes_with_a_doubt():
    estimate = normal_study(2, g=lambda u: np.hypot(*u) - 0.05).analyze("g", "auto", cov=0.1)
    assert estimate.pf == pytest.approx(1 - np.exp(-(0.05**2) / 2), rel=0.3)
    assert mentions(estimate, "The medians fail")
