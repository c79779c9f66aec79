"""Two members under two loads, which come in the forms that engineers have.

The strength is normal, so a design's true probability is a sum of normal tails over a rule of
quadrature for the loads. Each family builds that rule from SciPy's laws or a copula's definition.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special, stats

import mdao_rel as mr
from stress_problems import truths

EDGES = np.linspace(-7.5, 7.5, 301)
SCORES, MASSES = (EDGES[1:] + EDGES[:-1]) / 2, np.diff(special.ndtr(EDGES))


@dataclass(frozen=True)
class Loads:
    """`declare(study, unit)` adds `a` and `b`, whose `values` have the probabilities `weights`.

    First order `is_exact` where they are normal once their discrete part is given. A field is
    declared as `a` alone, and its product with `shapes` gives both loads.
    """

    declare: Callable
    values: tuple[np.ndarray, np.ndarray]
    weights: np.ndarray
    is_exact: bool
    shapes: np.ndarray | None = None


def _independent(first, second, is_exact):
    """Each is its law in a given unit, its values and their weights."""

    def declare(study, unit):
        study.add_random_var("a", first[0](unit))
        study.add_random_var("b", second[0](unit))

    return Loads(declare, (first[1][:, None], second[1]), np.outer(first[2], second[2]), is_exact)


def _normal(rng, mean=1.0):
    std = mean * rng.uniform(0.05, 0.25)
    return (lambda unit: mr.Normal(unit * mean, unit * std)), mean + std * SCORES, MASSES


def _count(rng):
    law = rng.choice(
        [
            stats.poisson(rng.uniform(0.05, 5)),
            stats.binom(rng.integers(1, 9), rng.uniform(0.02, 0.95)),
            stats.nbinom(rng.integers(2, 6), rng.uniform(0.5, 0.9)),
            stats.randint(0, rng.integers(2, 7)),
        ]
    )
    return (lambda unit: law), np.arange(80.0), law.pmf(np.arange(80))


def counts(rng):
    return _independent(_count(rng), (_count if rng.random() < 0.3 else _normal)(rng), True)


def mixtures(rng):
    """A load that is mostly absent, or that has a rarer kind: far larger, or a relief."""
    share, rare = 10 ** rng.uniform(-3.5, -0.4), _normal(rng, rng.uniform(1.3, 4))
    if rng.random() < 0.3:
        share, rare = rng.uniform(0.1, 0.49), _normal(rng, rng.uniform(0.2, 0.9))
    usual = _normal(rng) if rng.random() < 0.5 else (lambda unit: 0, np.zeros(1), np.ones(1))
    mixed = (
        lambda unit: mr.Mixture([usual[0](unit), rare[0](unit)], [1 - share, share]),
        np.r_[usual[1], rare[1]],
        np.r_[(1 - share) * usual[2], share * rare[2]],
    )
    return _independent(mixed, _normal(rng), True)


def _on_cells(cdf, edges):
    return (edges[1:] + edges[:-1]) / 2, np.diff(cdf(edges)) / np.ptp(cdf(edges))


def truncated(rng):
    cov, lower, upper = rng.uniform(0.15, 0.4), rng.uniform(0.3, 0.9), rng.uniform(1.1, 2)
    own = truths.Law(str(rng.choice(truths.LAWS[:5])), cov)

    def law(unit):
        return mr.Truncated(getattr(mr, own.family)(unit, cov=cov), lower * unit, upper * unit)

    cells = _on_cells(own._frozen().cdf, np.linspace(lower, upper, 300))
    return _independent((law, *cells), _normal(rng), False)


def histograms(rng):
    heights, edges = np.histogram(rng.gamma(8, 1 / 8, rng.integers(50, 2000)), rng.integers(5, 25))

    def law(unit):
        return stats.rv_histogram((heights, unit * edges), density=False)

    cells = _on_cells(law(1).cdf, np.linspace(edges[0], edges[-1], 12 * len(heights) + 1))
    return _independent((law, *cells), _normal(rng), False)


def _joined(rng, weights, join):
    laws = [truths.Law(str(rng.choice(truths.LAWS[:5])), rng.uniform(0.1, 0.3)) for _ in "ab"]

    def declare(study, unit):
        for name, law in zip("ab", laws, strict=True):
            study.add_random_var(name, getattr(mr, law.family)(unit, cov=law.cov))
        join(study)

    return Loads(declare, (laws[0].at(SCORES)[:, None], laws[1].at(SCORES)), weights, False)


def _elliptical(joint, marginal):
    """Weights from the density of a copula."""
    own = np.sign(SCORES) * marginal.isf(special.ndtr(-np.abs(SCORES)))
    each = MASSES / marginal.pdf(own)
    return joint.pdf(np.stack(np.meshgrid(own, own), axis=-1)) * np.outer(each, each)


def ranks(rng):
    kind, rank = str(rng.choice(["spearman", "kendall"])), rng.uniform(-0.6, 0.7)
    rho = np.sin(np.pi * rank / 2) if kind == "kendall" else 2 * np.sin(np.pi * rank / 6)
    weights = _elliptical(stats.multivariate_normal(cov=[[1, rho], [rho, 1]]), stats.norm)
    return _joined(rng, weights, lambda study: study.set_correlation("a", "b", rank, kind=kind))


def copulas(rng):
    family, tau = str(rng.choice(["clayton", "gumbel", "frank", "student"])), rng.uniform(0.1, 0.7)
    u, df = special.ndtr(EDGES), None
    if family == "student":
        df, rho = rng.uniform(3, 12), np.sin(np.pi * tau / 2)
        weights = _elliptical(stats.multivariate_t(shape=[[1, rho], [rho, 1]], df=df), stats.t(df))
    else:
        if family == "clayton":
            theta = 2 * tau / (1 - tau)
            cdf = (np.add.outer(u**-theta, u**-theta) - 1) ** (-1 / theta)
        elif family == "gumbel":
            each = (-special.log_ndtr(EDGES)) ** (1 / (1 - tau))
            cdf = np.exp(-(np.add.outer(each, each) ** (1 - tau)))
        else:
            theta = 12 * tau
            t = (np.arange(2000) + 0.5) * theta / 2000
            tau, each = 1 - 4 / theta * (1 - np.mean(t / np.expm1(t))), np.expm1(-theta * u)
            cdf = -np.log1p(np.outer(each, each) / np.expm1(-theta)) / theta
        weights = np.diff(np.diff(cdf, axis=0), axis=1)
    return _joined(rng, weights, lambda study: study.set_copula(["a", "b"], family, tau, df=df))


def conditional(rng):
    """The second load is lognormal, about a power of the first."""
    first = truths.Law(str(rng.choice(["LogNormal", "Weibull", "Gamma"])), rng.uniform(0.1, 0.35))
    power, cov = rng.uniform(-0.5, 1.5), rng.uniform(0.05, 0.25)

    def declare(study, unit):
        study.add_random_var("a", getattr(mr, first.family)(unit, cov=first.cov))
        given = mr.Conditional(lambda a: mr.LogNormal(unit * (a / unit) ** power, cov=cov))
        study.add_random_var("b", given)

    a = first.at(SCORES)[:, None]
    values = a, a**power * truths.Law("LogNormal", cov).at(SCORES)
    return Loads(declare, values, np.outer(MASSES, MASSES), False)


def fields(rng):
    """The loads are two weighted means of a normal field."""
    x, std = np.sort(rng.uniform(0, 1, rng.integers(20, 400))), rng.uniform(0.1, 0.4)
    kernel, length = str(rng.choice(["exponential", "gaussian"])), rng.uniform(0.3, 1.5)
    shapes = np.column_stack([x ** rng.uniform(0, 3), (1 - x) ** rng.uniform(1, 3)])
    shapes /= shapes.sum(axis=0)
    together = np.exp(-((np.abs(x[:, None] - x) / length) ** (1 + (kernel == "gaussian"))))
    root = std * np.linalg.cholesky(shapes.T @ together @ shapes)

    def declare(study, unit):
        study.add_random_var("a", mr.RandomField(x, mr.Normal(unit, unit * std), length, kernel))

    values = tuple(1 + own[0] * SCORES[:, None] + own[1] * SCORES for own in root)
    return Loads(declare, values, np.outer(MASSES, MASSES), True, shapes)


FAMILIES = {
    family.__name__: family
    for family in (counts, mixtures, truncated, histograms, ranks, copulas, conditional, fields)
}


class LoadedMembers:
    """Each load stresses one member fully and the other a little. Counts have no units."""

    def __init__(self, family, rng):
        self.loads, self.beta = FAMILIES[family](rng), rng.uniform(2.3, 4.2)
        self.cov, self.power = rng.uniform(0.04, 0.1), rng.choice([1.0, 2.0, 3.0])
        self.prices, self.paths = rng.uniform(0.3, 3, 2), np.eye(2) + rng.uniform(0, 0.3, (2, 2))
        self.unit = 1.0 if family == "counts" else 10 ** rng.uniform(-6, 9)
        self.start = np.clip(self.optimum * np.exp(rng.uniform(-1, 1.5, 2)), 0.1, 200)

    def _stress(self, size, a, b):
        to_a, to_b = self.paths @ size**-self.power
        return to_a * a + to_b * b

    def cost(self, size):
        return self.prices @ size

    def pf(self, size):
        stress = self._stress(size, *self.loads.values)
        return np.sum(self.loads.weights * special.ndtr((stress - 1) / self.cov))

    @cached_property
    def optimum(self):
        def slack(size):
            return -special.ndtri(np.clip(self.pf(size), 1e-300, 0.999)) - self.beta

        equal = (np.full(2, size) for size in np.geomspace(0.5, 200, 60))
        start = next(size for size in equal if slack(size) > 0)
        found = truths.least_cost(self.cost, slack, start, np.full(2, 0.1), np.full(2, 200.0))
        if abs(slack(found)) > 1e-5:
            raise ArithmeticError("The optimum did not settle.")
        return found

    def study(self):
        def model(size, strength, a, b=0.0):
            loads = (a, b) if self.loads.shapes is None else a @ self.loads.shapes
            return {"cost": self.cost(size), "g": strength - self._stress(size, *loads)}

        study = mr.Study(model)
        study.add_design_var("size", val=self.start, lower=0.1, upper=200)
        study.add_random_var("strength", mr.Normal(self.unit, cov=self.cov))
        self.loads.declare(study, self.unit)
        study.add_objective("cost")
        study.add_limit_state("g", lower=0)
        study.add_reliability_constraint("g", beta=self.beta)
        return study
