"""The listed points of a study, in its own table or in a CSV file."""

import json

import pytest

from gpufk.commands.cli import main

STUDY = """
model = {kind = "ElastoPlastic", bound = {kind = "Lognormal", median = 0.25, dispersion = 0.3}}
quantity.y = {kind = "Mean", of = "y**2", times = 0.2}
method.paths = {kind = "MonteCarlo", paths = 50, seed = 1, backend = "numpy"}
"""


@pytest.mark.parametrize(
    ("points", "file"),
    [
        ("[points]\nbound.median = [0.1, 0.2]\ndamping = [1, '2.5']", ""),
        ('points = "p.csv"', "bound.median,damping\n0.1,1\n0.2,2.5\n"),
        ('[points]\npath = "p.csv"', '\ufeff"","Bound.Median", Damping\r\n"1",0.1,1\r\n"2",.2,2.5\r\n,,\r\n'),
        ('points = "p.csv"', "# from a spreadsheet\nbound.median;damping;\n0,1;1;\n0,2;2,5;"),
    ],
    ids=["table", "plain", "R", "semicolons"],
)
def test_a_study_lists_its_points_or_names_a_file_of_them(points, file, tmp_path, capsys):
    (tmp_path / "s.toml").write_text(STUDY + points)
    (tmp_path / "p.csv").write_text(file, encoding="utf-8", newline="")
    assert main(["run", str(tmp_path / "s.toml"), "--json"]) == 0
    results = json.loads(capsys.readouterr().out)["results"]
    assert [list(result["point"].values()) for result in results] == [[0.1, 1], [0.2, 2.5]]
    assert results[1]["model"]["bound"] == {"kind": "Lognormal", "median": 0.2, "dispersion": 0.3}


@pytest.mark.parametrize(
    ("file", "message"),
    [
        ("0.1,1\n0.2,2", "line 1 must name arguments"),
        ("bound,damping\n0.1,1\n\n0,2,2", "line 4 has 3 cells"),
        ("bound,damping\n0.1,\n", "line 2: damping must be a number"),
        ("sep=,\nbound,damping\n#N/A,1\n0.2,1", "line 3: bound must be a number"),
        ("bound\n0.2\n#DIV/0!", "line 3: bound must be a number"),
        ("bound,Bound\n0.1,1", "given twice"),
        ("bound", "a row for each point"),
    ],
)
def test_a_bad_file_of_points_names_its_line(file, message, tmp_path, capsys):
    (tmp_path / "s.toml").write_text(STUDY + 'points = "p.csv"')
    (tmp_path / "p.csv").write_text(file)
    assert main(["run", str(tmp_path / "s.toml")]) == 2
    assert message in capsys.readouterr().err
