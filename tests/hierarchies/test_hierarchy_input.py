"""A wrong hierarchy gets an error that names the element."""

import numpy as np
import openmdao.api as om
import pytest
from hierarchy_problems import Hierarchy, bowl, chain, rod

import mdao_rel as mr


def parent_of(child, model=lambda stretch: {"f": stretch}, **options):
    top = mr.Study(model)
    top.add_objective("f")
    hierarchy = Hierarchy()
    hierarchy.add_element("top", top)
    hierarchy.add_element("rod", child, parent="top", **{"responses": "stretch", **options})
    return hierarchy, top


def problem_taking(**stretch):
    problem = om.Problem()
    problem.model.add_subsystem("f", om.ExecComp("f = sum(stretch)", stretch=stretch), ["*"])
    return problem


def refuses(hierarchy, words):
    with pytest.raises(mr.InputError, match=words):
        hierarchy.optimize()


@pytest.mark.parametrize(
    ("parents", "words"),
    [
        ({"top": None, "a": "b", "b": "a"}, "cycle: 'a' is a child of 'b' is a child of 'a'"),
        ({"top": None, "a": "a"}, "cycle: 'a' is a child of 'a'"),
        ({"top": None, "a": "tpo"}, "parent of 'a'.*Did you mean 'top'"),
        ({}, "no element yet"),
        ({"top": None, "a": "top"}, "'a' passes nothing to 'top'"),
    ],
)
def test_parents_must_form_trees(parents, words):
    hierarchy = Hierarchy()
    for name, parent in parents.items():
        hierarchy.add_element(name, rod(1.0), parent=parent)
    refuses(hierarchy, words)


@pytest.mark.parametrize(
    ("name", "options", "words"),
    [
        ("wing box", {}, "a word"),
        ("chain", {}, "taken"),
        ("gaps", {}, "taken"),
        ("a", {"responses": "stretch"}, "no parent"),
        ("a", {"parent": "chain", "responses": 3}, "responses of 'a'"),
        ("a", {"moments": "pim"}, "moments of 'a'"),
        ("a", {"driver": "slqsp"}, "Did you mean 'slsqp'"),
    ],
)
def test_an_element_is_checked_as_it_is_added(name, options, words):
    with pytest.raises(mr.InputError, match=words):
        chain().add_element(name, rod(1.0), **options)


def test_responses_must_exist_on_both_sides():
    refuses(
        parent_of(rod(1.0), responses={"strech": "stretch"})[0], "'rod'.*Did you mean 'stretch'"
    )
    refuses(parent_of(rod(1.0), responses="cost")[0], "'top'.*no input for.*'cost' of 'rod'")
    refuses(parent_of(rod(1.0), lambda stretch, sag: {"f": sag})[0], "'top'.*needs 'sag'")
    hierarchy, top = parent_of(rod(1.0))
    top.add_random_var("stretch", mr.Normal(1, 0.1))
    refuses(hierarchy, "'top'.*Do not declare")
    hierarchy, _ = parent_of(rod(1.0))
    hierarchy.add_element("twin", rod(1.0), parent="top", responses="stretch")
    refuses(hierarchy, "'top'.*gets both")


def test_shapes_and_units_must_match():
    refuses(parent_of(rod(1.0), problem_taking(val=np.ones(3)))[0], r"'top'.*shape \(3,\).*'rod'")
    refuses(parent_of(rod(1.0), problem_taking(units="m"))[0], "'top'.*units.*'rod' are None")
    child = rod(1.0)
    child.add_response("stretch", units="kg")
    refuses(parent_of(child, problem_taking(units="m"))[0], "'top'.*'rod' are 'kg'")


def test_linked_inputs_must_be_declared_alike():
    def linked(other, name, own=None):
        hierarchy = chain(shared=False)
        hierarchy.add_element("odd", other, parent="chain", responses={"stretch": "odd"})
        hierarchy.add_linking_var(name, {"rod0": name, "odd": own or name})
        return hierarchy

    refuses(linked(rod(1.0, law=mr.LogNormal), "load"), "'odd'.*same distribution")
    refuses(linked(rod(1.0), "area", "load"), "'odd'.*both must be design variables")
    refuses(linked(rod(1.0), "area", "aera"), "'odd'.*Did you mean 'area'")
    thick = mr.Study(lambda area, load=1.0: {"stretch": load / area})
    thick.add_design_var("area", 70.0, lower=60)
    refuses(linked(thick, "area"), "bounds of 'area' of 'odd'")
    refuses(linked(thick, "load"), "'odd'.*must be a design or a random variable")
    hierarchy = chain()
    hierarchy.add_linking_var("load", ["rod0", "rod1"])
    refuses(hierarchy, "'rod0'.*linked twice")
    with pytest.raises(mr.InputError, match="two elements"):
        hierarchy.add_linking_var("area", "rod0")


def test_options_are_checked():
    with pytest.raises(mr.InputError, match="Did you mean 'cascade'"):
        chain().optimize("cascading")
    with pytest.raises(mr.InputError, match=r"Did you mean 'rod0\.area'"):
        chain().optimize(start={"rod0.aera": 1.0})


def test_integers_need_a_driver_that_can_vary_them():
    child = mr.Study(lambda count: {"stretch": 1 / count})
    child.add_design_var("count", 2, lower=1, upper=5, integer=True)
    refuses(parent_of(child)[0], r"'rod\.count' is an integer.*driver='ga'")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "words"),
    [("cascade", "limited by 'rod', with 'rod.area'"), ("moments", "in 'rod', 'stretch' reaches")],
)
def test_an_element_that_cannot_meet_its_own_requirement_is_named(method, words):
    child = rod(1.0)
    child.add_limit_state("stretch", upper=0.01)
    child.add_reliability_constraint("stretch", beta=3)
    with pytest.warns(mr.ReliabilityWarning, match=words):
        assert not parent_of(child)[0].optimize(method).success


def test_a_requirement_that_nothing_random_reaches_names_its_element():
    hierarchy = chain(lengths=(), prices=(), shared=False)
    hierarchy.add_element("bowl", bowl(1.0), parent="chain", responses="y")
    refuses(hierarchy, "'chain': Nothing is random")


def test_a_target_that_a_constraint_forbids_names_both():
    hierarchy = chain(lengths=(4.0,), prices=(1.0,), shared=False)
    hierarchy._elements["rod0"].study.add_constraint("cost", upper=2)
    with pytest.warns(mr.ReliabilityWarning, match=r"where .*'rod0\.cost'.* conflict"):
        assert not hierarchy.optimize().success


def test_a_target_out_of_reach_names_the_elements_that_limit_it():
    with pytest.warns(mr.ReliabilityWarning, match="limited by 'rod1', 'rod0'"):
        result = chain(upper=2.0).optimize()
    assert not result.success
    # Both rods are as thick as allowed, and stretch by 2.5 times the load.
    assert result.reliability["chain.total"].beta == pytest.approx(-2, abs=1e-3)


@pytest.mark.parametrize(
    ("output", "given", "words"),
    [
        ("rod1.stretch", "chain.rod0", "'chain'.*'rod0'.*'rod1'"),
        ("rod9.stretch", "chain.more", "'rod9'.*Did you mean"),
        ("rod0.strech", "chain.more", "'rod0'.*Did you mean 'stretch'"),
        ("rod0.stretch", "rod1.width", "'rod1'.*'width'"),
        ("rod0.stretch", "rod1.load", "'rod1'.*'load'"),
    ],
)
def test_a_wrong_connection_is_refused_with_its_names(output, given, words):
    hierarchy = chain(shared=False)
    hierarchy.connect(output, given)
    refuses(hierarchy, words)


def test_a_connection_needs_two_whole_names():
    with pytest.raises(mr.InputError, match="'stretch'"):
        chain().connect("stretch", "chain.more")
    with pytest.raises(mr.InputError, match="whole variables"):
        chain().connect("rod0.stretch[0]", "chain.more")


def test_a_budget_names_limit_states_of_elements():
    for name, words in (("chain.totl", "'chain'.*Did you mean 'total'"), ("total", "'total'")):
        hierarchy = chain()
        hierarchy.add_reliability_constraint(name, beta=3)
        refuses(hierarchy, words)


def test_a_loop_without_a_solution_is_refused_with_its_names():
    first = mr.Study(lambda x, back=0.0: {"out": x + back**2})
    first.add_design_var("x", 2.0, lower=1, upper=3)
    first.add_objective("out")
    hierarchy = Hierarchy()
    hierarchy.add_element("first", first)
    hierarchy.add_element("second", mr.Study(lambda given=0.0: {"out": given}))
    hierarchy.connect("first.out", "second.given")
    hierarchy.connect("second.out", "first.back")
    with pytest.raises(mr.ConvergenceError, match=r"loop through 'second\.out'.*'first', 'second'"):
        hierarchy.optimize()
