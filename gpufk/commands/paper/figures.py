"""The paper's figures: its convergence studies, PDE against Monte Carlo, and threshold crossings."""

import warnings
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from gpufk.base.errors import AccuracyWarning
from gpufk.problem.methods import PDE, Method
from gpufk.problem.models import ElastoPlastic, Model, Obstacle
from gpufk.problem.quantities import Correlation, Crossing, Functional, Mean, Quantity, Variance
from gpufk.results import Results
from gpufk.results.plots import draw_all, panels
from gpufk.running.solving import solve
from gpufk.running.sweeping import sweep

from .report import Report, paper_scheme, sampled

_TIMES = tuple(np.linspace(0, 4, 41).tolist())
_MEANS = {"P(plastic)": Mean("plastic", _TIMES), "E y²": Mean("y**2", _TIMES)}
_LAG = 0.2
_LEVEL = 0.5


def _curves(
    report: Report, name: str, model: Model, quantities: Mapping[str, Quantity], methods: Mapping[str, Method]
) -> None:
    results = sweep(model, quantities, methods, over={})
    report.add_figure(name, draw_all(results, managed=False))
    _add_data(report, name, results)


def _add_data(report: Report, name: str, results: Results) -> None:
    results.save(report.directory / f"{name}.csv")
    report.add(f"Data: [{name}.csv]({name}.csv)")


def velocity_limits(report: Report) -> None:
    effort = report.effort
    report.add(
        "## The velocity limit",
        f"The paper's scheme at bound 0.25, with {1 / effort.nodes_per_velocity:g} between velocities. Here and below, "
        "its time steps are error-controlled. The bands are the reported errors, which cover the cut.",
    )
    methods = {
        f"limit {limit:g}": paper_scheme(
            round(limit * effort.nodes_per_velocity), velocity_limit=limit, rtol=effort.rtol
        )
        for limit in (0.75, 1.5, 2.25, 2.625)
    }
    _curves(report, "velocity_limit", ElastoPlastic(0.25), _MEANS, methods)


def resolutions(report: Report) -> None:
    effort = report.effort
    report.add("## The resolution", "The paper's scheme at bound 0.25 and velocity limit 3, beside converged values.")
    methods = {f"resolution {n}": paper_scheme(n, rtol=effort.rtol) for n in effort.resolutions}
    _curves(report, "resolution", ElastoPlastic(0.25), _MEANS, methods | {"converged": PDE(effort.rtol)})


def comparisons(report: Report) -> None:
    effort = report.effort
    report.add(
        "## PDE against Monte Carlo",
        f"Bound 0.25. The paper's scheme runs at resolution {effort.curve_resolution}, and Monte Carlo takes "
        f"{effort.paths:,} paths; its bands are two standard errors. First yielding, then impacts.",
    )
    methods: dict[str, Method] = {
        "converged": PDE(effort.rtol),
        "Monte Carlo": sampled(effort.paths),
        "paper's scheme": paper_scheme(effort.curve_resolution, rtol=effort.rtol),
    }
    yielding = {
        "P(plastic)": _MEANS["P(plastic)"],
        "P(plastic at T and T + 0.2)": Correlation("plastic", _TIMES, lag=_LAG),
        "E y²": _MEANS["E y²"],
        "E y²(T) y²(T + 0.2)": Correlation("y**2", _TIMES, lag=_LAG),
        "Var Δ": Variance("delta", _TIMES),
        "Var X": Variance("x", _TIMES),
    }
    _curves(report, "elasto_plastic", ElastoPlastic(0.25), yielding, methods)
    impacting = {"E y²": _MEANS["E y²"], "Var ∫x dt": Variance(Functional(integral="x"), _TIMES)}
    _curves(report, "obstacle", Obstacle(0.25, restitution=0.5), impacting, methods)


def crossings(report: Report) -> None:
    effort = report.effort
    scaled_times = np.linspace(0, 3, 31)
    report.add(
        "## Threshold crossings",
        f"The probability that the integral reaches {_LEVEL}√p by time pΘ, from {effort.long_paths:,} paths, beside "
        "its Brownian limit, whose rate comes from the PDE. The paper stops there. Solid lines are exact, from the PDE "
        "with the plastic deformation as a third state.",
    )
    cases = {
        "elasto-plastic, bound 0.25: ∫y dt": (ElastoPlastic(0.25), "x"),
        "obstacle, bound 1: ∫x dt": (Obstacle(1, restitution=0.5), Functional(integral="x")),
    }
    figure, axes = panels(len(cases))
    results = Results()
    for ax, (title, (model, of)) in zip(axes, cases.items(), strict=True):
        quantities = [Crossing(of, _LEVEL * p**0.5, tuple(p * scaled_times)) for p in effort.crossing_scales]  # type: ignore[arg-type]
        for p, quantity in zip(effort.crossing_scales, quantities, strict=True):
            sampled_result = solve(model, quantity, sampled(effort.long_paths))
            (line,) = ax.plot(scaled_times, sampled_result.value, "--", label=f"p = {p}")
            ax.fill_between(
                scaled_times,
                sampled_result.value - 2 * sampled_result.error,
                sampled_result.value + 2 * sampled_result.error,
                alpha=0.2,
            )
            results.append(replace(sampled_result, name=f"{title}, p = {p}"))
            if isinstance(model, ElastoPlastic):
                exact = solve(model, quantity, PDE(effort.rtol))
                ax.plot(scaled_times, exact.value, color=line.get_color(), linewidth=1, label=f"p = {p}, exact")
                results.append(replace(exact, name=results[-1].name, method_name="exact"))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", AccuracyWarning)  # how far off the limit is, is what the figure shows
            limit = solve(model, quantities[-1], PDE(brownian_limit=True))
        ax.plot(scaled_times, limit.value, color="black", label="Brownian limit")
        ax.set(title=title, xlabel="Θ", ylabel="probability of crossing")
        ax.legend(frameon=False, fontsize="small")
        results.append(replace(limit, name=results[-1].name, method_name="Brownian limit"))
    report.add_figure("crossings", figure)
    _add_data(report, "crossings", results)
