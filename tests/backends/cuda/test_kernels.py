"""The real __global__ kernels against the cpu backend, and their compiled form against their launches."""

import os
import re
import subprocess
import sys
from math import inf

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import spsolve

import gpufk as fk
from gpufk import backends
from gpufk.analysis.structure import dynamics_of
from gpufk.backends import nvrtc
from gpufk.backends.cuda import OPTIONS
from gpufk.backends.sources import DIRECTORY, source_of
from gpufk.commands.check import registers
from gpufk.montecarlo.job import MonteCarloJob
from gpufk.montecarlo.kernel_paths import KernelPaths
from gpufk.montecarlo.normals import drawn_rows, pcn_move_rows
from gpufk.montecarlo.program import STEPS_PER_ROUND
from gpufk.montecarlo.rainflow import FatigueCurve, gains_from_a_past
from gpufk.montecarlo.variant import STEPS
from gpufk.pde.domain.choice import domain_for
from gpufk.pde.grids.grid import build_grid
from gpufk.pde.grids.kernel_operator import KernelOperator
from gpufk.pde.linear.batch import Systems, factored
from gpufk.pde.linear.preconditioners import IncompleteLU, Multigrid
from gpufk.pde.linear.solver import GridSolver
from tests.montecarlo.test_paths import QUICK_VARIANTS, VARIANTS, assert_same_paths, records_of
from tests.support import ROOT

from .double import device

ORDERS = pytest.mark.parametrize("order", [0, 1, 2], ids=["ascending", "descending", "odd first"])


def grid_outputs(backend, model, scheme, resolution):
    """Of every grid kernel. Lines of 2 × resolution + 1 nodes are never a multiple of the block."""
    dynamics, random = dynamics_of(model), np.random.default_rng(0)
    operator = KernelOperator(dynamics, build_grid(dynamics, domain_for(dynamics, inf), scheme, resolution), backend)
    vector, outputs = backend.to_device(random.random(operator.grid.size)), []
    out = backend.xp.empty(operator.grid.size)
    for transposed in (False, True):
        operator.apply(0.5, 0.0, transposed, vector, out)
        outputs.append(backend.to_host(out).copy())
    for preconditioner in (IncompleteLU(operator), Multigrid(operator)):
        for shift, transposed in (0.5, False), (0.5, True), (0.5, True), (200, False):  # a graph, and a short step
            preconditioner.factor(shift, 0.0)
            preconditioner.apply(transposed, vector, out)
            outputs.append(backend.to_host(out).copy())
    solver = GridSolver(operator, "multigrid", 1e-8)
    for shift, kind in (1e4, float), (30j, complex):
        rhs = operator.mask(backend.to_device(random.random(operator.grid.size), kind))
        outputs.append(backend.to_host(solver.solve(shift, rhs, backend.xp.zeros(operator.grid.size, kind))))
    basis, long = backend.to_device(random.random((3, 9001))), backend.to_device(random.random(9001))
    backend.combine([1, 2, 3], basis, long, keep=0.5)
    return [*outputs, backend.to_host(long), backend.dots(basis, long), *backend.moments(basis)]


@ORDERS
@pytest.mark.parametrize(
    "case",
    [(fk.Obstacle(0.25, 0.5), "graded", 19), (fk.ElastoPlastic(0.25, force="-z*y**2"), "upwind", 6)],
    ids=["impact", "yield"],
)
def test_grid_kernels_match_the_cpu(cuda, case, order, monkeypatch):
    monkeypatch.setattr(device, "order", order)
    for actual, expected in zip(grid_outputs(cuda, *case), grid_outputs(backends.get("cpu"), *case), strict=True):
        np.testing.assert_allclose(actual, expected, rtol=1e-6, equal_nan=False)


def plane_outputs(backend, kind):
    """Three systems of two sizes, two of which share their factors, beside SciPy's answers."""
    random = np.random.default_rng(0)
    matrices = [sparse.random(n, n, 0.1, "csr", kind, random) + sparse.identity(n).tocsr()[::-1] for n in (77, 41)]
    places, which = np.split(random.permutation(200)[:195], [77, 118]), [0, 1, 0]
    systems = Systems([matrix.copy for matrix in matrices], which, places, random.integers(4, size=(200, 2)))
    batch, rhs = factored(backend, systems), random.random(200).astype(kind)
    for transposed in (False, True):
        expected = np.zeros_like(rhs)
        for n, own in zip(which, places, strict=True):
            expected[own] = spsolve(matrices[n].T if transposed else matrices[n], rhs[own])
        yield backend.to_host(batch.solve(backend.to_device(rhs), backend.xp.zeros(200, kind), transposed)), expected


@ORDERS
@pytest.mark.parametrize("kind", [float, complex])
def test_batched_planes_match_the_cpu_and_scipy(cuda, kind, order, monkeypatch):
    monkeypatch.setattr(device, "order", order)
    for backend in (cuda, backends.get("cpu"), backends.get("numpy")):
        for actual, expected in plane_outputs(backend, kind):
            np.testing.assert_allclose(actual, expected, rtol=1e-8, equal_nan=False)


def mixed_normals(backend):
    """For paths whose numbers cross 2³², in rows that are no multiple of any lanes or block."""
    rows = drawn_rows(backend, 2**40 + 7, 2**32 - 2, 5, 4 * 67 - 1)
    pcn_move_rows(backend, rows, 3, 11, share=0.4)
    return backend.to_host(rows)


@ORDERS
def test_rows_of_normals_match_the_cpu_and_numpy(cuda, order, monkeypatch):
    monkeypatch.setattr(device, "order", order)
    expected = mixed_normals(backends.get("numpy"))
    assert expected.std() == pytest.approx(1, abs=0.08)
    for backend in (cuda, backends.get("cpu")):
        np.testing.assert_allclose(mixed_normals(backend), expected, rtol=0, atol=1e-15, equal_nan=False)


@ORDERS
@pytest.mark.parametrize("length", [255, 2048, 4101])
def test_wide_blocks_scan_long_lines(cuda, length, order, monkeypatch):
    """Of less than a tile of shared memory, of just one, and of more than two. The stages are those of an ILU."""
    monkeypatch.setattr(device, "order", order)

    def solved(backend):
        random = np.random.default_rng(0)
        factors = backend.to_device(random.random(5 * 3 * length) ** 0.01, np.float32)
        rhs, u = backend.to_device(random.random(3 * length)), backend.xp.zeros(3 * length)
        ties = [backend.to_device(np.zeros(2 * length + 1), kind) for kind in (np.int64, np.int64, float)]
        stages = [(4, 2, 0, 0, 3, 0), (5, 1, 0, 0, 3, 0), (6, 2, 0, 0, 3, 0)]
        for n, stage in enumerate(stages):
            arguments = backend.to_device(stages, np.int32), 3, length, order == 1, factors, *ties, rhs, u, u
            counters = backend.xp.zeros(2, np.int32)
            backend.module("lines.cu").launch("run_stages", stage[1], length, n, n + 1, *arguments, counters)
        return backend.to_host(u)

    np.testing.assert_allclose(solved(cuda), solved(backends.get("cpu")), rtol=1e-12, equal_nan=False)


@pytest.mark.parametrize(
    "name", [n if n in QUICK_VARIANTS[:3] else pytest.param(n, marks=pytest.mark.slow) for n in VARIANTS]
)
def test_path_kernels_match_the_cpu(cuda, name, monkeypatch, set_budget):
    """Fewer threads than paths, and launches so short that every path is put aside and resumed."""
    set_budget(threads_on_a_gpu=35, threads_left_unpacked=0, most_rounds_a_thread=3)
    variant = VARIANTS[name]
    for order in (0, 1):
        monkeypatch.setattr(device, "order", order)
        assert_same_paths(records_of(variant, cuda, 77), records_of(variant, backends.get("cpu"), 77), variant.single)


def test_the_order_of_work_changes_no_bit_of_a_path(double, set_budget):
    cuda, variant = backends.get("cuda"), VARIANTS[QUICK_VARIANTS[0]]
    expected = records_of(variant, cuda, 150)
    for threads, rounds, double.order in (32, 1, 1), (64, 1000, 2):
        set_budget(threads_on_a_gpu=threads, threads_left_unpacked=0, least_rounds_a_thread=rounds)
        np.testing.assert_array_equal(records_of(variant, cuda, 150), expected)


@pytest.mark.parametrize(
    ("model", "quantity", "paths"),
    [
        (fk.ElastoPlastic(0.25), fk.Mean("plastic", 4), 4000),
        pytest.param(fk.ElastoPlastic(0.25), fk.Mean("plastic", 4), 100_000, marks=pytest.mark.slow),
        pytest.param(fk.Obstacle(0.25, 0.5), fk.Mean("y**2", 4), 100_000, marks=pytest.mark.slow),
    ],
)
def test_warps_stay_full(double, model, quantity, paths, set_budget):
    """The steps that paths took, over those that their warps ran. The steps are those of 100,000 paths."""
    set_budget(threads_left_unpacked=0)
    run = MonteCarloJob(dynamics_of(model), [quantity], fk.MonteCarlo(100_000, 1))._plan(100_000)[0].run_at(0)
    cuda = backends.get("cuda")
    steps = cuda.to_host(KernelPaths(run.program, cuda).run(0, paths, lambda: None))[-1, STEPS].sum()
    share = steps / (STEPS_PER_ROUND * np.sum(double.lanes, axis=0)[1])
    print(f"{share:.1%} of the lanes are busy, in {len(double.launches)} launches")
    assert 0.9 <= share <= 1


def test_the_shim_shows_a_missing_barrier_and_a_wrong_argument(double):
    import cupy

    source = """#include "launch.h"
KERNEL racy(int first, int last, double* out) {
    __shared__ double value;
    if (threadIdx.x == 0) value = out[0] + 1;
    if (threadIdx.x == 1) out[1] = value;
}
"""
    racy, seen = cupy.RawModule(code=source_of("launch.h", source), options=()).get_function("racy"), []
    for double.order, start in ((0, 1.0), (1, 5.0)):
        racy((1,), (2,), (np.int32(0), np.int32(1), out := cupy.asarray(np.array([start, 0]))))
        seen.append(cupy.asnumpy(out)[1] == start + 1)
    assert seen == [True, False]
    with pytest.raises(AssertionError, match="do not match"):
        racy((1,), (2,), (0, 1, out))


def under_sanitizer(*arguments):
    libraries = (
        subprocess.check_output(["g++", f"-print-file-name={name}"], text=True).strip()
        for name in ("libasan.so", "libstdc++.so")
    )
    environment = {
        "LD_PRELOAD": " ".join(libraries),
        "ASAN_OPTIONS": "detect_leaks=0:detect_stack_use_after_return=0",
        "CXX": "g++",
    }
    return subprocess.run(
        [sys.executable, *arguments], cwd=ROOT, env=os.environ | environment, capture_output=True, text=True
    )


@pytest.mark.slow
def test_kernels_are_clean_under_address_sanitizer():
    in_one_order = "(match_the_cpu or long_lines) and not ascending and not odd"  # which reaches the same addresses
    run = under_sanitizer("-m", "pytest", "-q", "-s", "-m", "not gpu", "-k", in_one_order, __file__)
    assert run.returncode == 0, run.stdout[-2000:] + run.stderr[-4000:]
    overrun = """import sys, numpy as np
from tests.backends.cuda import double
sys.modules.update(double.modules())
from gpufk import backends
cuda = backends.get("cuda")
cuda.module("vectors.cu").launch("moments", 1, 32, 301, cuda.xp.zeros(300), *cuda.xp.zeros((3, 1)))"""
    assert "heap-buffer-overflow" in under_sanitizer("-c", overrun).stderr


def test_every_launch_matches_the_parameters_in_nvrtcs_ptx(needs_nvrtc, double, monkeypatch):
    cuda = backends.get("cuda")
    grid_outputs(cuda, fk.Obstacle(0.25, 0.5), "upwind", 4)
    next(plane_outputs(cuda, float))
    mixed_normals(cuda)
    for name in QUICK_VARIANTS[:2]:
        records_of(VARIANTS[name], cuda)
    relaxing, over = fk.System({"x": "-c*x + w"}, {"c": 1}, {"w": 1}), {"parameters.c": [1, 1.1, 1.2, 1.3]}
    fk.sweep(relaxing, fk.Mean("x**2", np.inf), fk.PDE(0.1, backend="cuda"), over=over)
    cuda.count_below(cuda.to_device(np.ones((1, 2))), np.ones((1, 1)))
    fk.response_spectrum(fk.Record([1, 2], 1), 3, method=fk.MonteCarlo(backend="cuda"))
    gains_from_a_past(cuda, FatigueCurve(3, 1, 1), cuda.xp.zeros((70, 1, 2)), 1, cuda.xp.zeros((4, 1, 2)))
    launches = set(double.launches)
    every_kernel = {name for file in DIRECTORY.glob("*.cu") for name in re.findall(r"KERNEL (\w+)", file.read_text())}
    assert {name for _, name, _ in launches} == every_kernel | {"square"}
    monkeypatch.undo()
    compiled = {source: nvrtc.ptx(source) for source in {source for source, _, _ in launches}}
    for source, name, codes in launches:
        declared = re.findall(
            r"\.param \.([usbf])(\d+)", re.search(rf"\.entry {name}\((.*?)\)", compiled[source], re.DOTALL)[1]
        )
        assert [(kind == "f", int(bits) // 8) for kind, bits in declared] == [
            (code // 100 == 2, code % 100) for code in codes
        ]


def test_compile_only_passes_a_good_kernel_and_fails_a_broken_one(needs_nvrtc, monkeypatch, capsys):
    from gpufk.commands.cli import main

    good = {"vectors.cu": registers.gpu_sources()["vectors.cu"]}
    for sources, status in ((good, 0), (good | {"broken": "#include <cstdint>"}, 1)):
        monkeypatch.setattr(registers, "gpu_sources", sources.copy)
        assert main(["check", "--compile-only"]) == status
    assert "broken FAILED" in capsys.readouterr().out


def test_compile_only_passes_the_options_that_cupy_would(needs_nvrtc, monkeypatch):
    """CuPy's own way to NVRTC, with only its questions to the device answered for it."""
    from cupy._core.core import assemble_cupy_compiler_options
    from cupy.cuda import compiler

    def intercept(self, options, log_stream=None):
        raise InterruptedError(options)

    monkeypatch.setattr(compiler, "_get_arch_for_options_for_nvrtc", lambda arch: (f"-arch=sm_{arch}", "cubin"))
    monkeypatch.setattr(compiler, "_preprocess", lambda *_: "")
    monkeypatch.setattr(compiler._NVRTCProgram, "compile", intercept)
    with pytest.raises(InterruptedError) as passed:
        compiler._compile_with_cache_cuda("", assemble_cupy_compiler_options(OPTIONS), "80", cache_in_memory=True)
    assert passed.value.args[0] == nvrtc.options_of_cupy("sm_80")
    assert sum("default" in option for option in passed.value.args[0] if not option.startswith("-I")) == 1


def test_cupy_is_imported_where_its_cache_cannot_be_made(needs_nvrtc, tmp_path):
    (tmp_path / "file").touch()
    code = "from gpufk.backends import nvrtc; print(nvrtc.version())"
    environment = os.environ | {"CUPY_CACHE_DIR": str(tmp_path / "file/cache")}
    assert subprocess.check_output([sys.executable, "-c", code], env=environment, text=True).strip() == nvrtc.version()


@pytest.mark.slow
def test_the_covering_set_of_kernels_compiles_without_spills(needs_nvrtc):
    assert registers.compile_for_gpus()
