"""From a study file to a Study, with errors that name the line."""

import hashlib
import os
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from gpufk.base import checks
from gpufk.base.text import KeptFile, read_text
from gpufk.problem.loads.files.columns import text_of
from gpufk.problem.methods import MonteCarlo
from gpufk.problem.vocabulary import (
    METHODS,
    MODELS,
    NAMED_BY_USERS,
    QUANTITIES,
    Kinds,
    build,
    lower_keys,
    numbers,
    require_known,
)
from gpufk.running.choice import Automatic
from gpufk.running.points import Points
from gpufk.running.study import MOST_ENTRIES, Study
from gpufk.running.suites import checked_method

from .points_file import columns_in
from .study_text import LARGEST_FILE, line_of, parse_toml
from .suite_studies import ANALYSES, SuiteStudy

_MATRICES = ["mass"], ["stiffness"], ["damping"]
_TEXT_ARGUMENTS = (
    "force",
    "envelope",
    "dx",
    "dy",
    "kind",
    "per",
    "equations",
    "calculus",
    "state",
    "position",
    "velocity",
    "path",
    "unit",
    "name",
    "component",
)


def read_study(path: str | os.PathLike[str]) -> Study | SuiteStudy:
    try:
        return _Reader(read_text(path, LARGEST_FILE, "a study"), Path(path).parent).study()
    except (ValueError, TypeError) as error:
        raise ValueError(f"{path}: {error}") from None


class _Reader:
    def __init__(self, text: str, directory: Path) -> None:
        self.text = text
        self.directory = directory
        self.digests = list[str]()
        self.tables = lower_keys(parse_toml(text), "a study")

    @contextmanager
    def within(self, section: str) -> Iterator[None]:
        try:
            yield
        except (ValueError, TypeError, RecursionError, OverflowError) as error:
            line = line_of(self.text, section, str(error))
            raise ValueError(f"{f'line {line}: ' if line else ''}in [{section[:80]}]: {error}") from None

    def study(self) -> Study | SuiteStudy:
        require_known(self.tables, ("model", "quantity", "method", "sweep", "points", *ANALYSES), "a study")
        for analysis in (name for name in ANALYSES if name in self.tables):
            return self.suite_study(analysis)
        if "model" not in self.tables:
            raise ValueError('a study needs a [model] table, such as kind = "ElastoPlastic" and bound = 0.25')
        quantities = self.entries("quantity", QUANTITIES)
        methods = self.entries("method", METHODS)
        with self.within("sweep"):
            crossed = self.columns(self.tables.get("sweep", {}))
            Points(crossed)
        with self.within("points"):
            given = self.tables.get("points", {})
            path = lower_keys(given, "it").get("path") if isinstance(given, dict) and len(given) == 1 else given
            points = Points(crossed, self.listed_in(path) if isinstance(path, str) else self.columns(given))
        files = tuple(self.digests)  # those of the model stand in its numbers
        with self.within("model"):
            model = self.with_files(self.tables["model"], [])
        study = Study(model, quantities, methods or {"pde": Automatic("mc")}, points, files)
        self.require_one_model(study)
        return study

    def suite_study(self, analysis: str) -> SuiteStudy:
        taken = analysis, "method", *["model"] * (analysis == "ida")
        for name in (name for name in self.tables if name not in taken):
            raise ValueError(f"a study with [{analysis}] has no use for [{name}]: give that a file of its own")
        with self.within(analysis):
            study = SuiteStudy.of(analysis, self.tables[analysis], self.directory)
        if len(methods := self.entries("method", METHODS)) > 1:
            raise ValueError(f"a study with [{analysis}] takes one method: keep one")
        for name, method in methods.items():
            with self.within(f"method.{name}"):
                study = replace(study, method=checked_method(method, MonteCarlo()))
        if analysis == "spectrum":
            return study
        if "model" not in self.tables:
            raise ValueError('a study with [ida] needs a [model] table, such as kind = "ShearBuilding"')
        with self.within("model"):
            table = lower_keys(self.with_files(self.tables["model"], []), "the model")
            model = build(table if "equations" in table else {"noise": 0.0} | table, MODELS)
        return replace(study, arguments=study.arguments | {"model": model})

    def columns(self, given: Any) -> dict[str, Any]:
        if not isinstance(given, dict):
            raise TypeError(f"it must be a table of keys and values, got {checks.brief(given)}")
        return {key: self.with_files(values, key.split(".")) for key, values in _distinct(_sweep_axes(given)).items()}

    def listed_in(self, path: str) -> dict[str, Any]:
        """The points of a CSV file, which has a row of keys and then a row for each."""
        with text_of(self.directory / os.path.expanduser(path.strip())) as text:
            columns = columns_in(text, lambda key: _argument_of(_key_parts(key)) in _TEXT_ARGUMENTS)
        named = _distinct((".".join(_key_parts(key)), values) for key, values in columns)
        return {key: self.with_files(values, key.split(".")) for key, values in named.items()}

    def with_files(self, value: Any, keys: list[str]) -> Any:
        """A value with the files of loads and matrices read, relative to the study. `keys` lead from the model."""
        if keys in _MATRICES and isinstance(value, str) and self.has_matrices:
            return self.kept(value)
        if len(keys) > 4 or (keys and keys[0] not in ("noise", "loads")):
            return value
        if isinstance(value, dict):
            return {key: self.with_files(item, [*keys, key.strip().lower()]) for key, item in value.items()}
        if isinstance(value, list):
            return [self.with_files(item, keys) for item in value]
        if not isinstance(value, str) or keys[1 + (keys[:1] == ["loads"]) :][-1:] != ["path"]:
            return value
        return self.kept(value)

    @property
    def has_matrices(self) -> bool:
        return "mass" in lower_keys(self.tables["model"], "the model")

    def kept(self, path: str) -> KeptFile:
        with text_of(self.directory / os.path.expanduser(path.strip())) as text:
            self.digests.append(hashlib.sha256(text.encode(errors="replace")).hexdigest())
            return KeptFile.of(path.strip(), text)

    def entries(self, section: str, kinds: Kinds) -> dict[str, Any]:
        tables = self.tables.get(section, {})
        if not isinstance(tables, dict) or not all(isinstance(table, dict) for table in tables.values()):
            raise ValueError(f"each {section} needs a table with its own name, as in [{section}.first]")
        if len(tables) > MOST_ENTRIES:
            raise ValueError(f"it has {len(tables):,} [{section}] tables; the limit is {MOST_ENTRIES:,}")
        built = {}
        for name, table in tables.items():
            with self.within(f"{section}.{name}"):
                built[name] = build(table, kinds)
        return built

    def require_one_model(self, study: Study) -> None:
        """Refuse a study of which no point gives a model. A single bad point is only a failure among the results."""
        for number in range(min(len(study.points), 1000)):
            with suppress(ValueError, TypeError, RecursionError):
                study.model_at(study.points[number])
                return
        first = study.points[0]
        try:
            study.model_at(first)
        except (ValueError, TypeError, RecursionError) as error:
            blamed = [key for key in first if key.split(".")[-1] in str(error).split(":")[0]]
            with self.within("model" if not blamed else "sweep" if blamed[0] in study.points.crossed else "points"):
                raise


def _key_parts(key: str, path: tuple[str, ...] = ()) -> list[str]:
    """Only the names that users chose keep their letter case."""
    parts = [*path, *map(str.strip, key.split("."))]
    return [part if n == 1 and parts[0].lower() in NAMED_BY_USERS else part.lower() for n, part in enumerate(parts)]


def _argument_of(parts: list[str]) -> str:
    return parts[0] if parts[0] in NAMED_BY_USERS and len(parts) == 2 else parts[-1]


def _distinct(columns: Iterable[tuple[str, Any]]) -> dict[str, Any]:
    by_key = dict(columns := list(columns))
    if len(by_key) < len(columns):
        raise ValueError("a key is given twice, in different letter case or spelling: keep one")
    return by_key


def _sweep_axes(table: Mapping[str, Any], path: tuple[str, ...] = ()) -> Iterator[tuple[str, list]]:
    """Keys may be dotted, nested or both."""
    for key, values in table.items():
        parts = _key_parts(key, path)
        if isinstance(values, dict):
            yield from _sweep_axes(values, tuple(parts))
        elif not isinstance(values, list):
            raise ValueError(f"{parts[-1]} must be a list of values, such as [0.1, 0.5], got {checks.brief(values)}")
        else:
            yield ".".join(parts), values if _argument_of(parts) in _TEXT_ARGUMENTS else numbers(parts[-1], values)
