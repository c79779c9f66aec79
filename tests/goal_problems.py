"""Problems with quantiles or failure costs, and their exact answers."""

import numpy as np
from scipy import optimize
from scipy.special import ndtr

import mdao_rel as mr


def tie_model(size, strength, load):
    outputs = {"margin": size * strength - load, "stress": load / size}
    return outputs | {"cost": size, "loss": 200 * size, "profit": 50 - size}


def tie(objective="cost", start=5.0, *, strength=None, load=None, vectorized=False):
    study = mr.Study(mr.FunctionModel(tie_model, vectorized=vectorized))
    study.add_design_var("size", val=start, lower=1, upper=20)
    study.add_random_var("strength", strength or mr.Normal(30, 3))
    study.add_random_var("load", load or mr.Normal(100, 20))
    study.add_limit_state("margin", lower=0)
    if objective:
        study.add_objective(objective)
    return study


def tie_pf(size):
    return ndtr((100 - 30 * size) / np.hypot(3 * size, 20))


def least(function, lower=3.4, upper=20):
    return optimize.minimize_scalar(function, bounds=(lower, upper), options={"xatol": 1e-9}).fun


def least_of_two(function, start):
    options = {"xatol": 1e-7, "fatol": 1e-10}
    return optimize.minimize(function, start, method="Nelder-Mead", options=options).fun


def assert_totals_match_differences(problem, of, wrt):
    problem.setup()
    problem.run_model()
    options = {"form": "central", "step": 1e-3, "out_stream": None}
    for errors in problem.check_totals(of, wrt, **options).values():
        analytic = errors.get("J_fwd", errors.get("J_rev"))
        assert np.abs(analytic).max() > 0
        np.testing.assert_allclose(analytic, errors["J_fd"], rtol=2e-3, atol=1e-9)
