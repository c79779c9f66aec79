"""Test results are read as their writer meant them, or refused with the cause."""

from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st
from openpyxl import Workbook

from mdao_rel.errors import InputError
from mdao_rel.tables.specimens.reading import read_specimens

VALUES = [512.5, 498.25, 530.75, 505.5]  # mean 511.75, standard deviation 13.94
STOPPED = [False, False, True, False]
PLAIN = "512.5\n498.25\n530.75\n505.5\n"
NAMED = "A1,512.5\nA2,498.25\nA3,530.75\nA4,505.5\n"
NUMBERED = NAMED.replace("A", "")


def read(text, **options):
    Path("tests.csv").write_text(text, encoding="utf-8")
    return read_specimens("tests.csv", **options)


def beside(header, *cells):
    return f"life,{header}\n" + "".join(f"{v},{c}\n" for v, c in zip(VALUES, cells, strict=True))


@pytest.mark.parametrize(
    "text",
    [
        PLAIN,
        PLAIN.replace("\n", ",\n"),
        NAMED,
        NUMBERED.replace(",", "\t"),
        "Coupons of lot 7\n\nstrength\nMPa\n" + PLAIN,
        "# rig 2\nstrength\n" + PLAIN.replace(".", ","),
        "Tensile tests, lab 2\nSpecimen,Strength\n,[MPa]\n" + NAMED,
        "Temperature:,23\nHumidity:,50\n\nSpecimen,Strength\n" + NAMED,
        "#,0.2% proof stress\n" + NUMBERED,
        ",strength\n" + NUMBERED,
        "Specimen,Cycles to failure\n" + NUMBERED,
        "No.;Strength\n" + NUMBERED.replace(",", ";").replace(".", ","),
        beside("Failure mode", "LGM", "LAT", "LGM", "SGM"),
        beside("Temperature", 23, 23, 23, 23),
        "Specimen,Survival time\n" + NUMBERED,
        beside("Batch", "A", "B", "C", "C"),
        beside("Grade", "Std", "Std", "Std", "High"),
        beside("Operator", "Ann", "Max", "Ann", "Max"),
        "Specimen,Strength\n" + NAMED + "A5,\nSource: rig 2\n",
    ],
)
def test_the_one_column_of_values_is_found(text):
    tests = read(text)
    assert (tests.values.tolist(), tests.suspended.any()) == (VALUES, False)


@pytest.mark.parametrize(
    ("header", "failed", "suspended"),
    [
        ("Suspended", "0", "1"),
        ("censored", "FALSE", "TRUE"),
        ("Censored", "F", "T"),
        ("Run-out? (Y/N)", "N", "Y"),
        ("runout", "", "x"),
        ("Durchl\xe4ufer", "nein", "ja"),
        ("Failed", "yes", "no"),
        ("Failed (1=yes)", "1.0", "0.0"),
        ("Broken", "x", ""),
        ("event", "1", "0"),
        ("State", "F", "S"),
        ("Type", "Failure", "Suspension"),
        ("Result", "fractured", "did not fail"),
        ("Remarks", "", "Run out"),
        ("Remarks", "-", "RO"),
    ],
)
def test_suspensions_are_read_as_engineers_mark_them(header, failed, suspended):
    tests = read(beside(header, failed, failed, suspended, failed))
    assert (tests.values.tolist(), tests.suspended.tolist()) == (VALUES, STOPPED)


@pytest.mark.parametrize("cell", [">530.75", "\u2265 530.75", "530.75+", "530.75 (run-out)"])
def test_a_value_may_carry_its_own_mark(cell):
    tests = read(PLAIN.replace("530.75", cell))
    assert (tests.values.tolist(), tests.suspended.tolist()) == (VALUES, STOPPED)


@pytest.mark.parametrize(
    ("header", "failed", "suspended"),
    [
        ("Status", "1", "0"),
        ("Status", "2", "1"),
        ("Censor", "0", "1"),
        ("Censored (0=yes)", "1", "0"),
        ("flag", "no", "yes"),
        ("Type", "F", "R"),
        ("End", "broken", "OK"),
        ("Result", "fail", "pass"),
        ("Notes", "broke in the grip", "test stopped early"),
        ("Notes", "", "removed"),
        ("Notes", "", "*"),
    ],
)
def test_marks_that_could_mean_either_are_refused_until_explained(header, failed, suspended):
    text = beside(header, failed, failed, suspended, failed)
    with pytest.raises(InputError, match=r"row \d.*seems to mark suspended tests"):
        read(text)
    assert read(text, suspended=f"{header}={suspended}").suspended.tolist() == STOPPED
    assert not read(text, ignore=[header]).suspended.any()


def test_a_last_no_is_not_taken_for_the_count_of_a_summary():
    tests = read("Failed,Life\nY,5.5\nY,7.1\nY,6.2\nN,9.4\n")
    assert tests.suspended.tolist() == [False, False, False, True]


def test_counts_repeat_their_rows():
    tests = read("Number in State,State,Time\n2,F,10.5\n1,F,12.5\n3,S,20.5\n")
    assert tests.values.tolist() == [10.5, 10.5, 12.5, 20.5, 20.5, 20.5]
    assert tests.suspended.tolist() == [False] * 3 + [True] * 3


def test_a_column_that_may_be_counts_is_refused_until_explained():
    text = beside("n", 2, 1, 1, 3)
    with pytest.raises(InputError, match="column 'n' may say how many"):
        read(text, column="life")
    assert (len(read(text, count="n").values), len(read(text, ignore=["n"]).values)) == (7, 4)


@pytest.mark.parametrize(
    "foot",
    [
        "Mean,511.75\nStd. dev.,13.94\n",
        "\nAverage:,511.8\nCoV (%),2.7\nn,4\n",
        "n,4\nMin,498.25\nMax,530.75\n",
        "Total,2047\nB-basis,453.7\nTested on rig 2,\n",
    ],
)
def test_labelled_summaries_are_left_out_and_named(foot):
    tests = read("Specimen,Strength\n" + NUMBERED + foot)
    assert tests.values.tolist() == VALUES
    assert sum("left out" in note for note in tests.notes) == len(foot.strip().splitlines())


def test_each_batch_may_have_its_summary():
    text = "Specimen,Strength\n" + NAMED + "Mean,511.75\n" + NAMED + "Mean,511.75\n"
    assert read(text).values.tolist() == VALUES * 2


@pytest.mark.parametrize(
    ("text", "options", "cause"),
    [
        (PLAIN + "511.75\n", {}, "row 5.*is the mean of those above"),
        (PLAIN + "\n511.8\n", {}, "row 6.*is the mean of those above"),
        (PLAIN + "511.8\n13.9\n", {}, "row 5.*is the mean of those above"),
        (PLAIN + "2047\n", {}, "is the sum"),
        ("id,x\n" + NAMED + "Allowable,470\n", {}, "row 6.*has no test's number"),
        ("id,x\n" + NAMED + "Mean,511.75\nk1,470\n", {}, "row 7.*below a summary"),
        ("inf\n" + PLAIN, {}, "row 1.*'inf' is not a number"),
        ("x\n#DIV/0!\n" + PLAIN, {}, "row 2.*is not a number"),
        ("x\nabout 510\n" + PLAIN, {}, "row 2.*is not a number"),
        ("x\n" + PLAIN + "about 510\n", {}, "row 6.*is not a number"),
        ("x\n" + PLAIN + "run out\n", {}, "row 6.*is not a number"),
        ("x\n" + PLAIN + "<490\n", {}, "row 6.*is not a number"),
        ("id,x\nA0,\n" + NAMED, {}, "row 2.*the cell is empty"),
        ("id,x\nA0,broken\n" + NAMED, {}, "row 2.*is not a number"),
        (PLAIN.replace(".", ","), {}, "could be one number or two"),
        ("Strength, MPa\n" + PLAIN.replace(".", ","), {}, "could be one number or two"),
        ("id,x\n" + NAMED.replace(".", ","), {}, "longer than the header"),
        ("x;y\n1,234;a\n2,345;b\n3,456;c\n", {}, "could be 1.234 or 1234"),
        (beside("load", 7, 9, 8, 12), {}, "several columns.*'life', 'load'"),
        (beside("load", 7, 9, 8, 12), {"column": "lfe"}, "Did you mean 'life'"),
        (beside("Suspensions", 700, 900, 800, 650), {}, "seems to mark suspended"),
        (beside("State", "F", "", "S", "F"), {}, "row 3.*could mean either"),
        (beside("State", "F", "F", "S", "F"), {"suspended": "State=R"}, "has no 'R'"),
        (beside("count", 1, 2.5, 1, 1), {}, "2.5 is not a number of tests"),
        ("life,state\n>5,F\n6,F\n7,F\n", {}, "both failed and suspended"),
        ("life\n", {}, "no column of numbers"),
        ("", {}, "is empty"),
    ],
)
def test_doubts_are_refused_with_their_cause(text, options, cause):
    with pytest.raises(InputError, match=cause):
        read(text, **options)


def test_options_settle_doubts():
    tests = read("1200,0\n900,1\n750,0\n", decimal=".", suspended="2=1")
    assert (tests.values.tolist(), tests.suspended.tolist()) == ([1200, 900, 750], [0, 1, 0])
    assert read(PLAIN.replace(".", ","), decimal=",").values.tolist() == VALUES
    for column in ("load", "Load (kN)", "2"):
        tests = read(beside("Load (kN)", 7, 9, 8, 12), column=column)
        assert (tests.values.tolist(), tests.notes) == (
            [7, 9, 8, 12],
            ["Columns not used: 'life'."],
        )


def test_a_workbook_is_read_at_any_offset_and_by_sheet():
    book = Workbook()
    book.active.append(["Revision", 3])
    for name in ("Lot 1", "Lot 2"):
        sheet = book.create_sheet(name)
        rows = [["Life", "Run-out"], *zip(VALUES, STOPPED, strict=True)]
        for row in [[], *([None, *row] for row in rows), ["Mean", "=AVERAGE(B3:B6)"]]:
            sheet.append(row)
    book.save("tests.xlsx")
    with pytest.raises(InputError, match="sheets 'Lot 1', 'Lot 2'"):
        read_specimens("tests.xlsx")
    tests = read_specimens("tests.xlsx", sheet="Lot 2")
    assert (tests.values.tolist(), tests.suspended.tolist()) == (VALUES, STOPPED)


@given(st.permutations(range(3)), st.sampled_from(",;\t|"), st.lists(st.booleans(), min_size=4))
def test_the_order_of_columns_and_the_separator_do_not_matter(order, separator, stopped):
    values = [1000 / (k + 3) for k in range(len(stopped))]
    rows = [("Specimen", "Life", "Suspended")]
    rows += [(k + 1, value, int(stopped[k])) for k, value in enumerate(values)]
    tests = read("\n".join(separator.join(str(row[k]) for k in order) for row in rows))
    assert (tests.values.tolist(), tests.suspended.tolist()) == (values, stopped)
