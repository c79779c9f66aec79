"""`mdao-rel fit`, from a file to text, JSON and a picture."""

import json
from pathlib import Path

import pytest

from mdao_rel.cli.main import main


@pytest.fixture(autouse=True)
def lives(in_empty_folder):
    text = "No;Life (h);State;Qty\n1;200,5;F;1\n2;499,5;F;1\n3;900;F;1\n4;1000;S;2\nMean;650;;\n"
    Path("lives.csv").write_text(text)


def test_json_has_the_total_time_over_the_failures(capsys):
    assert main(["fit", "lives.csv", "--families", "exponential", "--json"]) == 0
    data = json.loads(capsys.readouterr().out)
    assert (data["failures"], data["suspensions"], data["ranking"][0]["mean"]) == (3, 2, 1200)


def test_the_text_says_how_the_file_was_read_and_the_plot_is_written(capsys):
    assert main(["fit", "lives.csv", "--families", "normal,weibull", "--plot", "fit.svg"]) == 0
    text = capsys.readouterr().out
    for words in (
        "'State' marks",
        "'Qty' counts",
        "Row 6 ('Mean') is left out",
        "2 of them suspended",
    ):
        assert words in text
    assert "Life (h)" in Path("fit.svg").read_text()


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["--families", "weibul"], "Unknown family 'weibul'"),
        (["--suspended", "State=F,S"], "column 'Life (h)': All 5 tests are suspended"),
        (["--families", "expon", "--plot", "fit.png"], "must end in .svg"),
    ],
)
def test_a_mistake_is_one_line(capsys, words, cause):
    assert main(["fit", "lives.csv", *words]) == 2
    assert cause in capsys.readouterr().err
