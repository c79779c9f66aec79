"""The design points of a design problem's modes, followed from one design to the next."""

import operator
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from mdao_rel.arrays import Array, Indices
from mdao_rel.components.base import index_gradients
from mdao_rel.components.performance import Role
from mdao_rel.groups.requirements import Rows
from mdao_rel.methods.design_point import find_design_point
from mdao_rel.methods.first_order import FirstOrder, first_order, sharing_radii
from mdao_rel.methods.inverse import find_performance_point
from mdao_rel.methods.searches import REACH, DesignPoint, Margin, Status, run_together, snapped
from mdao_rel.methods.sharing import leaders
from mdao_rel.methods.survey import Lead, at_origin, survey
from mdao_rel.models.bound import Margins
from mdao_rel.probability.distribution import log_normal_density

# A mode whose index exceeds its fixed target by more than this needs no run of its own.
_SPARE = 1.5
_FINEST = 3e-3
_MATTERS = 0.15  # the radius of a mode that weighs 2% of the leading one
_DISTINCT_ANGLE = 0.2
_JUMP_ANGLE = 0.6
_ROUGH_INDEX = 2e-3
_MOST_SAMPLING_BLUR = 5e-4


@dataclass
class Track:
    """One design point of one row."""

    row: int
    point: DesignPoint
    role: Role = Role.MEANS
    anchor: Array | None = None
    # Set once a search has contradicted the linearisation at the origin, which then stays unused.
    distrusts_origin: bool = False
    radius: float = _FINEST
    # Set once it has had a run of its own. Sharing again would jolt the system's index.
    goes_alone: bool = False
    # The point as the driver last had it.
    planned: DesignPoint | None = None


class Tracker:
    """Estimates, searches and at last confirms the design points, and says where to run next."""

    def __init__(self, rows: Rows, required: dict[str, float], margins: Margins) -> None:
        self.rows, self.required, self.margins = rows, required, margins
        origin = at_origin(margins) if len(rows) else []
        for mode in rows.modes:
            if np.isnan(origin[mode].value):
                raise margins.failure(" at the starting design")
        self.tracks = [Track(row, origin[mode]) for row, mode in enumerate(rows.modes)]
        self.confirmed: dict[int, list[DesignPoint]] = {}
        # Whether a step along the gradient has always landed near the design point.
        self.can_coast = True
        self._standings: tuple[list[DesignPoint], dict[str, FirstOrder]] = [], {}

    def _mode(self, track: Track) -> int:
        return int(self.rows.modes[track.row])

    def _is_fixed(self, track: Track) -> bool:
        return track.row < self.rows.fixed

    def target(self, track: Track) -> float:
        """The index at which the track is to be run: its requirement's, or else its own."""
        if self._is_fixed(track):
            return self.required[self.rows.singles[track.row].name]
        limit = self.rows.horizon[track.row] + 1
        return float(np.clip(track.point.beta, -limit, limit))

    def _wanted(self, track: Track) -> Array:
        return snapped(self.target(track) * track.point.direction)

    def _is_near(self, track: Track) -> bool:
        if track.point.slope == 0:
            return False
        limit = (
            self.target(track) + _SPARE if self._is_fixed(track) else self.rows.horizon[track.row]
        )
        return track.distrusts_origin or track.point.beta < limit

    def near(self) -> list[Track]:
        return [track for track in self.tracks if self._is_near(track)]

    def worst(self) -> list[Track]:
        """For each row, its track of least index."""
        worst = self.tracks[: len(self.rows)]
        for rival in self.tracks[len(self.rows) :]:
            worst[rival.row] = min(worst[rival.row], rival, key=lambda track: track.point.beta)
        return worst

    def standings(self) -> dict[str, FirstOrder]:
        points = [track.point for track in self.worst()]
        known, standings = self._standings
        if len(known) != len(points) or any(map(operator.is_not, known, points)):
            standings = {
                r.name: first_order(r.event, [points[row] for row in self.rows.of[r.name]])
                for r in self.rows.requirements
            }
            self._standings = points, standings
        return standings

    def model_blur(self) -> float:
        """The noise of the model as an error in an index."""
        blurs = [
            self.margins.noise[mode] / track.point.slope
            for mode, track in zip(self.rows.modes, self.worst(), strict=True)
            if abs(track.point.beta) < 10
        ]
        return max(blurs, default=0.0)

    def sampling_blur(self) -> float:
        """Likewise for a system near its target whose probability is only roughly sampled."""
        errors = [
            standing.error / np.exp(log_normal_density(standing.beta))
            for name, standing in self.standings().items()
            if abs(standing.beta - self.required[name]) < 0.5
        ]
        # The samples are common to all designs, so most of their error does not vary.
        varying = 0.1 * (max(errors, default=0.0) - _ROUGH_INDEX)
        return float(np.clip(varying, 0, _MOST_SAMPLING_BLUR))

    def index_gradients(self, tracks: list[Track]) -> Array:
        modes = self.rows.modes[[track.row for track in tracks]]
        return index_gradients(self.margins, modes, [track.point for track in tracks])

    def _weigh(self) -> None:
        """Allow each mode of a system a distance from its design point, by how much it matters."""
        radii, standings = np.full(len(self.rows), np.inf), self.standings()
        radii[: self.rows.fixed] = _FINEST
        for system in self.rows.systems:
            rows = self.rows.of[system.name]
            radii[rows] = np.minimum(radii[rows], sharing_radii(standings[system.name].dbeta_dbeta))
        for track in self.tracks:
            track.radius = radii[track.row]

    def _sites(self, tracks: list[Track], coarseness: float) -> Iterator[tuple[Track, Array, bool]]:
        """Where to run each track, and whether that run is its alone."""
        if tracks:
            points = np.array([self._wanted(track) for track in tracks])
            leader = leaders(
                points, np.array([max(t.radius, coarseness) * (not t.goes_alone) for t in tracks])
            )
            company = np.bincount(leader)
            for track, first in zip(tracks, leader, strict=True):
                yield track, points[first], bool(company[first] == 1)

    def plan(self, coarseness: float, *, at_means: bool = False) -> None:
        """Choose each track's role. While the design still moves far, runs are shared widely."""
        self._weigh()
        for track in self.tracks:
            track.role, track.anchor, track.planned = Role.MEANS, None, None
        near = [] if at_means else self.near()
        for track, site, is_alone in self._sites(near, coarseness):
            track.role, track.anchor = (Role.OWN, None) if is_alone else (Role.SHARED, site)
            track.planned = track.point
            track.goes_alone |= is_alone and track.radius < _MATTERS

    def is_past_a_peak(self) -> bool:
        """Whether a mode that is far too weak fails, or is safer, where it is about to be run.

        A pole or a resonance then lies in between, and the run there would mislead the driver.
        """
        weak = [t for t in self.tracks if t.role is Role.OWN and t.point.beta < self.target(t) - 1]
        if not weak:
            return False
        values = self.margins.values(
            np.array([self._wanted(t) for t in weak]), gradients_follow=True
        )
        return any(
            not row[self._mode(t)] < t.point.value for t, row in zip(weak, values, strict=True)
        )

    def is_following(self) -> bool:
        """Whether every mode that matters is run near its design point, and not at the means."""
        return all(t.role is not Role.MEANS for t in self.tracks if self._is_near(t))

    def refresh(self, margins: Margins, targets: Array) -> float:
        """Linearise each mode where the driver last ran it, which costs nothing more.

        Returns how far the design points that matter now seem to lie from those runs.
        """
        self.margins, self.confirmed = margins, {}
        if not self.tracks:
            return 0.0
        sites = np.zeros((len(self.tracks), margins.size))
        for k, track in enumerate(self.tracks):
            if track.role is Role.OWN:
                target = targets[track.row] if track.row < len(targets) else self.target(track)
                sites[k] = snapped(np.clip(target, -10, 10) * track.point.direction)
            elif track.anchor is not None:
                sites[k] = track.anchor
        modes = self.rows.modes[[track.row for track in self.tracks]]
        values = margins.mode_values(sites, modes)
        gradients = np.nan_to_num(margins.mode_gradients(sites, modes))
        for track, site, value, gradient in zip(self.tracks, sites, values, gradients, strict=True):
            track.point = DesignPoint(site, float(value), gradient, Status.ESTIMATED)
        self._weigh()
        moves = [
            np.linalg.norm(self._wanted(track) - track.point.u) * min(1.0, 0.02 / track.radius)
            for track in self.tracks
            if self._is_near(track)
        ]
        return float(max(moves, default=0.0))

    def revisit(self, margins: Margins, searched: Mapping[int, DesignPoint]) -> None:
        """Move to a new design, ready for `search`, with the points that components found there."""
        self.margins, self.confirmed = margins, {}
        origin = at_origin(margins) if self.tracks else []
        for row, track in enumerate(self.tracks):
            if row in searched:
                track.point = searched[row]
                self._check_origin(track, origin)
            elif not self._is_near(track):
                track.point = origin[self._mode(track)]

    def _check_origin(self, track: Track, origin: list[DesignPoint]) -> None:
        is_close = self._is_near(replace(track, distrusts_origin=False))
        if is_close and origin[self._mode(track)].beta > track.point.beta + 0.5:
            track.distrusts_origin = True

    def _starts(self) -> Iterator[tuple[Track, Array]]:
        """The near tracks, each with a run already made that is good enough, or a new site."""
        near = self.near()
        for track, site, _ in self._sites(near, 0.0):
            is_there = np.linalg.norm(self._wanted(track) - track.point.u) <= track.radius
            yield track, track.point.u if is_there else site

    def search(self, coarseness: float = 0.0) -> None:
        """Follow each near track to its local design point."""
        starts = list(self._starts())
        searches = []
        for track, start in starts:
            margin, tolerance = (
                Margin(self.margins, self._mode(track)),
                max(track.radius, coarseness),
            )
            if self._is_fixed(track):
                beta = self.target(track)
                searches.append(
                    find_performance_point(
                        margin, beta, start * beta, tolerance, check_saddle=False
                    )
                )
            else:
                searches.append(find_design_point(margin, start, tolerance, check_saddle=False))
        # While no mode is judged from the origin, it need not be run.
        is_used = starts and any(track.role is Role.MEANS for track in self.tracks)
        origin = at_origin(self.margins) if is_used else []
        for (track, start), point in zip(starts, run_together(self.margins, searches), strict=True):
            if track.role is not Role.MEANS:
                step, miss = (np.linalg.norm(start - other.u) for other in (track.point, point))
                self.can_coast &= bool(miss < max(0.25 * step, 0.05))
            if point.status is not Status.STALLED:
                track.point = point
            if origin:
                self._check_origin(track, origin)
        self._update_rivals()

    def _update_rivals(self) -> None:
        """Drop rivals that have merged with their row's point, and keep any that it jumped from.

        Every direction gives a valid constraint, so an old one can only keep the driver from
        going back to a design that fails there.
        """
        count = len(self.rows)
        rivals = {
            rival.row: rival
            for rival in self.tracks[count:]
            if _angle(rival.point, self.tracks[rival.row].point) > _DISTINCT_ANGLE
        }
        for track in self.tracks[:count]:
            left = track.planned
            if left is None or self.rows.polarity[track.row] < 1 or self.target(track) <= 0:
                continue
            if track.row not in rivals and _angle(left, track.point) > _JUMP_ANGLE:
                # Its margin there is not known at this design, only that it is no worse.
                least = track.point.beta if np.isfinite(track.point.beta) else 0.0
                beta = max(least, self.target(track))
                kept = DesignPoint(
                    snapped(beta * left.direction), 0.0, left.gradient, Status.ESTIMATED
                )
                rivals[track.row] = Track(track.row, kept, distrusts_origin=True)
        self.tracks[count:] = rivals.values()

    def confirm(self) -> None:
        """Find every mode's index at this design, test each point, and look for others."""
        if not self.tracks:
            return
        self._weigh()
        starts: dict[int, list[Array]] = {}
        for track, start in self._starts():
            is_found = track.point.status is Status.FOUND
            starts.setdefault(self._mode(track), []).append(track.point.u if is_found else start)
        for track in self.tracks[: self.rows.fixed]:
            if abs(track.point.beta) < REACH:  # go straight to a distant one
                starts.setdefault(self._mode(track), [track.point.beta * track.point.direction])
        leads: dict[int, Lead] = {}
        for track in self.tracks:
            mode = self._mode(track)
            known = leads.get(mode, Lead((), np.inf, -np.inf))
            leads[mode] = Lead(
                starts.get(mode, ()),
                min(known.tolerance, max(track.radius, 0.01)),
                max(known.horizon, self.rows.horizon[track.row]),
            )
        self.confirmed = survey(self.margins, leads)
        self._adopt()

    def _adopt(self) -> None:
        """Make each row's nearest design point its track, and a close second one its rival."""
        origin = at_origin(self.margins)
        del self.tracks[len(self.rows) :]
        for track in self.tracks[:]:
            nearest, *others = self.confirmed[self._mode(track)]
            track.point = nearest
            self._check_origin(track, origin)
            rivals = [other for other in others if _angle(other, nearest) > _DISTINCT_ANGLE]
            if (
                self._is_near(track)
                and rivals
                and nearest.beta > 0
                and self.rows.polarity[track.row] > 0
            ):
                self.tracks.append(Track(track.row, rivals[0], distrusts_origin=True))

    def turning(self, standing: FirstOrder, rows: Indices) -> Array | None:
        """What the turning of the directions adds to a system index's gradient, to first order.

        It takes one gradient of the model for each mode whose direction matters. It is left out,
        as None, where more than 20 do or the model is noisy.
        """
        points = [self.worst()[row].point for row in rows]
        pulls = np.array(
            [
                w - (w @ p.direction) * p.direction
                for w, p in zip(standing.dbeta_ddirection, points, strict=True)
            ]
        )
        sizes = np.linalg.norm(pulls, axis=1) * [np.isfinite(point.beta) for point in points]
        matter = np.flatnonzero(sizes > max(0.01 * sizes.max(), 1e-3))
        if len(matter) > 20 or self.margins.noise[self.rows.modes[rows]].any():
            return None
        step, modes = 0.02, self.rows.modes[rows[matter]]
        sites = np.array([points[k].u for k in matter]).reshape(len(matter), self.margins.size)
        beside = snapped(sites + step * pulls[matter] / sizes[matter, None])
        change = self.margins.sensitivities(beside, modes) - self.margins.sensitivities(
            sites, modes
        )
        return -np.array([sizes[k] / (step * points[k].slope) for k in matter]) @ change


def _angle(first: DesignPoint, second: DesignPoint) -> float:
    return float(np.linalg.norm(first.direction - second.direction))
