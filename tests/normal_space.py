"""Studies of margins that are written directly in standard normal variables."""

import numpy as np
from scipy import integrate, stats

import mdao_rel as mr


def normal_study(size, **margins):
    """Each margin takes the variables as the rows of one array, and fails at zero."""

    def model(u):
        with np.errstate(invalid="ignore"):
            return {name: margin(u.T) for name, margin in margins.items()}

    study = mr.Study(mr.FunctionModel(model, vectorized=True))
    study.add_random_var("u", mr.Normal(np.zeros(size), 1))
    for name in margins:
        study.add_limit_state(name, lower=0)
    return study


def paraboloid(beta, curvature):
    return lambda u: beta - u[0] + curvature / 2 * np.sum(u[1:] ** 2, axis=0)


def paraboloid_pf(beta, curvature, size):
    def beyond(squares):
        return stats.chi2.pdf(squares, size - 1) * stats.norm.sf(beta + curvature / 2 * squares)

    return integrate.quad(beyond, 0, 3 * size + 60, epsabs=0, limit=200)[0]


def mentions(estimate, words):
    return any(words in warning for warning in estimate.warnings)
