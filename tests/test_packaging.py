"""Installed outside the checkout, the package has its kernels and runs the example."""

import json
import os
import re
import shlex
import shutil
import subprocess
import sys

import pytest

from .support import ROOT

pytestmark = pytest.mark.slow
# Enough to show that an installed NVRTC works. All of them take minutes, and other tests compile those.
A_FEW_KERNELS = """
from gpufk.commands.check import registers
registers.gpu_sources = dict(list(registers.gpu_sources().items())[::8]).copy
registers.compile_for_gpus()
"""


def run(*command, **options):
    finished = subprocess.run([*map(str, command)], capture_output=True, text=True, **options)
    assert finished.returncode == 0, finished.stdout[-2000:] + finished.stderr[-2000:]
    return finished.stdout


@pytest.fixture
def programs(tmp_path):
    """The bin directory of a clean environment."""
    run(sys.executable, "-m", "venv", tmp_path / "environment")
    return tmp_path / "environment/bin"


def assert_runs_the_example(programs, directory):
    environment = os.environ | {"GPUFK_CACHE_DIR": str(directory / "cache"), "CUDA_VISIBLE_DEVICES": ""}
    output = run(programs / "gpufk", "run", ROOT / "examples/yielding.toml", "--json", cwd=directory, env=environment)
    pde, sampled = json.loads(output)["results"][:2]
    assert pde["value"][2] == pytest.approx(0.46468817, rel=1e-4)
    assert abs(sampled["value"][2] - 0.46468817) < 4 * sampled["error"][2]
    assert pde["backend"] == sampled["backend"] == "cpu"


def test_from_a_wheel_built_from_the_source_distribution(programs, tmp_path):
    run(sys.executable, "-m", "build", "--outdir", tmp_path / "dist", ROOT)
    run(programs / "pip", "install", *(tmp_path / "dist").glob("*.whl"))
    installed = {package["name"] for package in json.loads(run(programs / "pip", "list", "--format=json"))}
    assert installed - {"pip", "setuptools"} == {"gpufk", "numpy", "scipy", "threadpoolctl"}
    assert_runs_the_example(programs, tmp_path)
    run(programs / "pip", "install", "matplotlib")
    run(programs / "python", ROOT / "examples/el_centro.py", cwd=tmp_path)  # the one that reads a file
    assert (tmp_path / "el_centro.png").stat().st_size > 10_000


def test_from_a_git_url(programs, tmp_path):
    run(programs / "pip", "install", f"git+{ROOT.as_uri()}")
    assert_runs_the_example(programs, tmp_path)


def test_the_docker_images_install_step(programs, tmp_path):
    """With only the files that the image copies. With no GPU it must fall back to the compiled CPU path."""
    dockerfile, context = (ROOT / "docker/Dockerfile").read_text(), tmp_path / "context"
    context.mkdir()
    for line in re.findall(r"^COPY (.+)$", dockerfile, re.MULTILINE):
        *sources, target = line.split()
        for source in sources:
            (shutil.copytree if (ROOT / source).is_dir() else shutil.copy)(ROOT / source, context / target)
    install = re.search(r"^RUN python (.+)$", dockerfile, re.MULTILINE)[1]
    cuda = re.search(r"^ARG CUDA=(\d+)$", dockerfile, re.MULTILINE)[1]
    try:
        run(programs / "python", *shlex.split(install.replace("${CUDA}", cuda)), cwd=context)
        assert_runs_the_example(programs, tmp_path)
        assert "no spills" in run(programs / "python", "-c", A_FEW_KERNELS, cwd=tmp_path)
    finally:
        shutil.rmtree(programs.parent)  # gigabytes


def test_the_benchmarks_can_be_collected():
    """They import internals, and no suite runs them."""
    assert "test_monte_carlo.py::" in run(
        sys.executable, "-m", "pytest", "benchmarks", "--collect-only", "-q", cwd=ROOT
    )
