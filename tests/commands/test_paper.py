"""`gpufk paper`, and the earlier methods that it cross-checks."""

import csv

import pytest

import gpufk as fk
from gpufk.commands.cli import main
from gpufk.commands.paper import earlier_methods, tables


@pytest.mark.parametrize(
    ("method", "reference", "uncertainty"),
    [(earlier_methods.superposition, 0.28048523, 1.3e-5), (earlier_methods.long_cycles, 0.23807609, 4.4e-7)],
)
def test_the_earlier_methods_agree_within_their_errors(method, reference, uncertainty):
    value, error = earlier_methods.converged(method, fk.ElastoPlastic(0.5))
    assert abs(value - reference) - uncertainty <= error < 1e-3 * reference


def test_the_papers_scheme_gives_a_printed_obstacle_row():
    printed = {
        row["quantity"]: row["pde"]
        for row in tables.printed_rows()
        if (row["model"], row["bound"]) == ("Obstacle", "0.7")
    }
    for name, result in tables.by_paper_scheme("Obstacle", "0.7", 500).items():
        assert tables.matches_print(result.value, printed[name])
        assert not tables.matches_print(1.02 * result.value, printed[name])


@pytest.mark.slow
def test_the_whole_paper(tmp_path):
    assert main(["paper", "--output", str(tmp_path)]) == 0
    report = (tmp_path / "report.md").read_text(encoding="utf-8")
    assert all(f"({path.name})" in report for path in tmp_path.iterdir() if path.name != "report.md")
    assert len([*tmp_path.glob("*.png")]) == 6
    misses = [line.split(":")[0] for line in report.splitlines() if line.startswith("- ")]
    assert misses == ["- Obstacle mean square velocity at bound 0.4", "- Obstacle growth rate at bound 0.4"]
    with open(tmp_path / "crossings.csv", encoding="utf-8") as file:
        assert {"exact", "Brownian limit", "MonteCarlo"} == {row["method"] for row in csv.DictReader(file)}
    with open(tmp_path / "earlier_methods.csv", encoding="utf-8") as file:
        assert [row["within the errors"] for row in csv.DictReader(file)] == ["yes"] * 6
