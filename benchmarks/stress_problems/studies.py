"""A shape as its user would state it: in units of any size, and from a poor start."""

from dataclasses import dataclass

import numpy as np

import mdao_rel as mr
from stress_problems.shape import Shape

REQUIREMENT = "limit"


@dataclass(frozen=True)
class Statement:
    """`units` multiply the design, the random inputs, the cost and the margins, in that order."""

    shape: Shape
    units: tuple[np.ndarray, np.ndarray, float, float]
    start: np.ndarray
    supplies_derivatives: bool

    @staticmethod
    def drawn(shape, rng):
        sizes = len(shape.guess), max(len(shape.laws), 1), None, None
        units = tuple(10 ** (rng.uniform(-6, 9, size) * (rng.random() < 0.7)) for size in sizes)
        while True:
            start = shape.optimum * np.exp(rng.uniform(-1.5, 2) + rng.uniform(-0.7, 0.7, sizes[0]))
            start = np.clip(start, shape.lower, shape.upper)
            stated = Statement(shape, units, start, shape.has_derivatives and rng.random() < 0.6)
            # No study can begin where its model does not run.
            if not np.isnan(
                stated._outputs(np.outer([0.9, 1.1], start), np.ones((2, sizes[1])))
            ).any():
                return stated

    def _outputs(self, d, x):
        """The cost and then the margins, in the user's units."""
        shape = self.shape
        with np.errstate(all="ignore"):
            margins = shape.margins(d, x)
            margins = margins if shape.spoil is None else shape.spoil(margins, d, x)
        cost = np.asarray(shape.cost(d))[..., None]
        return np.concatenate([self.units[2] * cost, self.units[3] * margins], axis=-1)

    def _model(self, size, x):
        outputs = self._outputs(size / self.units[0], x / self.units[1])
        return {"cost": outputs[0], "g": outputs[1:]}

    def _derivatives(self, size, x):
        """Central differences that the study does not count, in place of an adjoint."""
        point, count = np.r_[size / self.units[0], x / self.units[1]], len(size)
        steps = 1e-6 * np.eye(len(point))
        up, down = (self._outputs(*np.hsplit(point + side, [count])) for side in (steps, -steps))
        slopes = (up - down).T / (2e-6 * np.r_[self.units[0], self.units[1]])
        rows = {"cost": slopes[:1], "g": slopes[1:]}
        return {name: {"size": r[:, :count], "x": r[:, count:]} for name, r in rows.items()}

    def _open_model(self, size, x, y):
        """The states are in the units of the cost, and their gaps in those of the margins."""
        own, (to_size, to_x, to_y, to_g) = self.shape.coupling, self.units
        given = size / to_size, x / to_x, y / to_y
        outputs = {"g": to_g * own.margins(*given), "gap": to_g * own.gaps(*given)}
        return {"cost": to_y * self.shape.cost(given[0]), **outputs}

    def _open_derivatives(self, **inputs):
        slopes = {name: {} for name in ("cost", "g", "gap")}
        for (name, value), unit in zip(inputs.items(), self.units, strict=False):
            steps = 1e-6 * unit * np.eye(len(value))
            up, down = (
                [self._open_model(**inputs | {name: value + s}) for s in side]
                for side in (steps, -steps)
            )
            for output, own in slopes.items():
                changes = [
                    first[output] - second[output] for first, second in zip(up, down, strict=True)
                ]
                own[name] = np.transpose(changes) / (2e-6 * unit)
        return slopes

    def _with_states(self):
        to_x, is_given = self.units[1], self.supplies_derivatives
        jac = (
            (lambda size, y, x=to_x: self._open_derivatives(size=size, x=x, y=y))
            if is_given
            else None
        )
        study = mr.Study(
            mr.FunctionModel(lambda size, y, x=to_x: self._open_model(size, x, y), jac)
        )
        study.add_design_var("y", val=np.full(self.shape.coupling.count, 0.5 * self.units[2]))
        study.add_state("y", solves="gap")
        return study

    def _plain(self):
        to_x, is_given = self.units[1], self.supplies_derivatives
        jac = (lambda size, x=to_x: self._derivatives(size, x)) if is_given else None
        return mr.Study(mr.FunctionModel(lambda size, x=to_x: self._model(size, x), jac=jac))

    def study(self, with_states=False):
        shape, (to_size, to_x, *_) = self.shape, self.units
        study = self._with_states() if with_states else self._plain()
        bounds = {"lower": shape.lower * to_size, "upper": shape.upper * to_size}
        study.add_design_var("size", val=self.start * to_size, **bounds)
        if shape.scatter:
            study.add_random_var("size", getattr(mr, shape.scatter.family)(cov=shape.scatter.cov))
        for k, law in enumerate(shape.laws):
            study.add_random_var("x", getattr(mr, law.family)(to_x[k], cov=law.cov), indices=[k])
        study.add_objective("cost")
        study.add_limit_state("g", lower=0)
        if shape.failures:
            event = mr.at_least(shape.failures, "g")
            study.add_reliability_constraint(event, beta=shape.beta, name=REQUIREMENT)
            return study
        for k in range(len(self._model(self.start * to_size, to_x)["g"])):
            study.add_reliability_constraint(f"g[{k}]", beta=shape.beta, name=f"{REQUIREMENT} {k}")
        return study
