"""The linear solvers, and the kernels under them against assembled matrices and NumPy twins."""

import tracemalloc
from math import inf

import numpy as np
import pytest
from scipy.sparse.linalg import spsolve

import gpufk as fk
from gpufk import backends
from gpufk.analysis.structure import dynamics_of
from gpufk.backends import machine
from gpufk.pde.domain.choice import domain_for
from gpufk.pde.evaluation.grid_space import GridSpace
from gpufk.pde.grids.grid import build_grid
from gpufk.pde.linear import krylov
from gpufk.pde.linear.preconditioners import PRECONDITIONERS
from gpufk.pde.linear.richardson import Richardson
from gpufk.pde.linear.solver import memory_needed

MODELS = {
    "yielding": fk.ElastoPlastic(0.25, force="-0.2*y*abs(y)*(1 + z + plastic)"),
    "obstacle": fk.Obstacle(0.25, 0.5),
    "one-sided": fk.Obstacle((-inf, 0.1), 1),
    "smooth": fk.Smooth(dx="y - 0.3*x", dy="-y - x**3"),
}
SCHEMES = pytest.mark.parametrize("scheme", ["graded", "upwind"])


def space_for(name, scheme, resolution, solver="direct", backend="cpu"):
    dynamics = dynamics_of(MODELS[name])
    grid = build_grid(dynamics, domain_for(dynamics, inf), scheme, resolution)
    return GridSpace(dynamics, grid, backends.get(backend), solver, 1e-10)


@SCHEMES
@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("backend", ["cpu", "numpy"])
def test_the_operator_kernel_is_the_assembled_matrix(backend, name, scheme):
    operator = space_for(name, scheme, 11, backend=backend).operator
    matrix, u = operator.matrix(0.7, 0.0), np.random.default_rng(0).random(operator.grid.size)
    for transposed, assembled in ((False, matrix), (True, matrix.T)):
        out = np.full_like(u, np.nan)
        operator.apply(0.7, 0.0, transposed, u, out)
        assert np.all(np.abs(out - assembled @ u) <= 1e-13 * (abs(assembled) @ u))


@SCHEMES
@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("solver", ["ilu", "multigrid"])
def test_preconditioner_kernels_match_their_references(solver, name, scheme):
    outputs = []
    for backend in ("cpu", "numpy"):
        operator = space_for(name, scheme, 13, backend=backend).operator
        preconditioner, rhs = PRECONDITIONERS[solver](operator), np.random.default_rng(0).random(operator.grid.size)
        preconditioner.factor(0.3, 0.0)
        outputs.append(np.full((2, len(rhs)), np.nan))
        for transposed in (False, True):
            preconditioner.apply(transposed, rhs, outputs[-1][int(transposed)])
    np.testing.assert_allclose(*outputs, rtol=1e-5, equal_nan=False)  # the factors are rounded to single precision


@SCHEMES
@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("solver", PRECONDITIONERS)
def test_real_complex_and_transposed_solves(solver, name, scheme):
    space = space_for(name, scheme, 15, solver)
    rhs = space.operator.mask(np.random.default_rng(0).random(space.grid.size))
    for shift, transposed in ((2.0, False), (2.0, True), (0.5 + 3j, False), (0.5 + 3j, True)):
        matrix, typed = space.operator.matrix(shift, 0.0), rhs.astype(type(shift))
        exact = spsolve((matrix.T if transposed else matrix).tocsc(), typed)
        found = space.solver.solve(shift, typed, np.zeros_like(typed), transposed=transposed)
        assert np.abs(found - exact).max() < 1e-7 * np.abs(exact).max()


def test_a_warm_start_at_the_solution_takes_no_iteration():
    space = space_for("obstacle", "upwind", 20, "multigrid")
    solution = space.solver.solve(1.0, space.ones.copy(), space.zeros())
    cold = space.solver.iterations
    space.solver.solve(1.0, space.ones.copy(), solution)
    assert space.solver.iterations == cold > 0


@pytest.mark.parametrize("name", ["yielding", "obstacle"])
@pytest.mark.parametrize(
    ("scheme", "solver", "most"),
    [("upwind", "multigrid", 12), ("upwind", "ilu", 18), ("graded", "multigrid", 34), ("graded", "ilu", 34)],
)
def test_iterations_do_not_grow_with_the_grid(scheme, solver, most, name):
    for resolution in (23, 64, 150):
        space = space_for(name, scheme, resolution, solver)
        assert space.dot(space.weights(), space.ones) == pytest.approx(1, abs=1e-8)
        assert space.solver.iterations <= most


def test_gmres_survives_an_exact_preconditioner_and_a_tiny_right_side():
    def identity(vector, out):
        out[:] = vector

    rhs, x = np.full(5, 1e-30), np.zeros(5)
    assert krylov.Gmres(backends.get("numpy"), 5, 3, float).solve(identity, identity, rhs, x, 1e-12) == 1
    np.testing.assert_allclose(x, rhs)


@pytest.mark.parametrize("size", [1e-130, 1e130])
def test_gmres_takes_any_size_whose_square_is_a_number(size):
    diagonal, x = np.arange(1.0, 6), np.zeros(5)
    solver = krylov.Gmres(backends.get("numpy"), 5, 5, float)
    solver.solve(lambda u, out: np.multiply(diagonal, u, out), lambda u, out: np.copyto(out, u), size + x, x, 1e-10)
    np.testing.assert_allclose(x, size / diagonal)


@pytest.mark.parametrize("damping", [0.01, 0.02])
def test_multigrid_gets_through_light_damping_between_elastic_walls(damping):
    model, energy = fk.Obstacle(1, 1, damping, 1, (2 * damping) ** 0.5), fk.Mean("y**2", inf)
    found, exact = (fk.solve(model, energy, fk.PDE(1e-3, "upwind", 128, solver=s)) for s in ("multigrid", "direct"))
    assert found.value == pytest.approx(exact.value, rel=1e-4)


def test_a_stall_names_its_residual_and_what_to_try(monkeypatch):
    monkeypatch.setattr(PRECONDITIONERS["ilu"], "apply", lambda self, transposed, rhs, out: np.copyto(out, rhs))
    with pytest.raises(fk.SolverError, match=r'stalled at a relative residual of \d.*solver="direct"'):
        fk.solve(fk.ElastoPlastic(0.25), fk.Mean("y**2", inf), fk.PDE(solver="ilu"))


def test_auto_falls_back_to_lu_after_a_stall(monkeypatch):
    for name in ("ilu", "multigrid"):
        monkeypatch.setattr(PRECONDITIONERS[name], "apply", lambda self, transposed, rhs, out: out.fill(np.nan))
    result = fk.solve(fk.ElastoPlastic(0.25), fk.Mean("y**2", inf))
    assert (result.info["solver"], result.value) == ("direct", pytest.approx(0.42076346, rel=1e-4))


def test_a_stall_is_not_reported_as_a_lack_of_memory(monkeypatch):
    for name in ("ilu", "multigrid"):
        monkeypatch.setattr(PRECONDITIONERS[name], "apply", lambda self, transposed, rhs, out: out.fill(np.nan))
    monkeypatch.setattr(machine, "free_memory", lambda: 5 * 10**7)
    with pytest.raises(fk.SolverError, match=r'stalled.*"direct" would not fit'):
        fk.solve(fk.ElastoPlastic(0.25), fk.Mean("y**2", inf), fk.PDE(resolution=64))


@pytest.mark.parametrize("backend", ["cpu", "numpy"])
def test_no_iteration_stops_on_a_residual_that_it_only_predicts(backend):
    """This preconditioner gains four digits at first, and then only one."""
    slips = iter([1e-4, 0.1])

    def preconditioner(vector, out):
        out[:] = vector * (1 + next(slips, 0))

    x = np.zeros(5)
    solver = krylov.Gmres(backends.get(backend), 5, 3, float)
    problem = lambda u, out: np.copyto(out, u), preconditioner, np.ones(5), x, 1e-7
    assert Richardson(solver.backend, *solver.room).solve(*problem, 1e-9, None) == (3, True)
    np.testing.assert_allclose(x, 1, rtol=1e-7)
    x[:], slips = 0, iter([1e-4, 0.1])
    solver.solve(*problem)
    np.testing.assert_allclose(x, 1, rtol=1e-7)


def test_threads_change_no_bit(monkeypatch):
    values = []
    for threads in ("1", "3"):
        monkeypatch.setenv("GPUFK_THREADS", threads)
        values.append(fk.solve(MODELS["obstacle"], fk.GrowthRate("x"), fk.PDE(scheme="upwind", resolution=130)).value)
    assert values[0] == values[1]


def test_a_grid_too_large_is_refused_with_the_estimate():
    with pytest.raises(fk.TooLargeError, match=r"resolution 100,000 .* needs about [\d,.]+ GB"):
        fk.solve(fk.ElastoPlastic(0.25), fk.Mean("y**2", inf), fk.PDE(resolution=100_000))


@pytest.mark.parametrize(
    "files",
    [
        {"memory.max": "400000000", "memory.current": "250000000", "memory.stat": "anon 1\ninactive_file 50000000"},
        {"memory/memory.limit_in_bytes": "300000000", "memory/memory.usage_in_bytes": "100000000"},
    ],
    ids=["cgroup 2", "cgroup 1"],
)
def test_a_containers_limits_count(files, tmp_path, monkeypatch):
    (tmp_path / "memory").mkdir()
    for name, content in (files | {"cpu.max": "50000 100000"}).items():
        (tmp_path / name).write_text(content)
    monkeypatch.setattr(machine, "_CGROUP", tmp_path)
    assert machine.cores.__wrapped__() == 1
    with pytest.raises(ValueError, match=r"0\.20 GB is free"):
        fk.solve(fk.ElastoPlastic(0.25), fk.Mean("y**2", inf), fk.PDE(scheme="upwind", resolution=800))


def test_the_limits_of_a_job_nested_in_version_1_groups_count(tmp_path, monkeypatch):
    """As Slurm sets them: on the job, while the process is in a step below it."""
    files = {
        "self/cgroup": "7:memory:/slurm/job_1/step_0\n3:cpu,cpuacct:/slurm/job_1/step_0\n1:name=systemd:/",
        "memory/slurm/job_1/step_0/memory.limit_in_bytes": str(2**63 - 4096),
        "memory/slurm/job_1/memory.limit_in_bytes": "3000",
        "memory/slurm/job_1/memory.usage_in_bytes": "1000",
        "cpu,cpuacct/slurm/job_1/cpu.cfs_quota_us": "100000",
        "cpu,cpuacct/slurm/job_1/cpu.cfs_period_us": "100000",
    }
    for name, content in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(content)
    monkeypatch.setattr(machine, "_CGROUP", tmp_path)
    monkeypatch.setattr(machine, "_PROC", tmp_path)
    assert (machine.free_memory(), machine.cores.__wrapped__()) == (2000, 1)


def test_memory_stays_within_the_estimate_however_many_steps():
    from gpufk.pde.evaluation import requests

    def peak(steps):
        method = fk.PDE(1e-2, "upwind", 100, dt=0.1 / steps, solver="multigrid")
        tracemalloc.start()
        fk.solve(MODELS["obstacle"], fk.Mean("y**2", 0.1), method)
        _, most = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        return most

    few = peak(2)
    vectors = requests.vectors_needed(None, [requests.Moment(None, times=(1,))])
    assert peak(20) <= 1.05 * few <= 1.05 * memory_needed(backends.get("cpu"), 201**2, "multigrid", False, vectors)
