"""The cuda backend's own Python code, end to end."""

import pickle
import re
import tracemalloc
from dataclasses import replace
from math import erfc, inf, sqrt

import numpy as np
import pytest

import gpufk as fk
from gpufk import backends
from gpufk.analysis.structure import dynamics_of
from gpufk.backends.cpu import CpuModule
from gpufk.backends.cuda import explain
from gpufk.backends.sources import DIRECTORY
from gpufk.commands.check import answers, speed
from gpufk.commands.cli import main
from gpufk.montecarlo.sample_systems import SHAKE
from gpufk.pde.linear.arnoldi import Arnoldi
from gpufk.pde.linear.solver import choose_solver
from gpufk.services import cluster
from tests.support import assert_right

from .arrays import RealCuPy, transfers, work

YIELDING, OBSTACLE = fk.ElastoPlastic(0.25), fk.Obstacle(0.25, 0.5)
LINE = fk.System({"a": "-a + w"}, {}, {"w": 1}, {"a": fk.Uniform(0, 0.3)}, [fk.Clamp("a", (0, inf))])
PLANE = fk.System({"x": "y", "y": "-y - x*(1 + p) + w"}, loads={"w": 1, "p": 0.2})
HEAVY = backends.Workload(bytes=1e12)
TINY = fk.PDE(0.05, resolution=4)
LIMITS = [
    fk.Mean("plastic + (z > 0.1)", inf),
    fk.GrowthRate("y", "y*plastic"),
    fk.Variance(fk.Functional(integral="y", discount=1), inf),
    fk.Density(inf, bins=4),
]


def assert_same_as_cpu(model, quantities, method):
    on_device, on_host = (fk.solve(model, quantities, replace(method, backend=name)) for name in ("cuda", "cpu"))
    for actual, expected in zip(on_device, on_host, strict=True):
        assert actual.backend == "cuda"
        assert type(actual.value) is type(expected.value)
        assert np.all(np.abs(actual.value - expected.value) <= 0.1 * expected.error + 1e-12), actual
        np.testing.assert_allclose(actual.error, expected.error, rtol=0.1, atol=1e-5)


@pytest.mark.parametrize(
    ("model", "quantities", "method"),
    [
        (YIELDING, LIMITS, TINY),
        (OBSTACLE, [fk.Spectrum("x", 1), fk.DissipationRate(), fk.ExitTime("x", 0.2)], replace(TINY, solver="ilu")),
        (
            OBSTACLE,
            [fk.Spectrum("x", 1), fk.GrowthRate("x")],
            fk.PDE(0.05, "upwind", 4, discount=0.01, solver="direct"),
        ),
        (YIELDING, [fk.Correlation("x", 0.2, "plastic", 0.1), fk.Density(0.2, 4)], replace(TINY, dt=0.1, solver="ilu")),
        (fk.Smooth(dy="-y - x**3*cos(t)", envelope="1 + t"), [fk.Mean("y**2", 0.2)], replace(TINY, solver="ilu")),
        (fk.Smooth(dy="-y - x - sign(x - 0.1) - sign(y - 0.2)"), [fk.Mean("y", inf)], TINY),
        (fk.Obstacle(1, 1, force="where(t < 0.1, 1, 0)"), [fk.Mean("y", 0.2)], replace(TINY, dt=0.1, solver="ilu")),
        (LINE, [fk.Variance("a", [0.2, inf]), fk.Density(0.2, 4), fk.Crossing("a", 0.5, 0.2, "above")], TINY),
        (PLANE, [fk.Mean("x*y", [0.2, inf]), fk.CrossingRate("x", 0.1), fk.ExitProbability("y - 0.1", 1)], TINY),
    ],
    ids=["limits", "complex", "direct", "products", "time-dependent", "jumping", "switched", "line", "plane"],
)
def test_pde_quantities(cuda, model, quantities, method):
    assert_same_as_cpu(model, quantities, method)


@pytest.mark.slow
def test_krylov_spaces_of_the_graded_scheme(cuda, set_budget):
    set_budget(frequencies_solved_directly=2)
    assert_same_as_cpu(OBSTACLE, [fk.Spectrum("x", [1, 2, 3])], replace(TINY, solver="direct"))
    set_budget(graded_resolutions=(12, 16, 24))
    quantities = [fk.Variance(fk.Functional(integral="y", discount=discount), 60) for discount in (0, 0.01)]
    assert_same_as_cpu(fk.Smooth(), quantities, fk.PDE(0.5, "graded", solver="direct"))


def test_elements_stay_on_the_host_unless_the_gpu_is_asked_for(double):
    transfers.clear()
    result = fk.solve(YIELDING, fk.Mean("y**2", inf), fk.PDE(1e-2))
    assert (result.info["scheme"], result.backend, sum(transfers.values())) == ("spectral", "cpu", 0)
    result = fk.solve(YIELDING, fk.Mean("y**2", inf), fk.PDE(0.1, "graded", solver="direct", backend="cuda"))
    assert (result.info["scheme"], result.backend) == ("graded", "cuda")


def test_monte_carlo_quantities(cuda):
    quantities = [
        fk.Mean("plastic", [1, inf]),
        fk.Variance("x", 1),
        fk.GrowthRate("y"),
        fk.Spectrum("y", 1),
        fk.Density(1, 4),
    ]
    # Over a long run adaptive steps amplify rounding, and the two backends' paths would part.
    assert_same_as_cpu(YIELDING, quantities, fk.MonteCarlo(131, 1, "fixed", 0.05))
    assert_same_as_cpu(YIELDING, quantities[1:2], fk.MonteCarlo(131, 1, precision="single"))
    passage = [fk.Crossing("x", [0.3, 1], [1, 2]), fk.ExitTime("x", [0.3, 0.5])]
    assert_same_as_cpu(fk.Smooth(), passage, fk.MonteCarlo(2500, 1))


def test_records_tables_and_peaks(cuda):
    shaken = fk.ElastoPlastic(0.1, noise=SHAKE)
    on_device, on_host = (
        fk.sweep(shaken, fk.Peak("x", 1), fk.MonteCarlo(backend=name), over={"period": [1, 2, 3]})
        for name in ("cuda", "cpu")
    )
    assert {result.backend for result in on_device} == {"cuda"}
    assert [r.value for r in on_device] == pytest.approx([r.value for r in on_host], rel=1e-7)
    noisy = fk.Smooth(noise=[SHAKE, fk.PSDTable([0.5, 3], [0.2, 0.1]), 0.3])
    assert_same_as_cpu(noisy, [fk.Peak("x", [0.5, 1]), fk.Variance("y", 1)], fk.MonteCarlo(131, 1))


@pytest.mark.slow
def test_damage_spectra_in_hertz_and_periodic_states(cuda):
    shaken, method = fk.Smooth(noise=fk.PSDTable([0, 0.5], [0.2, 0.1])), fk.MonteCarlo(67, 1, "fixed", 0.1)
    assert_same_as_cpu(shaken, [fk.Damage("x", 3, times=[5, inf]), fk.Spectrum("a", 0.2, True, "ground")], method)
    driven = fk.System({"u": "cos(t) - u + w"}, loads={"w": 1})
    inner = fk.Mean("u**2", inf), fk.Density(inf, 4)
    for method in fk.PDE(1e-2), fk.MonteCarlo(67, 1, "fixed", 2 * np.pi / 64):
        assert_same_as_cpu(
            driven, [fk.Periodic(one, 2 * np.pi, phases) for one in inner for phases in (None, 0)], method
        )


@pytest.mark.slow
def test_a_rare_crossing(cuda, monkeypatch):
    """Replicas that share launches also share a stream of random numbers. One at a time they have the CPU's."""
    drifting = fk.System({"b": "w"}, loads={"w": 1}, start={"b": fk.Normal(0, 0.1)})
    crossing, method = fk.Crossing("b", 3, 1, "above"), fk.MonteCarlo(1000, 1, rare=True, backend="cuda")
    assert_right(fk.solve(drifting, crossing, method), erfc(3 / sqrt(2.02)), largest_error=3e-4)
    monkeypatch.setattr("gpufk.montecarlo.rare.replicas._MOST_TOGETHER", 1)
    assert_same_as_cpu(drifting, [crossing], method)


def test_looking_inside(cuda):
    methods = [fk.PDE(0.05, resolution=5, backend=name) for name in ("cuda", "cpu")]
    first, second = (fk.generator(OBSTACLE, method).matrix.toarray() for method in methods)
    np.testing.assert_allclose(first, second, rtol=1e-12)
    total = fk.Functional(integral="y**2", discount=1)
    np.testing.assert_allclose(*(fk.solution(OBSTACLE, total, inf, method).value for method in methods), rtol=1e-6)
    paths = (fk.sample_paths(YIELDING, [0.5, 1], fk.MonteCarlo(3, 1, backend=name))["x"] for name in ("cuda", "cpu"))
    np.testing.assert_allclose(*paths, atol=1e-6)


def test_no_grid_function_and_no_path_comes_back_to_the_host(double, monkeypatch):
    from . import double as module

    sizes, original = [], module.to_host
    monkeypatch.setattr(module, "to_host", lambda array: sizes.append(array.size) or original(array))
    fk.solve(YIELDING, fk.Mean("y**2", 0.2), replace(TINY, dt=0.1, solver="ilu", backend="cuda"))
    assert 0 < max(sizes) <= 40  # a column of the Krylov basis's products; the smallest grid has 81 nodes
    transfers.clear()
    fk.solve(YIELDING, fk.Mean("y**2", 0.1), fk.MonteCarlo(5000, 1, backend="cuda"))
    assert 0 < transfers["to host"] + transfers["to device"] < 2000


@pytest.mark.parametrize(
    ("quantity", "method", "most"),
    [
        (fk.Mean("y**2", inf), TINY, 15),
        (fk.Mean("y**2", inf), fk.PDE(0.05, "upwind", 16), 15),
        (fk.GrowthRate("y"), TINY, 15),
        (fk.Spectrum("y", 1), TINY, 26),
    ],
)
def test_a_gmres_iteration_takes_few_launches_and_one_wait(double, monkeypatch, quantity, method, most):
    """From one iteration's end to the next, once its cycle is a graph. Complex vectors pass the real kernels twice."""
    counts, original = [], Arnoldi.extend

    def counted(self):
        column = original(self)
        if self.size > 2 and not self._backend.on_host:
            counts.append((work["launches"], work["waits"]))
        work.clear()
        return column

    monkeypatch.setattr(Arnoldi, "extend", counted)
    fk.solve(YIELDING, quantity, replace(method, backend="cuda"))
    launches, waits = np.max(counts, axis=0)
    assert 5 <= launches <= most and waits == 1


def test_auto_keeps_small_work_and_long_chains_on_the_cpu(double):
    one_long_path = backends.Workload(links=1e10, path_steps=1e10)
    assert [backends.select("auto", workload).name for workload in (one_long_path, HEAVY)] == ["cpu", "cuda"]
    assert fk.solve(YIELDING, fk.Mean("y**2", 1), fk.MonteCarlo(1000, 1)).backend == "cpu"


def test_auto_does_not_trust_a_device_that_cannot_launch(double, monkeypatch):
    def fail(*_):
        raise RuntimeError("cudaErrorInsufficientDriver")

    monkeypatch.setattr("tests.backends.cuda.double.RawModule.get_function", fail)
    assert backends.select("auto", HEAVY).name == "cpu"
    with pytest.raises(fk.BackendError, match="needs 525 or later"):
        backends.select("cuda")


def test_cupys_own_limit_and_a_librarys_failure_to_allocate_are_heeded(double, monkeypatch):
    monkeypatch.setattr(double, "limit", 10**6)
    assert backends.get("cuda").free_memory() == 10**6
    failure = type("CuSparseError", (RuntimeError,), {"__module__": "cupy_backends.cuda.libs.cusparse"})
    with pytest.raises(fk.TooLargeError, match="GPU is out of memory"), backends.get("cuda").explained_errors():
        raise failure("CUSPARSE_STATUS_ALLOC_FAILED")


def test_out_of_memory_names_the_fix(double):
    double.free_bytes = 10**5
    with pytest.raises(fk.TooLargeError, match="lower the resolution"):
        fk.solve(YIELDING, fk.Mean("y**2", inf), fk.PDE(resolution=100, backend="cuda"))
    with pytest.raises(fk.TooLargeError, match="GPU is out of memory"):
        fk.solve(YIELDING, fk.Mean("y**2", 1), fk.MonteCarlo(backend="cuda"))


@pytest.mark.slow
def test_auto_takes_a_grid_that_is_too_large_for_the_gpu_to_the_host(double, monkeypatch):
    monkeypatch.setattr("gpufk.pde.linear.solver._workload", lambda *_: HEAVY)
    double.free_bytes = 10**7
    result = fk.solve(YIELDING, fk.Mean("y**2", inf), fk.PDE(resolution=100))
    assert (result.backend, result.value) == ("cpu", pytest.approx(0.42076346, abs=result.error))


def test_lu_on_the_gpu_needs_the_hosts_memory_too(double, monkeypatch):
    monkeypatch.setattr("gpufk.backends.machine.free_memory", lambda: 10**7)
    with pytest.raises(fk.TooLargeError, match="the host's memory"):
        choose_solver(dynamics_of(YIELDING), fk.PDE(solver="direct", backend="cuda"), 100, False, 12)


def test_multigrid_makes_no_triangular_solve_on_the_device(double, monkeypatch):
    monkeypatch.setattr("cupyx.scipy.sparse.linalg.splu", lambda *_, **__: pytest.fail("cuSPARSE was used"))
    result = fk.solve(YIELDING, fk.Mean("y**2", inf), replace(TINY, backend="cuda"))
    assert (result.info["solver"], result.value) == ("multigrid", pytest.approx(0.42076346, abs=result.error))


@pytest.mark.parametrize("name", ["cpu", "cuda"])
def test_complex_sums_do_not_copy_the_basis(double, name):
    backend, random = backends.get(name), np.random.default_rng(0)
    basis, vector, weights = (random.random(shape) + 1j * random.random(shape) for shape in ((40, 5000), 5000, 40))
    on_device = backend.to_device(basis), backend.to_device(vector.copy())
    tracemalloc.start()
    products = backend.dots(*on_device)
    backend.combine(weights, *on_device, keep=0.5)
    _, most = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert most < 4 * vector.nbytes
    np.testing.assert_allclose(products, basis.conj() @ vector)
    np.testing.assert_allclose(backend.to_host(on_device[1]), 0.5 * vector + weights @ basis)


@pytest.mark.parametrize("explained", [True, False])
def test_a_workers_error_can_be_read_without_cupy(double, explained):
    from distributed.core import error_message

    class CUDARuntimeError(Exception):
        __module__ = "cupy_backends.cuda.api.runtime"

    def fail():
        with backends.get("cuda" if explained else "numpy").explained_errors():
            raise CUDARuntimeError("cudaErrorNoDevice")

    with pytest.raises(RuntimeError) as raised:
        cluster._on_a_worker(cluster._identity(), fail)
    assert raised.value.__cause__ is raised.value.__context__ is None
    assert "--gpus all" in str(pickle.loads(pickle.dumps(error_message(raised.value)["exception"].data)))


@pytest.mark.parametrize(
    ("error", "fix"),
    [
        (ImportError("libcusparse.so.12: cannot open shared object file"), "library is missing"),
        (RuntimeError("cudaErrorNoDevice"), "--gpus all"),
    ],
)
def test_other_failures_name_the_fix(error, fix):
    assert fix in explain(error)


def test_the_double_is_strict(double):
    import cupy

    on_device = cupy.ones(3)
    for misuse in (
        lambda: on_device + np.ones(3),
        lambda: np.ones(3) * on_device,
        lambda: np.sum(on_device.real * 2 + [1]),
        lambda: np.asarray(on_device),
        lambda: cupy.exp(np.ones(3)),
    ):
        with pytest.raises(TypeError):
            misuse()
    if RealCuPy.modules:
        with pytest.raises(AttributeError):
            cupy.nested_iters()
        with pytest.raises(TypeError):
            cupy.ones(3, pilot_of=None, colour=1)


def test_check_reports_each_backend_and_fails_on_a_wrong_number(cuda, monkeypatch, capsys):
    right = ("linear", fk.Smooth(), fk.Mean("y**2", 1), fk.MonteCarlo(3000, 1), answers._LINEAR_AT_1)
    monkeypatch.setattr(speed, "WORK", {"steps": (("paths", (100, 200)), speed.WORK["adaptive steps"][1])})
    monkeypatch.setattr(answers, "KNOWN_BATCHES", [])
    for case, status in ((right, 0), ((*right[:4], 0.5), 1)):
        monkeypatch.setattr(answers, "KNOWN_VALUES", [case])
        assert main(["check"]) == status
        printed = capsys.readouterr().out
        assert (printed.count("works"), printed.count(" ok "), printed.count("from cpu")) == (3, 0 if status else 3, 2)
        assert printed.count("cpu / cuda") == (0 if status else 1)


@pytest.mark.slow
def test_check_launches_every_kernel_and_times_each_kind_of_work(double, monkeypatch, capsys):
    monkeypatch.setattr(speed, "_ENOUGH", 0)
    speed.print_ratios()
    assert capsys.readouterr().out.count("cpu / cuda") == len(speed.WORK)
    double.launches.clear()
    launched, original = set(), CpuModule.launch
    monkeypatch.setattr(
        CpuModule, "launch", lambda self, name, *rest: launched.add(name) or original(self, name, *rest)
    )
    assert all(answers._check_known_values("cpu", {}))
    monkeypatch.setattr(answers, "KNOWN_VALUES", [])
    assert all(answers._check_known_values("cuda", {}))
    on_a_gpu_alone = {name for _, name, _ in double.launches if "fronts" in name} | {"clear_places"}
    assert launched - {"run_bytecode"} | on_a_gpu_alone == {
        name for file in DIRECTORY.glob("*.cu") for name in re.findall(r"KERNEL (\w+)", file.read_text())
    }
