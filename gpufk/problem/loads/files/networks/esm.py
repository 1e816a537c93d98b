"""The ASCII files of ESM and of today's ITACA: lines of KEY: value, and then one value a line."""

import re

from gpufk.problem.loads.files.channel import (
    Channel,
    Step,
    peak_of,
    require_an_acceleration,
    require_count,
    require_peak,
    unit_at,
)

from .document import Document, positive

_LINES = 70  # the heading has 64 today, and had fewer


def matches(top: list[str]) -> bool:
    keys = {line.partition(":")[0] for line in top}
    return top[0].startswith("EVENT_NAME:") and (
        keys >= {"SAMPLING_INTERVAL_S", "NDATA", "UNITS"} or "HEADER_FORMAT" in keys
    )


def channels(file: Document) -> list[Channel]:
    if kind := file.find(r"^DATA_TYPE:(.*)", file.first, _LINES):
        require_an_acceleration(kind[0], re.sub(r"\bP?S[ADV]\b", "spectrum", kind[1][1]))
    at_unit, unit = file.require(r"^UNITS:(.*)", "UNITS", file.first, _LINES)
    at_step, step = file.require(r"^SAMPLING_INTERVAL_S: *(#)", "SAMPLING_INTERVAL_S", file.first, _LINES)
    at_count, count = file.require(r"^NDATA: *(\d{1,9})", "NDATA", file.first, _LINES)
    units = unit_at(at_unit, unit[1]) if unit[1].strip() else []
    columns = file.columns(file.require(r"^ *#\s*$", "the first value", at_count, _LINES)[0])
    values = columns.values
    require_count(at_count, "NDATA", int(count[1]), len(values), columns.lines[-1])
    if (peak := file.find(r"^PGA_CM/S\^2: *(#)", file.first, _LINES)) and unit[1].strip().startswith("cm/"):
        require_peak(peak[0], peak[1][1], peak_of(values))
    stream = file.find(r"^STREAM:(.*)", file.first, _LINES)
    name = stream[1][1].strip() if stream else ""
    return [Channel(name, values, Step(at_step, positive(at_step, "step", step[1])), units)]
