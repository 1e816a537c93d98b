"""An energy harvester's mean power against its forcing frequency. Run: python examples/harvester.py [picture.png]

A mass between two stops feels a sine and some noise. Two thirds of its damping is the coil, which takes 0.2 y².
"""

import sys
from math import inf

import numpy as np
from matplotlib import pyplot as plt

import gpufk as fk

numbers = {"omega": 1.0}
equations = {"x": "y", "y": "-0.3*y - x + 0.5*cos(omega*t) + w"}
stops = fk.System(equations, numbers, {"w": 0.3}, constraints=[fk.Impact("x", "y", 0.8, restitution=0.9)])
free = fk.System(equations, numbers, {"w": 0.3})
power = fk.Periodic(fk.Mean("0.2*y**2", inf), period="2*pi/omega")

figure, (left, right) = plt.subplots(1, 2, figsize=(10.5, 3.7), layout="constrained")
omega = np.linspace(0.5, 2.2, 18)
for name, model in ("between stops", stops), ("free", free):
    results = fk.sweep(model, power, fk.MonteCarlo(2000, seed=1), over={"parameters.omega": omega})
    left.errorbar(omega, [r.value for r in results], [2 * r.error for r in results], fmt="o-", markersize=4, label=name)
left.set(title="Mean power", xlabel="forcing frequency", ylim=0)
left.legend(frameon=False)

through_the_cycle = fk.Periodic(power.quantity, power.period, phases=np.linspace(0, 1, 41))
mean, cycle = fk.solve(stops, [power, through_the_cycle], fk.PDE(1e-2))
print(mean)
cycle.plot(right).set(title="Through the cycle, between stops, at a frequency of 1")
figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "harvester.png", dpi=100)
