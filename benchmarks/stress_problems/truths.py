"""Right answers that owe nothing to mdao_rel: SciPy's laws, brute force and quadrature."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import interpolate, optimize, special, stats

LAWS = ("Normal", "LogNormal", "Gumbel", "Weibull", "Gamma", "Uniform", "Exponential")


@dataclass(frozen=True)
class Law:
    """A distribution of mean one."""

    family: str
    cov: float

    def _frozen(self):
        cov = self.cov
        if self.family == "Weibull":
            shape = optimize.brentq(lambda k: stats.weibull_min(k).std() - cov * _mean(k), 0.5, 500)
            return stats.weibull_min(shape, scale=1 / _mean(shape))
        spread = cov * np.sqrt(6) / np.pi
        family, *arguments = {
            "Normal": (stats.norm, 1, cov),
            "LogNormal": (stats.lognorm, np.sqrt(np.log1p(cov**2)), 0, (1 + cov**2) ** -0.5),
            "Gumbel": (stats.gumbel_r, 1 - np.euler_gamma * spread, spread),
            "Gamma": (stats.gamma, cov**-2, 0, cov**2),
            "Uniform": (stats.uniform, 1 - cov * 3**0.5, cov * 12**0.5),
            "Exponential": (stats.expon, 1 - cov, cov),
        }[self.family]
        return family(*arguments)

    @cached_property
    def at(self):
        """Its value at a standard normal one."""
        z, law = np.linspace(-8, 8, 321), self._frozen()
        values = np.where(z < 0, law.ppf(special.ndtr(z)), law.isf(special.ndtr(-z)))
        return interpolate.CubicSpline(z, values)


def _mean(weibull_shape):
    return special.gamma(1 + 1 / weibull_shape)


def worst_on_ball(margin, size, radius, rng):
    """The least margin within a radius of the origin, and where. `margin` takes rows of u.

    Random points cover the ball, and a shrinking cloud then descends from each of the best.
    """

    def inside(u):
        return u * np.minimum(1, radius / np.linalg.norm(u, axis=-1, keepdims=True))

    u = rng.standard_normal((3000, size))
    u *= radius / np.linalg.norm(u, axis=1, keepdims=True)
    u[::3] *= rng.uniform(0, 1, (1000, 1)) ** (1 / size)
    u, centres = u[np.argsort(margin(u))], []
    while len(u) and len(centres) < 6:
        centres.append(u[0])
        u = u[np.linalg.norm(u - u[0], axis=1) > 0.7 * radius]
    best, each = np.array(centres), np.arange(len(centres))
    for width in np.geomspace(0.3 * radius, 1e-3, 20 + 4 * size):
        cloud = inside(best[:, None] + width * rng.standard_normal((len(best), 60, size)))
        cloud[:, 0] = best
        values = margin(cloud.reshape(-1, size)).reshape(len(best), -1)
        best = cloud[each, values.argmin(axis=1)]
    return values.min(axis=1), best


def least_cost(cost, constraints, start, lower, upper):
    """SLSQP in the logarithms of a positive design."""
    found = optimize.minimize(
        lambda y: cost(np.exp(y)) / cost(start),
        np.log(start),
        bounds=optimize.Bounds(np.log(lower), np.log(upper)),
        constraints={"type": "ineq", "fun": lambda y: constraints(np.exp(y))},
        method="SLSQP",
        options={"ftol": 1e-10, "maxiter": 300},
    )
    return np.exp(found.x)


def first_order_optimum(cost, margins, size, radius, start, lower, upper):
    """The cheapest design with no failure within a radius, by the exchange method.

    `margins(design, u)` gives (points, modes). The worst points of each design join the
    constraints of the next.
    """
    rng, design, points = np.random.default_rng(0), start, np.zeros((1, size))
    for round_ in range(40):
        found = [
            worst_on_ball(lambda u, d=design, k=k: margins(d, u)[:, k], size, radius, rng)
            for k in range(margins(design, points).shape[1])
        ]
        if round_ and min(values.min() for values, _ in found) > -2e-5:
            return design
        points = np.vstack(
            [points, *(at[values < max(values.min(), 0) + 1e-9] for values, at in found)]
        )
        design = least_cost(cost, lambda d, u=points: margins(d, u).ravel(), design, lower, upper)
    raise ArithmeticError("The exchange method did not settle.")


def common_factor_index(occurs, levels, own):
    """The index of an event whose mode i fails where z + own * e[i] > levels[i].

    z and all e are independent and standard normal. `occurs` gives the event's probability from
    rows of independent modes' probabilities.
    """
    # Each mode turns from safe to failed within a few times `own` of its level.
    edges = (np.clip(levels, -9, 9)[:, None] + own * np.linspace(-8, 8, 9)).ravel()
    edges = np.unique(np.clip(np.r_[edges, np.linspace(-10, 10, 41)], -10, 10))
    nodes, weights = np.polynomial.legendre.leggauss(6)
    half = np.diff(edges)[:, None] / 2
    z = (edges[:-1, None] + half * (1 + nodes)).ravel()
    failed = special.ndtr((z[:, None] - levels) / max(own, 1e-12))
    pf = (half * weights).ravel() @ (stats.norm.pdf(z) * occurs(failed))
    return float(-special.ndtri(np.clip(pf, 1e-300, 1 - 1e-16)))


def at_least(count):
    """The probability that this many or more of some independent modes fail."""

    def occurs(failed):
        reached = np.zeros((count + 1, len(failed)))
        reached[0] = 1
        for p in failed.T:
            reached[1:] += (reached[:-1] - reached[1:]) * p
        return reached[-1]

    return occurs


def failure_sample(margin, size, rng, count=400_000):
    """Points and weights by which to integrate where `margin` is zero or less.

    A very wide sample meets the failures. The final one is drawn around some of those, and a fifth
    of it as widely again.
    """

    def drawn(centres, widths, number):
        chosen = rng.integers(len(centres), size=number)
        u = centres[chosen] + widths[chosen, None] * rng.standard_normal((number, size))
        squares, density = (u * u).sum(axis=1), np.zeros(number)
        for centre, width in zip(centres, widths, strict=True):
            apart = (squares - 2 * u @ centre + centre @ centre) / width**2
            density += np.exp(np.minimum((squares - apart) / 2, 700)) / width**size
        return u, len(centres) / density / number

    centres, widths = np.zeros((10, size)), np.linspace(1.5, 3, 10)
    for number in (100_000, 50_000):
        u, weights = drawn(centres, widths, number)
        if not (failing := weights * ~(margin(u) > 0)).any():
            return u, weights
        picked = u[rng.choice(number, 40, p=failing / failing.sum())]
        centres, widths = np.vstack([centres[:10], picked]), np.r_[widths[:10], np.ones(40)]
    return drawn(centres, widths, count)


def sampled_pf(margin, size, rng):
    """The probability of a margin of zero or less, or of none at all, and its c.o.v."""
    u, weights = failure_sample(margin, size, rng)
    scores = weights * ~(margin(u) > 0)
    return scores.sum(), np.sqrt(len(u)) * scores.std() / (scores.sum() or 1.0)
