"""Families of shapes. Each takes a random generator, and draws the form as well as the numbers."""

from dataclasses import replace

import numpy as np
from scipy import optimize, special

from stress_problems import coupling, truths
from stress_problems.shape import Shape
from stress_problems.truths import LAWS, Law


def _laws(rng, count, most=0.2):
    return [Law(str(rng.choice(LAWS)), rng.uniform(0.2 * most, most)) for _ in range(count)]


def _beta(rng):
    return rng.uniform(2, 4.2)


def _cost(rng, count):
    prices, power = rng.uniform(0.3, 3, count), rng.choice([1.0, 1.0, 1.5, 2.0])
    return lambda d: np.abs(d) ** power @ prices


def _usages(rng, sizes, modes, loads):
    """Stresses over strength. x holds the strength and then the loads."""
    paths = rng.uniform(0, 1, (sizes, modes)) * (rng.random((sizes, modes)) < 0.4)
    paths[np.arange(sizes), np.arange(sizes) % modes] += 1
    paths[np.arange(modes) % sizes, np.arange(modes)] += 1
    shares, power = rng.dirichlet(np.full(loads, 0.7), modes).T, rng.choice([1.0, 2.0, 3.0])
    paths /= paths.sum(axis=0)

    def usages(d, x):
        return np.abs(d) ** -power @ paths * (x[..., 1:] @ shares) / np.maximum(x[..., :1], 0.01)

    return usages


def members(rng):
    """Members that share loads, in any law, some with scatter in their sizes."""
    sizes, modes, loads = rng.integers(1, 5), rng.integers(1, 7), rng.integers(1, 4)
    usages, as_ratio = _usages(rng, sizes, modes, loads), rng.random() < 0.5

    def margins(d, x):
        return (1 - usages(d, x)) * (1 if as_ratio else np.maximum(x[..., :1], 0.01))

    laws = _laws(rng, 1, 0.1) + _laws(rng, loads, 0.3)
    scatter = _laws(rng, 1, 0.04)[0] if rng.random() < 0.4 else None
    return Shape(_cost(rng, sizes), margins, laws, _beta(rng), np.full(sizes, 2.0), scatter)


def curved(rng):
    """Two scattered design variables between surfaces that bend either way."""
    angles = np.pi / 4 + rng.uniform(-0.7, 0.7, rng.integers(1, 4))
    bends, levels = rng.uniform(-0.2, 1.5, len(angles)), rng.uniform(-0.2, 0.2, len(angles))

    def margins(d, x):
        first, second = d[..., :1] - 2, d[..., 1:] - 2
        along = first * np.cos(angles) + second * np.sin(angles)
        across = second * np.cos(angles) - first * np.sin(angles)
        return along - levels - bends * np.log1p(across**2)

    scatter = Law(str(rng.choice(LAWS[:5])), rng.uniform(0.02, 0.06))
    prices = rng.uniform(0.7, 1.4, 2)
    shape = Shape(lambda d: d**2 @ prices, margins, [], _beta(rng), np.full(2, 3.0), scatter)
    return replace(shape, lower=0.5, upper=12.0, is_multimodal=True)


def aggregated(rng):
    """Many stresses as one output: Kreisselmeier-Steinhauser, a p-norm or the plain maximum."""
    sizes, loads = rng.integers(2, 5), rng.integers(1, 3)
    usages = _usages(rng, sizes, rng.integers(sizes, 3 * sizes), loads)
    kind, sharpness = rng.integers(3), rng.choice([20.0, 50.0, 200.0])

    def margins(d, x):
        each = usages(d, x)
        worst = each.max(axis=-1, keepdims=True)
        if kind == 0:
            worst = special.logsumexp(sharpness * each, axis=-1, keepdims=True) / sharpness
        elif kind == 1:
            norm = (np.abs(each / worst) ** sharpness).sum(axis=-1, keepdims=True)
            worst = worst * norm ** (1 / sharpness)
        return 1 - worst

    laws = _laws(rng, 1, 0.1) + _laws(rng, loads, 0.25)
    scatter = Law("Normal", rng.uniform(0.01, 0.03)) if rng.random() < 0.6 else None
    return Shape(_cost(rng, sizes), margins, laws, _beta(rng), np.full(sizes, 2.0), scatter)


def _knocked_down(rng, factor):
    """Members whose strength is multiplied by a factor of one more random variable."""
    sizes, loads = rng.integers(1, 4), rng.integers(1, 3)
    usages, follows = _usages(rng, sizes, rng.integers(1, 4), loads), rng.choice([0.0, 0.1])

    def margins(d, x):
        slenderness = x[..., -1:] * (np.abs(d[..., :1]) / 1.5) ** -follows
        return factor(slenderness) - usages(d, x[..., :-1])

    laws = _laws(rng, 1, 0.1) + _laws(rng, loads) + [Law(str(rng.choice(LAWS[:3])), 0.1)]
    return Shape(_cost(rng, sizes), margins, laws, _beta(rng), np.full(sizes, 2.0))


def clipped(rng):
    """A knock-down factor that is clipped at both ends, often at the design point."""
    low, high, slope = rng.uniform(0.8, 1.05), rng.uniform(1.1, 1.3), rng.uniform(0.5, 2)
    return _knocked_down(rng, lambda s: 1 - slope * (np.clip(s, low, high) - 1))


def tabulated(rng):
    """A knock-down factor that is interpolated linearly in a table."""
    knots = np.linspace(0.6, 1.8, rng.integers(5, 14))
    table = np.exp(-np.cumsum(rng.uniform(0.1, 2, len(knots))) * (knots[1] - knots[0]))
    return _knocked_down(rng, lambda s: np.interp(s, knots, table / np.interp(1, knots, table)))


def two_sided(rng):
    """One mode that fails on either side of the means, a little sooner on one of them."""
    sizes, power = rng.integers(1, 3), rng.choice([1.0, 2.0])
    bias, skew = rng.uniform(-0.5, 0.5), rng.uniform(0.7, 1.4)
    weights = rng.dirichlet(np.ones(sizes))

    def margins(d, x):
        offset = (x[..., :1] - 1) / 0.1 + bias
        demand = np.maximum(offset, -skew * offset) ** power / 3**power + 0.2
        return np.abs(d) ** 0.7 @ weights[:, None] - demand * x[..., 1:]

    laws = [Law("Normal", 0.1), *_laws(rng, 1)]
    return Shape(_cost(rng, sizes), margins, laws, _beta(rng), np.full(sizes, 2.0))


def resonant(rng):
    """A spring that must keep a lightly damped resonance above a random frequency."""
    damping, allowed = rng.uniform(0.01, 0.1), rng.uniform(1.5, 4)

    def margins(d, x):
        ratio = x[..., :1] ** 2 / np.abs(d)
        amplitude = x[..., 1:] / np.sqrt((1 - ratio) ** 2 + 4 * damping**2 * ratio)
        return allowed - amplitude

    laws = [Law(str(rng.choice(LAWS[:2])), rng.uniform(0.03, 0.08)), *_laws(rng, 1, 0.1)]
    shape = Shape(_cost(rng, 1), margins, laws, rng.uniform(2, 3.5), np.full(1, 9.0), lower=1.0)
    low, high = 1.0, 9.0
    for _ in range(14):
        middle = np.sqrt(low * high)
        low, high = (low, middle) if shape.reaches([middle], shape.beta) else (middle, high)
    return replace(shape, known_optimum=np.array([high]))


def _common_load(rng, own, occurs, sections):
    """Modes under one normal load and loads of their own. `sections` maps sizes to modes."""
    modes, cov = sections.shape[1], rng.uniform(0.05, 0.2)
    shares = rng.uniform(0.5, 2, modes)

    def margins(d, x):
        load = x[..., :1] + (x[..., 1:] - 1 if own else 0)
        return d @ sections - shares * load

    def index(d):
        return truths.common_factor_index(occurs, (d @ sections / shares - 1) / cov, own)

    laws = [Law("Normal", cov)] + [Law("Normal", own * cov)] * (modes if own else 0)
    guess = np.full(len(sections), 2 * (1 + 4 * cov * np.hypot(1, own)))
    return Shape(_cost(rng, len(sections)), margins, laws, _beta(rng), guess, index=index), shares


def fully_stressed(rng):
    """Up to thirty bars, or stations of a taper, that fail together or nearly so."""
    own = float(rng.choice([0, 0, 0, 1e-3, 0.01, 0.05, 0.2]))
    sections = np.eye(rng.choice([2, 3, 5, 8, 12] + [30] * (own < 0.01)))
    if rng.random() < 0.3:
        stations, knots = np.linspace(0, 1, 25), np.linspace(0, 1, 4)
        sections = np.array([np.interp(stations, knots, row) for row in np.eye(4)])
    shape, shares = _common_load(rng, own, truths.at_least(1), sections)
    needed = shares * (1 + shape.beta * shape.laws[0].cov)
    bounds = np.full((2, len(sections)), [[shape.lower], [shape.upper]])
    tied = truths.least_cost(shape.cost, lambda d: d @ sections - needed, shape.guess, *bounds)
    # The kink defeats a plain optimiser too. Where it is narrow, equal indices lose very little.
    tied *= optimize.brentq(lambda f: shape.index(f * tied) - shape.beta, 0.99, 2)
    return replace(shape, failures=1, guess=tied, known_optimum=tied if own < 0.01 else None)


def systems(rng):
    """Series, parallel and k-of-n events over modes with a common load."""
    modes = int(rng.integers(2, 6))
    failures, sizes = int(rng.integers(1, modes + 1)), rng.integers(1, modes + 1)
    sections = np.eye(sizes)[:, np.arange(modes) % sizes]
    own = rng.choice([0.0, 0.3, 1.0, 2.0])
    shape, _ = _common_load(rng, own, truths.at_least(failures), sections)
    factor = optimize.brentq(lambda f: shape.index(f * shape.guess) - shape.beta, 0.05, 3)
    shape = replace(shape, failures=failures, guess=factor * shape.guess, lower=0.4)
    return replace(shape, is_multimodal=failures > 1)


def branched(rng):
    """A rare defect that cuts a strength, or a rare load, written as an `if` in the model."""
    sizes, beta = int(rng.integers(1, 3)), rng.uniform(3, 4.3)
    trigger = Law(str(rng.choice(["Normal", "Uniform", "LogNormal"])), 0.1)
    rarity, side = rng.uniform(2, beta + 0.8), rng.choice([-1.0, 1.0])
    threshold, covs = trigger.at(side * rarity), rng.uniform(0.05, 0.1, 2) * [1, 2]
    kept, extra = (rng.uniform(0.3, 0.9), 0.0) if rng.random() < 0.5 else (1, rng.uniform(0.3, 2))
    weights = rng.dirichlet(np.ones(sizes))

    def margins(d, x):
        is_hit, capacity = side * (x[..., 2:] - threshold) > 0, np.abs(d) ** 0.8 @ weights[:, None]
        return capacity * x[..., :1] * np.where(is_hit, kept, 1) - x[..., 1:2] - extra * is_hit

    def index(d):
        capacity, chance = d**0.8 @ weights * np.array([1, kept]), special.ndtr(-rarity)
        each = (capacity - 1 - [0, extra]) / np.hypot(capacity * covs[0], covs[1])
        log_pf = special.logsumexp(special.log_ndtr(-each), b=[1 - chance, chance])
        return -special.ndtri_exp(min(log_pf, -1e-300))

    laws = [Law("Normal", covs[0]), Law("Normal", covs[1]), trigger]
    size = optimize.brentq(lambda s: index(np.full(sizes, s)) - beta, 0.5, 50)
    return Shape(_cost(rng, sizes), margins, laws, beta, np.full(sizes, size), index=index)


def partly_certain(rng):
    """Members, and one more limit state that depends on nothing random."""
    shape = replace(members(rng), scatter=None)
    least = shape.optimum[0] * rng.uniform(0.7, 1.5)

    def margins(d, x):
        each = shape.margins(d, x)
        return np.concatenate([each, d[..., :1] / least - 1 + 0 * each[..., :1]], axis=-1)

    return replace(shape, margins=margins)


def noisy(rng):
    """Members from a code that rounds its results, or whose solver leaves an error."""
    error, rounds = 10 ** rng.uniform(-8, -5), rng.random() < 0.5

    def spoil(margins, d, x):
        if rounds:
            return error * np.round(margins / error)
        return margins + error * np.sin(1e7 * (d.sum(axis=-1) + x.sum(axis=-1)))[..., None]

    return replace(members(rng), spoil=spoil, has_derivatives=False)


def failing(rng):
    """Members from a code that gives no answer far into failure, or for huge sizes."""
    shape, depth, largest = members(rng), rng.uniform(0.3, 2), rng.uniform(4, 10)

    def spoil(margins, d, x):
        is_huge = np.any(d > largest * shape.optimum, axis=-1, keepdims=True)
        return np.where(is_huge | (margins.min(axis=-1, keepdims=True) < -depth), np.nan, margins)

    return replace(shape, spoil=spoil)


def with_states(rng):
    """Coupled, trimmed or collocated members, written with a solver inside and with states."""
    sizes = int(rng.integers(1, 5))
    own = rng.choice([coupling.feedback, coupling.trimmed, coupling.collocated])(rng, sizes)

    def margins(d, x):
        return own.margins(d, x, own.solved(d, x))

    laws = _laws(rng, 1, 0.1) + _laws(rng, 1)
    scatter = Law("Normal", rng.uniform(0.01, 0.04)) if rng.random() < 0.4 else None
    shape = Shape(_cost(rng, sizes), margins, laws, _beta(rng), np.full(sizes, 2.0), scatter)
    return replace(shape, coupling=own)


def infeasible(rng):
    """Another family's problem, with upper bounds that keep every design short of the target."""
    shape = rng.choice([members, aggregated, tabulated, two_sided, fully_stressed])(rng)
    best = shape.optimum
    upper = np.maximum(best * rng.uniform(0.6, 0.97), shape.lower)
    return replace(shape, upper=upper, known_optimum=best, is_feasible=False)


FAMILIES = {
    family.__name__: family
    for family in (
        *(members, curved, aggregated, clipped, tabulated, two_sided, resonant, fully_stressed),
        *(systems, branched, partly_certain, noisy, failing, with_states, infeasible),
    )
}
