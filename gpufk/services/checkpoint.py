"""Parts of a run saved as they are reached, so that the same run can resume. docs/long-runs.md gives the format."""

import copy
import hashlib
import json
import os
import time
import warnings
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Self

import numpy as np

from gpufk.base import checks
from gpufk.base.files import PARTIAL_SUFFIX, replacing, require_writable
from gpufk.base.keys import key_text

FORMATS = 1, 2  # the second has parts for many points of a sweep, and its stationary sums are averages along paths
_MANIFEST = "checkpoint.json"


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:24]


class Checkpoint:
    """The saved parts of a run. With no directory it saves nothing and finds nothing."""

    def __init__(self, directory: str | os.PathLike[str] | None = None, study: Any = None) -> None:
        self.version = FORMATS[-1]  # an older directory keeps its own
        self._directory = None if directory is None else Path(directory)
        self._study = _digest(json.dumps(study))
        self._scope = ""
        self._interval = _interval()
        self._next_save = time.monotonic() + self._interval
        if self._directory is not None:
            self._claim(self._directory, study)

    def _claim(self, directory: Path, study: Any) -> None:
        manifest = directory / _MANIFEST
        try:
            directory.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise ValueError(f"cannot use {directory} for a checkpoint: {error.strerror}") from None
        require_writable(manifest)
        try:
            stored = json.loads(manifest.read_text(encoding="utf-8"))
            version = stored["format"]
            owner = _digest(json.dumps(stored["study"]))
        except (KeyError, TypeError):
            raise ValueError(f"{manifest} is not gpufk's, and would be overwritten: name another directory") from None
        except (FileNotFoundError, ValueError):
            # With no manifest to read, the parts' names still say whose they are.
            owners = {part.name.split("-")[1] for part in directory.glob("part-*-*.npz")} - {self._study}
            version = self.version
            owner = owners.pop() if owners else self._study
        if version not in FORMATS:
            raise ValueError(f"{directory} holds a checkpoint of format {checks.brief(version)}: upgrade gpufk")
        if owner != self._study:
            raise ValueError(f"{directory} holds the checkpoint of another study: name a new directory, or delete it")
        self.version = version
        for leftover in directory.glob(f".part-{self._study}-*{PARTIAL_SUFFIX}"):
            leftover.unlink(missing_ok=True)
        with replacing(manifest) as partial:
            partial.write_text(json.dumps({"format": version, "study": study}), encoding="utf-8")

    @property
    def is_kept(self) -> bool:
        return self._directory is not None

    def within(self, *names: object) -> Self:
        """The same checkpoint for one part of the run. Whatever decides that part's numbers belongs in `names`."""
        if not self.is_kept:
            return self
        inner = copy.copy(self)
        inner._scope = _digest(self._scope + key_text(names))
        inner._next_save = time.monotonic() + self._interval
        return inner

    def _path(self) -> Path:
        assert self._directory is not None
        return self._directory / f"part-{self._study}-{self._scope}.npz"

    def load(self) -> dict[str, np.ndarray] | None:
        if not self.is_kept or not self._path().exists():
            return None
        try:
            with open(self._path(), "rb") as file, zipfile.ZipFile(file) as archive:
                intact = archive.testzip() is None
                file.seek(0)
                arrays = dict(np.load(file, allow_pickle=False))
            if intact and sorted(arrays) == arrays.pop("contents").tolist():
                return arrays
        except Exception:  # damage shows as any of a dozen errors of zipfile, zlib and NumPy
            pass
        warnings.warn(f"the checkpoint part {self._path().name} is damaged, so its work is redone", stacklevel=2)
        self.discard()
        return None

    def is_due(self) -> bool:
        return self.is_kept and time.monotonic() >= self._next_save

    def save(self, arrays: Mapping[str, Any]) -> None:
        if not self.is_kept:
            return
        began = time.monotonic()
        with replacing(self._path()) as partial, open(partial, "wb") as file:
            np.savez(file, contents=sorted([*arrays, "contents"]), **arrays)
        # A large state on a slow disk must not take more than a tenth of the run.
        self._next_save = time.monotonic() + max(self._interval, 10 * (time.monotonic() - began))

    def discard(self) -> None:
        if self.is_kept:
            self._path().unlink(missing_ok=True)


def _interval() -> float:
    setting = os.environ.get("GPUFK_CHECKPOINT_SECONDS", "1")
    try:
        return checks.non_negative("the interval", float(setting))
    except ValueError:
        raise ValueError(f"GPUFK_CHECKPOINT_SECONDS must be a number of seconds, got {setting!r}") from None
