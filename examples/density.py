"""Where a yielding oscillator spends its time, and how it gets there. Run: python examples/density.py [picture.png]"""

import sys
from math import inf

import numpy as np
from matplotlib import pyplot as plt

import gpufk as fk

model = fk.ElastoPlastic(bound=0.25)
density = fk.solve(model, fk.Density(inf), fk.PDE(rtol=1e-3))
print(density.parts["plastic_mass"])

figure, (left, right) = plt.subplots(1, 2, figsize=(10.5, 3.9), layout="constrained")
density.plot(left).set_title("Stationary density, with its plastic lines")
yielding = fk.Mean("plastic", np.linspace(0, 4, 81))
for method in (fk.PDE(rtol=3e-3), fk.MonteCarlo(paths=5000, seed=1)):
    fk.solve(model, yielding, method).plot(right).set_title("Probability of yielding")
figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "density.png", dpi=100)
