from concurrent.futures import ThreadPoolExecutor

import numpy as np
import openmdao.api as om
import pytest

import mdao_rel as mr
from mdao_rel.models.openmdao import totals

COUNT = 40
SHARES = np.linspace(1, 2, COUNT)
# Each stress of the dense model feels every area a little.
MIXING = 0.9 * np.eye(COUNT) + 0.1 / COUNT


class Counting(om.LinearRunOnce):
    solves = 0

    def solve(self, *args):
        self.solves += 1
        super().solve(*args)


class Bars(om.ExplicitComponent):
    def initialize(self):
        self.options.declare("is_dense", False)

    def setup(self):
        self.add_input("area", np.full(COUNT, 4.0))
        self.add_input("load", 1.0)
        self.add_output("usage", shape=(COUNT // 2, 2))
        self.add_output("mass")
        each = {} if self.options["is_dense"] else dict.fromkeys(["rows", "cols"], np.arange(COUNT))
        self.declare_partials("usage", "area", **each)
        self.declare_partials("usage", "load")
        self.declare_partials("mass", "area", val=np.ones(COUNT))

    def sections(self, inputs):
        return MIXING @ inputs["area"] if self.options["is_dense"] else inputs["area"]

    def compute(self, inputs, outputs):
        outputs["usage"] = (inputs["load"] * SHARES / self.sections(inputs)).reshape(-1, 2)
        outputs["mass"] = inputs["area"].sum()

    def compute_partials(self, inputs, partials):
        sections = self.sections(inputs)
        slopes = -inputs["load"] * SHARES / sections**2
        partials["usage", "area"] = slopes[:, None] * MIXING if self.options["is_dense"] else slopes
        partials["usage", "load"] = SHARES / sections


class Switched(om.ExplicitComponent):
    """Matrix-free, and each output feels the next input only once the load is high."""

    def setup(self):
        self.add_input("area", np.full(COUNT, 4.0))
        self.add_input("load", 1.0)
        self.add_output("usage", shape=COUNT)

    def compute(self, inputs, outputs):
        outputs["usage"] = inputs["area"] + (inputs["load"] > 2) * np.roll(inputs["area"], 1)

    def compute_jacvec_product(self, inputs, d_inputs, d_outputs, mode):
        if "area" in d_inputs:
            seed = d_inputs["area"]
            d_outputs["usage"] += seed + (inputs["load"] > 2) * np.roll(seed, 1)


def problem_of(component, mode="auto"):
    problem = om.Problem(reports=False)
    problem.model.add_subsystem("bars", component, promotes=["*"])
    problem.model.linear_solver = Counting()
    return problem.setup(mode=mode)


def linearized(model, area, load, outputs):
    given = {model.find_input(name)[0]: value for name, value in (("area", area), ("load", load))}
    keys = [model.find_output(name)[0] for name in outputs]
    found = model.linearize(given, keys)[1]
    return np.block([[found[of][wrt] for wrt in given] for of in keys])


@pytest.mark.parametrize(
    ("mode", "most"), [("auto", COUNT // 4), ("fwd", COUNT + 1), ("rev", COUNT + 1)]
)
def test_declared_sparsity_gives_the_same_totals_in_few_solves(mode, most):
    problem, area = problem_of(Bars(), mode), np.linspace(2, 5, COUNT)
    model = mr.OpenMDAOModel(problem)
    linearized(model, np.ones(COUNT), 0.0, ["usage", "mass"])  # where the slopes are zero by chance
    problem.model.linear_solver.solves = 0
    found = linearized(model, area, 1.5, ["usage", "mass"])
    to_usage = np.column_stack([np.diag(-1.5 * SHARES / area**2), SHARES / area])
    assert found == pytest.approx(np.vstack([to_usage, np.r_[np.ones(COUNT), 0]]), abs=1e-13)
    assert problem.model.linear_solver.solves <= most


def test_a_pattern_that_no_partials_declare_is_not_trusted():
    model = mr.OpenMDAOModel(problem_of(Switched(), "fwd"))
    linearized(model, np.ones(COUNT), 1.0, ["usage"])
    found = linearized(model, np.ones(COUNT), 3.0, ["usage"])
    assert found[:, :-1] == pytest.approx(np.eye(COUNT) + np.roll(np.eye(COUNT), 1, axis=0))


def test_a_colouring_that_the_user_asks_for_is_used_all_the_same():
    problem = problem_of(Switched(), "fwd")
    problem.driver.declare_coloring()
    model = mr.OpenMDAOModel(problem)
    linearized(model, np.ones(COUNT), 3.0, ["usage"])
    problem.model.linear_solver.solves = 0
    found = linearized(model, np.ones(COUNT), 3.0, ["usage"])
    assert found[:, :-1] == pytest.approx(np.eye(COUNT) + np.roll(np.eye(COUNT), 1, axis=0))
    assert problem.model.linear_solver.solves <= 3


def dense_study(model):
    study = mr.Study(model)
    study.add_design_var("area", lower=0.5, upper=20, indices=[3, 30])
    study.add_random_var("load", mr.Normal(1, 0.1))
    study.add_random_var("area", mr.Normal(cov=0.05))
    study.add_objective("mass")
    study.add_limit_state("usage", upper=1)
    for entry in ("1,1", "15,0"):
        study.add_reliability_constraint(f"usage[{entry}]", beta=3)
    return study


def dense_problem():
    return problem_of(Bars(is_dense=True))


def test_only_the_modes_that_matter_at_a_point_are_differentiated(tmp_path, monkeypatch):
    # The search for a colouring costs both studies alike, and is not what is counted.
    monkeypatch.setattr(totals, "_has_a_known_sparsity", lambda problem: False)
    problems = dense_problem(), dense_problem()
    few = dense_study(problems[0]).optimize()
    # A cache holds whole Jacobians, so that study is the independent one.
    whole = dense_study(problems[1]).optimize(cache=tmp_path / "runs")
    assert few.success and whole.success
    assert few.design["area"] == pytest.approx(whole.design["area"], rel=1e-6)
    assert few.evaluations <= whole.evaluations
    solves = [problem.model.linear_solver.solves for problem in problems]
    assert solves[0] < 0.6 * solves[1]


def test_workers_are_told_which_modes_matter():
    alone = dense_study(mr.OpenMDAOModel(dense_problem)).analyze("usage[1,1]")
    with ThreadPoolExecutor(2) as pool:
        shared = dense_study(mr.OpenMDAOModel(dense_problem)).analyze("usage[1,1]", executor=pool)
    # The margin is linear in the form section - share * load.
    scatter = np.hypot(0.1 * SHARES[3], 0.2 * np.linalg.norm(MIXING[3]))
    assert [alone.beta, shared.beta] == pytest.approx([(4 - SHARES[3]) / scatter] * 2, abs=1e-4)
