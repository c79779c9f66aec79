import numpy as np
import pytest
from problems import bar, bar_study, coupled_problem

import mdao_rel as mr


def after(*calls, model=bar):
    """The bar's study, optimised after some further calls."""

    def run():
        study = bar_study(model)
        for name, args, options in calls:
            getattr(study, name)(*args, **options)
        study.optimize()

    return run


def call(name, /, *args, **options):
    return name, args, options


def on_problem(name, *args, **options):
    def run():
        study = mr.Study(coupled_problem())
        getattr(study, name)(*args, **options)
        study.optimize()

    return run


MISTAKES = {
    "Did you mean 'load'": after(call("add_random_var", "laod", mr.Normal(1, 1))),
    "two distributions": after(call("add_random_var", "load", mr.Normal(1, 1))),
    "Leave the mean out": after(call("add_random_var", "area", mr.Normal(1, 1))),
    "needs a safe range": after(call("add_limit_state", "mass")),
    "is above its upper": after(call("add_constraint", "mass", lower=2, upper=1)),
    "Give this one an alias": after(call("add_limit_state", "margin", upper=1)),
    "Did you mean 'margin'": after(call("add_reliability_constraint", "marign", beta=3)),
    "with add_limit_state": after(call("add_reliability_constraint", "mass", beta=3)),
    "either pf or beta": after(call("add_reliability_constraint", "margin", name="x")),
    "between 0 and 1": after(call("add_reliability_constraint", "margin", pf=3, name="x")),
    "not the reliability": after(call("add_reliability_constraint", "margin", pf=0.999, name="x")),
    "does not fit 'margin'": after(call("add_reliability_constraint", "margin[4]", beta=3)),
    "between -1 and 1": after(call("set_correlation", "load", "strength", 1.2)),
    "random variable in a correlation": after(call("set_correlation", "load", "area", 0.2)),
    "Unknown output 'weight'": after(call("add_constraint", "weight", upper=1)),
    "does not know the units": after(call("add_constraint", "mass", upper=1, units="stones")),
    "needs 'span'": after(model=lambda area, strength, load, span: {}),
    "must return a dict": after(model=lambda area, strength, load: area),
    "must return numbers": after(model=lambda **_: {"mass": "heavy", "margin": 1}),
    "Pick one with index": after(model=lambda **_: {"mass": np.ones(2), "margin": 1}),
    "Unknown method 'slsqp'": lambda: bar_study().optimize("slsqp"),
    "Unknown driver": lambda: bar_study().optimize(driver="newton"),
    "has no option 'cov'": lambda: bar_study().analyze("margin", cov=0.1),
    "nothing to optimise": lambda: mr.Study(bar).optimize(),
    "computed by the model": on_problem("add_random_var", "force", mr.Normal(1, 1)),
    "Did you mean 'stiffness'": on_problem("add_random_var", "stifness", mr.Normal(1, 1)),
    "do not convert to 'N'": on_problem("add_random_var", "load", mr.Normal(1, 1), units="m"),
    "Nothing is random": on_problem("add_reliability_constraint", "y", beta=3),
}


@pytest.mark.parametrize("words", MISTAKES)
def test_a_mistake_is_named(words):
    with pytest.raises(mr.InputError, match=words):
        MISTAKES[words]()


def test_a_model_that_returns_nan_is_named_with_its_inputs():
    study = bar_study(lambda area, strength, load: {"mass": area, "margin": np.nan})
    with pytest.raises(mr.ConvergenceError, match=r"nan for 'margin' at area=8"):
        study.optimize()
