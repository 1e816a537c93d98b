"""Spectra in hertz, cross-spectra, accelerations by name and long tests, against transfer functions."""

from dataclasses import replace
from math import inf, pi

import numpy as np
import pytest
from scipy.integrate import quad

import gpufk as fk
from gpufk.analysis import synthesis
from tests.support import NAVMAT, assert_right, el_centro, slow

TABLE, NATURAL, RATIO = fk.PSDTable(*NAVMAT, "g"), 120, 0.05
OMEGA = 2 * pi * NATURAL
PART = fk.Smooth(dy=f"-{2 * RATIO * OMEGA}*y - {OMEGA**2}*x", noise=TABLE)


def density(hertz):
    return 9.80665**2 * np.exp(np.interp(np.log(hertz), *np.log(NAVMAT)))


def transmissibility(hertz):
    r = hertz / NATURAL
    return (1 + 2j * RATIO * r) / (1 - r**2 + 2j * RATIO * r)


def assert_each_line(result, exact, largest_share):
    misses = (result.value - exact) / result.error
    assert np.abs(misses).max() < 4.5 and np.all(result.error < largest_share * np.abs(exact)), (result, exact)


def test_every_line_of_a_response_has_a_small_relative_error():
    """From the table's first row to its last the spectrum falls by six decades."""
    hertz = np.geomspace(20, 2000, 400)
    response, ground = fk.solve(PART, [fk.Spectrum(of, hertz, True) for of in ("a", "ground")], fk.MonteCarlo(600, 1))
    assert_each_line(response, density(hertz) * np.abs(transmissibility(hertz)) ** 2, 0.04)
    assert_each_line(ground, density(hertz), 0.04)


@pytest.mark.slow
def test_the_cross_spectrum_of_a_linear_part_is_its_transfer_function():
    hertz = np.array([30, 100, 120, 140, 500, 1500])
    cross = fk.solve(PART, fk.Spectrum("ground", hertz, True, other="a"), fk.MonteCarlo(600, 1))
    assert_each_line(cross, density(hertz) * np.abs(transmissibility(hertz)), 0.04)
    assert_right(cross.parts["phase"], np.angle(transmissibility(hertz)))
    assert_right(cross.parts["coherence"], np.ones(6))


@pytest.mark.parametrize("method", [fk.PDE(), slow(fk.MonteCarlo(3000, 1))], ids=["PDE", "paths"])
def test_hertz_and_cross_spectra_under_white_noise(method):
    hertz = np.array([0.05, 0.2, 1.5])
    omega = 2 * pi * hertz
    of_x = 2 / ((1 - omega**2) ** 2 + omega**2)
    own, cross = fk.solve(fk.Smooth(), [fk.Spectrum("x", hertz, True), fk.Spectrum("x", hertz, True, "x + y")], method)
    assert_right(own, of_x)
    assert np.all(own.error < 0.05 * of_x)
    assert_right(cross, of_x * np.hypot(1, omega))
    assert_right(cross.parts["phase"], np.arctan(omega), largest_error=0.02)
    assert_right(cross.parts["coherence"], np.ones(3), largest_error=0.03)


@pytest.mark.slow
def test_two_independent_noises_share_a_spectrum_as_their_powers_do():
    pair = fk.System({"u": "v - u", "s": "w - s"}, loads={"v": 1, "w": 2})
    for method in fk.PDE(1e-3), fk.MonteCarlo(3000, 1):
        result = fk.solve(pair, fk.Spectrum("u", [0.5, 2], other="u + s"), method)
        assert_right(result.parts["coherence"], [0.2, 0.2], rtol=5e-3, largest_error=0.02)


def test_accelerations_and_loads_have_names():
    frame = fk.ElastoPlastic(0.02, 1.2, 160, el_centro())
    absolute, force, ground = fk.solve(frame, [fk.Peak(of, 6) for of in ("a", "1.2*y + 160*z", "ground")])
    assert absolute.value == pytest.approx(force.value, rel=1e-6)
    assert ground.value == pytest.approx(el_centro().pga, rel=1e-9)
    filtered = fk.System({"u": "g - u"}, loads={"g": fk.OrnsteinUhlenbeck(1, 0.5)})
    assert_right(fk.solve(filtered, fk.Mean("g*u", inf), fk.PDE()), 1 / 3)


@pytest.mark.parametrize(
    ("model", "of", "message"),
    [
        (fk.Smooth(), "ground", "white noise"),
        (fk.System({"u": "w - u"}, loads={"w": 1}), "w", "white noise"),
        (fk.Obstacle(1, 0.5, noise=TABLE), "a", "impact"),
    ],
)
def test_what_has_no_value_at_an_instant_is_refused(model, of, message):
    with pytest.raises(ValueError, match=message):
        fk.solve(model, fk.Mean(of, 1))


@pytest.mark.parametrize("backend", ["cpu", slow("numpy")])
def test_a_load_in_blocks_keeps_its_variance_and_is_the_same_on_each_backend(backend, monkeypatch):
    monkeypatch.setattr(synthesis, "_LONGEST_UNBLOCKED", 200)
    monkeypatch.setattr(synthesis, "_SHORTEST_BLOCK", 64)
    synthesis.synthesis_for.cache_clear()
    lag, times = fk.System({"u": "g - 3*u"}, loads={"g": fk.PSDTable([0, 1], [1, 1])}), np.linspace(5, 300, 24)
    chosen = []
    monkeypatch.setattr(synthesis, "_in_blocks", lambda *a, f=synthesis._in_blocks: chosen.append(f(*a)) or chosen[-1])
    method = fk.MonteCarlo(1000, 1, backend=backend)
    load, response = fk.solve(lag, [fk.Variance("g", times), fk.Variance("u", times)], method)
    synthesis.synthesis_for.cache_clear()
    assert chosen and all(one.is_in_blocks for one in chosen)
    assert_right(load, np.ones(24), largest_error=0.06)
    assert_right(response, np.full(24, np.arctan(2 * pi / 3) / (6 * pi)), largest_error=0.004)


@pytest.mark.slow
def test_an_hour_on_the_shaker():
    """That is 7 million samples of each path, more than one transform could take."""
    table = fk.PSDTable([20, 500], [0.04, 0.04], "g")
    energy = fk.Mean(fk.Functional(integral="a**2/3600"), 3600)
    result = fk.solve(replace(PART, noise=table), energy, fk.MonteCarlo(8, 1))
    exact = 0.04 * 9.80665**2 * quad(lambda f: abs(transmissibility(f)) ** 2, 20, 500, points=[NATURAL])[0]
    assert_right(result, exact, largest_error=3e-3 * exact)


def test_a_stationary_mean_is_worth_many_samples_of_each_path():
    result = fk.solve(fk.Smooth(), fk.Mean("y**2", inf), fk.MonteCarlo(2000, 1))
    assert_right(result, 0.5, largest_error=(0.5 / 2000 / 9) ** 0.5)  # one sample has the variance 1/2
