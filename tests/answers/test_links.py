"""Laws, softening and P-delta, against reference histories, closed forms and other ways to the same motion."""

import math
from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import trapezoid

import gpufk as fk
from gpufk.montecarlo.schemes.runge_kutta import ARK4, ARS3
from tests.support import ROOT, assert_agree, frame, pinching_frame, slow

QUAKE = fk.Record.read(ROOT / "examples/el_centro.csv")
END = QUAKE.duration
BACKBONE = (0.02, 0.8), (0.05, 0.95), (0.2, 0.5)


def one_storey(links, stiffness=39.5, dashpot=0.628, noise=QUAKE, **options):
    return fk.ShearBuilding([1], stiffness, noise, dashpot, links=links, **options)


def softening(scale):
    return fk.ElastoPlastic(0.02, 0.628, 39.5, QUAKE.scaled(scale), hardening=-0.1)


PINCHING = fk.PeakOriented(BACKBONE, (0.7, 0.3), 0.3)
SOFTENING = one_storey(None, noise=QUAKE.scaled(0.5), bounds=0.02, hardening=-0.1)
DAMPED_FRAME = frame(QUAKE, bounds=0.012, hardening=0.03, heights=3, p_delta=True, links=fk.Viscous(1.5e5, 0.3))


@pytest.mark.parametrize(
    ("model", "peaks", "lasts", "uncertainty"),
    [
        slow(one_storey(fk.PeakOriented(BACKBONE), 0, 0.6), [0.0985301], [-0.0366826], 1e-7, id="L1"),
        pytest.param(one_storey(PINCHING, 0, 0.6), [0.1058572], [-0.0391425], 1e-7, id="L2"),
        slow(pinching_frame(QUAKE), [0.0295159, 0.0156209, 0.0114082], [0.0032553, 6.325e-4, 8.7e-6], 1e-7, id="L3"),
        pytest.param(one_storey(fk.Viscous(1, 0.2)), [0.0373054], [-0.0014179], 1.5e-7, id="L4"),
        pytest.param(one_storey(fk.Viscous(1, 0.35)), [0.0426051], [-0.0002096], 1e-7, id="L5"),
        slow(DAMPED_FRAME, [0.010954, 0.008927, 0.004094], [], 1e-5, id="L6"),
        slow(SOFTENING, [0.0493763], [-0.0285836], 1e-7, id="L7"),
    ],
)  # fmt: skip
def test_reference_histories(model, peaks, lasts, uncertainty):
    """By leapfrog with steps of 1e-5 s. OpenSees gave the first three too."""
    asked = [kind(f"d{n + 1}", END) for kind, some in ((fk.Peak, peaks), (fk.Mean, lasts)) for n in range(len(some))]
    for result, value in zip(fk.solve(model, asked), peaks + lasts, strict=True):
        assert abs(result.value - value) <= result.error + uncertainty
        assert result.error <= 1e-5 * max(peaks)


def test_a_collapse_is_a_result():
    time, chance = fk.solve(softening(1.5), [fk.ExitTime("x", 0.2), fk.ExitProbability("x", 0.2)])
    assert abs(time.value - 3.63235) <= time.error + 1e-5 <= 1e-4
    assert fk.solve(softening(1.5), fk.Mean("x", time.value)).value == pytest.approx(0.4 * chance.value - 0.2, abs=1e-5)
    assert fk.solve(softening(0.5), fk.ExitTime("x", 0.2)).value == math.inf
    with pytest.warns(fk.AccuracyWarning, match="has collapsed"):
        assert fk.solve(softening(1.5), fk.Peak("x")).value == math.inf


@pytest.mark.parametrize(
    ("law", "peak"),
    [
        slow(fk.Friction(0.25), 1.5, id="friction"),
        slow(fk.Friction(1.01), 0, id="friction that holds"),
        slow(fk.Gap(3, 1), (4 + math.sqrt(4)) / 4, id="gap"),
        slow(fk.Bilinear(2, 0.25), (1 + math.sqrt(1.5)) / 2, id="bilinear"),
    ],
)
def test_a_step_load_does_the_work_that_the_links_take(law, peak):
    """The peak x solves x = x²/2 + the link's energy at x."""
    result = fk.solve(one_storey(law, 1, 0, fk.Record([1, 1], 4)), fk.Peak("x1", 3.5))
    assert abs(result.value - peak) <= result.error <= 2e-5


@pytest.mark.slow
def test_friction_agrees_with_a_surface_that_holds_the_motion():
    system = fk.System({"x": "y", "y": "-39.5*x - 0.628*y - 0.5*sign(y) - g"}, loads={"g": QUAKE})
    linked, written = fk.solve(one_storey(fk.Friction(0.5)), fk.Mean("x1", 10)), fk.solve(system, fk.Mean("x", 10))
    assert abs(linked.value - written.value) <= linked.error + written.error <= 1e-6


def test_a_sweep_of_exponents_may_pass_through_one():
    exponents, quantity = [0.5, 1 - 1e-7, 1, 1 + 1e-7, 2], fk.Peak("d1", 8)
    swept = fk.sweep(one_storey(fk.Viscous(1)), quantity, over={"links.exponent": exponents})
    linear = fk.solve(one_storey(fk.Viscous(1)), quantity).value
    assert [result.value for result in swept[1:4]] == pytest.approx([linear] * 3, rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("law", [fk.Viscous(1e5, 0.15), fk.Friction(5e4)], ids=["fluid", "dry"])
def test_a_damper_that_holds_a_spring_on_its_bound_costs_no_more_steps(law):
    stiffnesses = np.linspace(2.4e7, 1.2e7, 4)
    model = fk.ShearBuilding([3e4] * 4, stiffnesses, QUAKE, 1e5, bounds=0.01, hardening=0.05, links=law)
    peak, energy = fk.solve(model, [fk.Peak("d1", END), fk.DissipatedEnergy(END)])
    assert peak.value > 0.01 and energy.value > 0.01 and peak.info["steps"] < 60_000


@pytest.mark.slow
def test_dampers_side_by_side_act_as_their_sum_in_as_few_steps():
    def peak(*laws):
        return fk.solve(one_storey([laws]), fk.Peak("d1", 10))

    fluid = fk.Viscous(1, 0.2)
    for apart, together in (
        (peak(fk.Friction(0.8), fk.Friction(0.2)), peak(fk.Friction(1))),
        (peak(fk.Friction(0.8), fk.Viscous(0.4, 0.2), fk.Viscous(0.6, 0.2)), peak(fk.Friction(0.8), fluid)),
    ):
        assert abs(apart.value - together.value) <= apart.error + together.error
        assert apart.info["steps"] < 3 * peak(fluid).info["steps"]


@pytest.mark.slow
def test_the_dissipated_energy_is_the_area_of_the_loops_and_nothing_before_a_yield():
    model, times = one_storey(fk.PeakOriented(BACKBONE, (0.7, 0.3)), 0, 0.6), np.linspace(0, 10, 20_001)
    paths = fk.sample_paths(model, times)
    force = paths["force1_1"][0]
    area = trapezoid(force, paths["d1"][0]) - force[-1] ** 2 / (2 * 40)
    assert fk.solve(model, fk.DissipatedEnergy(10)).value == pytest.approx(area, rel=1e-4)
    elastic = fk.solve(replace(model, noise=QUAKE.scaled(0.01)), fk.DissipatedEnergy(10))
    assert abs(elastic.value) <= elastic.error < 1e-5 * 40 * 0.002**2  # of the energy that it stores
    assert len(paths.plot_hysteresis(link=1).lines) == 1


@pytest.mark.slow
def test_a_damper_under_white_noise_agrees_with_the_pde():
    quantity, written = fk.Mean("y**2", 3), fk.Smooth(dy="-x - y - 0.5*sign(y)*abs(y)**0.3")
    sampled = fk.solve(one_storey(fk.Viscous(0.5, 0.3), 1, 1, 1), fk.Mean("y1**2", 3), fk.MonteCarlo(100_000, 1))
    assert_agree(fk.solve(written, quantity, fk.PDE(1e-3)), sampled)


@pytest.mark.slow
def test_stages_in_a_loop_give_what_they_give_written_out(set_budget):
    model, quantity = frame(QUAKE, bounds=0.012, hardening=0.03), fk.Peak("d1", 2.5)
    written_out = fk.solve(model, quantity)
    set_budget(unrolled_states=0)
    for backend in "cpu", "numpy":
        looped = fk.solve(model, fk.Peak("2*d1", 2.5), fk.MonteCarlo(backend=backend))
        assert looped.value == pytest.approx(2 * written_out.value, rel=1e-8) and looped.value > 0.024


def test_p_delta_takes_the_weight_above_a_storey_over_its_height_from_its_stiffness():
    leaning = fk.ShearBuilding([2, 1], [0, 50], 1, heights=[4, 2], p_delta=True, links=[fk.Bilinear(90, 1), []])
    plain = fk.ShearBuilding([2, 1], [90 - 3 * 9.80665 / 4, 50 - 9.80665 / 2], 1)
    assert leaning.periods == pytest.approx(plain.periods, rel=1e-12)


@pytest.mark.parametrize(("tableau", "order"), [(ARS3, 3), (ARK4, 4)])
def test_the_additive_rules_have_their_order_for_any_split(tableau, order):
    stages = len(tableau.explicit) + 1
    explicit, implicit = np.zeros((2, stages, stages))
    for n in range(1, stages):
        explicit[n, :n], implicit[n, : n + 1] = tableau.explicit[n - 1], [*tableau.implicit[n - 1], tableau.diagonal]
    parts = explicit.sum(axis=1)
    assert implicit.sum(axis=1) == pytest.approx(parts)
    for weights in [np.array(tableau.weights)] if tableau.weights else [explicit[-1], implicit[-1]]:
        assert [weights @ parts**k for k in range(order)] == pytest.approx(1 / np.arange(1, order + 1))
        for a in explicit, implicit:
            assert weights @ a @ parts == pytest.approx(1 / 6)
            trees = [
                (weights * parts) @ a @ parts,
                weights @ a @ parts**2,
                weights @ a @ explicit @ parts,
                weights @ a @ implicit @ parts,
            ]
            assert order < 4 or trees == pytest.approx([1 / 8, 1 / 12, 1 / 24, 1 / 24])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: fk.Viscous(1, 0.05), "exponent must be between 0.1 and 2"),
        (lambda: fk.Bilinear(1, 1, -1.5), "hardening"),
        (lambda: fk.PeakOriented(BACKBONE[:2]), "three"),
        (lambda: fk.PeakOriented(BACKBONE[::-1]), "must rise"),
        (lambda: fk.ShearBuilding([1, 1], 0, 1, links=[fk.Bilinear(1, 1), []]), "storey 2 has neither"),
        (lambda: fk.ShearBuilding([1], 1, 1, p_delta=True), "heights"),
        (lambda: fk.ShearBuilding([1], 1, 1, heights=3, p_delta=True), "buckles under its own weight"),
        (lambda: fk.solve(one_storey(fk.Friction(1), noise=1), fk.Mean("x1", 1), fk.PDE()), "no Friction"),
        (
            lambda: fk.solve(one_storey(fk.Friction(1), noise=1), fk.Mean("x1", 1), fk.MonteCarlo(precision="single")),
            "double",
        ),
        (lambda: fk.solve(one_storey(fk.PeakOriented(BACKBONE), noise=1), fk.Mean("y1**2", math.inf)), "remembers"),
        (lambda: fk.solve(fk.ElastoPlastic(3, hardening=-0.01), fk.Mean("y**2", math.inf)), "softens"),
        (lambda: fk.solve(frame(0.01, bounds=0.1, heights=3, p_delta=True), fk.Mean("y1**2", math.inf)), "softens"),
    ],
    ids=range(12),
)
def test_bad_input(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()
