"""Counts a model's runs across all the studies and components that one optimisation makes."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import openmdao.api as om

import mdao_rel as mr
from mdao_rel_load_sharing.checks import Indices


@dataclass
class _Counted:
    """One of a model's methods, and the number of points that it was called for."""

    call: Callable[..., Any]
    is_vectorized: bool
    count: int = 0

    def __call__(self, inputs: Mapping[str, Any], outputs: Any) -> Any:
        self.count += len(next(iter(inputs.values()))) if self.is_vectorized else 1
        return self.call(inputs, outputs)


class RunCounter:
    """`model` is a twin of the user's model, whose runs are counted."""

    def __init__(self, model: Any) -> None:
        if not isinstance(model, mr.FunctionModel | mr.OpenMDAOModel):
            builds = callable(model) and not inspect.signature(model).parameters
            is_problem = builds or isinstance(model, om.Problem)
            model = mr.OpenMDAOModel(model) if is_problem else mr.FunctionModel(model)
        # `copy` would give the one model that an executor's workers share.
        self.model = object.__new__(type(model))
        vars(self.model).update(vars(model))
        self._runs = self.model.run = _Counted(model.run, model.vectorized)
        self._gradients = self.model.linearize = _Counted(model.linearize, False)

    def counts(self) -> Indices:
        """The runs and the gradients so far."""
        gradients = self._gradients.count
        runs = self._runs.count + gradients * self.model.linearizes_by_running
        return np.array([runs, gradients])
