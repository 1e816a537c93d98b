"""Spectra, incremental analyses and structures from study files."""

import json

import numpy as np
import pytest

import gpufk as fk
from gpufk.commands.cli import main
from gpufk.commands.study_files import read_study
from tests.answers.test_suites import LEVELS, PIECES, STOREY

MODEL = """[model]
kind = "ShearBuilding"
masses = [1]
stiffnesses = 100
damping_ratio = 0.05
bounds = 0.02
heights = 1
p_delta = true
"""
IDA = f"""[ida]
records = {{path = "records/*.txt", unit = "m/s2", dt = 0.02}}
intensities = {LEVELS.tolist()}
"""
SPECTRUM = '[spectrum]\nrecord = {path = "records/0.txt", unit = "m/s2", dt = 0.02}\nperiods = [0, 0.5]\n'


@pytest.fixture
def study(tmp_path):
    """Writes a study beside its records, in a folder whose name looks like a glob."""
    (folder := tmp_path / "run [1]" / "records").mkdir(parents=True)
    for n, record in enumerate(PIECES):
        np.savetxt(folder / f"{n}.txt", record.values)

    def write(text):
        (path := folder.with_name("study.toml")).write_text(text)
        return str(path)

    return write


def test_an_incremental_analysis_prints_its_fragilities_and_saves_and_draws(study, tmp_path, capsys):
    path, expected = study(MODEL + IDA + "limits = [0.05, 0.001]"), fk.ida(STOREY, PIECES, LEVELS)
    files = [str(tmp_path / name) for name in ("a.nc", "a.png", "saved")]
    assert main(["run", path, "--output", files[0], "--plot", files[1], "--checkpoint", files[2]]) == 0
    printed = capsys.readouterr()
    assert printed.out.endswith(f"{expected.fragility(0.05)}\n{expected.fragility()}\n")
    assert "all analyses reach 0.001" in printed.err and (tmp_path / "a.png").stat().st_size > 10_000
    assert np.array_equal(fk.load(files[0]).demands, expected.demands)
    assert main(["run", path, "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["fragilities"][-1]["median"] == expected.fragility().median


def test_a_spectrum_of_one_record_or_of_a_folder(study, capsys):
    for text, records in (SPECTRUM, PIECES[0]), (SPECTRUM.replace("/0.txt", "").replace("record ", "records "), PIECES):
        assert main(["run", study(text), "--json", "--backend", "numpy"]) == 0
        printed = json.loads(capsys.readouterr().out)["spectrum"]
        assert printed["backend"] == "numpy"
        assert np.array(printed["psa"]) == pytest.approx(fk.response_spectrum(records, [0, 0.5]).psa)


def test_a_structure_reads_its_matrices_beside_the_study(study, tmp_path):
    (tmp_path / "run [1]/k.mtx").write_text(
        "%%MatrixMarket matrix coordinate real symmetric\n2 2 3\n1 1 8\n2 1 -4\n2 2 4\n"
    )
    text = """[model]
kind = "Structure"
mass = [[1, 0], [0, 1]]
stiffness = "k.mtx"
noise = 1
links = [{law = {kind = "Gap", stiffness = 50, clearance = 0.03}, first = 2, second = 1}]
[quantity.top]
kind = "Peak"
of = "x2"
times = 1
"""
    expected = fk.Structure(np.eye(2), [[8, -4], [-4, 4]], 1, links=[fk.Link(fk.Gap(50, 0.03), 2, 1)])
    assert read_study(study(text)).model_at({}) == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (IDA, "needs a [model] table"),
        (MODEL + SPECTRUM, "has no use for [model]"),
        (MODEL + IDA + "[sweep]\nbounds = [1, 2]", "has no use for [sweep]"),
        (MODEL + IDA + "colapse = 0.1", "line 12: in [ida]: unknown key 'colapse'"),
        (MODEL + IDA + "limits = 0.2", "must not pass collapse=0.1"),
        (MODEL + IDA.replace("*.txt", "*.AT2"), "names no files"),
        (SPECTRUM.replace("periods", "#"), "needs periods"),
        (SPECTRUM + '[method.a]\nkind = "PDE"', "only paths follow a record"),
    ],
    ids=range(8),
)
def test_bad_studies(text, message, study, capsys):
    assert main(["run", study(text)]) == 2
    assert message in capsys.readouterr().err
