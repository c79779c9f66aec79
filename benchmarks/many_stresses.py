"""System RBDO of a tapered cantilever with 200 stress outputs, checked by plain Monte Carlo."""

import resource
import time

import numpy as np

import mdao_rel as mr

STATIONS, CONTROLS, LOADS = 200, 5, 6
SPAN = (np.arange(STATIONS) + 0.5) / STATIONS
HEIGHT = np.array([np.interp(SPAN, np.linspace(0, 1, CONTROLS), row) for row in np.eye(CONTROLS)]).T
ARMS = np.maximum(np.linspace(1 / LOADS, 1, LOADS) - SPAN[:, None], 0)
LOAD, STRENGTH = mr.Gumbel(np.full(LOADS, 10.0), 2.5), mr.LogNormal(300, 20)


def beam(height, load, strength):
    section = height @ HEIGHT.T
    stress = 6 * (load @ ARMS.T) / section**2
    return {"mass": section.mean(axis=-1), "usage": stress / np.asarray(strength)[..., None]}


def derivatives(height, load, strength):
    section, usage = HEIGHT @ height, beam(height, load, strength)["usage"]
    return {
        "mass": {"height": HEIGHT.mean(axis=0)},
        "usage": {
            "height": -2 * (usage / section)[:, None] * HEIGHT,
            "load": 6 * ARMS / (section**2 * strength)[:, None],
            "strength": -usage / strength,
        },
    }


def build():
    study = mr.Study(mr.FunctionModel(beam, jac=derivatives))
    study.add_design_var("height", val=np.full(CONTROLS, 1.5), lower=0.3, upper=3)
    study.add_random_var("height", mr.Normal(cov=0.02))
    study.add_random_var("load", LOAD)
    study.add_random_var("strength", STRENGTH)
    study.add_objective("mass")
    study.add_limit_state("usage", upper=1)
    study.add_reliability_constraint("usage", pf=1e-3)
    return study


def sampled_pf(height, batches=40, size=25_000):
    rng, failures = np.random.default_rng(0), 0
    for _ in range(batches):
        usage = beam(
            height * (1 + 0.02 * rng.standard_normal((size, CONTROLS))),
            LOAD.to_scipy().rvs((size, LOADS), random_state=rng),
            STRENGTH.to_scipy().rvs(size, random_state=rng),
        )["usage"]
        failures += np.sum(usage.max(axis=1) >= 1)
    return failures / (batches * size)


if __name__ == "__main__":
    start = time.process_time()
    result = build().optimize()
    seconds = time.process_time() - start
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    print(result)
    print(f"{len(result.reliability['usage'].screened)} modes were never searched")
    print(f"{seconds:.1f} s of CPU, {megabytes:.0f} MB")
    print(f"Monte Carlo, 1e6 samples: pf {sampled_pf(result.design['height']):.3g}")
