"""The four built-in formulations, and formulations by name."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from mdao_rel import plugins
from mdao_rel.arrays import Array
from mdao_rel.components.form import FormComp
from mdao_rel.components.frozen_form import SingleLoopFormComp
from mdao_rel.components.inverse_form import InverseFormComp
from mdao_rel.components.performance import PerformanceMeasureComp, Role
from mdao_rel.errors import InputError, unknown_name
from mdao_rel.groups.design_points import DesignPoints, PointState
from mdao_rel.groups.formulation import Formulation, Inputs, known_points


class ReliabilityIndexApproach(Formulation):
    """The double loop over FORM (Enevoldsen and Sorensen, 1994)."""

    name, _searches, _is_exact_at_rest = "ria", True, True

    def component(self, **options: Any) -> FormComp:
        return FormComp(**options)

    def freeze(self, points: DesignPoints) -> Inputs:
        return {"start": known_points(points)}

    def _inputs(self, points: DesignPoints, searches: bool) -> dict[str, Inputs]:
        return {"form": self.freeze(points)}


class PerformanceMeasureApproach(ReliabilityIndexApproach):
    """The double loop over inverse FORM (Tu, Choi and Park, 1999)."""

    name, _measure_component = "pma", InverseFormComp

    def _inputs(self, points: DesignPoints, searches: bool) -> dict[str, Inputs]:
        return super()._inputs(points, searches) | {
            "measure": {"start": known_points(points, "alpha")},
            "rivals": _measure_inputs(points, points.rivals(len(points.constraints))),
        }


class Sora(Formulation):
    """Sequential optimisation and reliability assessment (Du and Chen, 2004).

    The points are frozen in standard normal space, and searched for again after every cycle.
    """

    name, _measure_component, _is_exact_at_rest = "sora", PerformanceMeasureComp, True
    _takes_corrections = True

    def component(self, **options: Any) -> FormComp:
        return SingleLoopFormComp(**options)

    def freeze(self, points: DesignPoints) -> Inputs:
        """A performance measure's inputs, recast for the component that gives indices."""
        measure = _measure_inputs(points, points.primary)
        role, start, offset = measure["role"], measure["anchor"], measure["offset"]
        for k in np.flatnonzero(role == Role.OWN):
            start[k] = points.target(points.states[k]) * measure["start"][k]
            offset[k] = -points.states[k].point.gradient @ start[k]
        role[role != Role.MEANS] = Role.SHARED
        slope = np.where(measure["slope"] > 0, measure["slope"], points.margin_scales)
        planes = {"role": role, "start": start, "offset": offset, "slope": slope}
        return planes | {
            "towards": measure["start"],
            "gain": measure["gain"],
            "tilt": measure["tilt"],
        }

    def _inputs(self, points: DesignPoints, searches: bool) -> dict[str, Inputs]:
        form, measure = self.freeze(points), _measure_inputs(points, points.primary)
        for inputs in (form, measure) if searches else ():
            inputs["role"][inputs["role"] == Role.SHARED] = Role.OWN
        secondary = _measure_inputs(points, points.rivals(len(points.constraints)))
        return {"form": form, "measure": measure | {"search": searches}, "rivals": secondary}


class SingleLoop(Sora):
    """The single loop, in which the gradients that the driver has paid for give the next alphas.

    It is that of Liang, Mourelatos and Nikolaidis (2007), and for systems that of Nguyen, Song
    and Paulino (2010).
    """

    name, _reuses_runs = "single-loop", True


def _measure_inputs(points: DesignPoints, states: Sequence[PointState]) -> dict[str, Any]:
    """The inputs of a single-loop measure, with a spare row wherever there is no point."""
    count, size = len(points.constraints), points.limit_state.size
    role: Array = np.full(count, float(Role.NONE))
    (offset, slope), (start, shared) = np.zeros((2, count)), np.zeros((2, count, size))
    gain, tilt = np.ones(count), np.zeros((count, len(points.parameters)))
    for state in states:
        k, point = state.constraint, state.point
        role[k], start[k], slope[k] = state.role, point.alpha, point.slope
        if state.shared_point is not None:
            shared[k], offset[k] = state.shared_point, -point.gradient @ state.shared_point
        elif own := state.correction:
            gain[k], tilt[k], offset[k] = own.gain, own.tilt, own.offset
        elif state.role is Role.MEANS:
            at_means = points.limit_state.values_at_means()[points.mode(state)]
            # A mode without scatter must end clear of zero, or rounding would decide its fate.
            clearance = 0.01 * points.margin_scales[k] * (point.slope == 0)
            offset[k] = point.value - point.gradient @ point.u - at_means - clearance
            # The scatter of a design that fails is no guide to a safe one's.
            if point.beta < 0 and points.is_fixed(state):
                slope[k] = 0
            elif point.beta < 0 and points.is_in_series[k]:
                offset[k] += point.slope * max(points.least_index(k), points.goal(k))
    planes = {"role": role, "start": start, "anchor": shared, "offset": offset, "slope": slope}
    return planes | {"gain": gain, "tilt": tilt}


FORMULATIONS: dict[str, Formulation] = {
    kind.name: kind()
    for kind in (SingleLoop, Sora, PerformanceMeasureApproach, ReliabilityIndexApproach)
}


def formulation_names() -> list[str]:
    return [*FORMULATIONS, *plugins.installed("formulations")]


def find_formulation(method: str | Formulation) -> Formulation:
    """A formulation as it is, or a built-in or installed one by its name."""
    if isinstance(method, Formulation):
        return method
    if not isinstance(method, str):
        raise InputError(f"method is a name or an instance of Formulation, not {method!r}.")
    if method in FORMULATIONS:
        return FORMULATIONS[method]
    if method not in (added := plugins.installed("formulations")):
        raise unknown_name("method", method, formulation_names())
    made = plugins.load(added[method])()
    if not isinstance(made, Formulation):
        raise InputError(f"The entry point {method!r} must make a Formulation, not {made!r}.")
    made.name = method
    return made


def without_gradients(formulation: Formulation) -> Formulation:
    """The double loop for a driver without gradients: no one alpha holds across a population."""
    if formulation._searches:
        return formulation
    return FORMULATIONS["pma" if isinstance(formulation, Sora) else "ria"]
