"""A model bound to its declarations: what the components and the numerics work on."""

from collections.abc import Iterable, Mapping
from copy import copy
from dataclasses import replace

import numpy as np

from mdao_rel.arrays import Array, Indices, Marks
from mdao_rel.errors import ConvergenceError, InputError, unknown_name
from mdao_rel.models.derivatives import Differentiator
from mdao_rel.models.evaluator import Evaluator, Resources
from mdao_rel.models.inputs import RandomInputs
from mdao_rel.models.limit_states import Modes
from mdao_rel.models.model import Declaration, Model
from mdao_rel.models.scatter import Sites
from mdao_rel.models.variables import Variable


class BoundModel:
    """The inputs, outputs, failure modes, counts and memory of one study of a model.

    A function shows the shapes of its outputs only when run. That first run is made where it
    will be needed anyway: `at_means`, or else at the origin of standard normal space.
    """

    def __init__(
        self,
        model: Model,
        inputs: RandomInputs,
        limit_states: Mapping[str, Declaration],
        responses: Iterable[Declaration] = (),
        *,
        at_means: bool = False,
        resources: Resources | None = None,
    ) -> None:
        inputs.check_scatter()
        self.revision = model.refresh()
        self._model, self.inputs, self.parameters = model, inputs, inputs.parameters
        outputs: dict[str, Variable | tuple[str, str | None]] = {}
        responses = list(responses)
        self.response_names = [response.name for response in responses]
        # Every design then needs its responses, whose run may as well join a batch of others.
        self.runs_means = at_means
        # Whether the responses have ignored every random input so far. Any run at a design then
        # gives them, and none need be made at the means.
        self.responses_ignore_chance = False
        for declared in [*responses, *limit_states.values()]:
            key, state = model.find_output(declared.name)
            if state is not None:
                outputs.setdefault(key, replace(state, name=declared.name))
            elif outputs.get(key, (key, None)) == (key, None):
                outputs[key] = declared.name, declared.units
        scatter = inputs.at(self.parameters.values)
        self._first_point = scatter.means if at_means else scatter.to_x(np.zeros(inputs.size))
        self.evaluator = Evaluator(model, inputs.by_key, outputs, self._first_point, resources)
        self.outputs = self.evaluator.outputs
        self._output_by_key = dict(zip(outputs, self.outputs.variables.values(), strict=True))
        self.modes = Modes(
            [(state, self.output(state.name), state.units) for state in limit_states.values()],
            self.outputs,
            lambda name: model.find_output(name)[0],
        )
        if self.evaluator.audit is not None:
            self.evaluator.audit.margins = self.modes.margins
        places = np.arange(self.outputs.size)
        named = [places[self.outputs.slices[self.output(r.name).name]] for r in responses]
        self.response_rows = np.concatenate([places[:0], *named])
        self.differentiator = Differentiator(self.evaluator)
        self._examined = False
        self._latest: Margins | None = None

    def output(self, name: str) -> Variable:
        key = self._model.find_output(name)[0]
        if key not in self._output_by_key:
            raise unknown_name("response", name, self.outputs.variables)
        return self._output_by_key[key]

    def entries_of(self, names: Iterable[str]) -> Modes:
        """Every entry of some outputs, as a mode whose margin is the entry itself."""
        declared = [(Declaration(name, lower=0.0), self.output(name), None) for name in names]
        return Modes(declared, self.outputs)

    def refresh(self) -> None:
        """Forget every run, if the user has changed the model since."""
        if (revision := self._model.refresh()) != self.revision:
            self.revision, self._latest, self._examined = revision, None, False
            self.evaluator.forget()
            self.differentiator.forget()

    def at(self, p: Array) -> "Margins":
        """The model at these parameters, as margins over standard normal space."""
        latest = self._latest
        if latest is None or p.tobytes() != latest.p.tobytes():
            latest = self._latest = Margins(self, p.copy())
        return latest

    def examine(self) -> None:
        """Test the derivatives, once, at the declared values.

        A missing partial or a rounded output would otherwise hide a variable from every search.
        """
        if self._examined:
            return
        self._examined = True
        scatter = self.inputs.at(self.parameters.values)
        x = self._first_point
        outputs = np.nan_to_num(self.evaluator.values(x[None], gradients_follow=True)[0])
        floor = 1e-4 * np.abs(outputs)
        # A slope that takes 30 deviations to use up a margin cannot matter.
        floor[self.modes.rows] = np.inf
        np.minimum.at(floor, self.modes.rows, np.abs(self.modes.margins(outputs)) / 30)
        self.differentiator.examine(
            x, self.inputs.moving, self.inputs.columns, scatter.scales, floor
        )
        if self.runs_means and not self.differentiator.noise.any():
            jacobian = self.differentiator.jacobians(x[None], self.inputs.columns, scatter.scales)
            self.responses_ignore_chance = not jacobian[0, self.response_rows].any()

    def require_randomness(self) -> None:
        if self.inputs.size == 0:
            raise InputError("Nothing is random yet. Declare an input with add_random_var.")


class Margins:
    """A bound model at fixed parameters. Points are rows; a failed run gives NaN."""

    def __init__(self, bound: BoundModel, p: Array) -> None:
        self._bound, self.p = bound, p
        self.scatter = bound.inputs.at(p)
        self._modes, self.names, self.size = bound.modes, bound.modes.names, bound.inputs.size
        self._scales = self.scatter.scales
        self._first_site: Array | None = None
        self._latest_sites: tuple[bytes, Sites] | None = None

    def with_modes(self, modes: Modes) -> "Margins":
        twin = copy(self)
        twin._modes, twin.names = modes, modes.names
        return twin

    @property
    def noise(self) -> Array:
        self._bound.examine()
        return self._bound.differentiator.noise[self._modes.rows]

    @property
    def difference_step(self) -> float:
        self._bound.examine()
        differentiator = self._bound.differentiator
        return 0.0 if differentiator.method != "fd" else differentiator.coarse_step or 1e-6

    @property
    def last_failure(self) -> str:
        return self._bound.evaluator.last_failure

    def failure(self, doing: str = "") -> ConvergenceError:
        return self._bound.evaluator.failure(doing)

    def values(self, u: Array, *, gradients_follow: bool = False) -> Array:
        return self.values_at_inputs(self.scatter.to_x(u), gradients_follow=gradients_follow)

    def values_at_inputs(self, x: Array, *, gradients_follow: bool = False) -> Array:
        outputs = self._bound.evaluator.values(x, gradients_follow=gradients_follow)
        return self._modes.margins(outputs)

    def sample(self, u: Array) -> Array:
        """As `values`, for points that will not be asked for again."""
        return self._modes.margins(self._bound.evaluator.run(self.scatter.to_x(u)))

    def gradients(self, u: Array) -> Array:
        jacobians = self._jacobians(self.scatter.to_x(u), self._bound.inputs.columns)
        return self.scatter.gradient_to_u(u, self._modes.margin_gradients(jacobians))

    def _jacobians(self, x: Array, columns: Indices) -> Array:
        self._bound.examine()
        return self._bound.differentiator.jacobians(x, columns, self._scales)

    def _full_jacobians(self, x: Array) -> Array:
        """Derivatives (points, outputs, x), zero for the entries that nothing moves."""
        inputs = self._bound.inputs
        if len(inputs.moving) == inputs.layout.size:
            return self._jacobians(x, inputs.moving)
        jacobians = np.zeros((len(x), self._bound.outputs.size, inputs.layout.size))
        jacobians[:, :, inputs.moving] = self._jacobians(x, inputs.moving)
        return jacobians

    def gradients_at_inputs(self, x: Array) -> Array:
        """Derivatives (points, modes, x)."""
        return self._modes.margin_gradients(self._full_jacobians(x))

    def _response_site(self) -> Array:
        is_shared = self._bound.responses_ignore_chance and self._first_site is not None
        return np.array([self._first_site if is_shared else self.scatter.means])

    def outputs_at_means(self) -> Array:
        """The outputs, of which only the responses are sure to be those at the means."""
        return self._bound.evaluator.values(self._response_site(), gradients_follow=True)[0]

    def jacobian_at_means(self) -> Array:
        """The derivatives of the outputs to p, likewise."""
        bound, jacobian = self._bound, self._full_jacobians(self._response_site())[0]
        if (
            bound.responses_ignore_chance
            and jacobian[bound.response_rows][:, bound.inputs.columns].any()
        ):
            bound.responses_ignore_chance = False
            return self.jacobian_at_means()
        return self.scatter.gradient_to_p(None, jacobian)

    def responses_hold(self) -> bool:
        """Whether the run at the medians gives the responses that were read from another run."""
        bound = self._bound
        if not bound.responses_ignore_chance:
            return True
        sites = np.vstack([self._response_site(), self.scatter.to_x(np.zeros(self.size))])
        read, true = bound.evaluator.values(sites, gradients_follow=True)[:, bound.response_rows]
        if np.allclose(read, true, rtol=1e-9, atol=0):
            return True
        bound.responses_ignore_chance = False
        return False

    def _sites(self, u: Array, at_means: Marks | None) -> Sites:
        """Values and derivatives are asked for in turn, so the latest sites are kept."""
        at_means = np.zeros(len(u), dtype=bool) if at_means is None else at_means
        key, latest = u.tobytes() + at_means.tobytes(), self._latest_sites
        if latest is None or latest[0] != key:
            latest = self._latest_sites = key, Sites(self.scatter, u, at_means)
        if self._first_site is None:
            self._first_site = latest[1].x[0]
        return latest[1]

    def _batch(self, sites: Sites) -> Array:
        """The inputs at the sites, and at the means if the responses will need them."""
        if self._bound.runs_means and not self._bound.responses_ignore_chance:
            return np.concatenate([sites.x, self.scatter.means[None]])
        return sites.x

    def mode_values(self, u: Array, modes: Indices, at_means: Marks | None = None) -> Array:
        """Margin `modes[k]` at `u[k]`, or at the means. A failed run raises."""
        if len(u) == 0:
            return np.zeros(0)
        sites = self._sites(u, at_means)
        margins = self.values_at_inputs(self._batch(sites), gradients_follow=True)
        values = margins[sites.of_row, modes]
        if np.isnan(values).any():
            raise self.failure()
        return values

    def mode_gradients(self, u: Array, modes: Indices) -> Array:
        """The gradient of margin `modes[k]` at `u[k]`."""
        if len(u) == 0:
            return u
        sites = self._sites(u, None)
        return self.gradients(sites.u)[sites.of_row, modes]

    def sensitivities(self, u: Array, modes: Indices, at_means: Marks | None = None) -> Array:
        """The derivatives to p of margin `modes[k]` at the fixed point `u[k]`, or at the means."""
        return self.mode_derivatives(u, modes, at_means)[1]

    def mode_derivatives(
        self, u: Array, modes: Indices, at_means: Marks | None = None
    ) -> tuple[Array, Array]:
        """`mode_gradients`, which are zero at the means, and `sensitivities` in one pass."""
        if len(u) == 0:
            return u, np.zeros((0, len(self.p)))
        sites = self._sites(u, at_means)
        to_x = self.gradients_at_inputs(self._batch(sites))[sites.of_row, modes]
        to_u, to_p = self.scatter.gradients_at(sites, to_x)
        if np.isnan(to_p).any():
            raise self.failure()
        return to_u, to_p

    def second_derivatives(self, u: Array, mode: int) -> tuple[Array, Array]:
        """How a margin's gradient in u changes with u and with p.

        The model's gradient is differenced once along each input. The transform's share comes
        from differences that cost no model runs.
        """
        bound, x = self._bound, self.scatter.to_x(u)
        columns = bound.inputs.columns
        moving = bound.inputs.moving
        steps = max(self.difference_step ** (1 / 2), 1e-5) * self._scales[moving]
        points = np.repeat(x[None], len(moving) + 1, axis=0)
        points[1 + np.arange(len(moving)), moving] += steps
        slopes = self._modes.margin_gradients(self._jacobians(points, columns))[:, mode]
        if np.isnan(slopes).any():
            raise self.failure()
        hessian = np.zeros((len(columns), len(x)))
        hessian[:, moving] = ((slopes[1:] - slopes[0]) / steps[:, None]).T
        # The rows of this matrix are the gradients, in x, of the entries of the gradient in u.
        to_x = self.scatter.gradient_to_u(u, hessian.T).T
        to_u = self.scatter.gradient_to_u(u, to_x[:, columns])
        to_p = self.scatter.gradient_to_p(u, to_x)
        # Mixed derivatives commute, so moving u alone also gives the transform's share in p.
        gradient = np.zeros((1, len(x)))
        gradient[0, columns] = slopes[0]
        for k, step in enumerate(1e-5 * np.eye(len(u))):
            for sign in (1, -1):
                moved = u + sign * step
                to_u[k] += sign * self.scatter.gradient_to_u(moved, slopes[:1])[0] / 2e-5
                to_p[k] += sign * self.scatter.gradient_to_p(moved, gradient)[0] / 2e-5
        return (to_u + to_u.T) / 2, to_p
