import numpy as np
import openmdao.api as om
import pytest
from problems import bar_study

import mdao_rel as mr
from mdao_rel_cases import allocation, cantilever, engine, geometric, truss


def pyoptsparse(name):
    return pytest.param(lambda: f"pyoptsparse:{name}", marks=pytest.mark.pyoptsparse, id=name)


def instance(optimizer, **options):
    return om.ScipyOptimizeDriver(optimizer=optimizer, disp=False, **options)


@pytest.mark.parametrize("case", [cantilever, truss, engine, geometric, allocation])
@pytest.mark.parametrize(
    "make",
    [
        pytest.param(lambda: instance("SLSQP"), id="instance"),
        pytest.param(lambda: "trust-constr", id="trust-constr", marks=pytest.mark.slow),
        *map(pyoptsparse, ["SLSQP", "PSQP", "IPOPT"]),
    ],
)
def test_a_gradient_driver_takes_at_most_three_times_the_defaults_runs(case, make):
    default, other = case.build().optimize(), case.build().optimize(driver=make())
    assert other.success
    assert other.objective == pytest.approx(default.objective, rel=1e-5)
    assert other.evaluations <= 3 * default.evaluations


class Watched(om.ScipyOptimizeDriver):
    def __init__(self, **options):
        super().__init__(optimizer="SLSQP", disp=False, **options)
        self.tolerances = []

    def run(self):
        self.tolerances.append(self.opt_settings.get("ftol", self.options["tol"]))
        return super().run()


def test_an_instance_gets_each_cycles_tolerance_unless_its_user_has_set_one():
    plain, strict = Watched(), Watched(tol=1e-9)
    assert all(bar_study().optimize(driver=driver).success for driver in (plain, strict))
    assert len(set(plain.tolerances)) > 1
    assert "ftol" not in plain.opt_settings
    assert set(strict.tolerances) == {1e-9}


@pytest.mark.parametrize("start", [[3.0, 2.0, -4.0], [-1.0, 5.0, 0.5]])
def test_the_default_driver_reaches_an_optimum_on_a_kink(start):
    def model(x):
        return {"f": np.abs(x - [1, 2, 3]).max() + 0.01 * x.sum(), "room": np.abs(x).sum()}

    study = mr.Study(model)
    study.add_design_var("x", val=np.array(start), lower=-10, upper=10)
    study.add_objective("f")
    study.add_constraint("room", upper=4.5)
    result = study.optimize()
    assert result.success
    assert result.design["x"] == pytest.approx([0.5, 1.5, 2.5], abs=1e-3)
