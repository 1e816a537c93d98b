"""A record from a file of any layout, and the files that a pattern names."""

import glob
import os
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gpufk.base import checks

from .channel import index_of
from .delimited import Request, channel_in
from .networks import channels_in
from .times import SLACK
from .units import settled_unit


class ParsedRecord(NamedTuple):
    values: np.ndarray
    unit: str
    dt: float
    cautions: tuple[str, ...]


def record_in(text: str, unit: str | None, request: Request) -> ParsedRecord:
    if (channels := channels_in(text)) is None:
        channel = channel_in(text, request)
    else:
        channel = channels[index_of(request.component, [channel.name for channel in channels])]
    stated, step, dt = settled_unit(channel.units, unit, is_rescaled=request.is_rescaled), channel.step, request.dt
    if step and dt and abs(dt / step.seconds - 1) > SLACK:
        raise ValueError(f"line {step.line}: its step is {step.seconds:g} s, but dt={dt:g} was given: drop dt=")
    if not (dt := dt or (step and step.seconds)):
        raise ValueError("it has no times and states no step: give dt=, in seconds")
    shifted = f"its times begin at {channel.first_time:g} s, which is t = 0 of the record"
    cautions = channel.cautions + (shifted,) * bool(channel.first_time)
    return ParsedRecord(channel.values * stated.factor, stated.base, dt, cautions)


def checked_component(name: str, value: Any) -> int | str | None:
    if value is None or isinstance(value, str):
        return value and ("all" if value.strip().lower() == "all" else value.strip())
    return checks.whole(f"{name}, which counts from 1,", value, 1, 1_000_000)


def paths_of(pattern: Any) -> tuple[list[Any], bool]:
    """The files of a glob, a folder or a list, in order of their names, and whether they are a whole folder."""
    is_folder = False
    if isinstance(pattern, str | os.PathLike):
        name = os.path.expanduser(pattern)
        is_folder = os.path.isdir(name)
        wanted = (
            os.path.join(glob.escape(name), "*") if is_folder else glob.escape(name) if os.path.isfile(name) else name
        )
        paths: list[Any] = [path for path in glob.glob(wanted, recursive=True) if os.path.isfile(path)]
    elif hasattr(pattern, "__iter__") and not isinstance(pattern, bytes):
        paths = list(pattern)
    else:
        paths = [pattern]
    for path in (path for path in paths if not isinstance(path, str | os.PathLike)):
        raise TypeError(f"pattern must be a glob, a folder or a list of paths, got {checks.brief(path)}")
    if not paths:
        raise ValueError(
            f'{checks.brief(pattern)} names no files: give a folder that has some, or a glob such as "*.AT2"'
        )
    return sorted(paths, key=lambda path: (Path(path).name, os.fspath(path))), is_folder
