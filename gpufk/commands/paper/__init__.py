"""`gpufk paper`: the tables and figures of Mertz, Stadler and Wylie, computed afresh."""

import os
import sys
import time
from pathlib import Path

from gpufk.version import __version__

from . import earlier_methods, figures, tables
from .report import FULL, QUICK, Effort, Report

_SECTIONS = (
    tables.long_time,
    figures.velocity_limits,
    figures.resolutions,
    tables.time_steps,
    figures.comparisons,
    figures.crossings,
    earlier_methods.cross_checks,
)


def write_paper(directory: str | os.PathLike[str], *, full: bool = False, effort: Effort | None = None) -> Path:
    """Write the images, the CSV files and the report, and return the report's path."""
    report = Report(Path(directory), effort or (FULL if full else QUICK))
    began = time.perf_counter()
    report.add(
        "# The results of Mertz, Stadler and Wylie, recomputed",
        "Damping, stiffness and noise are 1, the start is at rest, and the restitution is 0.5. A PDE's ± estimates a "
        "bound on its distance from the exact value; Monte Carlo's is one standard error. *Printed* values are the "
        "paper's own, and all others were computed by this run.",
    )
    for number, section in enumerate(_SECTIONS, 1):
        if sys.stderr.isatty():
            print(f"{number}/{len(_SECTIONS)} {section.__name__.replace('_', ' ')}", file=sys.stderr)
        section(report)
    report.add(f"gpufk {__version__}, {time.perf_counter() - began:.0f} s{', with --full' * full}.")
    return report.path
