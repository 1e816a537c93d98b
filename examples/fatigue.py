"""The fatigue life of a rattling part against its clearance. Run: python examples/fatigue.py [picture.png]

The part rings at 120 Hz, and meets stops that are 100 times as stiff. Its stress is 300 MPa for each millimetre.
"""

import sys
from math import pi

import numpy as np
from matplotlib import pyplot as plt

import gpufk as fk

shaker = fk.PSDTable([20, 80, 350, 2000], ["+3 dB/oct", 0.04, 0.04, "-3 dB/oct"], unit="g")
acceleration = "-2*ratio*omega*y - omega**2*(x + 100*sign(x)*max(abs(x) - gap, 0))"
numbers = {"omega": 2 * pi * 120, "ratio": 0.03, "gap": 2e-4}
part = fk.System({"x": "y", "y": f"{acceleration} - base"}, numbers, {"base": shaker})
damage = fk.Damage("3e5*x", exponent=6, strength=1e17)  # N = strength / MPa⁶
gaps = np.linspace(1e-4, 1.2e-3, 12)
results = fk.sweep(part, damage, fk.MonteCarlo(300, seed=1), over={"parameters.gap": gaps})
print(results[1], results[1].parts["life"], sep="\n")

figure, (left, right) = plt.subplots(1, 2, figsize=(10.5, 3.7), layout="constrained")
lives = np.array([[result.parts["life"].value, result.parts["life"].error] for result in results]) / 3600
left.errorbar(1e3 * gaps, lives[:, 0], 2 * lives[:, 1], fmt="o-", markersize=4, label="rainflow count")
left.plot(1e3 * gaps, [1 / result.parts["dirlik"].value / 3600 for result in results], "--", label="Dirlik's formula")
left.set(title="Life", xlabel="clearance (mm)", ylabel="hours", yscale="log")
left.legend(frameon=False)

for gap, result in zip(gaps[[1, 3, -1]], (results[1], results[3], results[-1]), strict=True):
    cycles = result.parts["cycles"]
    stress = cycles.axes["amplitude"]
    right.step(stress, cycles.value / (stress[1] - stress[0]), where="mid", label=f"{1e3 * gap:.1f} mm")
right.set(
    title="Cycles in a second and a megapascal", xlabel="amplitude (MPa)", yscale="log", ylim=(0.003, 30), xlim=(0, 220)
)
right.legend(title="clearance", frameon=False)
figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "fatigue.png", dpi=100)
