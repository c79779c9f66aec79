import sys
from datetime import date
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mdao_rel as mr
from mdao_rel.tables import read_table

CLEAN = "part,centre,width\nBolt,1234.5,0.00012\nTräger,20,0.9999\n"
HEADER = ["part", "centre", "width"]


def read(content, **options):
    if content is not None:
        Path("t.csv").write_bytes(content.encode() if isinstance(content, str) else content)
    columns = {"text": ["part"], "numbers": ["centre", "width"]}
    return read_table("t.xlsx" if content is None else "t.csv", **columns | options)


def workbook(rows):
    book = pytest.importorskip("openpyxl").Workbook()
    for row in rows:
        book.active.append(row)
    book.save("t.xlsx")
    return book


def assert_clean(table):
    assert table.text["part"] == ("Bolt", "Träger")
    assert table.numbers["centre"].tolist() == [1234.5, 20]
    assert table.numbers["width"].tolist() == [0.00012, 0.9999]


@pytest.mark.parametrize(
    "content",
    [
        *(CLEAN.encode(name) for name in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32")),
        *(CLEAN.replace(",", separator) for separator in (";", "\t", "|", " , ")),
        *(CLEAN.replace("\n", end) for end in ("\r\n", "\r", ",\n", "\n\n,,\n", "\n---,---\n")),
        f"```csv\n{CLEAN}```\n",
        CLEAN.replace("Bolt", "Bo\x07lt\u200b"),
        "sep=;\nPart;CENTRE; Width \nBolt;1.234,5;1,2E-04\nTräger;20;99,99 %",
        'Lives, by part\n\nIssue,3\npart,centre,width\nBolt,"1,234.5",120 ppm\nTräger,20,99.99%',
        "width (%),note,part,centre\n0.012,x,Bolt,1 234.5\n# checked\n99.99,,Tra\u0308ger,20.",
        "part,centre,width\n,h,%\nBolt,1234.5,0.012\nTräger,20,99.99",
        "part,centre,width\nBolt,1234.5,1.2\xd710\u207b\u2074\npart,centre,width\nTräger,2e1,.9999",
    ],
)
def test_untidy_files_read_as_the_clean_one(content):
    assert_clean(read(content))


def test_a_code_page_is_guessed_aloud_or_given():
    with pytest.warns(mr.ReliabilityWarning, match="row 3.*Windows-1252"):
        assert_clean(read(CLEAN.encode("cp1252")))
    table = read("part,centre,width\nШпиль,1,2".encode("cp1251"), encoding="cp1251")
    assert table.text["part"] == ("Шпиль",)


def test_a_total_is_left_out_aloud():
    with pytest.warns(mr.ReliabilityWarning, match="row 4: 'Total'"):
        assert_clean(read(CLEAN + "Total,1254.5,1"))


@pytest.mark.parametrize(
    ("row", "options", "centre"),
    [
        ("#1;1,234;0,5", {}, 1.234),
        ("A;1,234;0.5", {}, 1234),
        ("A;1.234;0,5", {}, 1234),
        ("A;1.234;5", {"decimal": "."}, 1.234),
    ],
)
def test_other_cells_or_the_option_settle_the_decimal_mark(row, options, centre):
    assert read(f"part;centre;width\n{row}", **options).numbers["centre"][0] == centre


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("part;centre;width\n1.5;1,234;5", "row 2, column 'centre'.*1.234 or 1234"),
        ("part,centre,width\n\nA,1,5,2", "row 3, column 4.*longer than the header"),
        ("part,centre,Width\nA,1,", "row 2, column 'Width'.*empty"),
        ("part,centre,width\nA,n/a,n/a\nB,1,2", "row 2, column 'centre'.*not a number"),
        ("part,centre,width\nA,1,2\n#3,,", "row 3, column 'centre'.*empty"),
        ("part,centre,width\nA,nan,1", "not a number"),
        ("part,centre,width\nA,10\xb2,1", "not a number"),
        ("part,centre,width\nA,1e999,1", "too large"),
        ('part,centre,width\nA,1,2\n"B,1,2\nC,1,2\n', "row 3.*never closed"),
        ("part,centre\nA,1", "no column 'width'.*Row 1"),
        ("part,centre,width,Width\nA,1,2,3", "columns 3 .* and 4"),
        ("part,centre,width\n", "no rows"),
        ("", "empty"),
        (b"\xd0\xcf\x11\xe0", "old .xls"),
        (b"PK\x03\x04 cut short", "workbook"),
    ],
)
def test_a_doubtful_file_is_refused_with_place_and_cause(content, message):
    with pytest.raises(mr.InputError, match=message):
        read(content)


def test_optional_columns_aliases_and_units():
    options = {"optional": ["width"], "aliases": {"centre": ["center"]}}
    table = read("Part,Center [h],Maker\nA,1,X", **options)
    assert "width" not in table
    assert (table.units, table.ignored, len(table)) == ({"centre": "h"}, ("Maker",), 1)
    assert np.isnan(read("part,centre,width\nA,1,", **options).numbers["width"][0])
    with pytest.raises(mr.InputError, match="'widths': is this 'width'"):
        read("part,centre,widths\nA,1,2", **options)


@pytest.mark.parametrize("unit", ["%/1000 h", "% per year", "ppm/h"])
def test_a_rate_in_percent_keeps_its_unit_and_its_figures(unit):
    table = read(f"part,centre (in %),width ({unit})\nA,5,2")
    assert table.units == {"width": unit}
    assert (table.numbers["centre"], table.numbers["width"]) == (0.05, 2)


@pytest.mark.parametrize(
    "cell", ["0.08-0.2", "0,08 \u2013 0,2", "8 to 20%", "[0.08, 0.2]", "8e-2-2e-1", "0.08..0.2"]
)
def test_a_range_in_one_cell(cell):
    table = read(f"part;cov\nA;{cell}\nB;0.1", numbers=[], ranges=["cov"])
    assert table.ranges["cov"].tolist() == [[0.08, 0.2], [0.1, 0.1]]


def test_a_title_is_no_part_of_the_header_and_an_own_name_beats_an_alias():
    aliases = {"part": ["name"], "width": ["w"]}
    table = read("Lives\nname,part,centre,width (w)\nBolt,B7,1,2", aliases=aliases)
    assert (table.text["part"], table.ignored, table.units) == (("B7",), ("name",), {})


@pytest.mark.parametrize("cover", [False, True])
def test_a_long_sheet_is_refused_and_never_cut(cover):
    book = workbook([HEADER, *[["A", 1, 2]] * 300])
    if cover:
        book.create_sheet("Cover")
        book.save("t.xlsx")
    with pytest.raises(mr.InputError, match="more than 10 rows"):
        read(None, max_rows=10)


def test_a_header_in_two_rows():
    table = read("part,life,\n,min,max\nA,1,2", numbers=["life min", "life max"])
    assert (table.numbers["life min"][0], table.numbers["life max"][0]) == (1, 2)


def test_limits_and_options():
    assert len(read(CLEAN, max_rows=2)) == 2
    for options, message in [
        ({"max_rows": 1}, "more than 1 rows"),
        ({"sheet": "A"}, "no sheet"),
        ({"encoding": "morse"}, "Unknown encoding"),
        ({"decimal": ","}, "decimal mark ','"),
        ({"optional": ["wide"]}, "Unknown column"),
    ]:
        with pytest.raises(mr.InputError, match=message):
            read(CLEAN, **options)
    with pytest.raises(mr.InputError, match="Cannot read"):
        read_table("absent.csv", text=["part"])


def test_a_workbook_with_a_cover_sheet_and_percentages():
    book = workbook([["Lives"], [], ["Part", "Centre", "Width %"], ["Bolt", "1234,5", 0.012]])
    book.active.append(["Träger", 20, 0.9999])
    book.active["C5"].number_format = "0.00%"
    book.create_sheet("Cover", 0).append(["Read me"])
    book.save("t.xlsx")
    assert_clean(read(None))
    assert read(None).rows == (4, 5)
    book.copy_worksheet(book["Sheet"])
    book.save("t.xlsx")
    with pytest.raises(mr.InputError, match="'Sheet', 'Sheet Copy'"):
        read(None)
    assert_clean(read(None, sheet="Sheet"))


def test_a_merged_cell_belongs_to_each_of_its_rows():
    book = workbook([HEADER[::-1], [1, 2, 7], [3, 4]])
    book.active.merge_cells("C2:C3")
    book.save("t.xlsx")
    assert read(None).text["part"] == ("7", "7")


@pytest.mark.parametrize(
    ("cell", "cause"), [("=1+1", "no stored value"), ("#REF!", "error"), (date(2020, 5, 1), "date")]
)
def test_unusable_workbook_cells(cell, cause):
    workbook([HEADER, ["A", cell, 1]])
    with pytest.raises(mr.InputError, match=f"row 2, column 'centre'.*{cause}"):
        read(None, optional=["centre"])


def test_a_workbook_without_openpyxl_names_the_package(monkeypatch):
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(mr.InputError, match="pip install openpyxl"):
        read(b"PK\x03\x04")


@given(st.floats(allow_nan=False, allow_infinity=False), st.sampled_from(".,"))
def test_any_float_survives_either_decimal_mark(value, mark):
    row = f"A;{value!r};0.5".replace(".", mark)
    assert read(f"part;centre;width\n{row}").numbers["centre"][0] == value
