"""Tests that an outsider's class is consistent with itself, and that its derivatives are right."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special, stats

from mdao_rel.arrays import Array
from mdao_rel.errors import InputError
from mdao_rel.events.algebra import series
from mdao_rel.groups import planning, tracking
from mdao_rel.groups.formulation import Formulation
from mdao_rel.groups.requirement import Requirement
from mdao_rel.models.function import FunctionModel
from mdao_rel.probability.conditional import Child, Conditional, Conditioned
from mdao_rel.probability.distribution import Distribution
from mdao_rel.probability.joint import JointDistribution, central_differences
from mdao_rel.probability.marginals import LogNormal, Normal
from mdao_rel.probability.nataf import Nataf
from mdao_rel.probability.stepped import Stepped
from mdao_rel.studies.study import Study

_Z = np.linspace(-9, 9, 3600)  # as far out as a target can be


def check_extension(extension: Any) -> None:
    """Test an instance of your own class, as part of your package's tests.

    Every derivative is compared with differences. A distribution must stay finite in its tails
    and have the moments that it states. A requirement's `index` must agree with its `sample` on
    linear modes. A formulation must give the true indices and slopes at the design that it froze,
    and find a known optimum.

    Parameters
    ----------
    extension : Distribution, JointDistribution, Conditional, Requirement or Formulation
        The instance. Give a distribution a mean, and a requirement a name for each mode. A
        parameter that stands for the model's input is tried at one.

    Raises
    ------
    InputError
        At the first fault, naming the method that has it.

    Examples
    --------
    >>> import mdao_rel as mr
    >>> mr.check_extension(mr.Weibull(400, cov=0.1))
    """
    for kind, check in _CHECKS.items():
        if isinstance(extension, kind):
            return check(extension)
    kinds = ", ".join(kind.__name__ for kind in _CHECKS)
    raise InputError(f"check_extension takes an instance of one of {kinds}; not {extension!r}.")


def _expect(what: str, given: Any, expected: Any, source: str, tolerance: Any = None) -> None:
    """By default, agreement to what differences can tell."""
    if np.shape(given) != np.shape(expected):
        raise InputError(f"{what} has the shape {np.shape(given)}, not {np.shape(expected)}.")
    if tolerance is None:
        tolerance = 1e-4 * np.abs(expected) + 1e-6 * np.max(np.abs(expected), initial=1e-3)
    if np.any(is_off := ~(np.abs(np.subtract(given, expected)) <= tolerance)):
        ours, theirs = (np.asarray(values)[is_off].flat[0] for values in (given, expected))
        raise InputError(f"{what} is {ours:.6g}, but {theirs:.6g} by {source}.")


def _check_distribution(distribution: Distribution) -> None:
    (mean, std), at = map(np.ravel, distribution._moments()), distribution.value_at
    # A design variable moves the moments, and an array has several at once.
    means, stds = np.array([mean, mean + std]), np.array([std, 0.9 * std])
    if not distribution._parameters:
        means, stds = means[:1], stds[:1]
    z, mean, std = np.broadcast_arrays(_Z[:, None, None], means, stds)
    if len(far := z[~np.isfinite(x := at(z, mean, std))]):
        raise InputError(f"value_at is not finite at z = {far[0]:.3g}. Work from the nearer tail.")
    if np.any(np.diff(x, axis=0) < -1e-13 * np.abs(x[1:])):
        raise InputError("value_at must rise with z.")
    weights = special.softmax(-(_Z**2) / 2)
    centre, spread = np.tensordot(weights, x, 1), np.tensordot(weights, (x - mean) ** 2, 1) ** 0.5
    if distribution._states_its_moments:
        tolerance = 1e-3 * std[0]
        if isinstance(distribution, Stepped):  # the rule misplaces each jump by up to half a step
            sizes = 1 + np.abs(x - mean)[1:] / np.maximum(std[1:], 1e-300)
            tolerance = tolerance + np.tensordot(weights[1:], np.diff(x, axis=0) * sizes, 1) / 2
        _expect("The mean", mean[0], centre, "integrating value_at", tolerance)
        _expect("The std", std[0], spread, "integrating value_at", tolerance)
    z, mean, std = (values[1007:2600:150] for values in (z, mean, std))
    still = np.zeros(3)
    moved = central_differences(lambda q: at(z + q[0], mean + q[1] * std, std * (1 + q[2])), still)
    slopes = distribution.slopes_at(z, mean, std)
    for k, name in enumerate(("z", "mean", "std")[: 1 + len(distribution._parameters)]):
        expected = moved[..., k] / (std if k else 1)
        _expect(f"The derivative to {name} in slopes_at", slopes[k], expected, "differences")


def _check_conditional(conditional: Conditional) -> None:
    """Each input that it depends on is tried as a lognormal variable around one."""
    count = len(conditional.given)
    parents = Nataf([(LogNormal(1, 0.1), count)], {}, conditional.given)
    child = Child("it", conditional, 1, [np.array(k) for k in range(count)])
    _check_map(Conditioned(parents, [child], 0), np.repeat([1.0, 0.1], count))


def _check_joint(joint: JointDistribution) -> None:
    given = [np.ones(joint.size) if v is None else np.ravel(v) for v in joint.parameters.values()]
    _check_map(joint, np.concatenate([[], *given]))


def _check_map(joint: JointDistribution, p: Array) -> None:
    axes = np.eye(joint.dimension)
    u = special.ndtri(stats.qmc.Sobol(joint.dimension, rng=0).random(2**14))
    x, few = joint.to_x(u, p), 1.5 * u[:7]
    one_by_one = [np.resize(joint.to_x(row[None], p), joint.size) for row in u[:7]]
    _expect("to_x of seven points", joint.to_x(u[:7], p), one_by_one, "one point at a time")
    if not np.isfinite(joint.to_x(_Z[-1] * np.vstack([axes, -axes]), p)).all():
        raise InputError("to_x must be finite far out in u. Work from the nearer tail.")
    (to_u, to_p), (mean, std) = joint.jacobians(few, p), joint.moments(p)
    by_u = central_differences(lambda move: joint.to_x(few + move, p), 0 * axes[0])
    by_p = central_differences(lambda moved: joint.to_x(few, moved), p)
    _expect("The derivative to u in jacobians", to_u, by_u, "differences")
    _expect("The derivative to p in jacobians", to_p, by_p, "differences")
    _expect("The mean in moments", mean, x.mean(0), "sampling to_x", 0.02 * x.std(0) + 1e-12)
    _expect("The std in moments", std, x.std(0), "sampling to_x", 0.05 * x.std(0) + 1e-12)


def _check_requirement(requirement: Requirement) -> None:
    count = len(requirement.modes)
    alpha = 0.3 + np.random.default_rng(0).normal(size=(count, count + 1))
    alpha /= np.linalg.norm(alpha, axis=1, keepdims=True)
    for beta in np.add.outer([4.5, 3.0], np.linspace(0, 0.5, count)):
        index, to_beta, to_alpha = requirement.index(beta, alpha)
        by_beta = central_differences(lambda b: np.array(requirement.index(b, alpha)[0]), beta)
        _expect("The derivative to beta in index", to_beta, by_beta, "differences")
        if requirement.is_monotone and np.any(by_beta < -1e-6):
            raise InputError("A safer mode lowers the index, so set is_monotone to False.")

    def turned(flat: Array) -> Array:  # an alpha can only turn
        rows = flat.reshape(alpha.shape)
        return np.array(requirement.index(beta, rows / np.linalg.norm(rows, axis=1)[:, None])[0])

    by_alpha = central_differences(turned, alpha.ravel()).reshape(alpha.shape)
    across = to_alpha - (to_alpha * alpha).sum(axis=1, keepdims=True) * alpha
    _expect("The derivative to alpha in index", across, by_alpha, "differences")
    study = Study(FunctionModel(lambda u: {"g": beta - u @ alpha.T}, vectorized=True))
    study.add_random_var("u", Normal(np.zeros(count + 1), 1))
    study.add_limit_state("g", lower=0)
    sampled = study.analyze(requirement._with_event(lambda _: series("g")), "auto", cov=0.02)
    _expect("The value of index", index, sampled.beta, "sample, on linear modes", 0.1)


def _two_ties(a: float, b: float, steel: float, alloy: float, load: float) -> dict[str, Any]:
    return {"mass": a + 2 * b, "first": a * steel / load - 1, "second": b * alloy - load}


def _check_formulation(formulation: Formulation) -> None:
    study = Study(FunctionModel(_two_ties, jac="cs"))
    for name, sigma in {"steel": 0.03, "alloy": 0.075, "load": 0.04}.items():
        study.add_random_var(name, LogNormal.from_log(0, sigma))
    best = dict(zip("ab", np.exp(3 * np.array([0.05, 0.085])), strict=True))
    for (name, area), tie in zip(best.items(), ("first", "second"), strict=True):
        study.add_design_var(name, area, lower=0.5, upper=5)
        study.add_limit_state(tie, lower=0)
        study.add_reliability_constraint(tie, beta=3)
    study.add_objective("mass")
    problem: Any = study.build_problem(formulation)
    try:
        problem.setup().final_setup()
    except RuntimeError as error:
        raise InputError(
            f"The component needs its options, and super().setup(). {error}"
        ) from error
    with problem.model.managed_by_loop():
        state = (loop := problem._loop()).start(formulation)
        state = replace(state, points=planning.planned(tracking.searched(state.points)))
        loop.driven.record(state, state.points.parameters)
        beta = f"reliability.{problem._group.index_output('first')[0]}"
        _expect("The value of indices", problem.get_val(beta), [3, 3], "the frozen points", 0.01)
        slope = problem.compute_totals(beta, "a", "array")[0, 0] * best["a"]
        _expect("From freeze and index_gradients, a slope", slope, 20, "the frozen points", 0.1)
        loop.driven.record(state, 1.02 * state.points.parameters)
        for pair in problem.check_totals(out_stream=None, form="central").values():
            analytic = pair.get("J_fwd", pair.get("J_rev"))
            _expect("A derivative in index_gradients", analytic, pair["J_fd"], "differences")
    found = study.optimize(formulation, start={"a": 2, "b": 1.5}).design
    _expect("An area at the optimum", [*found.values()], [*best.values()], "its closed form")


_CHECKS: dict[type, Any] = {
    Distribution: _check_distribution,
    JointDistribution: _check_joint,
    Conditional: _check_conditional,
    Requirement: _check_requirement,
    Formulation: _check_formulation,
}
