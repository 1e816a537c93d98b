"""Many points on the cuda backend: the same numbers as on the CPU, in launches that do not grow with the points."""

from math import inf

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import spsolve

import gpufk as fk
from gpufk.pde.linear.batch import Systems, _BySuperLU, factored
from gpufk.pde.linear.fronts import fronts_of
from tests.answers.test_links import PINCHING
from tests.answers.test_suites import PIECES
from tests.support import slow

from .arrays import work
from .double import device

YIELDING, SHAKE = fk.ElastoPlastic(0.25), fk.Record([0, 1, -2, 1.5, 0], 0.2)
# Adaptive steps amplify rounding over a long run, and the two backends' paths would part.
SHORT = [fk.Mean("y**2", 0.5), fk.Peak("x", 0.5), fk.Crossing("x", 0.1, 0.5)]


def on_both(model, quantities, method, **points):
    results = [
        fk.sweep(model, quantities, type(method)(**vars(method) | {"backend": name}), **points)
        for name in ("cuda", "cpu")
    ]
    assert {result.backend for result in results[0]} == {"cuda"}
    return ([part.value for result in own for part in (result, *result.parts.values())] for own in results)


def assert_close(actual, expected, rtol):
    np.testing.assert_allclose(np.hstack(actual), np.hstack(expected), rtol=rtol, equal_nan=False)


@pytest.mark.parametrize(
    ("model", "over"),
    [
        (YIELDING, {"bound": [0.1, 0.2], "damping": [1, 2]}),
        slow(fk.ElastoPlastic(0.1, noise=SHAKE), {"noise": [SHAKE, fk.Record([0, 2, 0], 0.3)], "bound": [0.01, 0.1]}),
        slow(fk.ElastoPlastic(fk.Lognormal(0.2, 0.2)), {"bound.median": [0.1, 0.2], "damping": [1, 2]}),
    ],
    ids=["noise", "records", "uncertain"],
)
@pytest.mark.filterwarnings("ignore::gpufk.AccuracyWarning")
def test_paths_read_the_row_of_their_point(cuda, model, over, alone, set_budget):
    """Fewer threads than paths, and launches so short that every path is put aside and resumed."""
    set_budget(threads_on_a_gpu=35, most_rounds_a_thread=2)
    assert_close(*on_both(model, SHORT, fk.MonteCarlo(45, 1), over=over), rtol=1e-6)
    assert not alone


def test_the_launches_of_paths_do_not_grow_with_the_points(double, alone):
    def counts(points):
        work.clear()
        fk.sweep(
            YIELDING, SHORT[0], fk.MonteCarlo(64, 1, backend="cuda"), over={"bound": np.linspace(0.2, 0.3, points)}
        )
        return work["launches"], work["waits"]

    few, many = counts(5), counts(50)
    assert not alone and many[0] <= 1.5 * few[0] < 300 and many[1] <= 1.5 * few[1] < 60


def grid_matrices(kind, count):
    """Matrices on 5 by 4 elements of 3 by 3 nodes, in which some entries are far apart and some are missing."""
    random = np.random.default_rng(0)
    q, y = (sparse.diags_array([1.0] * 5, offsets=range(-2, 3), shape=(n, n)) for n in (15, 12))
    pattern = (sparse.kron(q, sparse.eye_array(12)) + sparse.kron(sparse.eye_array(15), y)).tolil()
    pattern[np.arange(6), 11 - np.arange(6)] = 1
    matrices = []
    for _ in range(count):
        entries = pattern.tocoo().astype(kind)
        entries.data *= random.normal(size=entries.nnz) * (random.random(entries.nnz) < 0.9)
        entries.eliminate_zeros()
        rows = sparse.diags_array(10.0 ** random.uniform(-6, 6, 180))
        matrices.append(
            sparse.csr_array(rows @ (entries + (2 + (1j if kind is complex else 0)) * sparse.eye_array(180)))
        )
    return matrices, np.column_stack(np.divmod(np.arange(180), 12)) // 3


@pytest.mark.parametrize("order", [0, 1, 2])
@pytest.mark.parametrize("kind", [float, complex])
def test_fronts_solve_as_superlu_does(cuda, kind, order, monkeypatch):
    monkeypatch.setattr(device, "order", order)
    matrices, elements = grid_matrices(kind, 2)
    fronts, rhs = fronts_of(cuda, matrices, elements), np.random.default_rng(1).normal(size=(2, 180)).astype(kind)
    assert len(fronts._plan.dissection.groups) > 2
    for transposed in (False, True):
        solved = cuda.to_host(fronts.solve(cuda.to_device(rhs), transposed))
        for matrix, row, actual in zip(matrices, rhs, solved, strict=True):
            np.testing.assert_allclose(actual, spsolve((matrix.T if transposed else matrix).tocsc(), row), rtol=1e-6)


def test_a_matrix_that_needs_pivots_across_fronts_goes_to_superlu(cuda):
    exchange = sparse.csr_array(sparse.eye_array(180).toarray()[::-1])
    batch = factored(cuda, Systems.of_one(exchange, np.arange(180), grid_matrices(float, 0)[1]))
    solved = batch.solve(cuda.to_device(np.arange(180.0)), cuda.xp.zeros(180), False)
    assert isinstance(batch, _BySuperLU) and cuda.to_host(solved).tolist() == list(range(179, -1, -1))


@pytest.fixture
def small_meshes(cuda, set_budget):
    """The shim runs a block's threads one by one."""
    if cuda.device_name() == "test double":
        set_budget(element_levels=((1, 1), (2, 1), (3, 1), (4, 1)), mesh_adaptations=0)


@pytest.mark.parametrize(
    ("model", "quantity"),
    [
        (YIELDING, fk.Mean("plastic", inf)),
        slow(YIELDING, fk.Variance("x", 4)),
        slow(fk.Obstacle(0.25, 0.5), fk.Spectrum("x", 1)),
        slow(YIELDING, fk.Sensitivity(fk.Mean("y**2", inf), "bound")),
        slow(fk.Smooth(), fk.OptimalControl("x**2", effort=1)),
    ],
    ids=["mean", "transient", "complex", "sensitivity", "control"],
)
@pytest.mark.filterwarnings("ignore::gpufk.AccuracyWarning")
def test_one_mesh_is_factored_on_the_device(cuda, small_meshes, model, quantity):
    actual, expected = (fk.solve(model, quantity, fk.PDE(0.03, backend=name)) for name in ("cuda", "cpu"))
    assert (actual.backend, actual.info["scheme"]) == ("cuda", "spectral")
    assert actual.value == pytest.approx(expected.value, rel=1e-6)


@pytest.mark.parametrize("model", [YIELDING, slow(fk.Obstacle(0.25, 0.5, force="0.3"))], ids=["odd", "uneven"])
def test_a_group_is_assembled_factored_and_solved_on_the_device(cuda, small_meshes, model, alone):
    quantities = [fk.Variance("y", inf), fk.DissipationRate()]
    assert_close(*on_both(model, quantities, fk.PDE(0.1), over={"bound": [0.24, 0.26], "damping": [1, 1.1]}), rtol=1e-8)
    assert not alone


@pytest.mark.parametrize(
    "quantities",
    [
        [fk.Crossing("z", 0.2, 2)],
        slow([fk.Variance("x", 2), fk.Mean("y**2", np.linspace(1, 2, 6))]),
        slow([fk.Spectrum("y", [0.5, 1, 2]), fk.Spectrum("z", 1), fk.CrossingRate("z", 0), fk.ExitTime("z", 0.2)]),
    ],
    ids=["crossing", "moments", "limits"],
)
def test_so_are_its_krylov_spaces_and_complex_shifts(cuda, small_meshes, quantities, alone):
    over = {"bound": [0.24, 0.26], "damping": [1, 1.1]}
    assert_close(*on_both(YIELDING, quantities, fk.PDE(0.3), over=over), rtol=1e-6)
    assert not alone


@pytest.mark.slow
def test_the_launches_of_meshes_do_not_grow_with_the_points(double, alone, set_budget):
    set_budget(element_levels=((1, 1), (2, 1), (3, 1), (4, 1)), mesh_adaptations=0)

    def counts(points):
        work.clear()
        fk.sweep(
            YIELDING, fk.Mean("y**2", inf), fk.PDE(0.1, backend="cuda"), over={"bound": np.linspace(0.24, 0.26, points)}
        )
        return work["launches"], work["waits"]

    few, many = counts(4), counts(16)
    assert not alone and many[0] <= 1.1 * few[0] < 2000 and many[1] <= few[1] + 4 < 70


@pytest.mark.slow
def test_spectra_and_incremental_analyses_give_the_cpus_values(cuda):
    model = fk.ShearBuilding([1], 0, 0, 1, heights=1, links=[[PINCHING, fk.Viscous(fk.Lognormal(0.3, 0.2), 0.3)]])
    methods = [fk.MonteCarlo(seed=1, backend=backend) for backend in ("cpu", "cuda")]
    spectra = [fk.response_spectrum(PIECES, [0.1, 1], ductility=2, method=method) for method in methods]
    analyses = [fk.ida(model, PIECES, [1, 3, 9], paths=2, method=method) for method in methods]
    assert spectra[1].backend == analyses[1].backend == "cuda"
    assert spectra[1].sa == pytest.approx(spectra[0].sa, rel=1e-12)
    assert spectra[1].strength_ratio == pytest.approx(spectra[0].strength_ratio, rel=1e-5)
    assert analyses[1].demands == pytest.approx(analyses[0].demands, rel=1e-4)
