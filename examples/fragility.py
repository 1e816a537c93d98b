"""A one-storey yielding frame in an earthquake: its fragility curves and residual drift.

Run: python examples/fragility.py [picture.png]. Units are metres and seconds.
"""

import sys
import warnings
from dataclasses import replace
from math import pi

import numpy as np
from matplotlib import pyplot as plt

import gpufk as fk

GRAVITY, HEIGHT, DURATION = 9.81, 3.0, 25
SOIL_FREQUENCY, SOIL_DAMPING = 15.6, 0.6  # firm ground
DRIFT_LIMITS = np.array([0.01, 0.02, 0.04])  # of the height


def ground_motion(rms_in_g):
    """Kanai-Tajimi noise with this root mean square acceleration while the shaking is strongest."""
    variance_per_s0 = pi * SOIL_FREQUENCY * (1 + 4 * SOIL_DAMPING**2) / (2 * SOIL_DAMPING)
    return fk.KanaiTajimi((rms_in_g * GRAVITY) ** 2 / variance_per_s0, SOIL_FREQUENCY, SOIL_DAMPING)


frame = fk.ElastoPlastic.from_structure(
    period=0.5,
    damping_ratio=0.05,
    yield_displacement=0.02,
    hardening=0.03,
    noise=ground_motion(0.2),
    envelope="min((t/2)**2, 1, exp(-0.35*(t - 10)))",  # rises for 2 s, holds to 10 s, and dies away
)
questions = [fk.Crossing("x", DRIFT_LIMITS * HEIGHT, DURATION), fk.Mean("abs(delta)", DURATION)]
intensities = np.linspace(0.03, 0.3, 7)
# The weakest shaking reaches no limit on any path. The error bar then shows the upper bound, which is enough here.
warnings.filterwarnings("ignore", ".*upper bound", fk.AccuracyWarning)
answers = [
    fk.solve(replace(frame, noise=ground_motion(rms)), questions, fk.MonteCarlo(1000, seed=1)) for rms in intensities
]
exceeded = np.array([(peaks.value, peaks.error) for peaks, _ in answers])  # [intensity, value or error, limit]
residual = np.array([(drift.value, drift.error) for _, drift in answers]) / HEIGHT
print(answers[3])

figure, (curves, drifts, loops) = plt.subplots(1, 3, figsize=(13, 3.7), layout="constrained")
for limit, (value, error) in zip(DRIFT_LIMITS, exceeded.T, strict=True):
    curves.errorbar(intensities, value, 2 * error, marker="o", markersize=4, label=f"drift above {limit:.0%}")
curves.set(title="Fragility", xlabel="rms ground acceleration (g)", ylabel="probability")
curves.legend(frameon=False, loc="lower right", fontsize="small")
drifts.errorbar(intensities, 100 * residual[:, 0], 200 * residual[:, 1], marker="o", markersize=4)
drifts.set(title="Mean residual drift", xlabel="rms ground acceleration (g)", ylabel="% of the height")
fk.sample_paths(frame, np.linspace(0, DURATION, 5000), fk.MonteCarlo(2, seed=4)).plot_hysteresis(loops)
loops.set(title="Two earthquakes of 0.2 g", xlabel="drift (m)", ylabel="restoring force (m/s²)")
loops.locator_params(axis="x", nbins=5)
figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "fragility.png", dpi=100)
