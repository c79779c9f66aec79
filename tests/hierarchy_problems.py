"""Small hierarchies whose optima are known."""

import numpy as np
import openmdao.api as om

import mdao_rel as mr
from mdao_rel.hierarchies.hierarchy import Hierarchy

LOAD, SCATTER, LIMIT = 1.0, 0.1, 2.0


def rod(length, price=1.0, upper=50.0, law=mr.Normal):
    def model(area, load):
        return {"cost": price * area, "stretch": length * load / area}

    study = mr.Study(mr.FunctionModel(model, "cs"))
    study.add_design_var("area", val=1.0, lower=0.1, upper=upper)
    study.add_random_var("load", law(LOAD, SCATTER))
    study.add_objective("cost")
    return study


def chain(lengths=(1.0, 4.0), prices=(1.0, 1.0), shared=True, upper=50.0, **options):
    """Rods in a row, whose stretches must add up to less than a limit with index 3."""
    top = mr.Study(mr.FunctionModel(lambda **parts: {"total": sum(parts.values())}, "cs"))
    top.add_limit_state("total", upper=LIMIT)
    top.add_reliability_constraint("total", beta=3)
    hierarchy, names = Hierarchy(), [f"rod{k}" for k in range(len(lengths))]
    hierarchy.add_element("chain", top)
    for name, length, price in zip(names, lengths, prices, strict=True):
        own = options if name == names[0] else {}
        study = rod(length, price, upper)
        hierarchy.add_element(name, study, parent="chain", responses={"stretch": name}, **own)
    if shared:
        hierarchy.add_linking_var("load", names)
    return hierarchy


def cheapest_chain(lengths=(1.0, 4.0), prices=(1.0, 1.0)):
    """Under one load the index is linear in it, and Lagrange's rule gives the cost."""
    return np.sum(np.sqrt(np.multiply(lengths, prices))) ** 2 * (LOAD + 3 * SCATTER) / LIMIT


def bowl(centre, curvature=1.0):
    def model(x):
        return {"f": curvature * (x - centre) ** 2, "y": 2 * x}

    study = mr.Study(mr.FunctionModel(model, "cs"))
    study.add_design_var("x", val=centre + 1.0, lower=centre - 20, upper=centre + 20)
    study.add_objective("f")
    return study


def _problem(formulas, **variables):
    problem = om.Problem(reports=False)
    model = om.ExecComp(formulas, do_coloring=False, **variables)
    problem.model.add_subsystem("model", model, promotes=["*"])
    return problem


def _spar(length, units):
    """A cantilever in its own unit of length, with a bending limit."""
    size = {"m": 1.0, "mm": 1e3}[units]
    problem = _problem(
        [
            f"mass = {length} * 7800 * width * depth / {size**2}",
            f"sag = {4 * length**3 * size**5} * load / (2e11 * width * depth**3)",
            f"stress = {6e-6 * length * size**3} * load / (width * depth**2)",
        ],
        width={"val": 0.03 * size, "units": units},
        depth={"val": 0.06 * size, "units": units},
        load={"val": 1000.0, "units": "N"},
        mass={"units": "kg"},
        sag={"units": units},
        stress={"units": "MPa"},
    )
    problem.model.add_design_var("width", lower=0.02 * size, upper=0.1 * size)
    problem.model.add_design_var("depth", lower=0.02 * size, upper=0.2 * size)
    problem.model.add_objective("mass")
    study = mr.Study(problem)
    study.add_random_var("load", mr.Normal(1000.0, 100.0))
    study.add_limit_state("stress", upper=90)
    study.add_reliability_constraint("stress", beta=3)
    return study


def crane():
    """Three levels of OpenMDAO models: a crane, its arm and mast, and the arm's two spars."""
    arm = mr.Study(
        _problem(
            ["mass = 2 * joint", "sag = root + end + slip / joint"],
            mass={"units": "kg"},
            **{name: {"units": "mm"} for name in ("sag", "root", "end", "slip")},
        )
    )
    arm.add_design_var("joint", val=1.0, lower=0.1, upper=10)
    arm.add_random_var("slip", mr.Normal(1.0, 0.2))
    arm.add_objective("mass")
    top = mr.Study(_problem("tip = arm + mast", units="cm"))
    top.add_limit_state("tip", upper=1.2)
    top.add_reliability_constraint("tip", beta=3)
    hierarchy = Hierarchy()
    hierarchy.add_element("root", _spar(1.0, "m"), parent="arm", responses={"sag": "root"})
    hierarchy.add_element("end", _spar(0.5, "mm"), parent="arm", responses={"sag": "end"})
    hierarchy.add_element("arm", arm, parent="crane", responses={"sag": "arm"})
    hierarchy.add_element("mast", _spar(1.5, "m"), parent="crane", responses={"sag": "mast"})
    hierarchy.add_element("crane", top)
    hierarchy.add_linking_var("depth", ["end", "mast"])
    return hierarchy


def member(price, law):
    """A part that fails when its load exceeds its size."""

    def model(size, load):
        return {"cost": price * size, "margin": size - load}

    study = mr.Study(mr.FunctionModel(model, "cs"))
    study.add_design_var("size", 5.0, lower=0.1, upper=100)
    study.add_random_var("load", law)
    study.add_objective("cost")
    study.add_limit_state("margin", lower=0)
    return study


def members(prices, laws, event=mr.series, **target):
    """Independent parts without a parent, which share one budget."""
    hierarchy, names = Hierarchy(), [f"part{k}" for k in range(len(prices))]
    for name, price, law in zip(names, prices, laws, strict=True):
        hierarchy.add_element(name, member(price, law))
    failure = event(*(f"{name}.margin" for name in names))
    hierarchy.add_reliability_constraint(failure, name="budget", **target)
    return hierarchy


GUST, PAYLOAD, WEIGHT = mr.Gumbel(2.0, 0.3), 100.0, 0.8


def lifting(payload, gust, spar_mass=0.0):
    return {"mass": payload + spar_mass, "moment": gust * (payload + spar_mass)}


def sagging(area, moment):
    """Its own weight grows with its load, as its fittings do."""
    return {"mass": WEIGHT * area + 0.05 * moment, "stress": moment / area}


def glider():
    """Loads go down to a spar, and its mass comes back up."""
    top = mr.Study(mr.FunctionModel(lifting, "cs"))
    top.add_design_var("payload", PAYLOAD, lower=PAYLOAD, upper=PAYLOAD)
    top.add_random_var("gust", GUST)
    top.add_objective("mass", units="kg")
    spar = mr.Study(mr.FunctionModel(sagging, "cs"))
    spar.add_design_var("area", 20.0, lower=1, upper=200)
    spar.add_response("mass", units="kg")
    spar.add_limit_state("stress", upper=10)
    spar.add_reliability_constraint("stress", pf=1e-3)
    hierarchy = Hierarchy()
    hierarchy.add_element("glider", top)
    hierarchy.add_element("spar", spar, parent="glider", responses={"mass": "spar_mass"})
    hierarchy.connect("glider.moment", "spar.moment")
    return hierarchy


def glider_area(pf=1e-3):
    """The stress grows with the gust alone, so its quantile sizes the spar."""
    gust = GUST.to_scipy().isf(pf)
    moment_per_mass = gust / (1 - 0.05 * gust)
    return moment_per_mass * PAYLOAD / (10 - moment_per_mass * WEIGHT)
