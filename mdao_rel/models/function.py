"""A plain Python function as a model."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal

from mdao_rel.arrays import Array, as_number, as_numbers
from mdao_rel.errors import InputError, unknown_name
from mdao_rel.models.model import Derivatives, Model, Values
from mdao_rel.variables import Variable


class FunctionModel(Model):
    """A Python function as a model, with its derivatives.

    Parameters
    ----------
    fn : callable
        Takes its inputs by keyword, and returns a dict of outputs.
    jac : callable or "cs", optional
        Takes the same inputs, one point at a time, and returns ``{output: {input: derivative}}``;
        an input left out has derivative zero. "cs" asks for complex steps, and None for finite
        differences.
    vectorized : bool, optional
        Whether `fn` takes every input with one more leading axis, and returns its outputs likewise.
    step : float, optional
        Replaces the measured steps of finite differences with central ones of this many standard
        deviations (for a design variable, tenths of its size).

    Raises
    ------
    InputError
        If `fn` or `jac` cannot be called, or `step` comes with `jac`.

    Examples
    --------
    >>> import mdao_rel as mr
    >>> model = mr.FunctionModel(lambda x: {"y": x**2}, jac=lambda x: {"y": {"x": 2 * x}})
    >>> model.run({"x": 3.0}, ["y"])
    {'y': 9.0}
    """

    def __init__(
        self,
        fn: Callable[..., Values],
        jac: Callable[..., Derivatives] | Literal["cs"] | None = None,
        vectorized: bool = False,
        *,
        step: float | None = None,
    ) -> None:
        if not callable(fn):
            raise InputError(f"A model is a function or an OpenMDAO problem, not {fn!r}.")
        if not (jac is None or jac == "cs" or callable(jac)):
            raise InputError(f"jac is a function, 'cs' or None, not {jac!r}.")
        if step is not None and (jac is not None or as_number(step, "step") <= 0):
            raise InputError("step must be positive, and is for finite differences (jac=None).")
        self._fn, self._jac = fn, jac
        self.vectorized, self.step = vectorized, step
        self.derivatives = "fd" if jac is None else "supplied" if callable(jac) else "cs"
        parameters = inspect.signature(fn).parameters.values()
        self._takes_any_name = any(p.kind is p.VAR_KEYWORD for p in parameters)
        by_name = [p for p in parameters if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)]
        self._defaults = {p.name: p.default for p in by_name}

    def find_input(self, name: str) -> tuple[str, Variable | None, str | None]:
        if name not in self._defaults and not self._takes_any_name:
            could_build = all(v is not inspect.Parameter.empty for v in self._defaults.values())
            hint = " If the function builds an om.Problem, wrap it in OpenMDAOModel."
            raise InputError(f"{unknown_name('input', name, self._defaults)}{hint * could_build}")
        return name, None, None

    def find_output(self, name: str) -> tuple[str, Variable | None]:
        return name, None

    def default(self, name: str) -> Array | None:
        value = self._defaults.get(name)
        if value is None or value is inspect.Parameter.empty:
            return None
        return as_numbers(value, f"The default of {name!r}")

    def check_inputs(self, keys: Sequence[str]) -> None:
        required = [n for n, value in self._defaults.items() if value is inspect.Parameter.empty]
        if missing := [name for name in required if name not in keys]:
            raise InputError(
                f"The function needs {', '.join(map(repr, missing))}. Declare each as a design "
                "variable or a random variable, or give it a default."
            )

    def run(self, inputs: Values, outputs: Sequence[str]) -> Values:
        return _checked(self._fn(**inputs), outputs, "The function", "output")

    def linearize(self, inputs: Values, outputs: Sequence[str]) -> tuple[Values, Derivatives]:
        assert callable(self._jac)
        derivatives = _checked(self._jac(**inputs), outputs, "jac", "output of jac")
        for output in outputs:
            for name in _checked(derivatives[output], (), f"For {output!r}, jac", ""):
                if name not in inputs and name not in self._defaults and not self._takes_any_name:
                    raise unknown_name(f"input in the derivatives of {output!r}:", name, inputs)
        return {}, derivatives


def _checked(returned: Any, names: Sequence[str], source: str, kind: str) -> Values:
    if not isinstance(returned, Mapping):
        raise InputError(f"{source} must return a dict by name, not {type(returned).__name__}.")
    for name in names:
        if name not in returned:
            raise unknown_name(kind, name, map(str, returned))
    return returned
