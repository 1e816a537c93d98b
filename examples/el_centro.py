"""El Centro on a yielding building: its loops and response spectrum. Run: python examples/el_centro.py [picture.png]"""

import sys
from pathlib import Path

import numpy as np
from matplotlib import pyplot as plt

import gpufk as fk

quake = fk.Record.read(Path(__file__).with_name("el_centro.csv"))
building = fk.ShearBuilding(
    [3e4, 3e4, 2e4], [2.4e7, 2e7, 1.2e7], quake, damping_ratio=0.05, bounds=0.01, hardening=0.03
)
print(drifts := fk.solve(building, [fk.Peak(drift, quake.duration) for drift in ("d1", "d2", "d3")]))
history = fk.sample_paths(building, np.linspace(0, quake.duration, 6000))
over = {"bound": [0.005, 0.01, 1], "period": np.linspace(0.1, 3, 100)}  # a bound of 1 m is never reached
spectra = fk.sweep(building, fk.Peak("roof", quake.duration), over=over)

figure, (roof, loops, spectrum) = plt.subplots(1, 3, figsize=(13, 3.7), layout="constrained")
history.plot(roof).set(title="The roof", xlabel="time (s)", ylabel="displacement (m)")
history.plot_hysteresis(loops, storey=1).set(title="The first storey", xlabel="drift (m)", ylabel="shear (N)")
spectra.plot(spectrum).set(title="Response spectra", xlabel="first period (s)", ylabel="peak of the roof (m)")
figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "el_centro.png", dpi=100)
