"""Random hierarchies up to four levels deep, as plain equations in numbers near one.

Every part has a mass and a flexure, which go up, and may pass a load down or sideways. Its stress
is limited, and so may its flexure be. The functions keep points on leading axes.
"""

from dataclasses import dataclass, field

import numpy as np

from stress_problems.truths import LAWS, Law

LOWER, UPPER = 0.05, 20.0


@dataclass
class Part:
    """`span` is a design variable and `gust` a random input, each shared by all who have one."""

    name: str
    parent: str | None
    laws: list
    price: np.ndarray
    # The powers of its sizes in its mass, its flexure and its stress, and those of the span.
    powers: np.ndarray
    span_powers: np.ndarray | None
    has_gust: bool
    skew: float
    children: list = field(default_factory=list)
    weights: np.ndarray = field(default_factory=lambda: np.zeros(0))
    # The part whose load it takes, and how much its own load feels what its children give.
    loaded_by: str | None = None
    feedback: float = 0.0
    # Whether its flexure is limited as a difference, in which a shared input cancels.
    is_clearance: bool = False
    limits: dict = field(default_factory=dict)

    def outputs(self, size, x, span=1.0, gust=1.0, load=1.0, **given):
        """`given` has each child's mass and flexure, as the two entries of an array."""
        terms = np.prod(size[..., None, :] ** self.powers, axis=-1)
        if self.span_powers is not None:
            terms = terms * np.asarray(span)[..., None] ** self.span_powers
        carried = sum(w * given[c] for w, c in zip(self.weights, self.children, strict=True))
        carried = carried if self.children else np.ones(2)
        force = load * gust * x[..., 0] * np.abs(carried[..., 0]) ** self.feedback
        own = np.abs(force) ** self.skew * terms[..., 1] / x[..., -1] ** 0.5
        flexure = (own + carried[..., 1]) / 2 if self.children else own
        mass = size**1.2 @ self.price * terms[..., 0] ** 0.3 * np.abs(load) ** 0.2
        weight = (mass / self.price.sum() + carried[..., 0] * bool(self.children)) / (
            1 + bool(self.children)
        )
        play = flexure
        if self.is_clearance:
            play = 1 + own - 0.6 * given[self.children[0]][..., 1] + 0.5 * carried[..., 1]
        return {
            "mass": mass,
            "up": np.stack(np.broadcast_arrays(weight, flexure), axis=-1),
            "down": np.abs(force) ** 0.7 * (1 + 0.3 * np.tanh(flexure - 1) * bool(self.feedback)),
            "stress": force * terms[..., 2] / x[..., -1] ** 0.8,
            "play": play,
        }


@dataclass
class Network:
    """`budget` lists the modes that share one target. Each other mode has that target by itself."""

    parts: list
    gust: Law
    beta: float
    budget: list = field(default_factory=list)

    @property
    def has_span(self):
        return any(part.span_powers is not None for part in self.parts)

    @property
    def modes(self):
        return [(part.name, output) for part in self.parts for output in part.limits]

    @property
    def design_size(self):
        return sum(len(part.price) for part in self.parts) + self.has_span

    @property
    def laws(self):
        return [law for part in self.parts for law in part.laws] + [self.gust]

    def solved(self, design, x):
        """All parts' outputs, by sweeps up and down until nothing changes."""
        sizes = np.split(design, np.cumsum([len(part.price) for part in self.parts]), axis=-1)
        own = np.split(x, np.cumsum([len(part.laws) for part in self.parts]), axis=-1)
        found = {part.name: {"up": np.ones(2), "down": 1.0} for part in self.parts}
        for _ in range(100):
            change = 0.0
            for k in [*range(len(self.parts) - 1, 0, -1), *range(len(self.parts))]:
                part = self.parts[k]
                given = {child: found[child]["up"] for child in part.children}
                given |= {"load": found[part.loaded_by]["down"]} if part.loaded_by else {}
                given |= {"gust": x[..., -1]} if part.has_gust else {}
                new = part.outputs(sizes[k], own[k], design[..., -1], **given)
                change = max(
                    change,
                    *(np.max(np.abs(found[part.name][n] / new[n] - 1)) for n in ("up", "down")),
                )
                found[part.name] = new
            # Differences take equally many sweeps, so most of this error cancels.
            if change < 1e-6:
                return found
        raise ArithmeticError("The loop did not settle.")

    def cost(self, design):
        found = self.solved(design, np.ones((*design.shape[:-1], len(self.laws))))
        return sum(own["mass"] for own in found.values())

    def margins(self, design, u):
        x = np.stack([law.at(u[..., k]) for k, law in enumerate(self.laws)], axis=-1)
        found, limits = self.solved(design, x), {part.name: part.limits for part in self.parts}
        each = [1 - found[name][output] / limits[name][output] for name, output in self.modes]
        return np.stack(np.broadcast_arrays(*each), axis=-1)


def _law(rng, widest=0.14):
    return Law(LAWS[rng.integers(len(LAWS))], rng.uniform(0.03, widest))


def _parts(rng):
    """A tree, or now and then two, with every parent before its children."""
    depth, shares_gust, shares_span = rng.integers(2, 5), rng.random() < 0.6, rng.random() < 0.4
    parts, levels = [], []
    for k in range(rng.integers(depth, 9)):
        above = [n for n, level in enumerate(levels) if level < depth - 1]
        parent = k - 1 if k < depth else -1 if rng.random() < 0.08 else rng.choice(above)
        levels.append(levels[parent] + 1 if parent >= 0 else 0)
        count = rng.integers(1, 4)
        ranges = np.array([[0.0, 1.0], [-3.0, -0.2], [-2.0, -0.3]])
        span = rng.choice([-1, 1]) * np.array([1.5, -1.0, -0.7]) * rng.uniform(0.3, 1, 3)
        parts.append(
            Part(
                f"part{k}",
                f"part{parent}" if parent >= 0 else None,
                [_law(rng) for _ in range(rng.integers(1, 3))],
                10 ** rng.uniform(-1, 1) * rng.uniform(0.3, 1, count),
                rng.uniform(ranges[:, :1], ranges[:, 1:], (3, count)) / count**0.5,
                span if shares_span and (k < 2 or rng.random() < 0.5) else None,
                shares_gust and (k < 2 or rng.random() < 0.7),
                rng.choice([1.0, 1.0, 2.0, 3.0]),
            )
        )
    for part in parts:
        part.children = [own.name for own in parts if own.parent == part.name]
        part.weights = rng.dirichlet(np.full(len(part.children), 3.0)) if part.children else []
        part.is_clearance = len(part.children) > 1 and rng.random() < 0.3
    return parts


def _limited(rng, parts):
    """Limits that a design of ones is not far from, of which most will hold the optimum."""
    for part in parts:
        part.limits = {"stress": rng.uniform(1.2, 3.5)}
        if part.parent is None or rng.random() < 0.3:
            part.limits["play"] = rng.uniform(1.4, 3.0) + part.is_clearance
    return Network(parts, _law(rng, 0.1), rng.uniform(2.3, 4.2))


def tree(rng):
    """Responses go up, skewed, and inputs are shared."""
    return _limited(rng, _parts(rng))


def loop(rng):
    """Loads also go down and sideways, and grow with the masses and flexures that come up."""
    parts = _parts(rng)
    for k, part in enumerate(parts):
        part.feedback = rng.uniform(0.1, 0.5) * bool(part.children)
        if k == 1 or (k and rng.random() < 0.75):
            is_sideways = part.parent is None or (k > 1 and rng.random() < 0.25)
            part.loaded_by = parts[rng.integers(k)].name if is_sideways else part.parent
    return _limited(rng, parts)


def budget(rng):
    """Either of those, with one probability of failure for modes of several parts."""
    network = (loop if rng.random() < 0.5 else tree)(rng)
    order = rng.permutation(len(network.modes))
    network.budget = sorted(order[: rng.integers(2, len(order) + 1)].tolist())
    return network


FAMILIES = {"tree": tree, "loop": loop, "budget": budget}
