"""The report being written, and how much work goes into it."""

import csv
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from gpufk.base.files import replacing, require_writable
from gpufk.problem.methods import PDE, MonteCarlo
from gpufk.results import Result
from gpufk.results.plots import require_matplotlib, save_figure
from gpufk.results.tables import with_error


@dataclass(frozen=True)
class Effort:
    rtol: float  # of the converged curves
    table_resolutions: tuple[int, int]  # elasto-plastic, obstacle
    table_bounds: int  # how many of the printed bounds
    curve_resolution: int
    nodes_per_velocity: float  # in the study of the velocity limit
    resolutions: tuple[int, ...]
    paths: int
    long_paths: int  # where a path runs to T = 200 or more
    time_steps: tuple[float, ...] = (1e-2, 1e-3, 1e-4)
    crossing_scales: tuple[int, ...] = (10, 100, 1000)


FULL = Effort(1e-4, (800, 500), 10, 800, 1 / 0.0075, (25, 50, 100, 200, 400, 800), 10**6, 10**5)
QUICK = replace(
    FULL,
    rtol=2e-3,
    curve_resolution=64,
    nodes_per_velocity=1 / 0.03,
    resolutions=(25, 50, 100),
    paths=10_000,
    long_paths=1000,
)


def paper_scheme(resolution: int, velocity_limit: float = 3, **options: Any) -> PDE:
    return PDE(scheme="upwind", resolution=resolution, velocity_limit=velocity_limit, **options)


def sampled(paths: int, **options: Any) -> MonteCarlo:
    return MonteCarlo(paths=paths, seed=1, **options)


Cell = str | tuple[float, float]  # text, or a value and its error


def measured(result: Result) -> tuple[float, float]:
    return result.value, result.error


class Report:
    """A report that is saved after every addition, so that an interrupted run keeps what it has."""

    def __init__(self, directory: Path, effort: Effort) -> None:
        require_matplotlib()
        try:
            directory.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise ValueError(f"cannot write to {directory}: {error.strerror}") from None
        self.directory, self.effort, self.path = directory, effort, directory / "report.md"
        require_writable(self.path)
        self._paragraphs: list[str] = []

    def add(self, *paragraphs: str) -> None:
        self._paragraphs += paragraphs
        with replacing(self.path) as partial:
            partial.write_text("\n\n".join(self._paragraphs) + "\n", encoding="utf-8")

    def add_table(self, name: str, rows: Sequence[Mapping[str, Cell]]) -> None:
        """Write a table into the report and into a CSV file, where each error has its own column."""
        lines = [list(rows[0]), ["---"] * len(rows[0])]
        lines += [[cell if isinstance(cell, str) else with_error(*cell) for cell in row.values()] for row in rows]
        self.add("\n".join(f"| {' | '.join(line)} |" for line in lines), f"Data: [{name}.csv]({name}.csv)")
        with (
            replacing(self.directory / f"{name}.csv") as partial,
            open(partial, "w", newline="", encoding="utf-8") as file,
        ):
            table = csv.writer(file)
            table.writerow(
                text
                for key, cell in rows[0].items()
                for text in ([key] if isinstance(cell, str) else [key, f"{key} error"])
            )
            flat = (
                [item for cell in row.values() for item in ([cell] if isinstance(cell, str) else cell)] for row in rows
            )
            table.writerows(flat)

    def add_figure(self, name: str, figure: Any) -> None:
        save_figure(figure, self.directory / f"{name}.png")
        self.add(f"![{name.replace('_', ' ')}]({name}.png)")
