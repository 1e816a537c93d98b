"""A part that rattles in its clearance under the NAVMAT table. Run: python examples/shaker.py [picture.png]"""

import sys

import numpy as np
from matplotlib import pyplot as plt

import gpufk as fk

navmat = fk.PSDTable([20, 80, 350, 2000], [0.01, 0.04, 0.04, 0.007], unit="g")
part = fk.Obstacle.from_structure(period=1 / 100, damping_ratio=0.05, gap=2e-4, restitution=0.6, noise=navmat)
impacts, paths = fk.ImpactRate(0.2, min_speed=0.01), fk.MonteCarlo(4000, seed=1)
print(answers := fk.solve(part, [impacts, fk.Peak("y", 0.2)], paths))
rates = fk.sweep(part, impacts, paths, over={"gap": np.linspace(5e-5, 5e-4, 6)})
motion = fk.sample_paths(part, np.linspace(0, 0.1, 2000), fk.MonteCarlo(2, seed=1))

figure, (left, right) = plt.subplots(1, 2, figsize=(10.5, 3.7), layout="constrained")
motion.plot(left).set(title="Two paths in a gap of 0.2 mm", xlabel="time (s)", ylabel="position (m)")
rates.plot(right).set(title="Impacts faster than 1 cm/s", xlabel="gap (m)", ylabel="per second")
figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "shaker.png", dpi=100)
