"""A building's fragility curve, down to 1e-6. Run: python examples/rare_failure.py [picture.png]"""

import sys

import gpufk as fk

soil = fk.CloughPenzien(s0=0.01, frequency=15, damping_ratio=0.6, filter_frequency=1.5, filter_damping_ratio=0.6)
shaking = "min((t/2)**2, 1, exp(-0.4*(t - 6)))"  # rises for 2 s, holds to 6 s, and dies away
building = fk.ShearBuilding([2e4, 1.5e4], [8e6, 6e6], soil, damping_ratio=0.05, bounds=[0.012, 0.009], envelope=shaking)
failure = fk.Crossing("max(abs(d1), abs(d2))", level=0.06, times=10)  # a drift of 2% in storeys of 3 m
over = {"noise.s0": [0.0055, 0.007, 0.01, 0.015, 0.025, 0.05]}
print(curve := fk.sweep(building, failure, fk.MonteCarlo(20_000, seed=1, rare=True), over=over))

axes = curve.plot().axes[0]
axes.set(title="Fragility", xlabel="s0 of the bedrock (m²/s³)", ylabel="P(a drift above 2%)")
axes.figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "rare_failure.png", dpi=100)
