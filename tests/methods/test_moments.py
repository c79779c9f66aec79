import numpy as np
import openmdao.api as om
import pytest
from hypothesis import given
from hypothesis import strategies as st
from openmdao.utils.assert_utils import assert_check_partials

import mdao_rel as mr

METHODS = ["pmi", "taylor", "quadrature"]


def solved(function, laws, correlation=0.0, start=None, **options):
    model = mr.UncertainModel(mr.FunctionModel(function, jac="cs"))
    model.add_input("d", 2.0)
    for name, law in laws.items():
        model.add_random_var(name, law)
    model.set_correlation("a", "b", correlation)
    model.add_response("y")
    problem = om.Problem()
    problem.model.add_subsystem("moments", mr.MomentsComp(model=model, **options), promotes=["*"])
    problem.setup()
    if start is not None:
        problem.set_val("start", start)
    problem.run_model()
    return problem


@pytest.mark.parametrize("method", METHODS)
@given(weight=st.floats(-5, 5), rho=st.floats(-0.9, 0.9))
def test_every_method_is_exact_on_a_plane(method, weight, rho):
    laws = {"a": mr.Normal(1, 2), "b": mr.Normal(3, 0.5)}
    problem = solved(lambda d, a, b: {"y": d * a + weight * b}, laws, rho, method=method)
    assert problem["y:mean"] == pytest.approx(2 + 3 * weight)
    assert problem["y:std"] == pytest.approx(np.sqrt(16 + weight**2 / 4 + 4 * rho * weight))


@pytest.mark.parametrize(
    ("options", "error"), [({"method": "pmi"}, 0.01), ({"method": "quadrature", "order": 7}, 1e-6)]
)
def test_product_of_lognormals(options, error):
    laws = {"a": mr.LogNormal(3, cov=0.1), "b": mr.LogNormal(5, cov=0.2)}
    problem = solved(lambda d, a, b: {"y": a * b}, laws, **options)
    assert problem["y:mean"] == pytest.approx(15, rel=error / 100)
    assert problem["y:std"] == pytest.approx(15 * np.sqrt(1.01 * 1.04 - 1), rel=error)


@pytest.mark.parametrize(
    "options",
    [
        *({"method": method} for method in METHODS),
        {"start": np.full((2, 2, 3), 0.577) * [[[1]], [[-1]]]},
    ],
)
def test_partials(options):
    laws = {"a": mr.Gamma(3, cov=0.1), "b": mr.Gumbel(5, 1), "d": mr.Normal(cov=0.05)}
    problem = solved(
        lambda d, a, b: {"y": np.array([d * a**2 / b, d**2 + a * b])}, laws, 0.4, **options
    )
    data = problem.check_partials(form="central", step=1e-4, out_stream=None)
    assert_check_partials(data, atol=1e-5, rtol=1e-3)


@pytest.mark.parametrize("method", METHODS)
def test_robust_blend_of_two_sources(method):
    """The share that gives the least deviation is 4 / (1 + 4) of the steadier source."""
    study = mr.Study(lambda share, a, b: {"blend": share * a + (1 - share) * b})
    study.add_design_var("share", val=0.2, lower=0, upper=1)
    study.add_random_var("a", mr.Normal(10, 1))
    study.add_random_var("b", mr.Normal(12, 2))
    study.add_statistic("scatter", "blend", std=1, method=method)
    study.add_statistic("low", "blend", mean=1, std=-3, method=method)
    study.add_objective("scatter")
    study.add_constraint("low", lower=0)
    result = study.optimize()
    assert result.success
    assert result.design["share"] == pytest.approx(0.8, abs=2e-3)
    assert result.objective == pytest.approx(0.8**0.5, rel=1e-5)
    assert result.constraints["low"] == pytest.approx(10.4 - 3 * 0.8**0.5, abs=5e-3)


def test_quadrature_over_many_variables_is_refused():
    laws = {"a": mr.Normal(0, 1), "b": mr.Normal(0, 1), "c": mr.Normal(np.zeros(30), 1)}
    with pytest.raises(mr.InputError, match="3\\^32"):
        solved(lambda d, a, b, c: {"y": a}, laws, method="quadrature")
