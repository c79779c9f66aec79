import json
from pathlib import Path
from xml.etree import ElementTree

import pytest

import mdao_rel as mr
from mdao_rel.cli.main import main
from mdao_rel_supplier_bounds import Part, read_parts

HEADER = "part,pf,safety factor,cov"
RANGES = {"safety_factor": (1.5, 2.5), "cov": (0.08, 0.2)}
HOISTS = """\
concept,part,failure probability,load share,safety factor min,safety factor max,cov min,cov max
=lift,<cable> 1,2.2078e-4,0.5,1.5,2.5,0.08,0.2
=lift,cable 2,3.7709e-4,1,1.5,2.5,0.08,0.2
ramp,cable 3,1.9475e-4,0.2244017,1.5,2.5,0.08,0.2
ramp,cable 4,2.5523e-4,0.4488034,1.5,2.5,0.08,0.2
"""
FIRST = "part,pf\na,9.920e-5\nb c,1.2696e-4\n3,3.87e-6\n"
DEFAULTS = ["--safety-factor", "1.5", "2.5", "--cov", "0.08", "0.2"]


def saved(text):
    Path("parts.csv").write_text(text, encoding="utf-8")
    return "parts.csv"


def printed_json(capsys, *words):
    assert main([*words, "--json"]) == 0
    return json.loads(capsys.readouterr().out)


@pytest.mark.parametrize(
    "text",
    [
        "Part;PF;Share;SF min;SF max;Min. CoV;Max. CoV\nA;1,2E-04;0,5;1,5;2,5;0,08;0,2",
        "Bought parts\n\nComponent,Reliability (R),w,Factor of safety,cov [%]\n"
        "A,99.988%,50%,1.5-2.5,8-20",
        "part,pf (ppm),load share,safety factor,,cov,\n,,,min,max,min,max\nA,120,.5,1.5,2.5,8%,20%",
        "part,pf,reliability,share,n min,n max,c min,c max\nA,1.2e-4,0.9999,0.5,1.5,2.5,0.08,0.2",
    ],
)
def test_lists_as_people_keep_them(text):
    assert read_parts(saved(text)) == {"system": [Part("A", pf=1.2e-4, share=0.5, **RANGES)]}


def test_quantities_laws_defaults_and_slips_in_a_concepts_name():
    text = (
        "concept,part,reliability min,reliability max,qty,distribution,cov,price\n"
        "Gear box,key,0.999,0.9999,2,Log-normal,,3\ngearbox.,shaft,0.99,0.99,1,,0.1,9"
    )
    with pytest.warns(mr.ReliabilityWarning, match="not read: 'price'"):
        concepts = read_parts(saved(text), strength="weibull", **RANGES)
    keys = [Part(f"key #{k}", pf=(1e-4, 1e-3), strength="lognormal", **RANGES) for k in (1, 2)]
    shaft = Part("shaft", pf=0.01, safety_factor=(1.5, 2.5), cov=0.1, strength="weibull")
    assert concepts == {"Gear box": [*keys, shaft]}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (f"{HEADER}\nA,0.9999,2,0.1", "row 2, column 'pf'.*Is it a reliability"),
        (f"{HEADER}\nA,1e-4,2,8-20", "row 2, column 'cov'.*8%"),
        (f"{HEADER}\nA,1e-4,,0.1", "row 2, column 'safety factor'.*empty"),
        (f"{HEADER}\nA,1e-4,2,0.1\nA,1e-4,2,0.1", "row 3, column 'part'.*twice"),
        (f"{HEADER},reliability\nA,1e-4,2,0.1,0.99", "column 'reliability'.*implies"),
        (f"{HEADER},concept\nA,1e-4,2,0.1,X\nB,1e-4,2,0.1,", "row 3, column 'concept'"),
        (f"{HEADER},qty\nA,1e-4,2,0.1,1.5", "column 'qty'.*whole number"),
        (f"{HEADER},quantty\nA,1e-4,2,0.1,4", "is this 'quantity'"),
        (f"{HEADER},qty\nA,1e-4,2,0.1,2000\nB,1e-4,2,0.1,1", "row 3.*limit"),
        ("part,reliability,sf,cov\nA,99.99,2,0.1", "row 2, column 'reliability'.*99.99%"),
        ("part,pf (FIT),sf,cov\nA,0.1,2,0.1", "Convert them from 'FIT'"),
        ("part,pf,sf min,cov\nA,1e-4,2,0.1", "no column 'safety factor max'"),
        ("part,pf,sf min,sf max,cov\nA,1e-4,2,,0.1", "column 'sf max'.*both ends"),
        ("part,pf,sf min,sf max,cov\nA,1e-4,3,2,0.1", "column 'sf min'.*downwards"),
        ("part,sf,cov\nA,2,0.1", "no column 'failure probability' or 'reliability'"),
        pytest.param(HEADER + "\nA,1e-4,2,0.1" * 20_000, "more than 10,000 rows", id="long"),
    ],
)
def test_faults_of_a_list(text, message):
    with pytest.raises(mr.InputError, match=message):
        read_parts(saved(text))


@pytest.mark.parametrize("kind", ["csv", "xlsx"])
def test_the_command_chooses_between_the_hoists(capsys, kind):
    saved(HOISTS)
    if kind == "xlsx":
        book = pytest.importorskip("openpyxl").Workbook()
        for line in HOISTS.splitlines():
            book.active.append([float(c) if c[0].isdigit() else c for c in line.split(",")])
            book.active.cell(book.active.max_row, 1).data_type = "s"
        book.save("parts.xlsx")
    words = ["bounds", f"parts.{kind}", "--load-mean", "1500", "--load-std", "160"]
    result = printed_json(capsys, *words, "--plot", "a.svg")
    assert (result["best"], result["traditional_best"]) == ("ramp", None)
    lift = result["concepts"]["=lift"]
    assert lift["lower"] == pytest.approx(5.923096e-4, rel=1e-6)
    assert lift["at_lower"]["strength_std"]["<cable> 1"] == pytest.approx(94.8898, abs=1e-4)
    assert "=lift" in ElementTree.parse("a.svg").getroot().itertext()
    assert main(words) == 0
    assert "The data decide: 'ramp'" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("options", "upper"),
    [
        ([], 2.299964e-4),
        (["--event", "parallel"], 4.050509e-9),
        (["--event", "system=at_least(2)"], 1.120767e-6),
        (["--event", "series(a & 'b c', parallel(3, a | 'b c'))"], 1.120767e-6),
        (["--load", "Gumbel", "--strength", "lognormal"], 2.282094e-4),
    ],
)
def test_events_and_laws_on_the_command_line(capsys, options, upper):
    result = printed_json(capsys, "bounds", saved(FIRST), "--load-cov", "0.1", *DEFAULTS, *options)
    assert result["concepts"]["system"]["upper"] == pytest.approx(upper, rel=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--load-std", "200"], "needs --load-mean"),
        (["--load-cov", "10"], "as 0.1"),
        (["--load-cov", "0.4"], "part 'a' cannot be met"),
        (["--load-cov", "0.1", "--event", "print(a)"], "Cannot read the event"),
        (["--load-cov", "0.1", "--event", "other=series"], "none of the concepts"),
        (["--load-cov", "0.1", "--plot", "a.png"], ".svg"),
        (["--load-cov", "0.1", "--plot", "absent/a.svg"], "Cannot write"),
    ],
)
def test_mistakes_on_the_command_line(capsys, options, message):
    assert main(["bounds", saved(FIRST), *DEFAULTS, *options]) == 2
    assert message in capsys.readouterr().err


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        ([], {"pf_lower": 2.289052e-4, "pf_upper": 2.299964e-4, "pf_exact": 2.295017e-4}),
        (["example=2"], {"pf_lower": 5.909389e-4, "pf_upper": 9.472072e-4}),
        (["example=3"], {"concept_1_pf_lower": 5.923096e-4, "pf_exact": 4.493061e-4}),
        (["example=reducer"], {"pf_lower": 22.19999e-4}),
        (["event=parallel"], {"pf_upper": 4.050509e-9}),
        (["load=gumbel", "strength=lognormal"], {"pf_lower": 1.996044e-4}),
    ],
)
def test_the_case(capsys, settings, expected):
    words = [word for setting in settings for word in ("--set", setting)]
    values = printed_json(capsys, "run", "supplier-bounds", *words)["values"]
    assert {name: values[name] for name in expected} == pytest.approx(expected, rel=1e-6, abs=0)
