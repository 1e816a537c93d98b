"""The paper's two oscillators by all five methods, as the damping falls.

The noise falls with it, so that with no walls the mean square of the velocity would stay 1.

    python examples/five_methods.py five_methods.png
"""

import sys
from math import inf, sqrt

from matplotlib import pyplot

import gpufk as fk

dampings = [1, 0.3, 0.1, 0.03, 0.01]
models = {
    "yielding": lambda c: fk.ElastoPlastic(bound=1, damping=c, noise=sqrt(2 * c)),
    "walls": lambda c: fk.Obstacle(bound=1, restitution=0.5, damping=c, noise=sqrt(2 * c)),
}
methods = {
    "PDE": fk.PDE(),
    "Monte Carlo": fk.MonteCarlo(20_000, seed=1),
    "path integration": fk.PathIntegration(),
    "averaging": fk.StochasticAveraging(),
    "linearisation": fk.StatisticalLinearization(),
}
tables = {name: [fk.compare(at(c), fk.Mean("y**2", inf), methods) for c in dampings] for name, at in models.items()}

figure, axes = pyplot.subplots(1, 2, figsize=(9.6, 3.6), layout="constrained", sharey=True)
for ax, (name, rows) in zip(axes, tables.items(), strict=True):
    for column, method in enumerate(methods):
        misses = [100 * (row[column].value / row[0].value - 1) for row in rows]
        errors = [100 * row[column].error / row[0].value for row in rows]
        ax.errorbar(dampings, misses, errors, marker="o", markersize=4, capsize=3, label=method)
        print(f"{name:9}{method:17}", *(f"{miss:+7.1f}%" for miss in misses))
    ax.set(title=name, xscale="log", xlabel="damping")
    ax.invert_xaxis()
axes[0].set_ylabel("miss of the stationary E y², in %")
axes[0].legend(frameon=False, fontsize="small")
figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "five_methods.png", dpi=110)
