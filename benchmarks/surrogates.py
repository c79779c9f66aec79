"""The surrogate's own time and memory on 20 variables and 20 modes (Linux).

With "processes": its Gaussian process beside those of scikit-learn and SMT, which must be
installed, on the same runs.
"""

import resource
import sys
import time
import warnings

import numpy as np
from scipy import special

import mdao_rel as mr
from mdao_rel.surrogates.process import Coordinates, Observations, Process
from mdao_rel.surrogates.selection import best_recipe, first_recipe
from mdao_rel.surrogates.source import Data

SIZE = MODES = 20
START = 0.85
_rng = np.random.default_rng(0)
SHARES, POWERS = _rng.dirichlet(np.ones(10), MODES).T, _rng.dirichlet(np.ones(10) / 2, MODES).T


def margins(x, size=START):
    """Each member carries its share of ten loads, on a product of ten dimensions."""
    loads, dimensions = x[..., :10], x[..., 10:]
    bending = 0.3 * np.sqrt((loads - 0.8) ** 2 @ SHARES + 0.01)
    return size * np.exp(2 * np.log(dimensions) @ POWERS) - (loads @ SHARES + bending) / 1.75


def slopes(x, size=START):
    return np.imag(margins(x + 1e-30j * np.eye(SIZE), size)).T * 1e30


def inputs(u):
    return 1 + u * np.repeat([0.15, 0.05], 10)


def study_of(has_gradients):
    def jac(size, x):
        return {
            "g": {"x": slopes(x, size), "size": margins(x, 1) - margins(x, 0)},
            "mass": {"size": 1},
        }

    model = mr.FunctionModel(
        lambda size, x: {"g": margins(x, size), "mass": size}, jac if has_gradients else None
    )
    study = mr.Study(model)
    study.add_design_var("size", START, lower=0.5, upper=2)
    study.add_random_var("x", mr.Normal(np.ones(SIZE), inputs(np.ones(SIZE)) - 1))
    study.add_objective("mass")
    study.add_limit_state("g", lower=0)
    study.add_reliability_constraint("g", pf=1e-3)
    return study


def truth(size):
    """Plain Monte Carlo, to about 1%."""
    batches = (inputs(_rng.standard_normal((100_000, SIZE))) for _ in range(100))
    return np.mean([np.mean(margins(x, size).min(axis=1) <= 0) for x in batches])


def own_time():
    print("| Work | Gradients | Method | Runs | Over the truth | CPU s | Peak MB |")
    print("|---|---|---|---|---|---|---|")
    rows = []
    for has_gradients in (True, False):
        for work in ("analyze", "optimize"):
            study, began = study_of(has_gradients), time.process_time()
            if work == "analyze":
                found = estimate = study.analyze("g", "surrogate")
            else:
                found = study.optimize(verify="surrogate")
                estimate = found.reliability["g"].sampled
            seconds, peak = time.process_time() - began, resource.getrusage(0).ru_maxrss / 1e3
            size = getattr(found, "objective", START)
            rows.append((work, has_gradients, estimate, found.evaluations, size, seconds, peak))
    for work, has_gradients, estimate, runs, size, seconds, peak in rows:
        cells = [work, "yes" if has_gradients else "no", estimate.method, runs]
        cells += [f"{estimate.pf / truth(size):.3f}", f"{seconds:.1f}", f"{peak:.0f}"]
        print(f"| {' | '.join(map(str, cells))} |")


def ours(data):
    centre, scales = np.ones(SIZE), inputs(np.ones(SIZE)) - 1
    choices = [Coordinates(centre, scales, np.full(SIZE, own)) for own in (False, True)]
    recipe = best_recipe(data.of_modes(np.arange(4)), first_recipe(choices[0]), choices, 3)
    return Process(Observations(data, recipe.coordinates, 900), recipe, 3).means


def scikit_learn(data):
    from sklearn.gaussian_process import GaussianProcessRegressor, kernels

    kernel = 1.0 * kernels.Matern(np.full(SIZE, 1.0), nu=2.5) + 1.0 * kernels.DotProduct()
    each = [
        GaussianProcessRegressor(kernel, normalize_y=True).fit(data.x, g) for g in data.values.T
    ]
    return lambda x: np.column_stack([own.predict(x) for own in each])


def smt(data):
    from smt.surrogate_models import GEKPLS, KPLS

    each, has_gradients = [], not np.isnan(data.gradients).any()
    for k in range(MODES):
        options = {"n_comp": 3, "theta0": [1e-2], "poly": "linear", "print_global": False}
        limits = inputs(np.outer([-6, 6], np.ones(SIZE))).T
        own = (
            GEKPLS(xlimits=limits, extra_points=3, **options) if has_gradients else KPLS(**options)
        )
        own.set_training_values(data.x, data.values[:, k])
        for column in range(SIZE * has_gradients):
            own.set_training_derivatives(data.x, data.gradients[:, k, column], column)
        own.train()
        each.append(own)
    return lambda x: np.hstack([own.predict_values(x) for own in each])


def processes():
    """Half of the runs lie beside the limit surface, where active learning would put them."""
    u = 1.6 * _rng.standard_normal((200_000, SIZE))
    worst = margins(inputs(u)).min(axis=1)
    weights = special.softmax((u * u).sum(axis=1) * (1 / 1.6**2 - 1) / 2)
    near = np.flatnonzero(np.abs(worst) < 0.05)
    print("| Process | Runs | Gradients | Misclassified, of pf | Fit, s |\n|---|---|---|---|---|")
    for count, has_gradients in ((30, True), (120, False)):
        chosen = _rng.choice(near, count // 2, False, weights[near] / weights[near].sum())
        x = inputs(np.vstack([u[chosen], u[: count // 2] / 1.6]))
        data = Data.without_gradients(x, margins(x))
        data = Data(x, data.values, np.array([*map(slopes, x)])) if has_gradients else data
        for fit in (ours, scikit_learn, smt):
            began = time.process_time()
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                predict = fit(data)
            seconds = time.process_time() - began
            is_wrong = (predict(inputs(u[near])).min(axis=1) <= 0) != (worst[near] <= 0)
            wrong = weights[near] @ is_wrong / weights[worst <= 0].sum()
            cells = [fit.__name__, count, "yes" if has_gradients else "no", f"{wrong:.1%}"]
            print(f"| {' | '.join(map(str, cells))} | {seconds:.1f} |", flush=True)


if __name__ == "__main__":
    processes() if sys.argv[1:] == ["processes"] else own_time()
