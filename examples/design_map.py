"""A design map of a yielding frame: the ductility that earthquakes demand of it, over its period and its strength.

Run: python examples/design_map.py [picture.png]. Units are metres and seconds.
"""

import sys

import numpy as np
from matplotlib import pyplot as plt

import gpufk as fk

GRAVITY = 9.81

ground = fk.KanaiTajimi(s0=0.012, frequency=15.6, damping_ratio=0.6)  # firm soil, with peaks of about 0.3 g
frame = fk.ElastoPlastic.from_structure(
    period=0.5,
    damping_ratio=0.05,
    yield_displacement=0.01,
    noise=ground,
    envelope="min(t/2, 1, exp(0.4*(8 - t)))",
    hardening=0.05,
)
over = {"period": np.geomspace(0.25, 2, 21), "yield_displacement": np.geomspace(0.005, 0.1, 21)}
questions = {
    "mean peak ductility": fk.Peak("x/bound", 15),
    "P(ductility > 4)": fk.Crossing("x/bound", 4, 15),
}
# The probability is 0 or 1 on all paths in two corners of the map, of which gpufk warns.
results = fk.sweep(frame, questions, fk.MonteCarlo(1000, seed=1), over=over)

table = results.to_pandas()
table["strength"] = (2 * np.pi / table["period"]) ** 2 * table["yield_displacement"] / GRAVITY  # over the weight
risks = table[table["quantity"] == "P(ductility > 4)"]
safe = risks[risks["value"] + 2 * risks["error"] < 0.1].groupby("period").first()
print("The least strength that keeps P(ductility > 4) under 10%:", safe[["strength", "value", "error"]][::4], sep="\n")

figure = results.plot()
for ax, title in zip(figure.axes, questions, strict=False):
    ax.plot(safe.index, safe["yield_displacement"], color="tab:red", drawstyle="steps-mid", label="P = 10%")
    ax.set(title=title, xlabel="period (s)", ylabel="yield displacement (m)")
figure.axes[1].legend(loc="upper left")
figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "design_map.png", dpi=100)
plt.close(figure)
