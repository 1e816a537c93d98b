"""From a suite of records to a frame's collapse fragility. Run: python examples/collapse.py [picture.png]"""

import sys

import numpy as np
from matplotlib import pyplot as plt

import gpufk as fk

# Made-up records: white noise, through a layer of soil. For real ones, take fk.Record.read_all("records/*.AT2").
soil = fk.ShearBuilding([1], 225, noise=1, damping_ratio=0.6, envelope="min(t/2, 1, exp(2 - t/4))")
records = fk.sample_paths(soil, np.linspace(0, 20, 2001), fk.MonteCarlo(paths=20, seed=1)).records("a1")

storey = fk.PeakOriented([(0.012, 2.9e5), (0.048, 3.3e5), (0.144, 1.4e5)], pinching=(0.8, 0.4))
frame = fk.ShearBuilding([3e4, 3e4, 2e4], 0, noise=0, damping_ratio=0.05, heights=3, p_delta=True, links=storey)
analysis = fk.ida(frame, records, intensities=np.arange(1, 31), collapse=0.08)
fragilities = [analysis.fragility(limit) for limit in (0.01, 0.02, np.inf)]
print(analysis, *fragilities, sep="\n")

figure, (spectra, curves, fits) = plt.subplots(1, 3, figsize=(13, 3.7), layout="constrained")
fk.response_spectrum(records, np.geomspace(0.05, 3, 200)).plot(spectra).set(title="The records' spectra")
analysis.plot(curves).set(title="Incremental dynamic analysis")
for fragility in fragilities:
    fragility.plot(fits).set(title="Fragilities")
figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "collapse.png", dpi=100)
