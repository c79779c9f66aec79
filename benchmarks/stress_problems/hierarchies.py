"""A network as its users would state it: a study for each part, in units of any size."""

import zlib
from dataclasses import dataclass
from functools import partial

import numpy as np

import mdao_rel as mr
from stress_problems import merged
from stress_problems.networks import LOWER, UPPER, Network

# What may be wrong with a model: it is noisy, or fails for sizes well below their optimum.
FAULTS = ("", "", "", "", "noise", "failures")


@dataclass(frozen=True)
class HierarchyStatement:
    """`units` multiply each kind of variable, and `supplies` says which parts give derivatives."""

    network: Network
    optimum: np.ndarray
    start: np.ndarray
    units: dict
    supplies: np.ndarray
    fault: str

    @staticmethod
    def drawn(network, rng):
        optimum = merged.optimum(network)
        names = "size", "x", "span", "gust", "mass", "up", "down", "stress", "play"
        units = {name: 10 ** (rng.uniform(-6, 9) * (rng.random() < 0.6)) for name in names}
        fault = FAULTS[rng.integers(len(FAULTS))]
        spread = np.exp(rng.uniform(-1, 1.5) + rng.uniform(-0.7, 0.7, len(optimum)))
        start = np.clip(optimum * np.maximum(spread, 0.9 * (fault == "failures")), LOWER, UPPER)
        supplies = rng.random(len(network.parts)) < rng.choice([0.0, 0.5, 1.0]) * (fault != "noise")
        return HierarchyStatement(network, optimum, start, units, supplies, fault)

    def _unit(self, name):
        return self.units["down" if name == "load" else name if name in self.units else "up"]

    def _exact(self, part, **inputs):
        with np.errstate(all="ignore"):
            found = part.outputs(
                **{name: value / self._unit(name) for name, value in inputs.items()}
            )
        return {name: value * self.units[name] for name, value in found.items()}

    def _model(self, part, least, **inputs):
        found = self._exact(part, **inputs)
        if self.fault == "failures" and np.any(inputs["size"] < least):
            return {name: np.nan * value for name, value in found.items()}
        if self.fault == "noise":
            seed = zlib.crc32(np.hstack([*inputs.values()]).tobytes())
            return {
                name: value * (1 + 2e-6 * (seed / 2**32 - 0.5)) for name, value in found.items()
            }
        return found

    def _derivatives(self, part, **inputs):
        """Central differences that the study does not count, in place of an adjoint."""
        slopes = {}
        for name, value in inputs.items():
            steps = 1e-6 * np.diag(np.abs(np.atleast_1d(value)))
            up, down = (
                [
                    self._exact(part, **inputs | {name: value + h.reshape(np.shape(value))})
                    for h in side
                ]
                for side in (steps, -steps)
            )
            for output in up[0]:
                changes = [
                    np.atleast_1d(a[output] - b[output]) for a, b in zip(up, down, strict=True)
                ]
                slopes.setdefault(output, {})[name] = np.transpose(changes) / (
                    2 * steps.sum(axis=0)
                )
        return slopes

    def _study(self, k, columns):
        network, part, units = self.network, self.network.parts[k], self.units
        model = partial(self._model, part, 0.8 * self.optimum[columns] * units["size"])
        jac = partial(self._derivatives, part) if self.supplies[k] else None
        study = mr.Study(mr.FunctionModel(model, jac))
        starts = {"size": self.start[columns]} | (
            {} if part.span_powers is None else {"span": self.start[-1]}
        )
        for name, start in starts.items():
            study.add_design_var(
                name, start * units[name], lower=LOWER * units[name], upper=UPPER * units[name]
            )
        study.add_input("x", np.full(len(part.laws), units["x"]))
        for entry, law in enumerate(part.laws):
            study.add_random_var("x", getattr(mr, law.family)(cov=law.cov), indices=[entry])
        if part.has_gust:
            study.add_random_var(
                "gust", getattr(mr, network.gust.family)(units["gust"], cov=network.gust.cov)
            )
        study.add_objective("mass")
        for output, limit in part.limits.items():
            study.add_limit_state(output, upper=limit * units[output])
            if network.modes.index((part.name, output)) not in network.budget:
                study.add_reliability_constraint(output, beta=network.beta)
        return study

    def _columns(self):
        ends = np.cumsum([0, *(len(part.price) for part in self.network.parts)])
        return [*map(slice, ends, ends[1:])]

    def hierarchy(self):
        network, hierarchy = self.network, mr.Hierarchy()
        for k, (part, columns) in enumerate(zip(network.parts, self._columns(), strict=True)):
            study, responses = self._study(k, columns), {"up": part.name} if part.parent else {}
            hierarchy.add_element(part.name, study, parent=part.parent, responses=responses)
            if part.loaded_by:
                hierarchy.connect(f"{part.loaded_by}.down", f"{part.name}.load")
            # A loop needs a first guess of about the right size.
            for name in part.children:
                study.add_design_var(name, np.full(2, self.units["up"]))
            if part.loaded_by:
                study.add_design_var("load", self.units["down"])
        if network.has_span:
            hierarchy.add_linking_var(
                "span", [p.name for p in network.parts if p.span_powers is not None]
            )
        if len(gusty := [part.name for part in network.parts if part.has_gust]):
            hierarchy.add_linking_var("gust", gusty)
        if network.budget:
            modes = (".".join(network.modes[k]) for k in network.budget)
            hierarchy.add_reliability_constraint(
                mr.series(*modes), beta=network.beta, name="budget"
            )
        return hierarchy

    def design_of(self, result):
        sizes = [np.atleast_1d(result.design[f"{part.name}.size"]) for part in self.network.parts]
        span = [result.design["part0.span"] / self.units["span"]] if self.network.has_span else []
        return np.r_[np.concatenate(sizes) / self.units["size"], span]
