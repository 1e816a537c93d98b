"""Structures from matrices, against SciPy's linear systems and against the same chain as a ShearBuilding."""

import math

import numpy as np
import pytest
import scipy.io
import scipy.linalg
import scipy.signal
import scipy.sparse

import gpufk as fk
from tests.support import ROOT, assert_right, chain_matrix

QUAKE = fk.Record.read(ROOT / "examples/el_centro.csv")
MASS, STIFFNESS = np.array([[2, 0.3, 0], [0.3, 1, 0.1], [0, 0.1, 1.5]]), chain_matrix([300, 200, 100]).toarray()
DAMPING = np.diag([3.0, 0, 0.2])  # which couples the modes
INFLUENCE = np.array([1, 0.5, 0])
DRIFT = np.block([[0 * MASS, np.eye(3)], [-np.linalg.solve(MASS, np.hstack([STIFFNESS, DAMPING]))]])
LOAD = -np.append(np.zeros(3), INFLUENCE)


def linear(noise):
    return fk.Structure(MASS, STIFFNESS, noise, DAMPING, influence=INFLUENCE, outputs={"Shear": [300, -200, 0]})


def test_a_linear_history_is_that_of_lsim():
    times = QUAKE.dt * np.arange(len(QUAKE.values))
    states = scipy.signal.lsim((DRIFT, LOAD[:, None], np.eye(6), np.zeros((6, 1))), QUAKE.values, times)[1][[200, 900]]
    exact = states[:, :2] @ [300, -200], states[:, 5], states @ DRIFT[4]
    results = fk.solve(linear(QUAKE), [fk.Mean(of, times[[200, 900]]) for of in ("Shear", "y3", "a2")])
    for result, values in zip(results, exact, strict=True):
        assert result.value == pytest.approx(values, rel=1e-8)


@pytest.mark.slow
def test_the_stationary_variance_solves_lyapunovs_equation():
    covariance = scipy.linalg.solve_continuous_lyapunov(DRIFT, -np.outer(LOAD, LOAD))
    assert_right(fk.solve(linear(1), fk.Mean("x3**2", math.inf), fk.MonteCarlo(20_000, 1)), covariance[2, 2])


LAWS = [
    [fk.PeakOriented([(0.01, 1.5), (0.03, 1.8), (0.1, 1)], (0.7, 0.3), 0.2), fk.Viscous(0.5, 0.3)],
    [fk.Bilinear(80, 0.01, 0.1), fk.Friction(0.2), fk.Gap(200, 0.015)],
]


@pytest.mark.slow
def test_links_act_as_they_do_in_storeys():
    links = [fk.Link(law, n + 1, n or None) for n, laws in enumerate(LAWS) for law in laws]
    structure = fk.Structure(np.eye(2), chain_matrix([20, 20]), QUAKE, chain_matrix([0.5, 0.5]), links=links)
    asked = [fk.Peak("x2 - x1", 12), fk.Mean("x1", 12), fk.DissipatedEnergy(12)]
    by_storeys = fk.solve(fk.ShearBuilding([1, 1], 20, QUAKE, 0.5, links=LAWS), asked)
    assert by_storeys[0].value > 0.015
    for one, other in zip(fk.solve(structure, asked), by_storeys, strict=True):
        assert abs(one.value - other.value) <= one.error + other.error <= 1e-5


def isolated(count, modes, stiffness):
    """A uniform shear beam on a bearing that yields."""
    springs, mass = [10, *[stiffness * (count - 1)] * (count - 1)], scipy.sparse.eye_array(count) / count
    bearing = fk.Link(fk.Bilinear(90, 0.01), 1)
    return fk.Structure(mass, chain_matrix(springs), QUAKE, damping_ratio=0.02, links=[bearing], modes=modes)


@pytest.mark.slow
def test_a_few_modes_of_5000_freedoms_give_the_motion_of_all_and_stiff_ones_cost_no_steps():
    coarse, fine, stiff = (
        fk.solve(isolated(*arguments), fk.Peak("d1", 10))
        for arguments in ((200, None, 2000), (5000, 6, 2000), (5000, 6, 1e8))
    )
    assert fine.value == pytest.approx(coarse.value, rel=2e-3) and fine.value > 0.03
    assert stiff.info["steps"] <= 2 * fine.info["steps"]


@pytest.mark.slow
def test_friction_that_never_slips_holds_its_link():
    model = fk.Structure(
        np.eye(2), chain_matrix([10, 100]), QUAKE, damping_ratio=0.02, links=[fk.Link(fk.Friction(50), 1)]
    )
    held = fk.solve(model, fk.Peak("d1", 30))
    assert held.value <= held.error < 1e-6


def test_matrices_may_be_dense_sparse_or_files_and_survive_saving(tmp_path):
    scipy.io.mmwrite(tmp_path / "k.mtx", scipy.sparse.coo_array(STIFFNESS), symmetry="symmetric")
    from_file = fk.Structure(scipy.sparse.csc_array(MASS), tmp_path / "k.mtx", 1)
    assert from_file == fk.Structure(MASS.tolist(), STIFFNESS, 1)
    assert from_file.periods == pytest.approx(2 * np.pi / np.sqrt(scipy.linalg.eigvalsh(STIFFNESS, MASS)))
    fk.solve(linear(QUAKE), [fk.Mean(of, 1) for of in ("Shear", "y3", "a2")]).save(tmp_path / "r.json")
    assert fk.load(tmp_path / "r.json")[0].model == linear(QUAKE)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"mass": np.ones((3, 2))}, "square"),
        ({"mass": np.ones(3)}, "numpy.diag"),
        ({"mass": np.eye(2)}, "must be alike"),
        ({"stiffness": np.tril(STIFFNESS)}, "symmetric.*one triangle"),
        ({"stiffness": -STIFFNESS}, "stiffness.*definite"),
        ({"mass": np.diag([1, -1, 1])}, "mass.*definite"),
        ({"links": [fk.Link(fk.Friction(1), 4)]}, "degree of freedom 4, and the structure has only 3"),
        ({"links": [fk.Friction(1)]}, "where its law acts"),
        ({"damping": DAMPING, "damping_ratio": 0.05}, "not both"),
        ({"outputs": {"x1": [1, 0, 0]}}, "structure's own"),
        ({"mass": scipy.sparse.eye_array(500), "stiffness": scipy.sparse.eye_array(500)}, "needs modes"),
    ],
    ids=range(11),
)
def test_bad_input(changes, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fk.Structure(**{"mass": MASS, "stiffness": STIFFNESS, "noise": 1} | changes)
