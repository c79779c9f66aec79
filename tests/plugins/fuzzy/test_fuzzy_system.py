"""Lifetimes, their files, and systems of parts."""

from itertools import product
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from openpyxl import Workbook
from scipy import stats

import mdao_rel as mr
import mdao_rel_fuzzy as fz
from mdao_rel_fuzzy.cases import gear

pytestmark = pytest.mark.filterwarnings("error")

TIMES = [0, 100, 200, 300, 1000]
GEAR = fz.GradualFailure(gear.model(), "margin", gear.DEGRADATION["growing-scale"])
FITTED = {name: fz.FittedLifetime(*data, shift="together") for name, data in gear.LIFETIMES.items()}


def published(means, stds):
    """A normal law whose mean and deviation move together, as in Wang et al. (2012)."""

    def law(shift):
        return mr.Normal(np.interp(shift, [-1, 0, 1], means), np.interp(shift, [-1, 0, 1], stds))

    return fz.SuddenFailure(fz.FuzzyLaw(law, fz.Triangular(-1, 0, 1)))


PUBLISHED = {
    "second": published([237.2, 239.4, 241.7], [38.8, 38.9, 39.0]),
    "third": published([193.7, 195.7, 197.6], [37.6, 37.8, 37.9]),
}


def rows(band):
    return np.array([band.lower[0], band.lower[-1], band.upper[0]])


@pytest.mark.parametrize(
    ("name", "crisp", "mean", "together", "independent"),
    [
        ("second", (239.333, 18.728), (236.811, 241.856), (18.587, 18.872), (16.725, 20.833)),
        ("third", (196.667, 16.823), (194.411, 198.922), (16.637, 17.009), (14.879, 18.849)),
    ],
)
def test_moments_of_fuzzy_lifetimes(name, crisp, mean, together, independent):
    for shift, std in (("together", together), ("independent", independent)):
        part = fz.FittedLifetime(*gear.LIFETIMES[name], shift=shift)
        assert (part.mean(1)[0], part.std(1)[1]) == pytest.approx(crisp, abs=5e-4)
        assert part.mean() + part.std() == pytest.approx(mean + std, abs=5e-4)


SCIPY_FITS = {
    "normal": lambda x: stats.norm(np.mean(x), np.std(x, ddof=1)),
    "lognormal": lambda x: stats.lognorm(np.log(x).std(ddof=1), scale=stats.gmean(x)),
    "weibull": lambda x: stats.weibull_min(*stats.weibull_min.fit(x, floc=0)),
}


@pytest.mark.parametrize("law", SCIPY_FITS)
def test_fits_against_scipy(law):
    centres, times = gear.LIFETIMES["third"][0], [0, 150, 200, 240]
    part, expected = fz.FittedLifetime(centres, 0, law), SCIPY_FITS[law](centres)
    assert part.reliability(times, 0).lower[0] == pytest.approx(expected.sf(times), abs=1e-5)
    assert (part.mean()[0], part.std()[0]) == pytest.approx((expected.mean(), expected.std()), 1e-5)


@pytest.mark.parametrize("law", SCIPY_FITS)
def test_bounds_are_the_extremes_over_all_data_allowed(law):
    centres, widths, times = (
        np.array([60, 100, 108, 150]),
        np.array([5, 20, 15, 10]),
        [40, 105, 190],
    )
    part = fz.FittedLifetime(centres, widths, law)
    band = part.reliability(times, 0)
    grid = np.array(list(product(np.linspace(-1, 1, 9), repeat=4)))
    for time in times:
        reliability = 1 - part._failure(time, grid)
        lower, upper = band.at(time)
        assert -1e-12 <= reliability.min() - lower < 1e-3
        assert -1e-12 <= upper - reliability.max() < 1e-3


@settings(max_examples=8)
@given(st.integers(0, 99), st.sampled_from(list(SCIPY_FITS)), st.booleans())
def test_fitted_curves_never_cross(seed, law, together):
    generator = np.random.default_rng(seed)
    centres, widths = np.r_[20, 200, generator.uniform(20, 200, 5)], generator.uniform(0, 15, 7)
    part = fz.FittedLifetime(centres, widths, law, shift="together" if together else "independent")
    band = part.reliability([0, 10, 60, 120, 250, 2000])
    assert np.all(np.diff(np.vstack([band.lower, band.upper[::-1]]), axis=0) >= 0)
    assert np.all(np.diff(band.lower) <= 0) and np.all(np.diff(band.upper) <= 0)


@pytest.mark.parametrize(
    ("pair", "exact"),
    [
        (
            PUBLISHED,
            [
                [0.981004, 0.949004, 0.827748, 0.048967, 0],
                [0.989585, 0.962218, 0.851048, 0.056462, 0],
                [0.994558, 0.971229, 0.870086, 0.064787, 0],
            ],
        ),
        (
            FITTED,
            [
                [0.981004, 0.949006, 0.901527, 0.000300, 0],
                [0.989585, 0.962219, 0.920325, 0.000542, 0],
                [0.994558, 0.971229, 0.933909, 0.000945, 0],
            ],
        ),
    ],
)
def test_gear_system_without_a_fit(pair, exact):
    band = fz.system_reliability(gear.SYSTEM, {"gear": GEAR, **pair}, TIMES, [0, 1])
    assert rows(band) == pytest.approx(np.array(exact), rel=5e-4, abs=1e-6)


def test_two_out_of_three_copies_in_closed_form():
    unit = fz.SuddenFailure(fz.FuzzyLaw(mr.Exponential.from_rate, fz.Triangular(1, 2, 4)))
    band = fz.system_reliability(mr.at_least(2, *"abc"), dict.fromkeys("abc", unit), 0.2, 0.5)
    r = np.exp(-0.2 * np.array([3, 1.5]))
    assert band.at(0.2, 0.5) == pytest.approx(3 * r**2 - 2 * r**3)


def test_a_weibull_curve_is_recovered():
    law = fz.FuzzyLaw(stats.weibull_min, 1.7, loc=-20, scale=fz.Interval(300, 400))
    times = np.linspace(0, 600, 7)
    fit = fz.system_reliability("a", {"a": fz.SuddenFailure(law)}, times, 0, fit="system")
    fit = fit.fits["system"]
    expected = np.array([[1.7, 1.7], [300, 400], [20, 20]])
    assert np.array([fit.shape, fit.scale, fit.shift])[..., 0] == pytest.approx(expected, 1e-4)
    assert fit.largest_residual < 1e-6


def test_fit_of_the_system_shows_its_residuals():
    parts, times = {"gear": GEAR, **PUBLISHED}, np.array([0, 90, 150, 180, 210, 240, 300])
    with pytest.warns(mr.ReliabilityWarning, match="misses the reliability"):
        band = fz.system_reliability(gear.SYSTEM, parts, times, [0, 1], fit="system")
    plain = fz.system_reliability(gear.SYSTEM, parts, times, [0, 1])
    residuals = band.fits["system"].residuals
    assert residuals == pytest.approx(
        np.array([band.lower - plain.lower, band.upper - plain.upper])
    )
    assert 0.02 < np.abs(residuals).max() < 0.06 and "largest residual" in str(band)


def test_fit_of_the_parts():
    options = {"fit": "parts", "fit_times": np.linspace(0, 1000, 21)}
    parts = {"gear": GEAR, **PUBLISHED}
    with pytest.warns(mr.ReliabilityWarning, match="gear: The Weibull fit misses"):
        band = fz.system_reliability(gear.SYSTEM, parts, TIMES[:4], [0, 1], **options)
    # The same least-squares fit, made to the exact curve.
    exact = [
        [0.986, 0.940, 0.826, 0.049],
        [0.995, 0.953, 0.849, 0.057],
        [0.999, 0.961, 0.868, 0.065],
    ]
    assert rows(band) == pytest.approx(np.array(exact), abs=1.5e-3)
    assert list(band.fits) == ["gear"]


def test_weibull_curves_that_would_cross_stay_nested():
    parts = {"a": fz.FittedLifetime([60, 100, 108, 150], 5, "weibull")}
    times, fit_times = np.r_[0, np.geomspace(1, 400, 10)], [90, 100, 110, 120, 130]
    with pytest.warns(mr.ReliabilityWarning, match="outside the times"):
        band = fz.system_reliability("a", parts, times, fit="system", fit_times=fit_times)
    assert np.all(np.diff(np.vstack([band.pf_upper, band.pf_lower[::-1]]), axis=0) <= 0)


def test_lifetimes_from_a_spreadsheet_export():
    text = "Rig 4\n\nSubsystem;Center (h);Width (h)\n2;10;0,5\n3;99;1\n2;20;1,5\n2;30;1\n"
    Path("a.csv").write_text(text, encoding="utf-16")
    with pytest.warns(mr.ReliabilityWarning, match="row 5, .* '3' is left out"):
        part = fz.FittedLifetime.from_file("a.csv", part="2")
    assert part.mean() == pytest.approx((19, 21))


def test_a_column_that_may_mark_survivors_is_named():
    Path("a.csv").write_text("centre,width,status\n10,1,failed\n20,1,running\n30,1,failed\n")
    with pytest.warns(mr.ReliabilityWarning, match="not read: 'status'.*one failure"):
        fz.FittedLifetime.from_file("a.csv")


@pytest.mark.parametrize(
    ("text", "part", "words"),
    [
        ("centre,width\n10,1\n20,1\n", None, "Too few lifetimes: 2"),
        ("centre,tolerance\n10,1\n", None, "no column 'width'"),
        ("centre,width\n10,1\n20,-1\n", None, "row 3, column 'width'"),
        ("centre,width\n-10,1\n", None, "row 2, column 'centre'"),
        ("centre (h),width (min)\n10,1\n", None, "differ in their units"),
        ("centre,width (%)\n10,1\n", None, "not in percent"),
        ("centre,width\n100,5%\n200,5%\n300,5%\n", None, "not in percent"),
        ("centre,width,censored\n10,1,1\n", None, "every lifetime as a failure"),
        ("centre,width\n10,1\n", "a", "names no parts"),
        ("part,centre,width\na,10,1\nb,20,1\n", None, "holds the parts 'a', 'b'"),
        ("part,centre,width\na,10,1\n,20,1\n", "a", "row 3, column 'part'"),
        ("part,centre,width\na,10,1\nA.,20,1\n", "a", "Spell it one way"),
    ],
)
def test_faults_in_a_file_are_named(text, part, words):
    Path("a.csv").write_text(text)
    with pytest.raises(mr.InputError, match=words):
        fz.FittedLifetime.from_file("a.csv", part=part)


def test_widths_that_a_workbook_shows_in_percent_are_refused():
    book = Workbook()
    book.active.append(["centre", "width"])
    for row, centre in enumerate((100, 200, 300), start=2):
        book.active.append([centre, 0.05])
        book.active.cell(row, 2).number_format = "0%"
    book.save("a.xlsx")
    with pytest.raises(mr.InputError, match="not in percent"):
        fz.FittedLifetime.from_file("a.xlsx")


PAIR = mr.parallel("second", "third")


@pytest.mark.parametrize(
    ("mistake", "words"),
    [
        (lambda: fz.FittedLifetime([10, 20]), "Too few lifetimes"),
        (lambda: fz.FittedLifetime([10, 20, 30], [1, 2]), "one width for each"),
        (lambda: fz.FittedLifetime([10, 20, 30], [1, 25, 1]), "Lifetime 2"),
        (lambda: fz.FittedLifetime([10, 11, 12], 2), "could all be equal"),
        (lambda: fz.FittedLifetime([10, 10, 10], 2, shift="together"), "could all be equal"),
        (lambda: fz.FittedLifetime([10, 20, 30], 1, "gamma"), "lifetime distribution is"),
        (lambda: fz.SuddenFailure(200), "no continuous distribution"),
        (lambda: fz.system_reliability(PAIR, FITTED, -1), "time -1 is negative"),
        (lambda: fz.system_reliability(~PAIR, FITTED, 1), "not monotone"),
        (lambda: fz.system_reliability("second", FITTED, 1), "'third' is not in"),
        (lambda: fz.system_reliability(gear.SYSTEM, FITTED, 1), "'gear'"),
        (lambda: fz.system_reliability("a", {"a": mr.Normal(1, 1)}, 1), "not a Normal"),
        (lambda: fz.system_reliability(PAIR, FITTED, 1, fit="system"), "at least 4"),
        (lambda: fz.system_reliability(PAIR, FITTED, TIMES, fit="parts"), "there is none"),
        (lambda: fz.system_reliability(PAIR, FITTED, 1, fit_times=TIMES), "is for a fit"),
    ],
)
def test_bad_input_is_named(mistake, words):
    with pytest.raises(mr.InputError, match=words):
        mistake()


def test_gear_case():
    figures = gear.analyze()
    bounds = figures["reliability_lower"], figures["reliability_upper"]
    assert bounds == pytest.approx((0.915299, 0.940469), abs=0.003)
    outline = figures["membership"].series[0]
    assert (outline.x[0], outline.x[-1]) == bounds and max(outline.y) == 1
    assert [series.style for series in figures["gear"].series] == ["band", "line"]
