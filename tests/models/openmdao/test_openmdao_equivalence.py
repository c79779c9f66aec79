"""The same equations as a function and as OpenMDAO models that are wired in random ways."""

import warnings

import numpy as np
import openmdao.api as om
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize

import mdao_rel as mr

# For each kind of quantity: the factor and offset that give a value in these units.
UNITS = {
    "force": {"N": (1, 0), "kN": (1e-3, 0), "lbf": (1 / 4.44822162, 0)},
    "heat": {"K": (1, 0), "degC": (1, -273.15), "degF": (1.8, -459.67)},
    "length": {"m": (1, 0), "mm": (1e3, 0), "inch": (1 / 0.0254, 0)},
}
KINDS = {"loads": "force", "force": "force", "heat": "heat", "sag": "length", "gap": "length"}
NOMINAL = {"loads": np.array([900.0, 400.0]), "heat": 350.0, "force": 1e3, "sag": 0.01, "gap": 0.01}
EQUATIONS = {
    "force": (["loads", "sag"], "loads[0] + 0.5 * loads[1] + 2e4 * sag"),
    "sag": (["force", "heat"], "force / (2e5 - 200 * heat)"),
    "gap": (["sag", "heat"], "0.03 - sag - 2e-5 * heat"),
}
LAWS = {"loads": (NOMINAL["loads"], np.array([120.0, 90.0])), "heat": (350.0, 25.0)}
LEAST_GAP = 0.009


def gap(loads, heat):
    return 0.03 - (loads[0] + 0.5 * loads[1]) / (1.8e5 - 200 * heat) - 2e-5 * heat


def true_index():
    means, stds = (np.r_[LAWS["loads"][k], LAWS["heat"][k]] for k in (0, 1))

    def margin(u):
        x = means + stds * u
        return 1e3 * (gap(x[:2], x[2]) - LEAST_GAP)

    limit = {"type": "eq", "fun": margin}
    return optimize.minimize(lambda u: u @ u, np.ones(3), constraints=limit, tol=1e-12).fun ** 0.5


def in_units(name, units, value, is_difference=False):
    factor, offset = UNITS[KINDS[name]][units]
    return value * factor + offset * (not is_difference)


def component(output, units, scaling):
    """An equation whose variables are each in their own units."""
    inputs, formula = EQUATIONS[output]
    for name in inputs:
        factor, offset = UNITS[KINDS[name]][units[name]]
        formula = formula.replace(f"{name}[0]", "@0").replace(f"{name}[1]", "@1")
        formula = formula.replace(name, f"(({name} - {offset}) / {factor})")
        for k in "01":
            formula = formula.replace(f"@{k}", f"({name}[{k}] / {factor})")
    meta = {n: {"val": in_units(n, units[n], NOMINAL[n]), "units": units[n]} for n in units}
    meta[output] |= {key: share * meta[output]["val"] for key, share in scaling.items()}
    return om.ExecComp(f"{output} = {UNITS[KINDS[output]][units[output]][0]} * ({formula})", **meta)


SOLVERS = {
    "none": om.NonlinearRunOnce,
    "newton": lambda: om.NewtonSolver(solve_subsystems=False, iprint=-1),
    "broyden": lambda: om.BroydenSolver(maxiter=30, iprint=-1),
    "gauss-seidel": lambda: om.NonlinearBlockGS(maxiter=60, iprint=-1),
    "jacobi": lambda: om.NonlinearBlockJac(maxiter=120, iprint=-1),
    "hasty": lambda: om.NonlinearBlockGS(maxiter=3, iprint=-1),
}


def units_of(name):
    return st.sampled_from(list(UNITS[KINDS[name]]))


@st.composite
def wired(draw):
    """A problem, and the names and units under which its loads, heat and gap can be reached."""
    problem = om.Problem(reports=False)
    model, sources = problem.model, om.IndepVarComp()
    picks = draw(st.permutations(range(4)))[:2]
    reached = {"heat": [("given.heat", draw(units_of("heat")))], "loads": [], "gap": []}
    loads, loads_units = np.full(4, 900.0), draw(units_of("loads"))
    loads[picks] = NOMINAL["loads"]
    sources.add_output("loads", in_units("loads", loads_units, loads), units=loads_units)
    heat_units = reached["heat"][0][1]
    sources.add_output("heat", in_units("heat", heat_units, 350.0), units=heat_units)
    groups = {"": model, "inner.": om.Group(), "inner.deep.": om.Group()}
    groups["inner."].add_subsystem("deep", groups["inner.deep."])
    paths, units = {}, {}
    for part in draw(st.permutations(["given", "inner", *EQUATIONS])):
        if part not in EQUATIONS:
            model.add_subsystem(part, sources if part == "given" else groups["inner."])
            continue
        units[part] = {name: draw(units_of(name)) for name in [part, *EQUATIONS[part][0]]}
        scaling = draw(st.sampled_from([{}, {"ref": 1}, {"ref": 9, "ref0": 3}, {"res_ref": 0.1}]))
        where, renames = draw(st.sampled_from(list(groups))), draw(st.booleans())
        promotes = [(name, f"{part}_{name}") for name in units[part]] if renames else None
        groups[where].add_subsystem(
            f"{part}_eq", component(part, units[part], scaling), promotes=promotes
        )
        paths[part] = where + (f"{part}_" if renames else f"{part}_eq."), f"{where}{part}_eq."
    for part, (inputs, _) in EQUATIONS.items():
        for name in inputs:
            source = paths[name][0] + name if name in paths else f"given.{name}"
            model.connect(
                source, paths[part][0] + name, src_indices=picks if name == "loads" else None
            )
        for name in reached.keys() & units[part].keys():
            reached[name] += [(path + name, units[part][name]) for path in paths[part]]
    shown = draw(units_of("gap"))
    model.add_subsystem("gauge", om.ExecComp("reading = gap", gap={"units": shown}))
    model.connect(paths["gap"][0] + "gap", "gauge.gap")
    reached["gap"].append(("gauge.gap", shown))
    solvers = []
    for group in groups.values():
        is_empty = not any(
            p[1].startswith(key) for p in paths.values() for key in groups if groups[key] is group
        )
        solvers.append("none" if is_empty else draw(st.sampled_from(list(SOLVERS))))
        group.nonlinear_solver = SOLVERS[solvers[-1]]()
        if solvers[-1] in ("newton", "broyden") or (not is_empty and draw(st.booleans())):
            group.linear_solver = om.DirectSolver()
        group.options["auto_order"] = draw(st.booleans())
    return problem, {name: draw(st.sampled_from(ways)) for name, ways in reached.items()}, solvers


def test_the_function_gives_the_true_index():
    study = mr.Study(lambda loads, heat: {"gap": gap(loads, heat)})
    for name, moments in LAWS.items():
        study.add_random_var(name, mr.Normal(*moments))
    study.add_limit_state("gap", lower=LEAST_GAP)
    assert study.analyze("gap").beta == pytest.approx(true_index(), abs=1e-4)


@settings(max_examples=40)
@given(wired(), st.booleans())
def test_every_wiring_gives_the_same_index_or_names_its_fault(drawn, is_centred):
    problem, reached, solvers = drawn
    study = mr.Study(problem)
    for name, (mean, std) in LAWS.items():
        path, units = reached[name]
        mean = None if is_centred else in_units(name, units, mean)
        study.add_random_var(path, mr.Normal(mean, in_units(name, units, std, True)))
    path, units = reached["gap"]
    study.add_limit_state(path, lower=in_units("gap", units, LEAST_GAP))
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", mr.ReliabilityWarning)
            beta = study.analyze(path).beta
    except mr.ConvergenceError as refusal:
        assert "hasty" in solvers
        assert "gave up" in str(refusal)
    else:
        assert beta == pytest.approx(true_index(), abs=2e-4)
