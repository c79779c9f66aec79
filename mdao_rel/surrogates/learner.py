"""Active learning: runs the model where a surrogate is most likely to have an event wrong.

The measure of doubt is the U of Echard, Gayton and Lemaire (2011), weighted by the probability of
each point.
"""

import zlib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import count

import numpy as np
from scipy import special

from mdao_rel.arrays import Array, unit
from mdao_rel.events.algebra import Event
from mdao_rel.methods.event_margin import EventMargin
from mdao_rel.methods.form.searches import snapped
from mdao_rel.methods.sampling.runs import Goal
from mdao_rel.surrogates.audit import DOUBT_PER_COV
from mdao_rel.surrogates.budget import Budget, MisfitError, OutOfRunsError
from mdao_rel.surrogates.cloud import Cloud, CloudSampler, spread_rows
from mdao_rel.surrogates.earlier import worth_learning
from mdao_rel.surrogates.source import Data, Source
from mdao_rel.surrogates.surrogate import Fitter, Surrogate, SurrogateLimitState

# Inputs beyond which a process takes about as many runs as sampling does, or too long to fit.
_MOST_INPUTS, _MOST_INPUTS_WITH_GRADIENTS = 120, 300
# Points after which a model is taken not to fit: for up to so many inputs, and for more.
_FEW_INPUTS, _MOST_POINTS, _MOST_POINTS_IN_MANY = 12, 300, 700
_BATCH_SHARE, _MOST_STALLS, _PROGRESS = 1 / 7, 6, 0.8
_FIRST_RADIUS, _MARKERS = 4.0, 3
_LOWEST_PF, _FLOOR_SHARE = 1e-20, 1 / 30
# A probability that is far from its target need only be known to a part of that distance.
_DISTANCE_IN_COVS, _ROUGHEST_COV = 8.0, 0.25
# One kernel for all of a margin is too sure at its kinks, and not sure enough elsewhere. So its
# deviations are scaled to its latest errors, within limits.
_PRIOR_ERRORS, _LATEST_ERRORS, _WORST_ERROR, _CALIBRATIONS = 3, 24, 4.0, (0.35, 2.0)
_DOUBTED_DRAWS = 1500


@dataclass(frozen=True, eq=False)
class Question:
    """An event, the `target` of its probability if it has one, and design points that are known."""

    event: Event
    target: float | None = None
    leads: Sequence[Array] = ()

    @property
    def floor(self) -> float:
        """The probability below which a bound is enough."""
        return _LOWEST_PF if self.target is None else _FLOOR_SHARE * self.target

    def wanted_cov(self, pf: float, cov: float) -> float:
        distance = abs(np.log(pf / (self.target or pf))) if pf > 1.5 * self.floor else np.inf
        return max(cov, min(distance / _DISTANCE_IN_COVS, _ROUGHEST_COV))


@dataclass(frozen=True, eq=False)
class Look:
    """An event's cloud, and the share of its probability that is in doubt at its first draws."""

    cloud: Cloud
    doubts: Array

    @property
    def doubt(self) -> float:
        return float(self.doubts.sum())


class Learner:
    """One surrogate for the modes of some questions. It can follow its source to other designs.

    `looks` lacks the events that no random input has moved so far. `broken` has the points at
    which the model failed to run, and `leads` the nearest points of the regions that are known.
    """

    def __init__(
        self, source: Source, questions: Mapping[str, Question], goal: Goal, budget: Budget
    ) -> None:
        self.source, self.questions, self.goal, self.budget = source, questions, goal, budget
        events = " ".join(str(question.event) for question in questions.values())
        self.rng = np.random.default_rng([goal.seed, zlib.crc32(events.encode())])
        size, modes = source.limit_state.size, len(source.limit_state.names)
        self.samplers = {
            n: CloudSampler(q.event, size, q.floor, self.rng) for n, q in questions.items()
        }
        self.leads = {name: list(question.leads) for name, question in questions.items()}
        self.data = Data.without_gradients(np.zeros((0, len(source.centre))), np.zeros((0, modes)))
        self.looks: dict[str, Look] = {}
        self.broken: dict[bytes, Array] = {}
        self.surrogate: Surrogate | None = None
        self._errors: dict[str, list[float]] = {name: [] for name in questions}
        self.slope_biases = np.zeros((modes, len(source.centre)))
        self._fitter = Fitter(source, self.rng)
        self._at_origin, self._varies = np.full(modes, np.nan), np.zeros(modes, dtype=bool)
        self._shares, self._is_fitted = np.ones(modes), False
        # The events whose looks are of the present surrogate.
        self._current: set[str] = set()

    def run(self, u: Array, use: str, *, with_gradients: bool = False) -> Data:
        """Run the model as one batch. Nothing is learnt from it yet."""
        with self.budget.paying(len(u) * self.source.cost, use):
            data = self.source.run(u, with_gradients=with_gradients)
        self.broken |= {point.tobytes(): point for point in u[~data.has_run]}
        changes = np.abs(data.values[data.has_run] - self._at_origin)
        self._varies |= (changes > 1e-13 * np.abs(self._at_origin)).any(axis=0)
        return data

    def add(self, data: Data) -> None:
        """Learn from these runs. They replace any at the same points that have fewer slopes."""
        both = self.data + data[data.has_run]
        order = np.argsort(np.isnan(both.gradients).sum(axis=(1, 2)), kind="stable")
        kept = order[np.unique(both.x[order], axis=0, return_index=True)[1]]
        self._is_fitted &= bool(kept.max(initial=-1) < len(self.data))
        self.data = both[np.sort(kept)]

    def train(self, u: Array, use: str = "learning") -> Data:
        """Run as many of these points as the budget pays for, and learn from them."""
        affordable = max(self.budget.left // self.source.cost, 1)
        self.add(data := self.run(snapped(u[:affordable]), use, with_gradients=True))
        if affordable < len(u):
            raise OutOfRunsError
        return data

    def start(self) -> None:
        """Learn from the runs that there are, the medians, and a few points far apart."""
        source, size = self.source, self.source.limit_state.size
        most = _MOST_INPUTS_WITH_GRADIENTS if source.has_gradients else _MOST_INPUTS
        if len(source.centre) > most:
            raise MisfitError(f"it has more than {most} inputs")
        wanted = 6 if source.has_gradients else max(8, size + 3)
        radius = max(_FIRST_RADIUS, 1.15 * np.sqrt(size))
        spread = snapped(radius * _spread(size, wanted, self.rng))
        targets = [q.target or special.ndtr(-radius) for q in self.questions.values()]
        self.move(source)  # first, so that a resumed study finds the same runs before its own
        earlier = source.earlier(spread[:_MARKERS])
        self.add(worth_learning(earlier, source, -special.ndtri(min(targets)), self.rng))
        known = len(self.data) + np.isfinite(self.data.gradients).all(axis=1).sum() // 2
        self.train(spread[: max(wanted - known, _MARKERS)])
        if len(leads := [u for own in self.leads.values() for u in own[:4]]):
            self.train(np.array(leads))

    def move(self, source: Source) -> None:
        """Go on at the design of another source, which has the same inputs and modes."""
        self.source, self.broken, self._is_fitted = source, {}, False
        self._at_origin = np.full(len(self._varies), np.nan)
        origin = self.run(np.zeros((1, source.limit_state.size)), "learning", with_gradients=True)
        if self.broken:
            raise MisfitError("it fails to run at the medians")
        self._at_origin = origin.values[0]
        self.add(origin)

    def limit_state(self, name: str, source: Source | None = None) -> SurrogateLimitState:
        """The surrogate of an event's modes, at its own design or at that of another source."""
        assert self.surrogate is not None
        modes = self.questions[name].event.names
        return SurrogateLimitState(self.surrogate, source or self.source, modes, self.slope_biases)

    @property
    def constants(self) -> Array:
        """The margins of the modes that no random input has moved, and NaN for the others."""
        return np.where(self._varies, np.nan, self._at_origin)

    def look(self, names: Iterable[str]) -> None:
        """Fit the surrogate if there are new runs, and sample it for these events."""
        if not self._is_fitted:
            self.surrogate = self._fitter.fit(self.data, self.source, self.constants, self._shares)
            self._is_fitted, self._current = True, set()
        for name in names:
            limit_state, sampler = self.limit_state(name), self.samplers[name]
            if name in self._current or not self._varies[limit_state.places].any():
                continue
            cloud = sampler.adapted(limit_state)
            if sampler.cover(self.leads[name]) | (
                name not in self.looks and self.covers_more(name)
            ):
                cloud = sampler.adapted(limit_state)
            self._current.add(name)
            self.looks[name] = self._look_at(name, limit_state, cloud)

    def covers_more(self, name: str) -> bool:
        """Search the surrogate, and say whether it fails where its cloud had not reached."""
        sampler = self.samplers[name]
        if has_more := sampler.cover(sampler.search(self.limit_state(name))):
            self._current.discard(name)
        return has_more

    def _look_at(self, name: str, limit_state: SurrogateLimitState, cloud: Cloud) -> Look:
        draws = cloud.kept[: _DOUBTED_DRAWS // (3 if cloud.level else 1)]
        margin = EventMargin(limit_state, self.questions[name].event)
        scores = draws.by_mode / (limit_state.deviations(draws.u) + 1e-100)
        wrong = special.ndtr(-np.abs(margin.combine(scores)) / self._calibration(name))
        failures, weights = cloud.failures()
        deciding = np.abs(np.abs(failures.by_mode) - np.abs(failures.margin)[:, None]).argmin(
            axis=1
        )
        shares = np.bincount(deciding, weights, len(limit_state.places))
        self._shares[limit_state.places] = shares * (0.01 if cloud.level else 1.0)
        return Look(cloud, cloud.first_weights(len(draws)) * wrong / cloud.pf)

    def _calibration(self, name: str) -> float:
        """How large the errors at the latest runs were, in the surrogate's own deviations."""
        errors = np.r_[np.ones(_PRIOR_ERRORS), self._errors[name][-_LATEST_ERRORS:]]
        return float(np.clip(np.sqrt(np.mean(errors**2)), *_CALIBRATIONS))

    def wanted_cov(self, name: str) -> float:
        return self.questions[name].wanted_cov(self.looks[name].cloud.pf, self.goal.cov)

    def learn(self, strictness: float, most_batches: float = np.inf) -> bool:
        """Add runs until little of each probability is in doubt. False if it ends before that."""
        names, least, stalls = list(self.questions), np.inf, 0
        for batch in count():
            self.look(names)
            excess = {
                name: own.doubt * strictness / (DOUBT_PER_COV * self.wanted_cov(name))
                for name, own in self.looks.items()
            }
            if not (doubted := [name for name, own in excess.items() if own > 1]):
                if len(names) == len(self.questions):
                    break
                names = list(self.questions)
                continue
            worst = max(excess.values())
            least, stalls = (worst, 0) if worst < _PROGRESS * least else (least, stalls + 1)
            if batch >= most_batches or (
                stalls == _MOST_STALLS and batch > len(self.source.centre)
            ):
                self.look(self.questions)
                return False
            self.check_fit()
            names, stalls = doubted, stalls % _MOST_STALLS
            size = max(2, round(_BATCH_SHARE * len(self.data) / len(names)))
            self._train_in_doubt({name: self._in_doubt(name, size) for name in names})
        return True

    def _in_doubt(self, name: str, size: int) -> Array:
        look = self.looks[name]
        draws = look.cloud.kept[: len(look.doubts)]
        return draws.u[spread_rows(draws, look.doubts, size, self.rng)]

    def _train_in_doubt(self, points: Mapping[str, Array]) -> None:
        values, start = self.train(np.vstack([*points.values()])).values, 0
        if np.isnan(values).any(axis=1).all():
            raise MisfitError("it fails to run where the probability lies")
        for name, u in points.items():
            own, true = self.limit_state(name), values[start : (start := start + len(u))]
            predicted, spread = own.values(u), own.deviations(u) + 1e-100
            nearest = np.arange(len(u)), np.abs(predicted / spread).argmin(axis=1)
            errors = ((own.in_its_terms(true) - predicted) / spread)[nearest]
            self._errors[name] += (
                errors[~np.isnan(errors)].clip(-_WORST_ERROR, _WORST_ERROR).tolist()
            )

    def check_fit(self) -> None:
        """Give up after so many points, unless the budget would not pay for sampling anyway."""
        is_few = len(self.source.centre) <= _FEW_INPUTS
        most = _MOST_POINTS if is_few else _MOST_POINTS_IN_MANY
        can_sample = self.budget.left > 2 * most * self.source.cost
        if len(self.data) + len(self.broken) > most * (1 if can_sample else 2):
            raise MisfitError(f"its error was still too large after {len(self.data)} points")

    def be_surprised(self) -> None:
        """Have the kernels chosen anew, as the surrogate was surer than it should have been."""
        self._fitter.choose_again()


def _spread(size: int, count: int, rng: np.random.Generator) -> Array:
    """Directions in opposite pairs of random frames, of which those in one variable are shorter."""
    if size == 1:
        return np.linspace(-1, 1, count + count % 2)[rng.permutation(count + count % 2), None]
    frames = [np.linalg.qr(rng.standard_normal((size, min(size, count))))[0].T for _ in range(4)]
    simplices = [np.vstack([own, -unit(own.sum(axis=0))]) for own in frames]
    return np.vstack(simplices)[:count]
