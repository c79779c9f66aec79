"""Small problems with known answers, shared by the tests."""

import numpy as np
import openmdao.api as om
from scipy import optimize

import mdao_rel as mr


class Counted:
    """A function that keeps the inputs of every call."""

    def __init__(self, function):
        self.function, self.calls = function, []

    def __call__(self, **inputs):
        self.calls.append(tuple(np.concatenate([np.ravel(v) for v in inputs.values()])))
        return self.function(**inputs)


def bar(area, strength, load):
    return {"mass": 2 * area, "margin": strength * area - load}


def bar_study(model=bar, beta=3.0, upper=100.0):
    study = mr.Study(model)
    study.add_design_var("area", val=min(8.0, upper), lower=0.1, upper=upper)
    study.add_random_var("strength", mr.Normal(30, 3))
    study.add_random_var("load", mr.Normal(100, 20))
    study.add_objective("mass")
    study.add_limit_state("margin", lower=0)
    study.add_reliability_constraint("margin", beta=beta)
    return study


def bar_index(area):
    return (30 * area - 100) / np.hypot(3 * area, 20)


def bar_area(beta=3.0):
    return optimize.brentq(lambda area: bar_index(area) - beta, 0.1, 100)


def study_of(function, design, random, beta=3.0, jac="cs"):
    """Minimise `f` with index beta on each output that starts with g."""
    study = mr.Study(mr.FunctionModel(function, jac=jac))
    for name, (lower, start, upper) in design.items():
        study.add_design_var(name, val=start, lower=lower, upper=upper)
    for name, law in random.items():
        study.add_random_var(name, law)
    study.add_objective("f")
    for name in function(**dict.fromkeys(design | random, 1.0)):
        if name.startswith("g"):
            study.add_limit_state(name, lower=0)
            study.add_reliability_constraint(name, beta=beta)
    return study


def two_variables(x1, x2):
    return {
        "f": x1 + x2,
        "g1": x1**2 * x2 / 20 - 1,
        "g2": (x1 + x2 - 5) ** 2 / 30 + (x1 - x2 - 12) ** 2 / 120 - 1,
        "g3": 80 / (x1**2 + 8 * x2 + 5) - 1,
    }


def optimum_on_circles(function, start, bounds, radius):
    """The first-order optimum of two normal design variables, by brute force round the circle."""
    angles = np.linspace(0, 2 * np.pi, 4000)

    def worst(x):
        outputs = function(x[0] + radius * np.cos(angles), x[1] + radius * np.sin(angles))
        return [values.min() for name, values in outputs.items() if name != "f"]

    return optimize.minimize(
        lambda x: function(*x)["f"],
        start,
        bounds=bounds,
        constraints={"type": "ineq", "fun": worst},
        method="SLSQP",
        options={"ftol": 1e-9, "eps": 1e-5},
    ).fun


def coupled_problem(maxiter=100):
    """A spring whose load grows with its deflection: y = load / (stiffness - 2), by iteration."""
    problem = om.Problem(reports=False)
    loop = problem.model.add_subsystem("loop", om.Group(), promotes=["*"])
    newtons, metres = {"units": "N"}, {"units": "m"}
    aero = om.ExecComp("force = load + 2 * y", force=newtons, load=newtons, y=metres)
    spring = om.ExecComp("y = force / stiffness", force=newtons, y=metres)
    loop.add_subsystem("aero", aero, promotes=["*"])
    loop.add_subsystem("spring", spring, promotes=["*"])
    loop.nonlinear_solver = om.NonlinearBlockGS(maxiter=maxiter, atol=1e-13, rtol=1e-13, iprint=-1)
    loop.linear_solver = om.DirectSolver()
    problem.model.add_subsystem("weigh", om.ExecComp("mass = 3 * stiffness"), promotes=["*"])
    problem.model.set_input_defaults("load", 10.0, units="N")
    problem.model.set_input_defaults("stiffness", 20.0)
    problem.model.add_design_var("stiffness", lower=4, upper=100)
    problem.model.add_objective("mass")
    problem.model.add_constraint("y", upper=50, units="cm")
    return problem


def coupled_study(model):
    """Its optimum is stiffness = 2 + (10 + 3 * 1) / 0.5 = 28."""
    study = mr.Study(model)
    study.add_random_var("load", mr.Normal(cov=0.1))
    study.add_reliability_constraint("y", beta=3)
    return study
