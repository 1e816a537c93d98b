"""The older files of ITACA (.cor.acc): nine lines of label : value, the unit, and five values a line."""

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

_HEADING, _PER_LINE, _WIDTH = 12, 5, 14


def matches(top: list[str]) -> bool:
    labels = r"Time Increment \(s\) *:", r"Number of Data *:", r"PG[AVD] \(.*:", r"\w+ time series in "
    return sum(any(re.match(label, line) for line in top[:_HEADING]) for label in labels) >= 3


def channels(file: Document) -> list[Channel]:
    at_unit, unit = file.require(r"^[^:]*[ (](c?m(?:/\S*[^\s)])?)\)? *$", "the unit", file.first, _HEADING)
    require_an_acceleration(at_unit, file[at_unit])
    at_step, written = file.require(r"^Time Increment.*: *(#)", "the step", file.first, _HEADING)
    step, units = positive(at_step, "step", written[1]), unit_at(at_unit, unit[1])
    at_count, written = file.require(r"^Number of Data *: *(\d{1,9})", "the count", file.first, _HEADING)
    count = int(positive(at_count, "count", written[1]))
    if len(file[at_unit + 1].rstrip()) == _PER_LINE * _WIDTH:
        values, end = file.fields(at_unit + 1, count, _PER_LINE, _WIDTH)
        file.require_end(end, count)
    else:  # an editor has changed its blanks
        values = file.columns(at_unit + 1).values
        require_count(at_count, "the count", count, len(values), len(file))
    if peak := file.find(r"^PGA .*: *(#)", file.first, _HEADING):
        require_peak(peak[0], peak[1][1], peak_of(values))
    named = file.find(r"^Orientation *: *(.*\S)", file.first, _HEADING)
    return [Channel(named[1][1] if named else "", values, Step(at_step, step), units)]
