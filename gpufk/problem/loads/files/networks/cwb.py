"""The files of Taiwan's Central Weather Bureau: comment lines, and then columns of time, up, north and east."""

import re

import numpy as np

from gpufk.problem.loads.files.channel import Channel, Step, require_count, require_peak, unit_at

from .document import Document, positive

_HEADING = 30  # lines


def matches(top: list[str]) -> bool:
    return all(any(line.startswith(key) for line in top[:_HEADING]) for key in ("#SampleRate(Hz)", "#AmplitudeUnit"))


def channels(file: Document) -> list[Channel]:
    at_rate, written = file.require(r"SampleRate\(Hz\): *(#)", "the sampling rate", file.first, _HEADING)
    rate = positive(at_rate, "rate", written[1])
    at_unit, unit = file.require(r"AmplitudeUnit: *([\w/^]+)", "the unit", file.first, _HEADING)
    order = file.find(r"DataSequence: *Time(.*)", file.first, _HEADING)
    names = re.findall(r"[UNE]\b", order[1][1]) if order else list("UNE")
    first = file.require(r"^ *-?[\d.]", "the first row", file.first, _HEADING)[0]
    width = len(names) + 1
    table = file.fields(first, width * (len(file) + 1 - first), width, 10)[0].reshape(-1, width)
    if length := file.find(r"RecordLength\(sec\): *(#)", file.first, _HEADING):
        count = round(positive(length[0], "length", length[1][1]) * rate)
        if len(table) != count + 1:  # a sample at each end
            require_count(length[0], "length × rate", count, len(table), len(file))
    for row in np.flatnonzero(np.abs(table[:, 0] - table[0, 0] - np.arange(len(table)) / rate) > 1e-3)[:1]:
        raise ValueError(f"line {first + row}: its time does not fit the rate of {rate:g} Hz: the file was edited")
    for name, values in zip(names, table.T[1:], strict=True):
        if extremes := file.find(rf"AmplitudeMAX\. *{name}: *(#) *~ *(#)", file.first, _HEADING):
            require_peak(extremes[0], extremes[1][1], values.max())
            require_peak(extremes[0], extremes[1][2], values.min())
    step, units = Step(at_rate, 1 / rate), unit_at(at_unit, unit[1])
    return [Channel(name, values, step, units) for name, values in zip(names, table.T[1:], strict=True)]
