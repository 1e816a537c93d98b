"""Random numbers, exact steps, the NumPy twin, repeatability and honest standard errors."""

import math
import os
import shutil
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import gpufk as fk
from gpufk import backends
from gpufk.analysis.functionals import PathFunctional
from gpufk.analysis.pilot import run_pilot
from gpufk.analysis.structure import dynamics_of
from gpufk.montecarlo import numpy_random, source
from gpufk.montecarlo.batches import Batches, path_runner
from gpufk.montecarlo.normals import drawn_rows
from gpufk.montecarlo.rainflow import FatigueCurve
from gpufk.montecarlo.records import Needs
from gpufk.montecarlo.schemes.splitting import SplittingVariant
from gpufk.montecarlo.steps import exit_program, timed_program
from gpufk.montecarlo.tally import Tally
from gpufk.montecarlo.variants import covering_variants, other_variants
from tests.support import ROOT, assert_right, gibbs_mean, linear_moments, slow

YIELDING, PLASTIC, PLASTIC_AT_4 = fk.ElastoPlastic(0.25), fk.Mean("plastic", 4), 0.46464463
# From Random123's kat_vectors: counter, key, output.
PHILOX = [
    ("0 0 0 0", "0 0", "6627e8d5 e169c58d bc57ac4c 9b00dbd8"),
    ("ffffffff ffffffff ffffffff ffffffff", "ffffffff ffffffff", "408f276d 41c83b0e a20bc7c6 6d5451fd"),
    ("243f6a88 85a308d3 13198a2e 03707344", "a4093822 299f31d0", "d16cfe09 94fdcceb 5001e420 24126ea1"),
]
PHILOX_KERNEL = """#include "random.h"
KERNEL known_answer(int first, int last, long long* numbers) {
    Word words[1][4];
    for (int n = 0; n < 4; ++n) words[0][n] = splat_word(numbers[n]);
    philox(words, Key(numbers[4] | (unsigned long long)numbers[5] << 32));
    for (int n = 0; n < 4; ++n) numbers[n] = low_word(words[0][n])[0];
    for (int n = 0; n < 4; ++n) numbers[4 + n] = low_word(words[0][n])[LANES - 1];
}
"""


@pytest.mark.parametrize("case", PHILOX)
def test_philox_gives_the_known_answers(case):
    counter, key, output = ([int(word, 16) for word in text.split()] for text in case)
    assert np.ravel(numpy_random.philox([np.array([word], np.uint64) for word in counter], *key)).tolist() == output
    for scalar in ("float", "double"):
        numbers = np.array([*counter, *key, 0, 0])
        kernels = backends.get("cpu").module("launch.h", f"using Scalar = {scalar};\n{PHILOX_KERNEL}")
        kernels.launch("known_answer", 1, 1, numbers)
        assert numbers.tolist() == 2 * output


def test_normal_numbers_are_normal_and_independent():
    drawn = np.array(numpy_random.normals(7, np.arange(200_000, dtype=np.uint64), 3, 1))
    assert stats.kstest(drawn.ravel(), "norm").pvalue > 1e-3
    assert np.abs(np.corrcoef(np.vstack([drawn, drawn**2])) - np.eye(8)).max() < 4.5 / math.sqrt(200_000)


def test_floats_lose_only_their_own_digits_of_box_and_mullers_numbers():
    """The least words give the farthest tail, and the largest a radius near 0, whose square is what stays right."""
    random = np.random.default_rng(0)
    for_radius = np.append(random.integers(2**32, size=10**5), (2 ** random.uniform(0, 32, 10**5) - 1).astype(int))
    for_radius = np.append(for_radius, [0, 2**32 - 1])
    for_angle = random.integers(2**32, size=len(for_radius))
    first, second = numpy_random.box_muller(for_radius, for_angle)
    squared = -2 * np.log((for_radius | 1) * 2.0**-32)
    np.testing.assert_allclose(first**2 + second**2, squared, rtol=6e-7, atol=2e-7)
    assert math.hypot(first[-2], second[-2]) == pytest.approx(6.66, abs=1e-3)
    sine = np.sin((for_angle % 2**30) * (np.pi * 2.0**-31) - np.pi / 4)
    np.testing.assert_allclose(np.where(for_angle >> 30 & 1, first, second), np.hypot(first, second) * sine, atol=1e-6)


def test_the_kernels_normal_numbers_have_the_moments_and_the_tails():
    count, powers, heights = 2**26, np.arange(1, 7), np.arange(1, 6)
    sums, beyond = np.zeros(6), np.zeros(5)
    for first in range(0, count // 2**10, 2**8):
        drawn = drawn_rows(backends.get("cpu"), 11, first, 2**8, 2**10).ravel()
        square, size = drawn * drawn, np.abs(drawn)
        cube = square * drawn
        sums += drawn.sum(), square.sum(), cube.sum(), square @ square, cube @ square, cube @ cube
        beyond += [np.count_nonzero(size > height) for height in heights]
    exact, of_square = (np.array([stats.norm.moment(n) for n in orders]) for orders in (powers, 2 * powers))
    assert np.all(np.abs(sums / count - exact) < 4 * np.sqrt((of_square - exact**2) / count))
    expected = 2 * stats.norm.sf(heights) * count
    assert np.all(np.abs(beyond - expected) < 4 * np.sqrt(expected))


def small_program(variant):
    method = fk.MonteCarlo(100, scheme="fixed", dt=0.013) if variant.fixed else fk.MonteCarlo(100)
    if variant.exits:
        return exit_program(variant, np.array([0.05, 0.051, 0.2]), method, 5, run_pilot(variant.dynamics, 1.0), 1.0)
    return timed_program(variant, [0.4, 1.2], method, 5)[0].counting([FatigueCurve(3, 0.5, 40)] * len(variant.counters))


def records_of(variant, backend, paths=37):
    """Of paths whose numbers cross 2³², in a count that is no multiple of any lanes or block."""
    return backend.to_host(path_runner(small_program(variant), backend).run(2**32 - 9, paths, lambda: None))


def assert_same_paths(actual, expected, single=False):
    """Rounding can tip a rare path over a threshold, after which it goes its own way."""
    close = np.isclose(actual, expected, rtol=2e-3 if single else 1e-7, atol=2e-4 if single else 1e-8).all(axis=(0, 1))
    assert close.mean() >= 0.9


VARIANTS = covering_variants()
QUICK_VARIANTS = [name for number, name in enumerate(VARIANTS) if number in (0, 1, 4, 5, 7, 8, 9)]
QUICK_VARIANTS[2:2] = list(other_variants())[:1]
QUICK_VARIANTS += list(other_variants())[1:3]


@pytest.mark.parametrize(
    "name", [name if name in QUICK_VARIANTS else pytest.param(name, marks=pytest.mark.slow) for name in VARIANTS]
)
def test_the_kernel_draws_the_same_paths_as_numpy(name):
    """The twin computes in double precision, but with the same margins for rounding, which steer the steps."""
    variant = VARIANTS[name]
    twin = records_of(variant, backends.get("numpy"))
    assert_same_paths(records_of(variant, backends.get("cpu")), twin, variant.single)


@pytest.mark.slow
def test_a_drift_too_long_to_merge_into_the_step_is_called(monkeypatch, set_budget):
    merged = next(variant for variant in other_variants().values() if isinstance(variant, SplittingVariant))
    expected = records_of(merged, backends.get("numpy"))
    set_budget(inlined_operations=0)
    monkeypatch.setattr("gpufk.montecarlo.kernel_paths.prelude", source.prelude.__wrapped__)
    called = replace(merged)
    assert called.routines.step.callees and not merged.routines.step.callees
    for name in ("cpu", "numpy"):
        assert_same_paths(records_of(called, backends.get(name)), expected)


def test_short_launches_resume_where_they_stopped(set_budget):
    variant, cpu = VARIANTS[QUICK_VARIANTS[0]], backends.get("cpu")
    whole = records_of(variant, cpu)
    set_budget(rounds_on_a_cpu=3)
    np.testing.assert_array_equal(records_of(variant, cpu), whole)


@pytest.mark.parametrize(("damping", "stiffness"), [(0.1, 9), (2, 1), (30, 1), (1, 0), (0, 0)])
@pytest.mark.parametrize("dt", [1.7, 0.6])
def test_a_gaussian_step_of_any_length_is_exact(damping, stiffness, dt):
    model = fk.Smooth(dy=f"-{damping}*y - {stiffness}*x", start=(0.3, -1))
    quantities = [fk.Mean(of, 1.7) for of in ("x*x", "x*y", "y*y")]
    exact = linear_moments(1.7, damping, stiffness, start=model.start).flat[[0, 1, 3]]
    for result, value in zip(fk.solve(model, quantities, fk.MonteCarlo(100_000, 1, "fixed", dt)), exact, strict=True):
        assert_right(result, value, largest_error=0.01 * exact.max())


def test_a_seed_gives_the_same_bits_for_any_number_of_threads(monkeypatch):
    distinct = set()
    for threads in ("1", "2", "5"):
        monkeypatch.setenv("GPUFK_THREADS", threads)
        results = fk.solve(YIELDING, [fk.Mean("y**2", 4), fk.Variance("x", 4)], fk.MonteCarlo(70_001, seed=9))
        distinct.add(tuple(number for result in results for number in (result.value, result.error)))
    assert len(distinct) == 1


def test_a_drawn_seed_is_recorded_and_repeats_the_run():
    first, second = (fk.solve(YIELDING, fk.Mean("y**2", 1), fk.MonteCarlo(500)) for _ in range(2))
    assert first.value != second.value
    assert fk.solve(YIELDING, first.quantity, fk.MonteCarlo(500, first.info["seed"])).value == first.value


def test_standard_errors_match_the_scatter_between_seeds():
    quantities = [fk.Mean("y**2", 1), fk.Variance("x", 1), fk.GrowthRate("y")]
    runs = [fk.solve(YIELDING, quantities, fk.MonteCarlo(300, seed)) for seed in range(60)]
    for results in zip(*runs, strict=True):
        scatter, reported = np.std([r.value for r in results], ddof=1), np.mean([r.error for r in results])
        assert 0.7 < scatter / reported < 1.3


def test_a_large_mean_costs_no_digits():
    plain, shifted = fk.solve(YIELDING, [fk.Variance("y", 1), fk.Variance("y + 1e9", 1)], fk.MonteCarlo(3000, 1))
    assert shifted.value == pytest.approx(plain.value, rel=1e-6)


def test_single_precision_keeps_its_clock_and_totals_over_a_million_steps():
    method = fk.MonteCarlo(2, 1, "fixed", 1e-4, "single")
    quantity = fk.Mean(fk.Functional(final="x", integral="1 + x"), 100)
    result = fk.solve(fk.Smooth(dy="-x", noise=0, start=(1, 0)), quantity, method)
    assert result.value == pytest.approx(math.cos(100) + 100 + math.sin(100), abs=2e-4)


def test_single_precision_knows_when_it_is_on_a_bound():
    quantities = [fk.Mean("abs(z) >= bound", 2), fk.Mean("plastic", 2)]
    on_bound, plastic = fk.solve(fk.ElastoPlastic(0.7), quantities, fk.MonteCarlo(20_000, 1, precision="single"))
    assert on_bound.value == pytest.approx(plastic.value, abs=0.01)
    assert plastic.value > 0.1


@pytest.mark.parametrize("restitution", [0, 0.1])
def test_the_papers_impact_step_gets_through_inelastic_collapse(restitution):
    result = fk.solve(fk.Obstacle(0.25, restitution), fk.Mean("y**2", 5), fk.MonteCarlo(20_000, 1, "fixed", 2e-3))
    assert_right(result, 0.23165479 if restitution else 0.22983421)


@pytest.mark.parametrize("paths", [2, 63, 1000, 100_003])
def test_batches_hold_every_path_once(paths):
    batches, reached = Batches(paths, max(1, paths // 32), 7), 0
    for number in range(len(batches)):
        first, blocks, size = batches[number]
        assert first == reached
        reached += blocks * size
    assert reached == paths


def test_tallies_merge_to_the_moments_of_the_whole():
    scores = np.random.default_rng(0).normal(1e6, 2, (1, 5, 40))
    merged = Tally.of_scores(scores[:, :2], backends.get("cpu")).merged(
        Tally.of_scores(scores[:, 2:], backends.get("cpu"))
    )
    assert merged.standard_error[0] == pytest.approx(stats.sem(scores.ravel()), rel=1e-9)


def test_too_short_a_burn_in_is_noticed_and_lengthened(set_budget):
    set_budget(burn_in_share=0.12)
    result = fk.solve(fk.Smooth(start=(3, 0)), fk.Mean("x**2", math.inf), fk.MonteCarlo(20_000, 1))
    assert_right(result, 0.5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("compiler", "flags"),
    [
        ("clang++", "-march=native"),
        ("g++", "-mavx2 -mfma"),
        ("g++", "-msse2"),
        ("clang++", "-mavx2 -mfma"),
        ("clang++", "-msse2"),
        ("g++", "-U__SSE2__"),
    ],
)
def test_other_compilers_and_instruction_sets(compiler, flags):
    """The last is the portable code that other processors get."""
    if not shutil.which(compiler):
        pytest.skip(f"{compiler} is not installed")
    chosen = "philox or same_paths or operator_kernel or match_their_references or compiled_form"
    files = ["tests/montecarlo/test_paths.py", "tests/pde/test_solvers.py", "tests/problem/test_expressions.py"]
    environment = os.environ | {"CXX": compiler, "GPUFK_CXXFLAGS": flags}
    run = subprocess.run(
        [sys.executable, "-m", "pytest", "-q", "-k", chosen, *files],
        cwd=ROOT,
        env=environment,
        capture_output=True,
        text=True,
    )
    assert run.returncode == 0, run.stdout[-3000:]


@pytest.mark.parametrize("is_alone", [True, slow(False)], ids=["linear step", "splitting"])
@pytest.mark.parametrize(
    ("force", "potential"),
    [
        ("-0.8*sign(y) - 0.8*sign(y - 0.5)", lambda y: 0.8 * (abs(y) + abs(y - 0.5))),
        slow("-0.5*sign(y) - 0.7*sign(2*y)", lambda y: 1.2 * abs(y)),
    ],
    ids=["two surfaces", "one surface in two ways"],
)
def test_several_surfaces_on_one_noisy_velocity_have_the_closed_step(force, potential, is_alone):
    equations = {"x": "y - x", "y": f"{force} + w"} | ({} if is_alone else {"other": "w2 - other"})
    model = fk.System(equations, loads={"w": 1} if is_alone else {"w": 1, "w2": 1})
    result = fk.solve(model, fk.Mean("y**2", 12), fk.MonteCarlo(20_000, 1))
    assert_right(result, gibbs_mean(lambda y: y * y, potential))
    variant = Needs().variant(dynamics_of(model), fk.MonteCarlo())
    assert isinstance(variant, SplittingVariant) != is_alone
    assert [switch.role for switch in variant.switches] == ["surface"] * 2


def test_other_numbers_in_expressions_take_the_same_kernel():
    def kernel(number):
        dynamics, needs = dynamics_of(fk.Smooth(dy=f"-{number}*y - x - {number + 1}*x**3")), Needs()
        needs.value(PathFunctional(integral=dynamics.observable(f"x > {number}")), [1])
        return source.prelude(needs.variant(dynamics, fk.MonteCarlo())).source

    assert kernel(0.3) == kernel(0.5) == kernel(7)
