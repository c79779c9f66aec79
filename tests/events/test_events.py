"""The event algebra and its decision diagram, against enumeration and closed forms."""

import itertools
import math
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from mdao_rel import InputError, at_least, cut_sets, fails, link_sets, parallel, series
from mdao_rel.events import boolean
from mdao_rel.events.algebra import as_event
from mdao_rel.events.diagram import Diagram
from mdao_rel.events.vectors import event_vector, probability_vector, states

NAMES = tuple("abcdef")
STATES = states(len(NAMES))
quick = settings(max_examples=60, derandomize=True, deadline=None, database=None)


def _combined(parts):
    def count(operands, k):
        k = 1 + k % len(operands)
        truths = sum(truth.astype(int) for _, truth in operands)
        return at_least(k, [event for event, _ in operands]), truths >= k

    return st.one_of(
        parts.map(lambda x: (~x[0], ~x[1])),
        st.builds(lambda x, y: (x[0] | y[0], x[1] | y[1]), parts, parts),
        st.builds(lambda x, y: (x[0] & y[0], x[1] & y[1]), parts, parts),
        st.builds(count, st.lists(parts, min_size=1, max_size=5), st.integers(0, 4)),
    )


# An event, with its truth table worked out beside it by NumPy's own logic.
events = st.recursive(
    st.sampled_from([(fails(name), STATES[:, i]) for i, name in enumerate(NAMES)]),
    _combined,
    max_leaves=14,
)
probabilities = st.lists(st.floats(0, 1), min_size=6, max_size=6).map(np.array)


def entries(name):
    return [fails(f"s[{i}]") for i in range(3)] if name == "s" else [fails(name)]


@quick
@given(events, probabilities)
def test_probability_and_birnbaum_match_enumeration(case, p):
    event, truth = case
    diagram = Diagram(event, NAMES)
    assert (event_vector(event, NAMES) == truth).all()
    assert (diagram.occurs(STATES) == truth).all()
    assert diagram.probability(p) == pytest.approx(truth @ probability_vector(p), rel=1e-12)
    assert diagram.survival(p) == pytest.approx(~truth @ probability_vector(p), rel=1e-12)
    for i, unit in enumerate(np.eye(6, dtype=bool)):
        change = probability_vector(np.where(unit, 1, p)) - probability_vector(np.where(unit, 0, p))
        assert diagram.birnbaum(p)[i] == pytest.approx(truth @ change, abs=1e-13)


@quick
@given(events, st.booleans())
def test_covers_hold_exactly_the_states_of_the_event(case, occurs):
    event, truth = case
    diagram = Diagram(event, NAMES)
    for cover in (diagram.primes(occurs), diagram.paths(occurs)):
        holds = STATES[:, cover.modes] == (cover.signs > 0)
        hits = sum((holds[:, list(term)].all(axis=1) for term in cover.terms), np.zeros(64))
        assert ((hits > 0) == (truth == occurs)).all()
        assert cover.count == len(cover.terms)
        assert not cover.disjoint or hits.max() <= 1
        if diagram.constant is None:
            assert (cover.sums(holds.T.astype(float))[-1] == hits).all()


@quick
@given(events)
def test_polarity_and_cut_sets_match_enumeration(case):
    event, truth = case
    diagram = Diagram(event, NAMES)
    changes = [truth[column].astype(int) - truth[~column] for column in STATES.T]
    polarity = [1 if x.min() >= 0 else -1 if x.max() <= 0 else 0 for x in changes]
    assert list(diagram.polarity) == polarity
    if set(polarity) != {1}:
        assert diagram.minimal_cut_sets(100) is None
        return
    cuts = [frozenset(np.flatnonzero(state).tolist()) for state in STATES[truth]]
    minimal = {cut for cut in cuts if not any(other < cut for other in cuts)}
    assert set(map(frozenset, diagram.minimal_cut_sets(100))) == minimal


def test_cut_sets_and_link_sets_describe_the_same_bridge():
    cuts = cut_sets(["a", "b"], ["d", "e"], ["a", "c", "e"], ["b", "c", "d"])
    links = link_sets([["a", "d"], ["b", "e"], ["a", "c", "e"], ["b", "c", "d"]])
    p = 0.1
    for event in (cuts, links):
        diagram = Diagram(event, NAMES[:5])
        assert diagram.minimal_cut_sets(4) == ((0, 1), (3, 4), (0, 2, 4), (1, 2, 3))
        assert diagram.minimal_cut_sets(3) is None
        assert diagram.probability([p] * 5) == pytest.approx(
            2 * p**2 + 2 * p**3 - 5 * p**4 + 2 * p**5
        )


def test_large_events_keep_their_relative_accuracy_in_both_tails():
    names = [f"m{i}" for i in range(1500)]
    p = np.array([[1e-20], [1e-3]]) * np.ones(1500)
    diagram = Diagram(series(names))
    assert diagram.probability(p) == pytest.approx(
        -np.expm1(1500 * np.log1p(-p[:, 0])), rel=1e-9, abs=0
    )
    assert diagram.primes().count == 1500
    vote = Diagram(at_least(50, names[:100]))
    assert vote.primes().count == math.comb(100, 50)
    tiny, whole = np.full(100, 1e-4), np.full(100, 1 - 1e-4)
    assert vote.probability(tiny) == pytest.approx(stats.binom.sf(49, 100, 1e-4), rel=1e-9, abs=0)
    assert vote.survival(whole, tiny) == pytest.approx(
        stats.binom.sf(50, 100, 1e-4), rel=1e-9, abs=0
    )
    assert vote.birnbaum(whole, tiny) == pytest.approx(
        stats.binom.pmf(50, 99, 1e-4), rel=1e-9, abs=0
    )


def test_a_diagram_past_the_size_limit_is_refused(monkeypatch):
    monkeypatch.setattr(boolean, "STEP_LIMIT", 10_000)
    left, right = ([f"{side}{i}" for i in range(40)] for side in "lr")
    with pytest.raises(InputError, match="size limit"):
        Diagram(series(left) & cut_sets(list(zip(left, right, strict=True))))
    # The remedy that the error names: modes that act together come first.
    assert Diagram(cut_sets(list(zip(left, right, strict=True))) & series(left)).size == 80


def test_names_are_spliced_but_fails_means_any_entry():
    assert str(at_least(2, "s", "a").expand(entries)) == "at_least(2, s[0], s[1], s[2], a)"
    assert str(parallel("s").expand(entries)) == "parallel(s[0], s[1], s[2])"
    assert str((fails("a") & "s").expand(entries)) == "parallel(a, series(s[0], s[1], s[2]))"
    assert str((~as_event("s")).expand(entries)) == "~series(s[0], s[1], s[2])"
    assert series("a").expand(entries) == parallel("a").expand(entries) == fails("a")
    two_sided = parallel("x", "y").expand(lambda name: [series(f"{name}<", f"{name}>")])
    assert str(two_sided) == "parallel(series(x<, x>), series(y<, y>))"
    with pytest.raises(InputError, match="4 failures among only 3"):
        at_least(4, "s").expand(entries)


def test_events_are_values():
    event = "c" | at_least(2, ["b", "a"], ~fails("c"))
    assert event.names == ("c", "b", "a")
    assert {event: 1}[pickle.loads(pickle.dumps(event))] == 1
    assert ~~event == event
    assert series({"b", "a"}) == series("a", "b")
    chain = fails("m0")
    for i in range(1, 1500):
        chain |= f"m{i}"
    assert len(chain.names) == 1500


def test_margin_is_the_deciding_mode_and_passes_nan_on():
    values = {"a": np.array([3.0, -1.0, np.nan]), "b": np.array([1.0, -2.0, -1.0]), "c": 2.0}
    expected = {
        series("a", "b", "c"): [1, -2, np.nan],
        parallel("a", "b", "c"): [3, 2, np.nan],
        at_least(2, "a", "b", "c"): [2, -1, np.nan],
        ~fails("a"): [-3, 1, np.nan],
    }
    for event, margin in expected.items():
        np.testing.assert_array_equal(event.margin(values), margin)
    assert (~fails("a")).margin({"a": 0.0}) > 0


def test_vectors_change_the_first_mode_fastest():
    assert list(event_vector(fails("a"), "ab")) == [True, False, True, False]
    expected = [x * y for y, x in itertools.product((0.2, 0.8), (0.1, 0.9))]
    assert probability_vector([0.1, 0.2]) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: fails("a") and fails("b"), "Use &"),
        (lambda: series(), "no failure modes"),
        (lambda: cut_sets(["a"], []), "no failure modes"),
        (lambda: link_sets(), "no sets"),
        (lambda: series("a", 3), "not an event"),
        (lambda: fails("a") | 3, "not an event"),
        (lambda: at_least("a", "b"), "number of failures first"),
        (lambda: at_least(0, "a"), "number of failures first"),
        (lambda: Diagram(at_least(3, "a", "b")), "never occur"),
        (lambda: Diagram("stres", ["stress"]), "Did you mean 'stress'"),
        (lambda: Diagram("a", ["a", "a"]), "twice"),
        (lambda: Diagram("a").probability([1.2]), "between 0 and 1"),
        (lambda: Diagram("a").probability([0.1, 0.2]), "one probability for each"),
        (lambda: fails("a").margin({"b": 1.0}), "Unknown failure mode"),
        (lambda: states(40), "too many states"),
    ],
)
def test_bad_input_names_its_cause(build, cause):
    with pytest.raises(InputError, match=cause):
        build()
