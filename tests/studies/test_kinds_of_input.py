"""Counts, mixtures, copulas, conditional laws and fields in analyses, optima and hierarchies."""

from pathlib import Path

import numpy as np
import openmdao.api as om
import pytest
from extras import extra
from normal_space import mentions
from scipy import integrate, optimize, stats
from scipy.special import ndtr

import mdao_rel as mr

COUNTS = np.arange(60)
OCCASIONAL = mr.Mixture([0, mr.Normal(60, 10)], weights=[0.998, 0.002])


def study_of(function, vectorized=True, **laws):
    study = mr.Study(mr.FunctionModel(function, vectorized=vectorized))
    for name, law in laws.items():
        study.add_random_var(name, law)
    study.add_limit_state("g", lower=0)
    return study


def against_strength(load):
    return study_of(lambda r, s: {"g": r - s}, r=mr.Normal(14, 1), s=load)


STEPPED = {
    "count": (stats.poisson(4), stats.poisson(4).pmf(COUNTS) @ ndtr(COUNTS - 14)),
    "two bells": (
        mr.Mixture([mr.Normal(9, 1), mr.Normal(11, 0.5)], weights=[0.6, 0.4]),
        0.6 * ndtr(-5 / 2**0.5) + 0.4 * ndtr(-3 / 1.25**0.5),
    ),
    "rare and fatal": (mr.Mixture([5, 30], weights=[1 - 1e-6, 1e-6]), 1e-6 + ndtr(-9)),
}


@pytest.mark.parametrize("name", STEPPED)
@pytest.mark.parametrize(
    ("method", "options", "error"),
    [
        ("form", {}, 3e-3),
        ("form", {"search": "global"}, 3e-3),
        ("sorm", {}, 3e-3),
        ("auto", {"cov": 0.03}, 0.1),
        ("surrogate", {}, 0.06),
    ],
    ids=["form", "global", "sorm", "auto", "surrogate"],
)
def test_every_analysis_counts_the_cases(name, method, options, error):
    law, pf = STEPPED[name]
    assert against_strength(law).analyze("g", method, **options).pf == pytest.approx(pf, rel=error)


def test_a_model_sees_whole_counts_only_and_the_likeliest_failure_has_one():
    def model(r, s):
        assert s == int(s)
        return {"g": r - s}

    estimate = study_of(model, False, r=mr.Normal(14, 1), s=stats.poisson(4)).analyze("g")
    likeliest = np.argmax(stats.poisson(4).pmf(COUNTS) * ndtr(COUNTS - 14))
    assert estimate.design_points[0].inputs["s"] == likeliest
    density = stats.poisson(4).pmf(COUNTS) @ stats.norm.pdf(COUNTS - 14)
    assert estimate.sensitivity["r:mean"] == pytest.approx(
        density / stats.norm.pdf(estimate.beta), rel=3e-3
    )


def test_modes_that_share_a_rare_load_fail_together():
    def model(a, b, live):
        return {"g": np.stack([a - live, b - live], axis=-1)}

    study = study_of(
        model, a=mr.Normal(70, 10), b=mr.Normal(70, 10), live=mr.Mixture([0, 60], [0.99, 0.01])
    )
    assert study.analyze(mr.parallel("g")).pf == pytest.approx(0.01 * ndtr(-1) ** 2, rel=3e-3)


def test_first_order_warns_of_steps_that_it_cannot_count():
    study = against_strength(STEPPED["two bells"][0])
    study.set_correlation("r", "s", -0.5, kind="spearman")
    assert mentions(study.analyze("g"), "does not count them")
    bits = mr.Study(lambda r, s=np.zeros(12): {"g": r - s.sum()})  # noqa: B008
    bits.add_random_var("r", mr.Normal(14, 1))
    bits.add_random_var("s", stats.bernoulli(0.4))
    bits.add_limit_state("g", lower=0)
    assert mentions(bits.analyze("g"), "more cases")


def braced(tie, brace, r, dead, live):
    """The brace helps against the occasional load alone."""
    return {"cost": tie + 0.3 * brace, "g": tie * r - dead - live / (1 + brace)}


def braced_pf(tie, brace):
    each = [(0.998, 0, 0), (0.002, 60 / (1 + brace), 10 / (1 + brace))]
    return sum(
        w * ndtr((100 + m - 200 * tie) / np.linalg.norm([10 * tie, 10, s])) for w, m, s in each
    )


def braced_study():
    study = study_of(braced, r=mr.Normal(200, 10), dead=mr.Normal(100, 10), live=OCCASIONAL)
    study.add_design_var("tie", 1.5, lower=0.3, upper=3)
    study.add_design_var("brace", 1.0, lower=0, upper=4)
    study.add_objective("cost")
    study.add_reliability_constraint("g", pf=1e-5)
    return study


@pytest.fixture(scope="module")
def least_cost():
    def cost(brace):
        return 0.3 * brace + optimize.brentq(
            lambda tie: np.log(braced_pf(tie, brace) / 1e-5), 0.5, 2
        )

    return min(optimize.minimize_scalar(cost, bounds=(0, 4)).fun, cost(0))


@pytest.mark.parametrize("method", ["single-loop", "pma"])
def test_every_formulation_designs_for_an_occasional_load(method, least_cost):
    result = braced_study().optimize(method)
    assert result.success
    assert braced_pf(**result.design) == pytest.approx(1e-5, rel=0.01)
    assert result.objective == pytest.approx(least_cost, rel=1e-3)


@pytest.mark.slow
def test_such_a_design_is_verified_recorded_and_replayed(least_cost):
    result = braced_study().optimize(verify="surrogate", record="run")
    assert result.success
    assert result.objective == pytest.approx(least_cost, rel=3e-3)
    assert not mr.load_run("run").replay(braced_study())
    assert "Mixture([0, Normal(" in Path("run/report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize("method", [None, "cascade", "all-in-one"])
def test_a_likeliest_case_that_is_also_the_worst_costs_nothing_extra(method):
    study = study_of(
        lambda d, r, s: {"g": d + r - s, "cost": d},
        r=mr.Normal(0, 1),
        s=mr.Mixture([0, 5], [0.45, 0.55]),
    )
    study.add_design_var("d", 9.0, lower=0, upper=20)
    study.add_objective("cost")
    study.add_reliability_constraint("g", pf=1e-3)
    hierarchy = mr.Hierarchy()
    hierarchy.add_element("part", study)
    result = hierarchy.optimize(method) if method else study.optimize()
    assert result.success
    assert result.objective == pytest.approx(5 + stats.norm.isf(1e-3 / 0.55), rel=5e-4)


def test_a_statistic_has_the_variance_of_the_steps():
    study = mr.Study(lambda d, r, s: {"y": d * (r + s), "cost": -d})
    study.add_design_var("d", 1.0, lower=0, upper=20)
    study.add_random_var("r", mr.Normal(1, 1))
    study.add_random_var("s", stats.binom(4, 0.5))
    study.add_statistic("high", "y", mean=1, std=2)
    study.add_constraint("high", upper=10)
    study.add_objective("cost")
    assert study.optimize().design["d"] == pytest.approx(10 / (3 + 2 * 2**0.5), rel=1e-4)


def test_the_component_counts_the_cases_with_right_partials():
    model = mr.UncertainModel(lambda r, s: {"g": r - s})
    model.add_random_var("r", mr.Normal(14, 1))
    model.add_random_var("s", STEPPED["two bells"][0])
    model.add_limit_state("g", lower=0)
    problem = om.Problem(reports=False)
    problem.model.add_subsystem("form", mr.FormComp(model=model), promotes=["*"])
    problem.setup().run_model()
    assert problem["pf"] == pytest.approx(STEPPED["two bells"][1], rel=1e-4)
    totals = problem.check_totals(
        "beta", ["r:mean", "r:std", "s:mean", "s:std"], out_stream=None, step=1e-3, form="central"
    )
    for own in totals.values():
        assert own.get("J_fwd", own.get("J_rev")) == pytest.approx(own["J_fd"], rel=1e-3)
    problem = om.Problem(reports=False)
    problem.model.add_subsystem("inverse", mr.InverseFormComp(model=model))
    with pytest.raises(mr.InputError, match="cannot count the cases of 's'"):
        problem.setup()


def test_a_tolerance_moves_with_the_design():
    def pf(size):
        return integrate.quad(lambda e: stats.truncnorm.pdf(e, -1, 1) * ndtr(5 - size - e), -1, 1)[
            0
        ]

    study = study_of(lambda size, s: {"g": size - s, "cost": size}, s=mr.Normal(5, 1))
    study.add_design_var("size", 12.0, lower=1, upper=20)
    study.add_random_var("size", mr.Truncated(mr.Normal(std=1), sigmas=1))
    study.add_objective("cost")
    study.add_reliability_constraint("g", pf=1e-3)
    assert pf(study.optimize(verify="surrogate").objective) == pytest.approx(1e-3, rel=0.05)


@pytest.mark.parametrize("kind", ["spearman", "kendall"])
def test_a_rank_correlation_is_that_of_a_sample(kind):
    study = study_of(lambda a, b: {"g": a - b}, a=mr.LogNormal(1, 2), b=stats.cauchy())
    study.set_correlation("a", "b", 0.6, kind=kind)
    inputs = study._shared().inputs
    x = inputs.at(inputs.parameters.values).to_x(
        stats.norm.ppf(stats.qmc.Sobol(2, rng=0).random(4096))
    )
    measure = stats.spearmanr if kind == "spearman" else stats.kendalltau
    assert measure(*x.T).statistic == pytest.approx(0.6, abs=0.005)


def both_low(*copula, **options):
    study = study_of(lambda a, b: {"g": np.maximum(a, b) + 4}, a=mr.Normal(0, 1), b=mr.Normal(0, 1))
    study.set_copula(["a", "b"], *copula, **options)
    return study


def test_low_values_come_together_under_claytons_copula():
    pf = (2 * ndtr(-4) ** -2 - 1) ** -0.5
    assert both_low("clayton", 0.5).analyze("g", "auto", cov=0.03).pf == pytest.approx(pf, rel=0.1)
    assert mentions(both_low("clayton", 0.5).analyze("g"), "order of the variables")


@pytest.mark.slow
def test_a_vine_of_pyvinecopulib_is_a_copula():
    pv = extra("pyvinecopulib")
    pair = pv.Bicop(family=pv.BicopFamily.clayton, parameters=np.array([[2.0]]))
    vine = pv.Vinecop.from_structure(pv.DVineStructure([1, 2]), pair_copulas=[[pair]])
    pf = (2 * ndtr(-4) ** -2 - 1) ** -0.5
    assert both_low(vine).analyze("g", "auto", cov=0.03).pf == pytest.approx(pf, rel=0.1)


def waves(conditional):
    study = study_of(lambda d, a, b: {"g": d - b, "cost": d}, a=mr.Normal(2, 1), b=conditional)
    study.add_design_var("d", 9.0, lower=1, upper=30)
    study.add_objective("cost")
    study.add_reliability_constraint("g", beta=3)
    return study


def test_a_conditional_law_follows_random_and_design_variables():
    result = waves(mr.Conditional(lambda a, d: mr.Normal(a + 0.2 * d, 2))).optimize()
    assert result.objective == pytest.approx((2 + 3 * 5**0.5) / 0.8, rel=1e-4)


def test_a_conditional_law_may_branch():
    law = mr.Conditional(lambda a: mr.Normal(7 if a > 4 else 3, 1))
    pf = ndtr(-2) * ndtr(-2) + ndtr(2) * ndtr(-6)
    assert waves(law).analyze("g", "auto", cov=0.1).pf == pytest.approx(pf, rel=0.3)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda s: s.set_copula(["b", "a"], "frank", 0.2), "'b' is in a copula and in another"),
        (lambda s: s.set_correlation("a", "b", 0.2), "in a copula and in a correlation"),
        (lambda s: s.set_copula(["a", "b"], "joe", 0.2), "copula 'joe'"),
        (lambda s: s.set_copula(["a", "b"], "student", 0.2), "needs df"),
        (lambda s: s.set_copula(["a", "b"], "gumbel", 1.0), "between -0.99 and 0.99"),
        (lambda s: s.set_correlation("a", "b", 0.2, kind="rank"), "kind of correlation"),
    ],
)
def test_impossible_dependence_is_refused(change, cause):
    study = both_low("clayton", 0.5)
    with pytest.raises(mr.InputError, match=cause):
        change(study)
        study.analyze("g")


@pytest.mark.parametrize(
    ("laws", "cause"),
    [
        (
            {
                "a": mr.Conditional(lambda b: mr.Normal(b, 1)),
                "b": mr.Conditional(lambda a: mr.Normal(a, 1)),
            },
            "in a circle",
        ),
        (
            {"a": mr.Normal(0, 1), "b": mr.Conditional(lambda c: mr.Normal(c, 1))},
            "neither random nor",
        ),
        (
            {"a": mr.Normal(1, 1), "b": mr.Conditional(lambda a: mr.LogNormal(a, 1))},
            "of 'b' fails at a=",
        ),
    ],
)
def test_impossible_conditions_are_refused(laws, cause):
    with pytest.raises(mr.InputError, match=cause):
        study_of(lambda a, b, c=1.0: {"g": 9 - a - b}, False, **laws).analyze("g")


X = np.linspace(0, 10, 300)
CORRELATIONS = np.exp(-(((X[:, None] - X) / 3) ** 2))


@pytest.mark.parametrize("jac", [None, "cs"])
def test_a_field_is_differenced_along_its_few_variables(jac):
    """The logarithms of a lognormal field are normal, with correlations in closed form."""
    study = mr.Study(mr.FunctionModel(lambda d, e: {"g": d + np.log(e).mean(), "cost": d}, jac))
    study.add_design_var("d", 1.0, lower=0, upper=5)
    study.add_random_var("e", mr.RandomField(X, mr.LogNormal.from_log(0, 0.3), 3, "gaussian"))
    study.add_objective("cost")
    study.add_limit_state("g", lower=0)
    study.add_reliability_constraint("g", beta=3)
    result = study.optimize()
    assert result.objective == pytest.approx(
        3 * np.log1p(CORRELATIONS * np.expm1(0.09)).mean() ** 0.5, rel=1e-3
    )
    assert result.evaluations < len(X)


def test_a_field_has_sensitivities_and_a_surrogate():
    study = study_of(
        lambda e: {"g": e.mean(axis=-1) - 8}, e=mr.RandomField(X, mr.Normal(10, 1), 3, "gaussian")
    )
    spread, estimate = CORRELATIONS.mean() ** 0.5, study.analyze("g")
    assert dict(estimate.sensitivity) == pytest.approx(
        {"e:mean": 1 / spread, "e:std": -2 / spread}, rel=1e-3
    )
    assert "all of e 100%" in str(estimate)
    learnt = study.analyze("g", "surrogate")
    assert (learnt.method, learnt.pf) == ("surrogate", pytest.approx(ndtr(-2 / spread), rel=0.04))


@pytest.mark.parametrize(("method", "options"), [("form", {}), ("auto", {"cov": 0.02})])
def test_failure_up_to_each_instant(method, options):
    times = np.linspace(0, 2, 9)
    field = mr.RandomField(times, mr.Normal(0, 1), 1, "gaussian")
    estimate = study_of(lambda load: {"g": 2.5 - load}, load=field).analyze("g", method, **options)
    curve, together = (
        estimate.plots["over_time"].series[0],
        np.exp(-((times[:, None] - times) ** 2)),
    )
    assert curve.x == pytest.approx(times)
    for count in (1, 4, 9):
        safe = stats.multivariate_normal.cdf(
            np.full(count, 2.5),
            cov=together[:count, :count],
            allow_singular=True,
            abseps=1e-4,
            rng=0,
        )
        assert curve.y[count - 1] == pytest.approx(1 - safe, rel=0.1)
    assert not estimate.warnings


def test_planes_that_are_not_the_models_shape_are_said_to_be():
    """Whatever its phase, a wave fails if its amplitude is large enough."""
    times = np.linspace(0, 2 * np.pi, 24, endpoint=False)

    def model(amplitude, phase):
        return {"g": 1 - amplitude[..., None] * np.cos(times + phase[..., None])}

    estimate = study_of(model, amplitude=mr.Normal(1.0, 0.1), phase=mr.Normal(0.1, 1.5)).analyze(
        "g"
    )
    assert estimate.pf == pytest.approx(0.5, abs=0.06) or mentions(estimate, "shape of the model")


@pytest.mark.parametrize("method", ["cascade", "all-in-one"])
def test_a_hierarchy_takes_them_all(method):
    """Each part is sized for a load of its own kind, and they share nothing but the cost."""

    def part(**laws):
        study = study_of(lambda d, a, b: {"g": d - a - b, "cost": d}, **laws)
        study.add_design_var("d", 20.0, lower=0, upper=200)
        study.add_objective("cost")
        study.add_reliability_constraint("g", pf=1e-4)
        return study

    joined = part(a=mr.Normal(0, 1), b=mr.Normal(0, 1))
    joined.set_copula(["a", "b"], "student", 1 / 3, df=1e6)
    hierarchy = mr.Hierarchy()
    hierarchy.add_element("rare", part(a=mr.Normal(0, 10), b=OCCASIONAL))
    hierarchy.add_element(
        "given", part(a=mr.Normal(0, 1), b=mr.Conditional(lambda a: mr.Normal(a, 1)))
    )
    hierarchy.add_element("joined", joined)
    result, beta = hierarchy.optimize(method), stats.norm.isf(1e-4)
    rare = optimize.brentq(
        lambda d: 0.998 * ndtr(-d / 10) + 0.002 * ndtr((60 - d) / 200**0.5) - 1e-4, 0, 200
    )
    assert result.success
    assert list(result.design.values()) == pytest.approx(
        [rare, beta * 5**0.5, beta * 3**0.5], rel=1e-3
    )


def tie_with_a_count():
    study = mr.Study(lambda a, r, n: {"cost": a, "g": a * r - 100 - 15 * n})
    study.add_design_var("a", val=6, lower=1, upper=30)
    study.add_random_var("r", mr.Normal(30, 2))
    study.add_random_var("n", stats.poisson(1.5))
    study.add_objective("cost")
    study.add_limit_state("g", lower=0)
    return study


@pytest.mark.slow
@pytest.mark.parametrize("verify", [False, True])
def test_a_failure_cost_counts_the_cases(verify):
    def total(a):
        return a + 1e4 * stats.poisson(1.5).pmf(COUNTS) @ ndtr((100 + 15 * COUNTS - 30 * a) / 2 / a)

    study = tie_with_a_count()
    study.add_failure_cost("g", 1e4)
    result = study.optimize(verify=verify)
    assert result.success
    best = optimize.minimize_scalar(total, bounds=(5, 20))
    assert total(result.design["a"]) == pytest.approx(best.fun, rel=1e-4)


def test_a_quantile_refuses_a_count():
    study = tie_with_a_count()
    study.add_statistic("low", "g", quantile=0.01)
    study.add_constraint("low", lower=0)
    with pytest.raises(mr.InputError, match="discrete or mixed inputs 'n'"):
        study.optimize()


@pytest.mark.parametrize(
    ("event", "how"),
    [
        (mr.parallel, "study"),
        pytest.param(mr.parallel, "hierarchy", marks=pytest.mark.slow),
        pytest.param(mr.series, "verified", marks=pytest.mark.slow),
    ],
)
def test_a_system_is_designed_for_a_rare_load_that_its_modes_share(event, how):
    def pf(d):
        a, b = ndtr(np.array([[0, 5], [0, 2.5]]) - np.reshape(d, (2, 1)))
        return [0.99, 0.01] @ (a * b if event is mr.parallel else a + b - a * b)

    def model(d, r, s):
        return {"g": d + r - s * np.array([1, 0.5]), "cost": d[0] + 2 * d[1]}

    laws = {"r": mr.Normal(np.zeros(2), 1), "s": mr.Mixture([0, 5], [0.99, 0.01])}
    study = study_of(model, False, **laws)
    study.add_design_var("d", np.full(2, 9.0), lower=0, upper=30)
    study.add_objective("cost")
    study.add_reliability_constraint(event("g"), pf=1e-3)
    hierarchy = mr.Hierarchy()
    hierarchy.add_element("part", study)
    result = (hierarchy if how == "hierarchy" else study).optimize(verify=how == "verified")
    assert result.success
    assert pf(*result.design.values()) == pytest.approx(1e-3, rel=0.05)


def test_an_occasional_load_is_passed_between_elements():
    laws = {"q": mr.Normal(10, 1), "gust": mr.Mixture([0, mr.Normal(8, 1)], [0.99, 0.01])}
    wing = mr.Study(lambda h, q, gust: {"load": (q + gust) / h, "cost": h})
    for name, law in laws.items():
        wing.add_random_var(name, law)
    spar = study_of(lambda w, r, load: {"g": w * r - load, "cost": w}, r=mr.Normal(1, 0.05))
    spar.add_reliability_constraint("g", pf=1e-4)
    hierarchy = mr.Hierarchy()
    for name, study, size in (("wing", wing, "h"), ("spar", spar, "w")):
        study.add_design_var(size, 5.0, lower=0.1, upper=50)
        study.add_objective("cost")
        hierarchy.add_element(name, study)
    hierarchy.connect("wing.load", "spar.load")

    def pf(k):
        return [0.99, 0.01] @ ndtr((np.array([10, 18]) - k) / np.hypot([1, 2**0.5], 0.05 * k))

    result, size = hierarchy.optimize(), optimize.brentq(lambda k: pf(k) - 1e-4, 10, 40) ** 0.5
    assert result.success
    assert result.objective == pytest.approx(2 * size, rel=1e-4)
    spread = (1 + 0.01 * 65 - 0.08**2) ** 0.5 / result.design["wing.h"]
    assert result.responses["wing.load:std"] == pytest.approx(spread, rel=1e-3)
