"""The interface of a formulation, and the double loop on which any of them can fall back."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from mdao_rel.arrays import Array
from mdao_rel.components.form import FormComp
from mdao_rel.components.inverse_form import InverseFormComp
from mdao_rel.components.performance import Role
from mdao_rel.groups.design_points import DesignPoints
from mdao_rel.groups.reliability_group import ReliabilityGroup
from mdao_rel.methods.form.searches import Status

Inputs = Mapping[str, Any]


class Formulation(ABC):
    """How a driver sees the failure modes during one cycle.

    A formulation approximates each mode's index from what it froze at the start of the cycle.
    The study does the rest: it builds the constraints and systems on those indices, searches for
    the design points between cycles, and confirms the last design by its own searches. So a poor
    approximation costs runs or ends without success, but passes no unsafe design, and none that
    the double loop could improve.

    Subclass it, write `component` and `freeze`, and try the class with `check_extension`. An
    instance is accepted as the `method` of `Study.optimize`, and keeps nothing between calls.

    Attributes
    ----------
    name : str
        The name in results and records, by default that of the class. An instance's runs can
        be replayed by name if this is the name of its entry point.
    """

    # Whether the components search for the design points in each run, and differentiate alpha.
    _searches = _differentiates_alpha = False
    # Whether the runs that the driver made can stand in for a search between cycles.
    _reuses_runs = False
    # Whether its components can let the run at the means stand in for a mode's own.
    _takes_corrections = False
    # Whether its indices are known to be the true ones once the design points have come to rest.
    _is_exact_at_rest = False
    # Gives each mode's margin at its target, where that is to be constrained instead of its index.
    _measure_component: type[InverseFormComp] | None = None

    @cached_property
    def name(self) -> str:
        return type(self).__name__

    @abstractmethod
    def component(self, **options: Any) -> FormComp:
        """Make the component that gives the modes' indices.

        Parameters
        ----------
        **options
            The model and the modes. Pass them on to the component.

        Returns
        -------
        FrozenFormComp
            A new component.
        """

    @abstractmethod
    def freeze(self, points: DesignPoints) -> Inputs:
        """Give the values of the component's own inputs for the next cycle.

        Parameters
        ----------
        points : DesignPoints
            The present design. `points.parameters` is the vector of its parameters,
            `points.index_gradients()` has the derivatives of each mode's index to those, and
            `points.nearest` has a linearisation of each mode, with the point `u`, the margin's
            `value`, `gradient` and `slope` there, and the `alpha` and `beta` that follow. That
            is at the origin in the first cycle and for a mode far from failure, and otherwise
            near the design point. A mode without any scatter has a `slope` of zero and an
            infinite `beta`: give it an index that follows its `value`, or refuse it.

        Returns
        -------
        mapping of str to array_like
            The values by the names of the inputs.
        """

    def fallback(self) -> "Formulation | None":
        """Give the formulation that takes over, in the same component, if the cycles go astray.

        Returns
        -------
        Formulation or None
            By default the double loop, which searches for every design point in every run.
        """
        return DoubleLoop(self, differentiates_alpha=self._searches)

    def _lay_out(self, group: ReliabilityGroup) -> None:
        """Make a group this formulation's, before its `setup`."""
        group.options["index_component"] = self.component
        group.options["measure_component"] = self._measure_component

    def _inputs(self, points: DesignPoints, searches: bool) -> dict[str, Inputs]:
        """The inputs of each of the group's components, with a row for every mode constraint."""
        roles = np.full(len(points.constraints), float(Role.OWN if searches else Role.SHARED))
        if searches:
            return {"form": {"role": roles, "start": known_points(points)}}
        towards = [point.alpha for point in points.nearest]
        return {"form": {"role": roles, "towards": towards, **self.freeze(points)}}


class DoubleLoop(Formulation):
    """Another formulation's group, with a search for every design point in every run.

    It is the last but one in every chain of fallbacks. The last also `differentiates_alpha`.
    """

    _searches = _is_exact_at_rest = True

    def __init__(self, base: Formulation, *, differentiates_alpha: bool = False) -> None:
        self._base, self._differentiates_alpha = base, differentiates_alpha

    def component(self, **options: Any) -> FormComp:
        return self._base.component(**options)

    def freeze(self, points: DesignPoints) -> Inputs:
        return self._inputs(points, True)["form"]

    def fallback(self) -> Formulation | None:
        last = DoubleLoop(self._base, differentiates_alpha=True)
        return None if self._differentiates_alpha else last

    def _inputs(self, points: DesignPoints, searches: bool) -> dict[str, Inputs]:
        return self._base._inputs(points, searches)


def known_points(points: DesignPoints, of: str = "u") -> Array:
    """Each mode's point or alpha as the start of a search, or zero if it was never searched for.

    A search from any other start would skip its test for a saddle.
    """
    known = [[s.role is not Role.MEANS and s.point.status is Status.FOUND] for s in points.primary]
    return np.multiply(known, [getattr(state.point, of) for state in points.primary])
