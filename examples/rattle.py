"""A part that rattles in a clearance of 0.2 mm, on a shaker with a flat spectrum given per hertz.

Run: python examples/rattle.py [picture.png]. Units are metres and seconds.
"""

import sys
from math import inf

import numpy as np
from matplotlib import pyplot as plt

import gpufk as fk

GRAVITY, CLEARANCE = 9.81, 0.2e-3


def shaker(g_squared_per_hertz):
    """Test specifications give one-sided spectra."""
    return fk.WhiteNoise.from_psd(g_squared_per_hertz * GRAVITY**2, sides=1, per="Hz")


part = fk.Obstacle.from_structure(
    period=1 / 60,
    damping_ratio=0.05,
    gap=CLEARANCE / 2,  # on each side
    restitution=0.6,
    noise=shaker(0.01),
)
questions = {
    "impacts a second, above 1 cm/s": fk.ImpactRate(min_speed=0.01),
    "power lost to impacts (W/kg)": fk.DissipationRate(),
    "mean square velocity": fk.Mean("y**2", inf),
}
methods = {"PDE": fk.PDE(rtol=3e-3), "Monte Carlo": fk.MonteCarlo(4000, seed=1)}
levels = [0.002, 0.005, 0.01, 0.02, 0.04]
results = fk.sweep(part, questions, methods, over={"noise": [shaker(level) for level in levels]})
print(fk.Results(result for result in results if result.model == part))

figure, (path, density, rates) = plt.subplots(1, 3, figsize=(13, 3.7), layout="constrained")
fk.sample_paths(part, np.linspace(0, 0.1, 2000), fk.MonteCarlo(2, seed=1)).plot(path)
path.set(title="Two paths at 0.01 g²/Hz", xlabel="time (s)", ylabel="position (m)")
fk.solve(part, fk.Density(inf, bins=100), fk.PDE(rtol=3e-3)).plot(density)
density.set(title="Stationary density", xlabel="position (m)", ylabel="velocity (m/s)")
for ax in (path, density):
    ax.ticklabel_format(scilimits=(-2, 3))
for name, style in zip(methods, ("-", "o"), strict=True):
    found = [r for r in results if r.method_name == name and isinstance(r.quantity, fk.ImpactRate)]
    rates.errorbar(levels, [r.value for r in found], [2 * r.error for r in found], fmt=style, label=name)
rates.set(title="Impacts faster than 1 cm/s", xlabel="spectrum (g²/Hz)", ylabel="per second")
rates.legend(frameon=False)
figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "rattle.png", dpi=100)
