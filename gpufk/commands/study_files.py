"""From a study file to a Study, with errors that name the line."""

import hashlib
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from gpufk.base import checks
from gpufk.base.text import KeptFile, read_text
from gpufk.problem.loads.columns import text_of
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

from .study_text import LARGEST_FILE, line_of, parse_toml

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
)


def read_study(path: str | os.PathLike[str]) -> Study:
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

    def study(self) -> Study:
        require_known(self.tables, ("model", "quantity", "method", "sweep"), "a study")
        if "model" not in self.tables:
            raise ValueError('a study needs a [model] table, such as kind = "ElastoPlastic" and bound = 0.25')
        quantities = self.entries("quantity", QUANTITIES)
        methods = self.entries("method", METHODS)
        with self.within("sweep"):
            given = self.tables.get("sweep", {})
            if not isinstance(given, dict):
                raise TypeError(f"it must be a table of keys and values, got {checks.brief(given)}")
            sweep = dict(axes := list(_sweep_axes(given)))
            if len(sweep) < len(axes):
                raise ValueError("a key is given twice, in different letter case or spelling: keep one")
            sweep = {key: self.with_files(values, key.split(".")) for key, values in sweep.items()}
        files = tuple(self.digests)  # those of the model stand in its numbers
        with self.within("model"):
            model = self.with_files(self.tables["model"], [])
        study = Study(model, quantities, methods or {"pde": Automatic("mc")}, sweep, files)
        self.require_one_model(study)
        return study

    def with_files(self, value: Any, keys: list[str]) -> Any:
        """A value with each load's `path` read now, relative to the study. `keys` lead from the model to it."""
        if len(keys) > 4 or (keys and keys[0] not in ("noise", "loads")):
            return value
        if isinstance(value, dict):
            return {key: self.with_files(item, [*keys, key.strip().lower()]) for key, item in value.items()}
        if isinstance(value, list):
            return [self.with_files(item, keys) for item in value]
        if not isinstance(value, str) or keys[1 + (keys[:1] == ["loads"]) :][-1:] != ["path"]:
            return value
        with text_of(self.directory / os.path.expanduser(value.strip())) as text:
            self.digests.append(hashlib.sha256(text.encode(errors="replace")).hexdigest())
            return KeptFile.of(value.strip(), text)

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
