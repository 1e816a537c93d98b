"""The best damper of bounded force for a frame that yields, and what it saves.

python examples/damper.py damper.png
"""

import sys

from matplotlib import pyplot

import gpufk as fk

ground = fk.WhiteNoise.from_psd(0.03, sides=2, per="rad/s")
shape = {"period": 0.5, "damping_ratio": 0.05, "yield_displacement": 0.02, "noise": ground}
frame = fk.ElastoPlastic.from_structure(**shape)
slip = "abs(y)*plastic"  # the plastic deformation that it suffers per second
limits = [0.05, 0.1, 0.2, 0.3]  # of the damper's force per unit mass, in m/s². The frame yields at 3.2

bare = fk.solve(frame, fk.Mean(slip, float("inf")))
best = [fk.solve(frame, fk.OptimalControl(slip, limit), fk.PDE(rtol=1e-3)) for limit in limits]
# The usual rivals of the same strength: friction, and a dashpot that saturates at about the velocity's deviation.
rivals = {"friction": "-{}*sign(y)", "dashpot": "-{}*max(-1, min(1, y/0.25))"}
passive = {
    name: [
        fk.solve(fk.ElastoPlastic.from_structure(**shape, force=force.format(limit)), fk.Mean(slip, float("inf")))
        for limit in limits
    ]
    for name, force in rivals.items()
}
played = fk.solve(frame, best[-1].quantity, fk.MonteCarlo(10_000, seed=1))
print(f"with no damper {bare.value:.4g} m/s; the best at {limits[-1]} m/s² gives {best[-1].value:.4g}")
print(f"paths that play it suffer {played.value:.4g} ± {played.error:.2g}")

figure, (left, right) = pyplot.subplots(1, 2, figsize=(9.6, 3.6), layout="constrained")
best[-1].plot(left)
left.set_title(f"the best force of at most {limits[-1]} m/s²")
for name, results in {"best": best, **passive}.items():
    saved = [100 * (1 - result.value / bare.value) for result in results]
    right.plot(limits, saved, "--" if name == "friction" else "o-", label=name)
    print(f"{name:9} saves", *(f"{share:6.1f}%" for share in saved))
right.set(xlabel="limit of the force (m/s²)", ylabel="plastic deformation saved, in %")
right.legend(frameon=False)
figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "damper.png", dpi=110)
