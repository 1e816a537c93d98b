"""Study files as people save them, sweeps, and the command line."""

import json
import os
import pty
import re
import select
import signal
import subprocess
import time
from math import inf

import numpy as np
import pytest

import gpufk as fk
from gpufk.commands.cli import main
from gpufk.commands.study_files import read_study
from tests.support import command, run_command

CLEAN = """\
# Größe in m², 5 €
[model]
kind = "Obstacle"
bound = 0.25
restitution = 0.5

[quantity.energy]
kind = "Mean"
of = "2*y**2"
times = [0, inf]

[method.pde]
kind = "PDE"
rtol = 0.01

[method.mc]
kind = "MonteCarlo"
paths = 500
seed = 1
"""


@pytest.fixture
def write(tmp_path):
    def write(content):
        (tmp_path / "study.toml").write_bytes(content if isinstance(content, bytes) else content.encode())
        return str(tmp_path / "study.toml")

    return write


@pytest.mark.parametrize(
    "content",
    [
        *(CLEAN.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("[model]", "[Model]")
        .replace("kind", "KIND")
        .replace("MonteCarlo", "monte carlo")
        .replace("bound", "Bound"),
        CLEAN.replace("0.25", '" 0.25"').replace("500", '"5e2"').replace("[0, inf]", '["0", "Inf"]'),
        CLEAN.replace("0.25", ".25").replace("inf", "Inf").replace("500", "500."),
        CLEAN.replace('"Mean"', "“Mean”").replace("bound =", "bound\u00a0="),
    ],
    ids=range(12),
)
def test_files_as_people_save_them(content, write):
    assert read_study(write(content)).identity() == read_study(write(CLEAN)).identity()


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("0.25", "0,25", "line 4: .*decimal comma"),
        ("0.25", '"0,25"', "line 4: .*has a comma"),
        ("[0, inf]", "[0,5, 1,5]", "line 10: .*could mark decimals"),
        ("2*y", "0,5*y", "line 9: .*decimals with a point"),
        ("0.25", "-1", "line 4: .*bound must be positive"),
        ("0.25", "nan", "line 4: .*finite number"),
        ("restitution =", "restitushun =", "line 5: .*did you mean 'restitution'"),
        ("restitution = 0.5", "", "Obstacle needs restitution"),
        ("bound = 0.25", "bound = 0.25\nBound = 1", "given twice"),
        ('"Mean"', '"Meen"', "line 8: .*did you mean 'Mean'"),
        ('"Mean"', "Mean", "line 8: text needs quotes"),
        ("[quantity.energy]", "[quantity]", "its own name"),
        ("[method.mc]", "[methods.mc]", "did you mean 'method'"),
        ("2*y", "2*v", "quantity 'energy'.*unknown name 'v'"),
        ("2*y", "9**9**9*y", "too large"),
        ("seed = 1", "seed = 1\n[sweep]\nbond = [1]", "line 21: .*did you mean 'bound'"),
        ("seed = 1", "seed = 1\n[sweep]\nbound = 1", "must be a list"),
        ("seed = 1", "seed = 1\n[sweep]\nbound = [1, 1.0]", "twice"),
        ("seed = 1", f"seed = 1\n[sweep]\nbound = {[*range(1, 4000)]}\nnoise = {[*range(4000)]}", "is 10,000,000"),
        ("[0, inf]", "[" * 5000 + "]" * 5000, "nested too deeply"),
        ("seed = 1", "a." * 100_000 + "a = 1", "nested too deeply"),
        ("# G", "#" * 3_000_000, "larger than 2,000,000 bytes"),
    ],
    ids=lambda text: text[:20],
)
def test_bad_files_exit_with_2_and_name_the_line(old, new, message, write, capsys):
    assert main(["run", write(CLEAN.replace(old, new)), "--json"]) == 2
    printed = capsys.readouterr()
    assert re.search(message, printed.err), printed.err
    assert (printed.out, printed.err.count("\n")) == ("", 1)


def test_json_is_strict_and_alone_on_standard_output(write):
    run = run_command("run", write(CLEAN.replace("y**2", "y^2")), "--json", "--backend", "numpy")
    document = json.loads(run.stdout, parse_constant=pytest.fail)
    assert (run.returncode, run.stderr, document["format"]) == (0, "", 1)
    assert [(r["quantity"], r["method"], r["backend"]) for r in document["results"]] == [
        ("energy", "pde", "numpy"),
        ("energy", "mc", "numpy"),
    ]
    for record in document["results"]:
        assert (record["model"]["bound"], record["axes"]["time"]) == (0.25, [0, "inf"])
        assert abs(record["value"][1] - 2 * 0.27530218) < 4 * record["error"][1]


def test_the_table_has_the_methods_side_by_side_and_names_stay_text(write, capsys):
    assert main(["run", write(CLEAN.replace("quantity.energy", 'quantity."\\u001b[2J"'))]) == 0
    heading, _, limit = capsys.readouterr().out.splitlines()
    assert heading.split() == ["quantity", "at", "pde", "(cpu)", "mc", "(cpu)"]
    assert limit.startswith(r"\x1b[2J")
    assert limit.count("±") == 2


def test_structures_and_loads_in_a_file(write):
    model = """kind = "ElastoPlastic"
period = 0.5
damping_ratio = 0.05
yield_displacement = 0.02
envelope = "exp(-t)"
noise = { kind = "WhiteNoise", value = 3, sides = 1, per = "hz" }"""
    text = CLEAN.replace('kind = "Obstacle"\nbound = 0.25\nrestitution = 0.5', model) + "[sweep]\nnoise.value = [2, 4]"
    study = read_study(write(text))
    noise = fk.WhiteNoise.from_psd(4, sides=1, per="Hz")
    assert study.model_at(study.points[1]) == fk.ElastoPlastic.from_structure(
        0.5, 0.05, 0.02, noise, envelope="exp(-t)"
    )


def test_a_failed_point_is_reported_and_the_others_are_kept(write, capsys):
    assert main(["run", write(CLEAN + "[sweep]\nbound = [0.1, -1, 0.5]"), "--json"]) == 1
    printed = capsys.readouterr()
    document = json.loads(printed.out)
    assert [record["model"]["bound"] for record in document["results"]] == [0.1, 0.1, 0.5, 0.5]
    assert [failure["point"] for failure in document["failures"]] == [{"bound": -1}] * 2
    assert "bound=-1: bound must be positive" in printed.err


def test_a_sweep_from_python():
    over = {"bound": np.array([0.1, 0.5]), "damping": [1, -1]}
    with pytest.warns(UserWarning, match="damping must not be negative"):
        results = fk.sweep(fk.ElastoPlastic(1), {"p": fk.Mean("plastic", inf)}, fk.PDE(1e-3), over=over)
    probability = results.to_xarray()["p"].sel(method_name="PDE")
    np.testing.assert_allclose(probability.sel(damping=1), [0.6312849, 0.28048523], rtol=1e-3)
    assert probability.sel(damping=-1).isnull().all()
    with pytest.raises(ValueError, match=r"every point failed.*did you mean 'bound'"):
        fk.sweep(fk.ElastoPlastic(1), fk.Mean("y", 1), over={"bond": [1]})


@pytest.mark.parametrize(
    ("option", "path", "message"),
    [
        ("--output", "missing/r.json", "does not exist"),
        ("--output", "r.xlsx", ".nc, .json or .csv"),
        ("--plot", "r.docx", ".png"),
        ("--checkpoint", "study.toml/inside", "cannot use"),
    ],
)
def test_an_unusable_path_is_refused_before_the_run(option, path, message, write, tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("gpufk.running.sweeping.run_study", lambda *_: pytest.fail("it ran"))
    assert main(["run", write(CLEAN), option, str(tmp_path / path)]) == 2
    assert message in capsys.readouterr().err


def hear_ctrl_c():
    """A test run in the background ignores the signal, and so would its children."""
    signal.signal(signal.SIGINT, signal.SIG_DFL)


def read_until(terminal, text):
    seen = b""
    while text not in seen:
        assert select.select([terminal], [], [], 120)[0] and len(seen) < 50_000, seen[-200:]  # fail, never hang
        seen += os.read(terminal, 4096)
    return seen


@pytest.mark.parametrize(
    ("method", "bar"),
    [
        ('kind = "MonteCarlo"\nscheme = "fixed"\ndt = 1e-8', b"paths"),
        ('kind = "PDE"\nscheme = "upwind"\nresolution = 100\ndt = 1e-6', b"time steps"),
    ],
    ids=["mc", "pde"],
)
def test_a_terminal_shows_progress_and_ctrl_c_stops_hours_of_work(method, bar, write):
    study = write(CLEAN.split("[method")[0].replace("[0, inf]", "4") + "[method.long]\n" + method)
    environment = os.environ | {"GPUFK_THREADS": "2"}
    terminal, its_end = pty.openpty()
    with subprocess.Popen(command("run", study), stderr=its_end, env=environment, preexec_fn=hear_ctrl_c) as process:
        try:
            os.close(its_end)
            assert b"%" in read_until(terminal, bar)
            time.sleep(0.2)
            process.send_signal(signal.SIGINT)
            assert b"Traceback" not in read_until(terminal, b"interrupted")
            assert process.wait(30) == 130
        finally:
            process.kill()
            os.close(terminal)


@pytest.mark.slow
def test_periodic_damage_under_a_sloped_table_is_swept_and_saved(tmp_path):
    (tmp_path / "s.toml").write_text("""
        [model]
        kind = "System"
        equations = { u = "cos(omega*t) + g - u" }
        parameters = { omega = 1 }
        loads.g = { kind = "PSDTable", frequencies = [0.05, 0.2, 1], values = ["+3 dB/oct", 1e-12, "-6 dB/oct"] }
        [quantity.damage]
        kind = "Periodic"
        period = "2*pi/omega"
        quantity = { kind = "Damage", of = "u", exponent = 2 }
        [method.paths]
        kind = "MonteCarlo"
        paths = 64
        seed = 1
        [sweep]
        "parameters.omega" = [1, 3]
        "loads.g.scale" = [1, 4]
    """)
    assert main(["run", str(tmp_path / "s.toml"), "--output", str(tmp_path / "r.nc")]) == 0
    for result, omega in zip(fk.load(tmp_path / "r.nc"), (1, 1, 3, 3), strict=True):
        assert result.parts["life"].value == pytest.approx(2 * np.pi / omega * (1 + omega**2), rel=1e-3)
