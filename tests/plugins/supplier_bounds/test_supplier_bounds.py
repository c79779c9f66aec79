"""The bounds against published values, closed forms, and brute force with SciPy's own laws."""

from dataclasses import replace
from functools import cache
from itertools import product

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, special, stats

import mdao_rel as mr
from mdao_rel_supplier_bounds import Part, compare_concepts, pf_bounds, shared_load_probability
from mdao_rel_supplier_bounds.roots import crossing

LOAD, GUMBEL = mr.Normal(2000, 200), mr.Gumbel(2000, 200)
PF = (9.920e-5, 1.2696e-4, 3.87e-6)
TRUE = ((3500, 350), (3200, 260), (4000, 400))
LAWS = {"normal": mr.Normal, "lognormal": mr.LogNormal, "weibull": mr.Weibull}
SERIES, PARALLEL, TWO_OF_THREE = (mr.at_least(k, "p0", "p1", "p2") for k in (1, 3, 2))


def parts(pfs, shares=None, **options):
    options = {"safety_factor": (1.5, 2.5), "cov": (0.08, 0.2)} | options
    shares = shares or [1] * len(pfs)
    return [Part(f"p{k}", pf=pf, share=shares[k], **options) for k, pf in enumerate(pfs)]


def strengths(moments, law=mr.Normal):
    return {f"p{k}": law(*each) for k, each in enumerate(moments)}


def values(mapping):
    return list(mapping.values())


def close(expected, rel=6e-7):
    return pytest.approx(expected, rel=rel, abs=0)


# parts, load, true strengths; traditional, narrowed, exact (all x 1e-4); stds at both bounds
EXAMPLES = {
    "1": (
        (parts(PF), LOAD, TRUE),
        (1.269600, 2.300165, 2.289052, 2.299964, 2.295017),
        ([256.9231, 254.7981, 284.3916], [781.0243, 795.2966, 640.2941]),
    ),
    "2": (
        (
            parts([3.1789e-4] * 3, safety_factor=(1.5, 2.2), cov=(0.03, 0.15)),
            mr.Normal(2400, 450),
            [(4000, 130)] * 3,
        ),
        (3.178900, 9.533669, 5.909389, 9.472072, 6.125186),
        ([119.7183] * 3, [712.9909] * 3),
    ),
    "3, concept 1": (
        (parts([2.2078e-4, 3.7709e-4], [0.5, 1]), mr.Normal(1500, 160), [(1200, 100), (2500, 250)]),
        (3.770900, 5.977867, 5.923096, 5.976892, 5.949774),
        ([94.8898, 186.1610], [309.9998, 648.3874]),
    ),
    "3, concept 2": (
        (
            parts([1.9475e-4, 2.5523e-4], [0.2244017, 0.4488034]),
            mr.Normal(1500, 160),
            [(600, 65), (1220, 140)],
        ),
        (2.552300, 4.499303, 4.462624, 4.498655, 4.493061),
        ([42.7758, 84.7358], [137.7402, 281.5622]),
    ),
    "reducer": (
        (parts([1e-4] * 24), LOAD, None),
        (1.0, 23.97242, 22.19999, 23.93157, None),
        ([256.8540] * 24, [781.4782] * 24),
    ),
}


@pytest.mark.parametrize("example", EXAMPLES)
def test_the_examples_of_cheng_and_du(example):
    (listed, load, true), (*expected, exact), (at_lower, at_upper) = EXAMPLES[example]
    bounds = pf_bounds(listed, load)
    assert 1e4 * np.array([*bounds.traditional, bounds.lower, bounds.upper]) == close(expected)
    assert values(bounds.at_lower.strength_std) == pytest.approx(at_lower, abs=1e-4)
    assert values(bounds.at_upper.strength_std) == pytest.approx(at_upper, abs=1e-4)
    assert bounds.proven
    if true:
        shares = {part.name: part.share for part in listed}
        known = shared_load_probability(strengths(true), load, shares=shares)
        assert 1e4 * known.pf == close(exact, 2e-6)  # the shares are rounded


@pytest.mark.parametrize(("concept", "printed"), [(1, 5.88766e-4), (2, 4.43543e-4)])
def test_the_papers_third_lower_bounds_ignore_one_limit_of_the_cov(concept, printed):
    (first, second), load, _ = EXAMPLES[f"3, concept {concept}"][0]
    assert pf_bounds([replace(first, cov=(0.01, 0.2)), second], load).lower == close(printed, 2e-6)


def test_unrounded_probabilities_move_the_first_example():
    pf = values(shared_load_probability(strengths(TRUE), LOAD).part_pf)
    bounds = pf_bounds(parts(pf), LOAD)
    assert (bounds.lower, bounds.upper) == close((2.289128e-4, 2.300041e-4))


@pytest.mark.parametrize(
    ("event", "expected", "proven"),
    [
        (PARALLEL, (1.214515e-12, 4.050509e-9, 4.808722e-10), True),
        (TWO_OF_THREE, (3.361957e-8, 1.120767e-6, 5.355670e-7), False),
    ],
)
def test_redundant_systems_swap_the_corners(event, expected, proven):
    bounds = pf_bounds(parts(PF), LOAD, event=event)
    exact = shared_load_probability(strengths(TRUE), LOAD, event=event).pf
    assert (bounds.lower, bounds.upper, exact) == close(expected)
    assert values(bounds.at_upper.strength_std) == close(EXAMPLES["1"][2][0])
    assert bounds.proven is proven


@pytest.mark.parametrize("load", [GUMBEL, stats.gumbel_r(1909.98936, 155.93936)])
def test_lognormal_strengths_under_a_gumbel_load(load):
    known = shared_load_probability(strengths(TRUE, mr.LogNormal), load)
    assert known.pf == close(1.067126e-3)
    assert values(known.part_pf) == close([2.973424e-4, 8.708139e-4, 2.143309e-5])
    for pf, expected, means, cov in [
        (PF, (1.996044e-4, 2.282094e-4), [3577.617, 3533.854, 4158.501], 0.154029),
        (
            values(known.part_pf),
            (1.038857e-3, 1.176837e-3),
            [3383.339, 3194.162, 3850.694],
            0.183289,
        ),
    ]:
        bounds = pf_bounds(parts(pf, strength="lognormal"), load)
        assert (bounds.lower, bounds.upper) == close(expected)
        assert values(bounds.at_lower.strength_mean) == close(means)
        assert values(bounds.at_upper.cov) == close([0.2, 0.2, cov], 4e-6)
    assert bounds.traditional == close((8.708139e-4, 1.189305e-3))


@cache
def unit_strength(family, cov):
    return LAWS[family](1, cov).to_scipy()


class BruteForce:
    """Simpson's rule over the load itself, and every combination of strengths on a grid."""

    def __init__(self, load):
        self.mean = load.mean()
        self.x = np.linspace(load.ppf(1e-13), load.isf(1e-15), 801)
        simpson = np.r_[1, np.tile([4, 2], 399), 4, 1] * (self.x[1] - self.x[0]) / 3
        self.weights = load.pdf(self.x) * simpson

    def curves(self, part, covs=9):
        """Admissible distribution functions, for the ends of pf and of the safety factor."""
        found = []
        for cov in np.linspace(*part.cov, covs):
            unit = unit_strength(part.strength, cov)

            def excess(factor, pf, unit=unit):
                return unit.cdf(self.x / self.mean / factor) @ self.weights / pf - 1

            ends = [optimize.brentq(excess, 0.5, 30, (pf,), 1e-10) for pf in set(part.pf)]
            low, high = max(min(ends), part.safety_factor[0]), min(max(ends), part.safety_factor[1])
            if low <= high:
                found += [unit.cdf(self.x / self.mean / factor) for factor in {low, high}]
        return np.array(found)

    def at_least(self, k, a, b, c):
        def mean(first, second, third):
            return (first[:, None] * second) @ (third * self.weights).T

        u, v, w = (np.ones_like(curve) for curve in (a, b, c))
        pairs, triple = mean(a, b, w) + mean(a, v, c) + mean(u, b, c), mean(a, b, c)
        singles = mean(a, v, w) + mean(u, b, w) + mean(u, v, c)
        return {1: singles - pairs + triple, 2: pairs - 2 * triple, 3: triple}[k]

    def check(self, bounds, listed, k, slack):
        grid = self.at_least(k, *map(self.curves, listed))
        assert bounds.lower * (1 - 1e-6) <= grid.min() <= bounds.lower * (1 + slack)
        assert bounds.upper * (1 - slack) <= grid.max() <= bounds.upper * (1 + 1e-6)
        # The bounds are attained, by strengths that agree with the data.
        for bound, at in ((bounds.lower, bounds.at_lower), (bounds.upper, bounds.at_upper)):
            curves = []
            for part in listed:
                mean, std = at.strength_mean[part.name], at.strength_std[part.name]
                curves.append(LAWS[part.strength](mean, std).to_scipy().cdf(self.x)[None])
                for value, (low, high) in (
                    (curves[-1][0] @ self.weights, part.pf),
                    (mean / self.mean, part.safety_factor),
                    (std / mean, part.cov),
                ):
                    assert low * (1 - 1e-6) <= value <= high * (1 + 1e-6)
            assert self.at_least(k, *curves).item() == close(bound, 2e-6)


@pytest.mark.parametrize("k", [1, 2, 3])
@pytest.mark.parametrize("load", [stats.gumbel_r(90, 15), stats.uniform(60, 80)])
def test_mixed_families_against_brute_force(load, k):
    listed = parts([1e-3, 4e-3, 2e-4], safety_factor=(1, 8))
    listed = [replace(part, strength=name) for part, name in zip(listed, LAWS, strict=True)]
    bounds = pf_bounds(listed, load, event=mr.at_least(k, "p0", "p1", "p2"))
    BruteForce(load).check(bounds, listed, k, slack=0.01)


def test_the_search_finds_a_bound_that_no_corner_gives():
    listed = parts([1e-4, 1e-2, 1e-2], safety_factor=(1, 9), cov=(0.03, 0.2))
    bounds, brute = (
        pf_bounds(listed, mr.Normal(1, 0.3), event=TWO_OF_THREE),
        BruteForce(stats.norm(1, 0.3)),
    )
    brute.check(bounds, listed, 2, slack=1e-4)
    corners = brute.at_least(2, *(brute.curves(part, covs=2) for part in listed))
    assert bounds.upper > 1.0005 * corners.max()


@pytest.mark.parametrize("k", [1, 2, 3])
def test_ranges_of_pf_against_brute_force(k):
    listed = parts([(1e-4, 1e-2), (5e-4, 2e-3), 1e-3], safety_factor=(1.6, 3), cov=(0.05, 0.15))
    bounds = pf_bounds(listed, mr.Normal(1, 0.2), event=mr.at_least(k, "p0", "p1", "p2"))
    BruteForce(stats.norm(1, 0.2)).check(bounds, listed, k, slack=0.05)
    assert bounds.proven is (k == 1)


def test_a_bridge_and_a_part_in_series_against_all_corners():
    cuts = [["p0", "p1"], ["p2", "p3"], ["p0", "p4", "p3"], ["p1", "p4", "p2"], ["p5"]]
    listed = parts([1e-2, 2e-2, 5e-3, 1e-2, 3e-2, 1e-4], safety_factor=(1, 9))
    brute = BruteForce(stats.norm(2000, 200))
    states = np.array(list(product([0, 1], repeat=6)))
    failed = states[[any(all(s[int(name[1])] for name in cut) for cut in cuts) for s in states]]
    corners = [
        np.where(failed[..., None], curves, 1 - np.array(curves)).prod(axis=1).sum(axis=0)
        for curves in product(*(brute.curves(part, covs=2) for part in listed))
    ] @ brute.weights
    bounds = pf_bounds(listed, LOAD, event=mr.cut_sets(cuts))
    assert (bounds.lower, bounds.upper) == close((corners.min(), corners.max()), 1e-6)
    # The likeliest cut set is p0 and p1, and the likeliest path set p0, p2 and p5.
    assert bounds.traditional == close((2e-4, 1 - 0.99 * 0.995 * 0.9999))


@pytest.mark.parametrize("event", [SERIES, PARALLEL])
def test_intervals_of_the_load_against_a_scan(event):
    bounds = pf_bounds(parts(PF), LOAD, event=event, load_mean=(1900, 2100), load_std=(150, 250))
    loads = product([1900, 2100], np.linspace(150, 250, 4))
    scan = [pf_bounds(parts(PF), mr.Normal(*moments), event=event) for moments in loads]
    assert bounds.lower == close(min(each.lower for each in scan))
    assert bounds.upper == close(max(each.upper for each in scan))
    assert not bounds.proven
    assert bounds.load_widening > 0
    assert {bounds.at_lower.load_mean, bounds.at_upper.load_mean} == {1900, 2100}


def test_loads_that_contradict_a_supplier_are_left_out():
    bounds = pf_bounds(parts(PF), LOAD, load_std=(200, 2000))
    # The best strength that the ranges allow just meets the smallest pf.
    most = 2000 * np.sqrt((1.5 / special.ndtri(PF[2])) ** 2 - (2.5 * 0.08) ** 2)
    assert bounds.at_lower.load_std == close(most)
    with pytest.raises(mr.InputError, match=r"No load within.*'p2'"):
        pf_bounds(parts(PF), LOAD, load_std=(600, 700))


def test_a_load_given_by_its_cov_keeps_it():
    bounds = pf_bounds(parts(PF), mr.Normal(2000, cov=0.1), load_mean=(1000, 3000))
    assert (bounds.lower, bounds.upper) == close((2.289052e-4, 2.299964e-4))


@pytest.mark.parametrize("law", [mr.Normal, mr.Weibull, mr.Gamma])
def test_a_constant_load_leaves_the_parts_independent(law):
    bounds = pf_bounds(parts(PF, strength="weibull"), law(5, 0), event=PARALLEL)
    assert (bounds.lower, bounds.upper) == close((np.prod(PF),) * 2)


@pytest.mark.parametrize(("mean", "cov"), [(2.0, 0.001), (9.0, 0.01), (0.1, 0.05)])
def test_sharp_strengths_and_far_tails_against_the_lognormal_closed_form(mean, cov):
    spreads = np.log1p(np.square([cov, 0.15]))
    beta = (np.log(mean) + (spreads[1] - spreads[0]) / 2) / np.sqrt(spreads.sum())
    known = shared_load_probability({"a": mr.LogNormal(mean, cov=cov)}, mr.LogNormal(1, 0.15))
    assert (known.beta, known.pf) == close((beta, special.ndtr(-beta)), 1e-9)


@pytest.mark.parametrize("shape", [np.log, lambda x: np.clip(1e4 * (x - 1), -8, 37), np.floor])
def test_roots_on_curves_plateaus_and_jumps(shape):
    wanted = np.array([0.001, 0.0101, 0.7, 99.0, 500.0])

    def rising(x, rows):
        return shape(x / wanted[rows]) - 0.5 * (shape is np.floor)

    found = crossing(rising, np.full(5, 0.01), np.full(5, 100.0))
    assert found == close(np.clip(wanted, 0.01, 100), 1e-12)


def test_a_thousand_parts_in_series():
    bounds = pf_bounds(parts([1e-4] * 1000), LOAD)
    brute = BruteForce(stats.norm(2000, 200))
    curve = brute.curves(parts([1e-4], safety_factor=(1, 9))[0], covs=1)[0]
    assert bounds.lower == close((1 - (1 - curve) ** 1000) @ brute.weights)


@settings(max_examples=20)
@given(
    st.lists(
        st.tuples(st.floats(1.4, 2.4), st.floats(0.05, 0.2), st.sampled_from(list(LAWS))),
        min_size=3,
        max_size=3,
    ),
    st.sampled_from([mr.Normal, mr.Gumbel, mr.LogNormal, mr.Weibull]),
    st.sampled_from([SERIES, PARALLEL, TWO_OF_THREE, mr.series("p0", mr.parallel("p1", "p2"))]),
)
def test_the_truth_lies_within_the_bounds_and_they_within_the_traditional(truth, law, event):
    true = {f"p{k}": LAWS[name](n, cov=cov) for k, (n, cov, name) in enumerate(truth)}
    known = shared_load_probability(true, law(1, 0.15), event=event)
    listed = parts(values(known.part_pf), safety_factor=(1.4, 2.4), cov=(0.05, 0.2))
    listed = [replace(part, strength=row[2]) for part, row in zip(listed, truth, strict=True)]
    bounds = pf_bounds(listed, law(1, 0.15), event=event)
    chain = [bounds.traditional[0], bounds.lower, known.pf, bounds.upper, bounds.traditional[1]]
    assert np.all(np.diff(np.log(chain)) > -1e-7)


def test_widening_is_what_knowing_a_part_takes_off_the_width():
    listed = parts(PF)
    listed[0] = replace(listed[0], cov=(0.09, 0.1))
    bounds = pf_bounds(listed, LOAD)
    for k, part in enumerate(listed):
        widths = []
        for at in (bounds.at_lower, bounds.at_upper):
            pinned = [*listed[:k], replace(part, cov=at.cov[part.name]), *listed[k + 1 :]]
            known = pf_bounds(pinned, LOAD)
            widths.append(known.upper - known.lower)
        assert bounds.widening[part.name] == close(bounds.upper - bounds.lower - np.mean(widths))
    assert next(iter(bounds.widening)) == "p1"


def test_comparison_of_concepts():
    hoists = {f"c{k}": pf_bounds(*EXAMPLES[f"3, concept {k}"][0][:2]) for k in (1, 2)}
    decided = compare_concepts(hoists)
    assert (decided.best, decided.contenders, decided.traditional_best) == ("c2", ("c2",), None)
    assert decided.plot.series[0].upper == close((5.976892e-4, 4.498655e-4))
    alike = pf_bounds(*EXAMPLES["2"][0][:2])
    undecided = compare_concepts({"c1": hoists["c1"], "alike": alike})
    assert (undecided.best, undecided.contenders) == (None, ("c1", "alike"))
    assert "most by part 'p0' of 'alike'" in str(undecided)
    single = pf_bounds(parts([1e-4]), LOAD)
    assert compare_concepts({"a": single, "b": pf_bounds(parts([1e-4]), GUMBEL)}).best is None


@pytest.mark.parametrize(
    ("pf", "message", "remedies"),
    [
        # (n - 1) / hypot(n c, 0.1) = 7.349 at n = 2.804, c = 0.08 and at n = 2.5, c = 0.07118
        (1e-13, "1.5 to 2.81, or a cov of 0.0711 to 0.2", [(1.5, 2.81), (0.0711, 0.2)]),
        # ... = 1.2816 at n = 1.375, c = 0.2 and at n = 1.5, c = 0.2514
        (0.1, "1.37 to 2.5, or a cov of 0.08 to 0.252", [(1.37, 2.5), (0.08, 0.252)]),
    ],
)
def test_an_impossible_part_is_named_with_ranges_that_work(pf, message, remedies):
    first, second = parts([1e-4, pf])
    with pytest.raises(mr.InputError, match=f"part 'p1'.*safety factor of {message}"):
        pf_bounds([first, second], LOAD)
    for field, ends in zip(("safety_factor", "cov"), remedies, strict=True):
        assert pf_bounds([replace(second, **{field: ends})], LOAD).upper == close(pf)


MANY = parts([1e-4] * 201)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: parts([0.9999]), "Is it a reliability"),
        (lambda: parts([0]), "between 1e-30"),
        (lambda: parts([np.nan]), "finite"),
        (lambda: parts(PF, cov=(8, 20)), "as 0.08"),
        (lambda: parts(PF, safety_factor=(2, 1)), "Swap"),
        (lambda: parts([1e-4], [0]), "load share"),
        (lambda: parts(PF, strength="gumbel"), "'weibull', not"),
        (
            lambda: pf_bounds(parts(PF[:1], safety_factor=1.75, cov=0.1), LOAD),
            r"at least 9\.920\d+e-05.*a range of pf",
        ),
        (lambda: pf_bounds([], LOAD), "one or more"),
        (lambda: pf_bounds(parts(PF) * 2, LOAD), "own name"),
        (lambda: pf_bounds(parts(PF) * 700, LOAD), "2,000 parts"),
        (lambda: pf_bounds(MANY, LOAD, event=mr.at_least(2, [p.name for p in MANY])), "limits"),
        (lambda: pf_bounds(parts(PF), 2000), "distribution such as"),
        (lambda: pf_bounds(parts(PF), mr.Normal(cov=0.1)), "needs a mean"),
        (lambda: pf_bounds(parts(PF), mr.Normal(-1, 1)), "positive mean"),
        (lambda: pf_bounds(parts(PF), LOAD, load_mean=(0, 1)), "positive"),
        (lambda: pf_bounds(parts(PF), LOAD, event="p0"), "leaves out the part 'p1'"),
        (lambda: pf_bounds(parts(PF), LOAD, event=SERIES | "p9"), "Unknown"),
        (lambda: pf_bounds(parts(PF), LOAD, event=SERIES & ~mr.fails("p0")), "monotone"),
        (
            lambda: pf_bounds(parts([0.45], safety_factor=1.05), stats.beta(5, 1.2)),
            "would fail less often",
        ),
        (lambda: shared_load_probability({"a": GUMBEL}, LOAD), "Normal, LogNormal or Weibull"),
        (lambda: shared_load_probability({"a": LOAD}, LOAD, shares={"b": 1}), "no strength"),
        (lambda: compare_concepts({"a": parts(PF)}), "pf_bounds"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(mr.InputError, match=message):
        call()


def test_a_monotone_event_may_be_written_with_negations():
    bounds = pf_bounds(parts(PF), LOAD, event=~mr.parallel([~mr.fails(f"p{k}") for k in range(3)]))
    assert (bounds.upper, *bounds.traditional) == close((2.299964e-4, 1.2696e-4, 2.300165e-4))
