"""From a study file to a Study, with errors that name the line."""

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any

from gpufk.base import checks
from gpufk.problem.vocabulary import (
    METHODS,
    NAMED_BY_USERS,
    QUANTITIES,
    Kinds,
    build,
    lower_keys,
    numbers,
    require_known,
)
from gpufk.running.choice import Automatic
from gpufk.running.study import MOST_ENTRIES, Study

from .study_text import line_of, parse_toml, read_text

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
)


def read_study(path: str | os.PathLike[str]) -> Study:
    try:
        return _Reader(read_text(path)).study()
    except (ValueError, TypeError) as error:
        raise ValueError(f"{path}: {error}") from None


class _Reader:
    def __init__(self, text: str) -> None:
        self.text = text
        self.tables = lower_keys(parse_toml(text), "a study")

    @contextmanager
    def within(self, section: str) -> Iterator[None]:
        try:
            yield
        except (ValueError, TypeError, RecursionError, OverflowError) as error:
            line = line_of(self.text, section, str(error))
            raise ValueError(f"{f'line {line}: ' if line else ''}in [{section[:80]}]: {error}") from None

    def study(self) -> Study:
        require_known(self.tables, ("model", "quantity", "method", "sweep"), "a study")
        if "model" not in self.tables:
            raise ValueError('a study needs a [model] table, such as kind = "ElastoPlastic" and bound = 0.25')
        quantities, methods = self.entries("quantity", QUANTITIES), self.entries("method", METHODS)
        with self.within("sweep"):
            given = self.tables.get("sweep", {})
            if not isinstance(given, dict):
                raise TypeError(f"it must be a table of keys and values, got {checks.brief(given)}")
            sweep = dict(axes := list(_sweep_axes(given)))
            if len(sweep) < len(axes):
                raise ValueError("a key is given twice, in different letter case or spelling: keep one")
        study = Study(self.tables["model"], quantities, methods or {"pde": Automatic("mc")}, sweep)
        self.require_one_model(study)
        return study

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
        """A bad point is a failure among results. If no point gives a model, the file is at fault."""
        for number, point in enumerate(study.points()):
            with suppress(ValueError, TypeError, RecursionError):
                study.model_at(point)
                return
            if number > 1000:
                break
        first = next(study.points())
        try:
            study.model_at(first)
        except (ValueError, TypeError, RecursionError) as error:
            in_sweep = any(key.split(".")[-1] in str(error).split(":")[0] for key in first)
            with self.within("sweep" if in_sweep else "model"):
                raise


def _sweep_axes(table: Mapping[str, Any], path: tuple[str, ...] = ()) -> Iterator[tuple[str, list]]:
    """Keys may be dotted, nested or both. Only the names that users chose keep their letter case."""
    for key, values in table.items():
        parts = [*path, *map(str.strip, key.split("."))]
        is_named = parts[0].lower() in NAMED_BY_USERS
        parts = [part if n == 1 and is_named else part.lower() for n, part in enumerate(parts)]
        argument = parts[0] if is_named and len(parts) == 2 else parts[-1]
        if isinstance(values, dict):
            yield from _sweep_axes(values, tuple(parts))
        elif not isinstance(values, list):
            raise ValueError(f"{parts[-1]} must be a list of values, such as [0.1, 0.5], got {checks.brief(values)}")
        else:
            yield ".".join(parts), values if argument in _TEXT_ARGUMENTS else numbers(parts[-1], values)
