"""The package beside its peers, on the same problems in the same run.

Every row is measured in a process of its own, so that its time and memory are its own.
"""

import multiprocessing
import resource
import time
import warnings
from functools import partial

import numpy as np
import openturns as ot
from design_problems import PROBLEMS
from scipy import integrate, optimize, special, stats

import mdao_rel as mr
from mdao_rel import api  # noqa: F401  (imported before any clock starts)

ot.Log.Show(ot.Log.NONE)


def ours(problem, reliable=True):
    result = problem.study(reliable).optimize()
    return result.objective, result.evaluations, result.gradient_evaluations


def openturns_law(law, mean):
    mean, std = float(mean if law.mean is None else law.mean), float(law.std)
    if isinstance(law, mr.LogNormal):
        return ot.LogNormalMuSigma(mean, std).getDistribution()
    if isinstance(law, mr.Uniform):
        return ot.Uniform(mean - 3**0.5 * std, mean + 3**0.5 * std)
    return ot.Normal(mean, std)


def slsqp_around_form(problem):
    """The usual double loop. It gets the model's gradients, and no point is counted twice."""
    runs, gradients, names = {}, {}, list(problem.random)

    def run(memory, function, inputs):
        if (key := tuple(inputs.values())) not in memory:
            memory[key] = function(**inputs)
        return memory[key]

    def indices(d):
        design = dict(zip(problem.design, d, strict=True))
        correlation = ot.CorrelationMatrix(len(names))
        for (a, b), rho in problem.correlations.items():
            correlation[names.index(a), names.index(b)] = rho
        laws = [openturns_law(law, design.get(name)) for name, law in problem.random.items()]
        joint = ot.JointDistribution(laws, ot.NormalCopula(correlation))

        def index(k):
            def value(x):
                return [
                    run(runs, problem.function, design | dict(zip(names, x, strict=True)))["g"][k]
                ]

            def gradient(x):
                inputs = design | dict(zip(names, x, strict=True))
                return [[run(gradients, problem.jacobian, inputs)["g"][n][k]] for n in names]

            margin = ot.PythonFunction(len(names), 1, value, gradient=gradient)
            event = ot.ThresholdEvent(
                ot.CompositeRandomVector(margin, ot.RandomVector(joint)), ot.Less(), 0
            )
            solver = ot.AbdoRackwitz()
            solver.setStartingPoint(joint.getMean())
            form = ot.FORM(solver, event)
            try:
                form.run()
            except (RuntimeError, TypeError):  # no design point: far from the limit, on either side
                return np.copysign(10.0, value(joint.getMean())[0])
            return form.getResult().getGeneralisedReliabilityIndex()

        return np.clip([index(k) for k in range(len(at_means(d)["g"]))], -40, 40) - problem.beta

    def at_means(d):
        means = {n: float(law.mean) for n, law in problem.random.items() if law.mean is not None}
        return run(runs, problem.function, dict(zip(problem.design, d, strict=True)) | means)

    lower, start, upper = np.array(list(problem.design.values()), dtype=float).T
    result = optimize.minimize(
        lambda d: at_means(d)["f"],
        start,
        method="SLSQP",
        bounds=optimize.Bounds(lower, upper),
        constraints={"type": "ineq", "fun": indices},
        options={"eps": 1e-4, "maxiter": 50},
    )
    return result.fun, len(runs), len(gradients)


def _across(inner):
    return integrate.quad(lambda v: stats.norm.pdf(v) * inner(v), -12, 12, points=[0], limit=200)[0]


# name: (margin of standard normal variables, their number, the probability by quadrature)
RARE_EVENTS = {
    "plane in 10 variables": (lambda u: 5 - u.sum(-1) / 10**0.5, 10, special.ndtr(-5)),
    "parabola": (
        lambda u: 4 - u[..., 0] + 0.5 * u[..., 1] ** 2,
        2,
        _across(lambda v: special.ndtr(-4 - 0.5 * v**2)),
    ),
    "product, two regions": (
        lambda u: 6 - u[..., 0] * u[..., 1],
        2,
        _across(lambda v: special.ndtr(-6 / max(abs(v), 1e-9))),
    ),
    "outside a sphere in 10": (lambda u: 35 - (u**2).sum(-1), 10, stats.chi2.sf(35, 10)),
}


def our_sampling(margin, size):
    study = mr.Study(mr.FunctionModel(lambda u: {"g": margin(u)}, vectorized=True))
    study.add_random_var("u", mr.Normal(np.zeros(size), 1))
    study.add_limit_state("g", lower=0)
    estimate = study.analyze("g", "auto", cov=0.1)
    return estimate.pf, estimate.evaluations, 0


def subset_sampling(margin, size):
    """Only the last of the runs that it takes to find the sample size for a 10% c.o.v. counts."""
    function = ot.PythonFunction(size, 1, func_sample=lambda u: margin(np.asarray(u))[:, None])
    event = ot.ThresholdEvent(
        ot.CompositeRandomVector(function, ot.RandomVector(ot.Normal(size))), ot.Less(), 0
    )
    samples = 1000
    while True:
        before, algorithm = function.getEvaluationCallsNumber(), ot.SubsetSampling(event)
        algorithm.setMaximumOuterSampling(samples // 100)
        algorithm.setBlockSize(100)
        algorithm.run()
        result = algorithm.getResult()
        if (cov := result.getCoefficientOfVariation()) <= 0.105:
            return result.getProbabilityEstimate(), function.getEvaluationCallsNumber() - before, 0
        samples = 100 * int(np.ceil(samples * (cov / 0.1) ** 2 / 100))


def series_of(count):
    """Two common factors, so that the truth is a double integral and neither code has it easy."""
    loadings = np.random.default_rng(count).uniform(-0.2, 0.68, (count, 2))
    nodes, weights = np.polynomial.hermite_e.hermegauss(120)
    factors = np.stack(np.meshgrid(nodes, nodes), -1) @ loadings.T
    safe = special.log_ndtr((3.5 - factors) / np.sqrt(1 - (loadings**2).sum(1))).sum(-1)
    matrix = loadings @ loadings.T
    np.fill_diagonal(matrix, 1)
    return matrix, -weights @ np.expm1(safe) @ weights / (2 * np.pi)


def our_system(matrix):
    names = [f"m{k}" for k in range(len(matrix))]
    return mr.system_probability(mr.series(names), dict.fromkeys(names, 3.5), matrix).pf, 0, 0


def scipy_system(matrix):
    return 1 - stats.multivariate_normal(cov=matrix, seed=0).cdf(np.full(len(matrix), 3.5)), 0, 0


def _measure(solve, pipe):
    warnings.simplefilter("ignore")
    start = time.process_time()
    try:
        figures = solve()
    except Exception:
        figures = np.nan, 0, 0
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    pipe.send((*figures, time.process_time() - start, megabytes))


def row(problem, solver, solve, truth, tolerance):
    ours, theirs = multiprocessing.Pipe()
    multiprocessing.get_context("fork").Process(target=_measure, args=(solve, theirs)).start()
    answer, runs, gradients, seconds, megabytes = ours.recv()
    right = "" if truth is None else "yes" if abs(answer / truth - 1) < tolerance else "**no**"
    cells = (
        problem,
        solver,
        f"{answer:.6g}",
        right,
        runs or "",
        gradients or "",
        f"{seconds:.2f}",
        f"{megabytes:.0f}",
    )
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


if __name__ == "__main__":
    print(
        "| Problem | Solver | Answer | Right | Runs | Gradients | CPU s | MB |\n" + "|---" * 8 + "|"
    )
    for name, problem in PROBLEMS.items():
        row(name, "mdao-rel", partial(ours, problem), problem.optimum, 5e-4)
        row(
            "",
            "SLSQP around OpenTURNS FORM",
            partial(slsqp_around_form, problem),
            problem.optimum,
            5e-4,
        )
        row("", "deterministic", partial(ours, problem, reliable=False), None, 0)
    for name, (margin, size, truth) in RARE_EVENTS.items():
        row(name, "mdao-rel", partial(our_sampling, margin, size), truth, 0.25)
        row("", "OpenTURNS subset sampling", partial(subset_sampling, margin, size), truth, 0.25)
    for count in (10, 20):
        matrix, truth = series_of(count)
        row(f"{count} modes in series", "mdao-rel", partial(our_system, matrix), truth, 4e-3)
        row("", "SciPy multinormal", partial(scipy_system, matrix), truth, 4e-3)
