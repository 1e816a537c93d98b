"""The fragility of a yielding frame, by its total drift: exactly, in the paper's Brownian limit, and by Monte Carlo.

Run: python examples/drift.py [picture.png]. Units are metres and seconds.
"""

import sys
import warnings

import numpy as np
from matplotlib import pyplot as plt

import gpufk as fk

HEIGHT, DURATION, DRIFT_LIMIT = 3.0, 10, 0.03


def frame(noise):
    return fk.ElastoPlastic.from_structure(period=0.5, damping_ratio=0.05, yield_displacement=0.02, noise=noise)


methods = {
    "exact": fk.PDE(1e-2),
    "Brownian limit": fk.PDE(1e-2, brownian_limit=True),
    "Monte Carlo": fk.MonteCarlo(5000, seed=1),
}
failure, intensities = fk.Crossing("x", DRIFT_LIMIT * HEIGHT, DURATION), np.linspace(0.25, 0.8, 10)
warnings.filterwarnings("ignore", ".*Brownian limit holds", fk.AccuracyWarning)  # the picture shows how far off it is
curves = {name: [fk.solve(frame(noise), failure, method) for noise in intensities] for name, method in methods.items()}
residual = fk.solve(frame(0.5), fk.Density(DURATION, bins=60, states="delta"), fk.PDE(3e-3))

figure, (fragility, drift) = plt.subplots(1, 2, figsize=(10, 3.7), layout="constrained")
for (name, results), style in zip(curves.items(), ("-", "--", "o"), strict=True):
    value, error = np.array([(result.value, result.error) for result in results]).T
    fragility.errorbar(intensities, value, 2 * error if style == "o" else None, fmt=style, markersize=4, label=name)
fragility.set(title=f"Drift above {DRIFT_LIMIT:.0%} within {DURATION} s", ylabel="probability")
fragility.set_xlabel("intensity of the ground acceleration (m/s²·√s)")
fragility.legend(frameon=False)
residual.plot(drift)
drift.set(title="Residual drift at intensity 0.5", xlabel="plastic deformation (m)", ylabel="density (1/m)")
figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "drift.png", dpi=100)
