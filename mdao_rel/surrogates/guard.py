"""A global search with the model itself, for a region of failure that a surrogate lacks.

It is the search of first order, in which the surrogate explains the scouts: only one that it did
not foresee starts a descent.
"""

from collections.abc import Callable
from contextlib import suppress

import numpy as np
from scipy import special

from mdao_rel.arrays import Array, unit
from mdao_rel.errors import ConvergenceError
from mdao_rel.methods.event_margin import EventMargin
from mdao_rel.methods.form.design_point import crossing, find_design_point
from mdao_rel.methods.form.searches import Margin, Status, run_together, snapped
from mdao_rel.surrogates.budget import MisfitError, Rationed
from mdao_rel.surrogates.jumps import check_for_jumps
from mdao_rel.surrogates.learner import Learner
from mdao_rel.surrogates.scouts import far_scouts, near_scouts

# In shares of the medians' margin: a scout is a lead if it has less left than the first, and that
# is less than was foreseen by the second.
_LOW, _SURPRISE = 0.6, 0.4
# In deviations: a near scout that is this much lower than foreseen may be past a threshold.
_DIP, _MOST_DIPS = 0.15, 4
_MOST_FRUITLESS, _TOLERANCE = 2, 0.1
# Scouts stand for any design whose inputs are within this share of their scales.
_SAME_DESIGN = 0.5
_HIGHEST_INDEX = 7.0
# A failed run that is no more than this beyond the index may itself matter.
_LIKELY = 1.1


class Guard:
    """It remembers its scouts, so that asking again after more learning costs no run."""

    def __init__(self, learner: Learner) -> None:
        self._learner, self._centre = learner, np.full(len(learner.source.centre), np.inf)
        self._index = 0.0
        self._scouts, self._inputs, self._margins = np.zeros((3, 0, 0))
        self._followed: dict[str, list[Array]] = {}
        self._searched: dict[str, int] = {}

    def scout_if_due(self) -> bool:
        """Send out scouts, unless those before stand for this design and index."""
        learner, source = self._learner, self._learner.source
        index = max(map(self._index_of, learner.questions))
        has_moved = np.any(np.abs(source.centre - self._centre) > _SAME_DESIGN * source.scales)
        if is_due := bool(has_moved or index > self._index + 0.5):
            self._scout(index)
        return is_due

    def has_news(self) -> bool:
        """Look around, and give the learner whatever it did not know."""
        if self.scout_if_due():
            return True
        learner = self._learner
        unsampled = sum(map(self._has_unsampled_regions, learner.looks))
        return bool(unsampled or sum(map(self._has_hidden_region, learner.looks)))

    def _index_of(self, name: str) -> float:
        learner = self._learner
        pf = learner.looks[name].cloud.pf if name in learner.looks else 0.0
        pf = max(pf, learner.questions[name].target or 0.0)
        return float(np.clip(-special.ndtri(pf), 1.0, np.inf if pf else _HIGHEST_INDEX))

    def _scout(self, index: float) -> None:
        learner, limit_state = self._learner, self._learner.source.limit_state
        near = near_scouts(limit_state, index, learner.rng)
        scouts = np.vstack([near, far_scouts(limit_state, index, learner.rng)])
        data = learner.run(scouts, "guard")
        self._scouts, self._inputs, self._margins = scouts, data.x, data.values
        self._index, self._centre, self._followed = index, learner.source.centre, {}
        check_for_jumps(learner, near, data[: len(near)], self._index_of)
        behind = [u for name in learner.looks for u in self._behind_dips(name, len(near))]
        # A mode that only far scouts move has nothing else to be learnt from.
        is_new = np.isnan(learner.constants).sum() > np.isnan(self._fitted_constants()).sum()
        learner.add(data if is_new else data[: len(near)])
        if behind:
            learner.be_surprised()
            learner.train(np.array(behind), "guard")

    def _fitted_constants(self) -> Array:
        assert self._learner.surrogate is not None
        return self._learner.surrogate.constants

    def _event_margins(self, name: str) -> tuple[Array, Array]:
        """At each scout: the surrogate's, and the model's in the same terms."""
        own = self._learner.limit_state(name)
        margin = EventMargin(own, self._learner.questions[name].event)
        foreseen = margin.combine(own.surrogate.means(self._inputs))
        return foreseen, margin.combine(own.in_its_terms(self._margins))

    def _behind_dips(self, name: str, count: int) -> list[Array]:
        """Points between the known failures and each near scout that was much lower than foreseen.

        Past a threshold in one input, it takes less of the others to fail.
        """
        foreseen, true = (own[:count] for own in self._event_margins(name))
        own, index = self._learner.limit_state(name), self._index_of(name)
        spread = own.surrogate.deviations(self._inputs[:count]).max(axis=1, initial=0)
        dips = np.where((foreseen > 0) & (true < index + 1.5), foreseen - true - 3 * spread, 0.0)
        failures, weights = self._learner.looks[name].cloud.failures()
        ahead, points = failures.u[np.argmax(weights * (failures.u @ (weights @ failures.u)))], []
        for k in np.argsort(-np.nan_to_num(dips))[:_MOST_DIPS]:
            if dips[k] > _DIP:
                along = unit(self._scouts[k])
                across = unit(ahead - (ahead @ along) * along)
                turns = np.array([[0.55], [0.9], [1.25]])
                points += list((index + 0.5) * (np.sin(turns) * along + np.cos(turns) * across))
        return points

    def _has_unsampled_regions(self, name: str) -> bool:
        """Whether the surrogate itself fails somewhere that its cloud has not reached."""
        learner = self._learner
        if self._searched.get(name) == len(learner.data):
            return False
        self._searched[name] = len(learner.data)
        return learner.covers_more(name)

    def _has_hidden_region(self, name: str) -> bool:
        learner, source = self._learner, self._learner.source
        event, own = learner.questions[name].event, learner.limit_state(name)
        predicted = EventMargin(own, event)
        if not (at_origin := predicted.values(np.zeros((1, own.size)))[0, 0]) > 0:
            return False
        steps = 1 if source.has_gradients else 2 * own.size
        model = Rationed(source.limit_state, learner.budget, source.cost, steps)
        true = EventMargin(model, event, self._slopes(name))
        followed, fruitless = self._followed.setdefault(name, []), 0
        for lead in self._leads(name, at_origin, predicted):
            if len(followed) >= _MOST_FRUITLESS + len(learner.leads[name]) * 2 or (
                fruitless == _MOST_FRUITLESS
            ):
                break
            if any(unit(lead) @ unit(other) > 0.9 for other in followed):
                continue
            followed.append(lead)
            fruitless += 1
            known = learner.leads[name]
            if (
                u := _region_behind(true, predicted, lead, self._index_of(name), known)
            ) is not None:
                beside = 0.4 * unit(learner.rng.standard_normal((2, len(u))))
                learner.be_surprised()
                learner.train(np.vstack([u, 0.8 * u, 1.15 * u, u + beside]), "guard")
                return True
        return False

    def _slopes(self, name: str) -> Array:
        """About what one deviation is worth of each of the model's own margins."""
        values = self._learner.data.values[:, self._learner.limit_state(name).places]
        spread = np.subtract(*np.quantile(values, [0.9, 0.1], axis=0)) / 4
        return np.where(spread > 0, spread, 1.0)

    def _leads(self, name: str, at_origin: float, predicted: EventMargin) -> list[Array]:
        """Scouts that are far lower than foreseen, the lowest first, and then failed runs."""
        foreseen, true = (own / at_origin for own in self._event_margins(name))
        is_lead = (foreseen > 0) & (true < _LOW) & (true < foreseen - _SURPRISE)
        leads = list(self._scouts[is_lead][np.argsort((true - foreseen)[is_lead])])
        broken = sorted(self._learner.broken.values(), key=np.linalg.norm)
        broken = [u for u in broken if predicted.values(u[None])[0, 0] > 0]
        if broken and (near := np.linalg.norm(broken[0])) < self._index_of(name) + _LIKELY:
            self._learner.leads[name].append(broken[0])
            raise MisfitError(f"it fails to run {near:.2g} standard deviations out")
        return [*leads[:1], *broken[:1], *leads[1:], *broken[1:]]


def _region_behind(
    true: EventMargin, predicted: EventMargin, lead: Array, index: float, known: list[Array]
) -> Array | None:
    """The design point of a region that is new and may matter. It joins the `known` ones."""

    def is_hidden(u: Array) -> bool:
        return bool(predicted.values(u[None])[0, 0] > 0 and not true.values(u[None])[0, 0] > 0)

    margin, start = Margin(true, 0), lead
    if has_failed := not true.values(lead[None])[0, 0] > 0:
        (start,) = run_together(true, [crossing(margin, lead, 0.5, or_broken=True)])
    if not (is_broken := np.isnan(true.values(start[None])).any()):
        search = find_design_point(margin, start, _TOLERANCE, known=known, look_around=False)
        with suppress(ConvergenceError):
            (point,) = run_together(true, [search])
            is_new = predicted.values(point.u[None])[0, 0] > 3 * _TOLERANCE
            if point.status is Status.FOUND and is_new:
                known += [point.u] * (matters := bool(point.beta < index + 1.8))
                return point.u if matters else None
    # The descent may have fallen off a ledge on its way to a region that is known.
    if has_failed and is_hidden(start):
        nearest = _shrunk(start, is_hidden)
        is_clear = predicted.values(nearest[None])[0, 0] > 3 * _TOLERANCE
        if np.linalg.norm(nearest) < 1.15 * index + 1.1 and (is_clear or is_broken):
            known.append(nearest)
            what = "fails to run" if is_broken else "jumps to failure"
            raise MisfitError(f"it {what} {np.linalg.norm(nearest):.2g} standard deviations out")
    return None


def _shrunk(u: Array, is_inside: Callable[[Array], bool]) -> Array:
    """A point of a region nearer the origin, without slopes: leave out what does not help."""
    for _ in range(3):
        before = np.linalg.norm(u)
        for group in np.array_split(np.argsort(np.abs(u)), min(len(u), 12)):
            trial = u.copy()
            trial[group] = 0.0
            trial = snapped(0.98 * np.linalg.norm(u) * unit(trial))
            if u[group].any() and trial.any() and is_inside(trial):
                u = trial
        low, high = 0.0, 1.0
        while (high - low) * np.linalg.norm(u) > 0.3 and np.linalg.norm(u) < before:
            middle = (low + high) / 2
            low, high = (low, middle) if is_inside(snapped(middle * u)) else (middle, high)
        if np.linalg.norm(u := snapped(high * u)) > 0.9 * before:
            break
    return u
