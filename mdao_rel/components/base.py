"""What the components that run a model share."""

from collections.abc import Callable
from typing import Any

import numpy as np
import openmdao.api as om

from mdao_rel.arrays import Array, Indices
from mdao_rel.errors import InputError, listed
from mdao_rel.methods.form.confirmation import at_origin, require_found
from mdao_rel.methods.form.curvature import alpha_sensitivity
from mdao_rel.methods.form.searches import DesignPoint, Margin, Search, Status, run_together
from mdao_rel.methods.limit_state import LimitStateFunction
from mdao_rel.models.bound import BoundModel
from mdao_rel.models.design import Design
from mdao_rel.models.uncertain import UncertainModel
from mdao_rel.variables import openmdao_name


class ModelComp(om.ExplicitComponent):
    """A component whose inputs are the parameters of an uncertain model."""

    def initialize(self) -> None:
        kinds, desc = (UncertainModel, BoundModel), "With its random variables and limit states."
        self.options.declare("model", types=kinds, recordable=False, desc=desc)

    def setup(self) -> None:
        model = self.options["model"]
        self._bound: BoundModel = model if isinstance(model, BoundModel) else model._shared()
        parameters = self._bound.parameters
        self._own_defaults: dict[str, Any] = {}
        self._parameter_slices = {openmdao_name(n): part for n, part in parameters.slices.items()}
        if len(self._parameter_slices) < len(parameters.slices):
            raise InputError(
                f"Two of {list(parameters.slices)} differ only in punctuation. Rename one."
            )
        for name, variable in parameters.variables.items():
            self.add_input(openmdao_name(name), np.atleast_1d(variable.value), units=variable.units)

    def _add_own_input(self, name: str, value: Any, desc: str) -> None:
        """Add an input of the method itself, apart from any of the model's that has its name."""
        self.add_input(self.own_name(name), value, desc=desc)
        self._own_defaults[name] = np.array(value)

    def _reset_own_inputs(self, *, but: str = "") -> None:
        """Put back the defaults of the method's own inputs, with which it searches by itself."""
        for name in self._own_defaults.keys() - {but}:
            self.set_val(self.own_name(name), self._own_defaults[name])

    def own_name(self, name: str) -> str:
        """Give the name of one of the method's own variables.

        Parameters
        ----------
        name : str
            Its usual name, such as "beta".

        Returns
        -------
        str
            That name, with a trailing underscore if the model uses it too.
        """
        return f"{name}_" if name in self._parameter_slices else name

    def _read(self, inputs: Any, *names: str) -> list[Array]:
        return [inputs[self.own_name(name)] for name in names]

    def _limit_state(self, inputs: Any) -> LimitStateFunction:
        return self._design(inputs).limit_state

    def _design(self, inputs: Any) -> Design:
        if self._bound is not self.options["model"]:  # no study looks after it
            self._bound.refresh()
        values = [inputs[name].ravel() for name in self._parameter_slices]
        return self._bound.at(np.concatenate([np.zeros(0), *values]))

    def _declare_parameter_partials(self, of: str) -> None:
        if self._parameter_slices:
            self.declare_partials(self.own_name(of), list(self._parameter_slices))

    def _declare_sparse(self, of: str, wrt: str, rows: Indices, cols: Indices) -> None:
        self.declare_partials(self.own_name(of), self.own_name(wrt), rows=rows, cols=cols)

    def _set_parameter_partials(self, partials: Any, of: str, jacobian: Array) -> None:
        of = self.own_name(of)
        for name, part in self._parameter_slices.items():
            partials[of, name][...] = jacobian[:, part]  # in place: assigning costs far more


class ModesComp(ModelComp):
    """A component with one row for each failure mode of some limit states."""

    # Set by a loop, which confirms every point later, where a stalled search still gives a bound.
    _takes_stalled_points = False
    # Whether it counts every case of discrete inputs. If not, only a loop can make up for that.
    _conditions_on_cases = False

    def initialize(self) -> None:
        super().initialize()
        declare = self.options.declare
        declare("limit_states", None, types=(str, list, tuple), desc="By default all of them.")
        declare("tolerance", 1e-6, lower=0.0, desc="How near a search comes to its point, in u.")
        declare("horizon", np.inf, desc="The index beyond which a mode is not searched.")
        declare("turning", True, types=bool, desc="Whether to give the partials of `direction`.")

    def setup(self) -> None:
        super().setup()
        self._bound.require_randomness()
        stepped, is_bare = self._bound.inputs.cases.laws, self._bound is not self.options["model"]
        if stepped and is_bare and not self._conditions_on_cases:
            raise InputError(
                f"{type(self).__name__} cannot count the cases of {listed(stepped)}. Use FormComp, "
                "SamplingComp or SurrogateComp."
            )
        modes, asked = self._bound.modes, self.options["limit_states"]
        asked = modes.names if asked is None else [asked] if isinstance(asked, str) else asked
        self.mode_names = [name for entry in asked for name in modes.resolve(entry).names]
        if not self.mode_names:
            raise InputError("There is no limit state yet. Declare one with add_limit_state.")
        self._modes: Indices = np.array([modes.position[name] for name in self.mode_names])
        self._shape = len(self._modes), self._bound.inputs.size

    def _searched_rows(self, inputs: Any) -> Indices:
        return np.arange(len(self._modes))

    def _search(
        self,
        limit_state: LimitStateFunction,
        rows: Indices,
        starts: Array,
        search: Callable[[Margin, int], Search[DesignPoint]],
    ) -> list[DesignPoint]:
        """Each row's point: searched for, or if it is far, its linearisation at the origin."""
        screening_index = np.broadcast_to(self.options["horizon"], len(self._modes))
        modes = {row: int(self._modes[row]) for row in rows.tolist()}
        screenable = [r for r in modes if screening_index[r] < np.inf and not starts[r].any()]
        origin = at_origin(limit_state) if screenable else []
        far = [row for row in screenable if origin[modes[row]].beta > screening_index[row]]
        points = {row: origin[modes[row]] for row in far}
        near = [row for row in modes if row not in points]
        searches = [search(Margin(limit_state, modes[row]), row) for row in near]
        for row, point in zip(near, run_together(limit_state, searches), strict=True):
            if not self._takes_stalled_points:
                require_found(limit_state, modes[row], point)
            points[row] = point
        return [points[row] for row in modes]

    def _points(self, inputs: Any) -> tuple[LimitStateFunction, Indices, list[DesignPoint]]:
        """The model at the inputs, the rows that are searched, and their points."""
        raise NotImplementedError

    def _latest_points(self) -> dict[int, DesignPoint]:
        _, rows, points = self._points(self.get_nonlinear_vectors()[0])
        return dict(zip(rows.tolist(), points, strict=True))

    def _alpha_sensitivity(
        self, limit_state: LimitStateFunction, row: int, point: DesignPoint
    ) -> tuple[Array, Array]:
        """The derivatives of a row's direction to its radius and to the parameters."""
        is_smooth = point.status is Status.FOUND and point.slope > 0 and not point.support
        if not (self.options["turning"] and is_smooth):
            return np.zeros(limit_state.size), np.zeros((limit_state.size, len(limit_state.p)))
        return alpha_sensitivity(point, *limit_state.second_derivatives(point.u, self._modes[row]))
