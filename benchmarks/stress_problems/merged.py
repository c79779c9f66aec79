"""The first-order optimum of a network's merged equations, with NumPy and SciPy alone."""

from contextlib import suppress

import numpy as np
from scipy import optimize, special, stats

from stress_problems.networks import LOWER, UPPER

_STEP = 1e-6
_SHARES = stats.qmc.Sobol(32, seed=0).random(256)


def _planes(network, design, u):
    """Each mode's margin at its own row of u, with its gradients to u and to log(design)."""
    count, size = u.shape
    steps = _STEP * np.eye(1 + size + len(design))[:, 1:]
    each, moved = np.arange(count), design * np.exp(steps[:, size:])
    values = network.margins(moved, u[:, None] + steps[:, :size])[each, :, each]
    return values[:, 0], *np.hsplit((values[:, 1:] - values[:, :1]) / _STEP, [size])


def worst_points(network, design, radii, start=None, tolerance=1e-3):
    """Each mode's least margin at its radius, by damped steps along its gradient.

    Also gives the points, the lengths and directions of the gradients, and those to the design.
    """
    u = np.zeros((len(radii), len(network.laws))) if start is None else start
    for count in range(150):
        u = u * (radii / np.linalg.norm(u, axis=1).clip(1e-300))[:, None]
        values, gradients, to_design = _planes(network, design, u)
        slopes = np.linalg.norm(gradients, axis=1).clip(1e-300)
        wanted = radii[:, None] * (alpha := -gradients / slopes[:, None])
        # Where bounded inputs have reached their ends, a point no longer matters.
        if np.all((np.abs(wanted - u).max(axis=1) < tolerance) | (slopes < 1e-4 * np.abs(values))):
            return (
                values + np.sum(gradients * (wanted - u), axis=1),
                wanted,
                slopes,
                alpha,
                to_design,
            )
        u = wanted + u * (count // 6 + (slopes < 1e-4 * np.abs(values))[:, None])
    raise ArithmeticError("A design point did not settle.")


def series_index(beta, alpha):
    """The index of any of some planes failing: each while those before it hold, by Genz's rule."""
    order, pf = np.argsort(beta, kind="stable"), 0.0
    correlation = (alpha @ alpha.T + 1e-10 * np.eye(len(beta))) / (1 + 1e-10)
    shares = _SHARES
    for count in range(1, len(beta) + 1):
        own = np.roll(order[:count], 1)
        factor = np.linalg.cholesky(correlation[np.ix_(own, own)])
        drawn = np.zeros((len(shares), count))
        weight = special.ndtr(-beta[own[0]])
        drawn[:, 0] = -special.ndtri(shares[:, 0] * weight)
        for k in range(1, count):
            holds = special.ndtr((beta[own[k]] - drawn[:, :k] @ factor[k, :k]) / factor[k, k])
            drawn[:, k] = special.ndtri(np.maximum(shares[:, k] * holds, 1e-300))
            weight = weight * holds
        pf += np.mean(weight)
    return float(-special.ndtri(pf))


def optimum(network):
    """SLSQP over the logarithms of the design and the radii of the modes in the budget.

    The budget's correlations stay as they are within each call of SLSQP.
    """
    size, count, shared = network.design_size, len(network.modes), network.budget
    latest, first = {"u": None, "count": 0}, network.cost(np.ones(size))

    def modes(y):
        if latest.get("key") != y.tobytes():
            if latest["count"] > 200:
                raise ArithmeticError("The merged problem did not settle.")
            radii = np.full(count, network.beta)
            radii[shared] = y[size:]
            found = worst_points(network, np.exp(y[:size]), radii, latest["u"], 0.01)
            values, u, slopes, alpha, to_design = found
            # The logarithm of each response over its limit is nearly linear.
            rows = np.hstack([to_design, -np.diag(slopes)[:, shared]]) / (1 - values[:, None])
            latest.update(key=y.tobytes(), u=u, alpha=alpha, rows=(-np.log1p(-values), rows))
            latest["count"] += 1
        return latest["rows"]

    def cost(y):
        costs = np.log(network.cost(np.exp(y[:size] + _STEP * np.eye(size + 1)[:, 1:])) / first)
        return costs[0], np.r_[(costs[1:] - costs[0]) / _STEP, np.zeros(len(shared))]

    y = np.r_[np.full(size, 0.5), np.full(len(shared), network.beta + 0.5)]
    constraints = [{"type": "ineq", "fun": lambda y: modes(y)[0], "jac": lambda y: modes(y)[1]}]
    for _ in range(12):  # in boxes, so that no step leaves the range in which all is mild
        lower = np.r_[np.maximum(y[:size] - 1.5, np.log(LOWER)), np.full(len(shared), network.beta)]
        upper = np.r_[np.minimum(y[:size] + 1.5, np.log(UPPER)), np.full(len(shared), 6.5)]
        modes(y)

        def spare(y, alpha=latest["alpha"][shared]):
            return 0.2 * (series_index(y[size:], alpha) - network.beta)

        def slopes(y):
            own = optimize.approx_fprime(
                y[size:], lambda radii: spare(np.r_[y[:size], radii]), 1e-5
            )
            return np.r_[np.zeros(size), own]

        found = optimize.minimize(
            cost,
            y,
            jac=True,
            method="SLSQP",
            bounds=optimize.Bounds(lower, upper),
            constraints=constraints
            + [{"type": "ineq", "fun": spare, "jac": slopes}] * bool(shared),
            options={"ftol": 1e-5, "maxiter": 40},
        )
        is_still, y = abs(found.fun - cost(y)[0]) < 1e-4, found.x
        if is_still and modes(y)[0].min() > -2e-4:
            return np.exp(y[:size])
    raise ArithmeticError("The merged problem did not settle.")


def _least_margins(network, design, radii, start):
    """As `worst_points`. Where its steps do not settle, L-BFGS searches each mode's sphere."""
    with suppress(ArithmeticError):
        return worst_points(network, design, radii, start)
    u = np.ones((len(radii), len(network.laws))) if start is None else start.copy()
    for k, radius in enumerate(radii):

        def margin(direction, k=k, radius=radius):
            along = direction / (length := np.linalg.norm(direction))
            at = np.tile(radius * along, (len(radii), 1))
            value, gradient = (own[k] for own in _planes(network, design, at)[:2])
            return value, radius / length * (gradient - gradient @ along * along)

        first = u[k] / np.linalg.norm(u[k])
        found = optimize.minimize(margin, first, jac=True, method="L-BFGS-B").x
        u[k] = radius * found / np.linalg.norm(found)
    values, gradients, to_design = _planes(network, design, u)
    slopes = np.linalg.norm(gradients, axis=1).clip(1e-300)
    return values, u, slopes, -gradients / slopes[:, None], to_design


def reaches(network, design, beta):
    """Whether a design has this index, from the origin's slope and from starts all round."""
    rng, shared = np.random.default_rng(1), network.budget
    radii = np.full(len(network.modes), beta)
    starts = [None, *(rng.normal(size=(len(radii), len(network.laws))) for _ in range(3))]
    if min(_least_margins(network, design, radii, start)[0].min() for start in starts) < 0:
        return False
    if not shared:
        return True
    u = None
    for _ in range(9):  # Newton's method on the radius at which each mode just fails
        values, u, slopes, alpha, _ = _least_margins(network, design, radii, u)
        radii[shared] = np.clip(radii + np.clip(values / slopes, -0.7, 0.7), 0.5, 7.5)[shared]
    return series_index(radii[shared], alpha[shared]) >= beta
