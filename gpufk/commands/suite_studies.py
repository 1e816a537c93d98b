"""Studies of a suite of records, from their [spectrum] or [ida] table to what `gpufk run` prints and draws."""

import glob
import inspect
import os
import warnings
from collections.abc import Callable
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from gpufk.base import checks
from gpufk.problem.loads import Record
from gpufk.problem.methods import MonteCarlo
from gpufk.problem.vocabulary import NOISES, build, lower_keys, read_argument, require_known
from gpufk.results.fragility import Fragility
from gpufk.results.incremental import IncrementalAnalysis
from gpufk.results.plots import panels
from gpufk.results.spectra import ResponseSpectrum
from gpufk.running.incremental import ida_in
from gpufk.running.spectra import spectrum_in
from gpufk.running.suites import Surroundings

ANALYSES: dict[str, Callable[..., Any]] = {"spectrum": spectrum_in, "ida": ida_in}
_RECORDS = {kind: maker for kind, maker in NOISES.items() if kind.partition(".")[0] == "Record"}
_FROM_ELSEWHERE = "surroundings", "model", "method"


def _records_of(entry: Any, directory: Path) -> tuple[list[Record], bool]:
    """The records of a path, a glob, a folder or a table, and whether it could only ever name one."""
    table = {"path": entry} if isinstance(entry, str) else lower_keys(entry, "each record")
    if "path" not in table:
        return [build(table, _RECORDS)], True
    if not isinstance(path := table.pop("path"), str):
        raise TypeError(f'path must be text, such as "records/*.AT2", got {checks.brief(path)}')
    checks.choice("kind", table.pop("kind", "Record"), ["Record"])
    require_known(table, inspect.signature(Record.read).parameters, "a record")
    path, options = os.path.expanduser(path.strip()), {key: read_argument(key, one) for key, one in table.items()}
    pattern = directory / path if os.path.exists(directory / path) else Path(glob.escape(str(directory)), path)
    return Record.read_all(str(pattern), **options), os.path.isfile(directory / path)


def _argument(key: str, value: Any, directory: Path) -> Any:
    if key in ("record", "records"):
        found = [_records_of(entry, directory) for entry in (value if isinstance(value, list) else [value])]
        records = [record for some, _ in found for record in some]
        return records[0] if not isinstance(value, list) and found[0][1] else records
    if key == "others":
        return value.strip().lower() if isinstance(value, str) else value
    return value if key == "demand" else read_argument(key, value)


@dataclass(frozen=True)
class SuiteStudy:
    analysis: str
    arguments: dict[str, Any]
    limits: list[float] = field(default_factory=list)  # of the demand, each of which gets a fragility
    method: MonteCarlo = field(default_factory=MonteCarlo)

    @classmethod
    def of(cls, analysis: str, given: Any, directory: Path) -> "SuiteStudy":
        """The keys are the arguments of `response_spectrum` or `ida`."""
        table, parameters = lower_keys(given, "it"), inspect.signature(ANALYSES[analysis]).parameters
        known = [key for key in parameters if key not in _FROM_ELSEWHERE]
        if known[0] not in table:  # one record or several may go by either word
            table = {known[0] if key in ("record", "records") else key: value for key, value in table.items()}
        require_known(table, known + ["limits"] * (analysis == "ida"), "it")
        if missing := [key for key in known if parameters[key].default is inspect.Parameter.empty and key not in table]:
            raise ValueError(f"it needs {checks.listing(missing)}")
        arguments = {key: _argument(key, value, directory) for key, value in table.items()}
        if "limits" not in arguments:
            return cls(analysis, arguments)
        limits = np.atleast_1d(checks.one_or_many("limits", arguments.pop("limits"), checks.positive)).tolist()
        collapse = checks.positive("collapse", arguments.get("collapse", parameters["collapse"].default), infinite=True)
        if max(limits) > collapse:
            raise ValueError(f"limits must not pass collapse={collapse:g}, at which the analyses stop: lower them")
        return cls(analysis, arguments, limits)

    def run(self, surroundings: Surroundings, backend: str | None) -> ResponseSpectrum | IncrementalAnalysis:
        method = replace(self.method, backend=backend) if backend else self.method
        return ANALYSES[self.analysis](surroundings, **self.arguments, method=method)

    def fragilities(self, answer: ResponseSpectrum | IncrementalAnalysis) -> list[Fragility]:
        """Those of the limits and of collapse, with a warning for each that the counts cannot give."""
        if isinstance(answer, ResponseSpectrum):
            return []
        fits = []
        for limit in self.limits + [np.inf] * bool(np.isfinite(answer.collapse)):
            try:
                fits.append(answer.fragility(limit))
            except ValueError as error:
                warnings.warn(str(error), stacklevel=2)
        return fits


def text_of(answer: ResponseSpectrum | IncrementalAnalysis, fragilities: list[Fragility], as_json: bool) -> str:
    if as_json:
        return answer._json(**{"fragilities": list(map(asdict, fragilities))} if fragilities else {})
    return "\n".join(map(str, [answer, *fragilities]))


def figure_of(answer: ResponseSpectrum | IncrementalAnalysis, fragilities: list[Fragility]) -> Any:
    has_strengths = isinstance(answer, ResponseSpectrum) and answer.ductility is not None
    figure, axes = panels(1 + (has_strengths or bool(fragilities)))
    answer.plot(axes[-1] if has_strengths else axes[0])
    if isinstance(answer, ResponseSpectrum) and has_strengths:
        answer.plot(axes[0], "psa")
    for fragility in fragilities:
        fragility.plot(axes[1])
    return figure
