"""The paper's tables: the two of long-time values, and Monte Carlo's time step against T."""

import csv
import math
from collections import defaultdict
from decimal import Decimal
from pathlib import Path
from typing import Any

import numpy as np

from gpufk.problem.methods import PDE
from gpufk.problem.models import ElastoPlastic, Model, Obstacle
from gpufk.problem.quantities import Correlation, GrowthRate, Mean
from gpufk.results.plots import panels
from gpufk.running.solving import solve

from .report import Cell, Report, measured, paper_scheme, sampled

DISCOUNT = 1e-3
# By printed name. The paper counts every node on the bound as plastic, those moving inward too.
_EXACT = {
    "ElastoPlastic": {"plastic probability": Mean("plastic", math.inf), "growth rate": GrowthRate("y*plastic")},
    "Obstacle": {"mean square velocity": Mean("y**2", math.inf), "growth rate": GrowthRate("x")},
}
_AS_IN_PAPER = _EXACT | {
    "ElastoPlastic": _EXACT["ElastoPlastic"] | {"plastic probability": Mean("abs(z) >= bound", math.inf)}
}


def printed_rows() -> list[dict[str, str]]:
    with open(Path(__file__).with_name("printed_tables.csv"), encoding="utf-8") as file:
        return list(csv.DictReader(file))


def _model(kind: str, bound: str) -> Model:
    return ElastoPlastic(float(bound)) if kind == "ElastoPlastic" else Obstacle(float(bound), restitution=0.5)


def by_paper_scheme(kind: str, bound: str, resolution: int) -> dict[str, Any]:
    quantities = _AS_IN_PAPER[kind]
    results = solve(_model(kind, bound), list(quantities.values()), paper_scheme(resolution, discount=DISCOUNT))
    return dict(zip(quantities, results, strict=True))


def matches_print(value: float, printed: str) -> bool:
    """Whether a value matches the printed one within 1%, or one unit of the last digit."""
    unit = 10.0 ** int(Decimal(printed).as_tuple().exponent)
    return abs(value - float(printed)) <= max(0.01 * float(printed), unit)


def long_time(report: Report) -> None:
    effort = report.effort
    printed = {(row["model"], row["quantity"], row["bound"]): row for row in printed_rows()}
    bounds = list(dict.fromkeys(bound for _, _, bound in printed))[: effort.table_bounds]
    report.add(
        "## Long-time tables",
        f"The paper's scheme runs at resolution {effort.table_resolutions[0]} for the elasto-plastic model and "
        f"{effort.table_resolutions[1]} for the obstacle, with velocity limit 3 and λ = {DISCOUNT:g}. "
        f"Monte Carlo takes {effort.paths:,} paths.",
    )
    tables: dict[tuple[str, str], list[dict[str, Any]]] = defaultdict(list)
    for (kind, quantities), resolution in zip(_EXACT.items(), effort.table_resolutions, strict=True):
        for bound in bounds:
            theirs = by_paper_scheme(kind, bound, resolution)
            ours = (solve(_model(kind, bound), list(quantities.values()), m) for m in (PDE(), sampled(effort.paths)))
            for name, converged, simulated in zip(quantities, *ours, strict=True):
                tables[kind, name].append(
                    {
                        "bound": bound,
                        "printed PDE": printed[kind, name, bound]["pde"],
                        "printed Monte Carlo": printed[kind, name, bound]["monte_carlo"],
                        "paper's scheme": measured(theirs[name]),
                        "converged": measured(converged),
                        "Monte Carlo": measured(simulated),
                    }
                )
    for (kind, name), rows in tables.items():
        report.add(f"### {kind}: {name}")
        report.add_table(f"{kind.lower()}_{name.replace(' ', '_')}", rows)
    _draw_differences(report, tables)
    misses = [
        _explain(*key, row)
        for key, rows in tables.items()
        for row in rows
        if not matches_print(row["paper's scheme"][0], row["printed PDE"])
    ]
    report.add(
        "### Printed PDE entries that the paper's scheme misses by more than 1% and one unit",
        "\n".join(misses) or "None.",
    )


def _explain(kind: str, name: str, row: dict[str, Any]) -> str:
    ours = row["paper's scheme"][0]
    cause = "no cause was found"
    if matches_print(ours, row["printed Monte Carlo"]):
        printed = row["printed Monte Carlo"]
        cause = f"probably a misprint, since the paper's own Monte Carlo, {printed}, agrees with ours"
    return f"- {kind} {name} at bound {row['bound']}: printed {row['printed PDE']}, recomputed {ours:.4g}; {cause}."


def _draw_differences(report: Report, tables: dict[tuple[str, str], list[dict[str, Any]]]) -> None:
    figure, axes = panels(len(tables))
    for ax, ((kind, name), rows) in zip(axes, tables.items(), strict=True):
        bounds = [float(row["bound"]) for row in rows]
        converged = np.array([row["converged"][0] for row in rows])
        for column, style in (("printed PDE", "o"), ("printed Monte Carlo", "x"), ("paper's scheme", "-")):
            values = np.array([float(row[column]) if isinstance(row[column], str) else row[column][0] for row in rows])
            ax.plot(bounds, 100 * (values / converged - 1), style, label=column)
        value, error = np.array([row["Monte Carlo"] for row in rows]).T
        percent = 100 * (value / converged - 1)
        ax.errorbar(bounds, percent, 200 * error / converged, fmt="s", markersize=3, label="Monte Carlo")
        ax.axhline(0, color="black", linewidth=0.8)
        ax.set(title=f"{kind}: {name}", xlabel="bound", ylabel="% above the converged value")
    axes[0].legend(frameon=False, fontsize="small")
    report.add_figure("long_time_tables", figure)


def time_steps(report: Report) -> None:
    effort = report.effort
    model = ElastoPlastic(0.25)
    quantities = {
        "P(plastic)": Mean("plastic", (2, 4, 8, 16, 32, 64)),
        "E[Δ²] / T": Correlation("delta", (10, 20, 40, 80, 160, 200)),
    }
    methods: dict[str, Any] = {
        f"dt = {dt:g}": sampled(effort.long_paths, scheme="fixed", dt=dt) for dt in effort.time_steps
    }
    all_methods = methods | {"PDE": PDE(effort.rtol)}
    columns = {name: solve(model, list(quantities.values()), m) for name, m in all_methods.items()}
    rows: list[dict[str, Cell]] = []
    for number, (name, quantity) in enumerate(quantities.items()):
        for place, time in enumerate(np.atleast_1d(quantity.times)):
            per = time if name.endswith("/ T") else 1
            cells = {
                key: (column[number].value[place] / per, column[number].error[place] / per)
                for key, column in columns.items()
            }
            rows.append({"quantity": name, "T": f"{time:g}", **cells})
    report.add(
        "## Monte Carlo's time step against T",
        f"Bound 0.25, {effort.long_paths:,} paths, by our fixed step: exact within a phase, then projected onto the "
        "bound. The paper does not give its own step for this model, so its digits cannot be matched.",
    )
    report.add_table("time_steps", rows)
