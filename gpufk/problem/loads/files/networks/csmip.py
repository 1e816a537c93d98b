"""Volume 2 of CSMIP (.V2): for each channel 45 lines of heading, then acceleration, velocity and displacement."""

import re

from gpufk.problem.loads.files.channel import Channel, NoAcceleration, Step, peak_of, require_peak, unit_at
from gpufk.problem.loads.files.units import in_si

from .document import Document, positive

_HEADING = 50  # lines, within which the acceleration begins
_BEGINNING = r"^ *corrected accelerogram"
_LEAD = r"^ *(\d{1,9}) +points of accel\w* data equally spaced at *(#) *sec\w*\W+(?:units:|in) *([\w/]+)"


def matches(top: list[str]) -> bool:
    is_named = re.match(r"(?i) *(?:(?:un)?corrected accelerogram|response and fourier amplitude spectra)", top[0])
    return bool(is_named) and any(re.search(r"(?i)\bchan +\d+:", line) for line in top[:10])


def channels(file: Document) -> list[Channel]:
    if file.find("spectra", file.first):
        raise NoAcceleration.at(file.first, "spectra")
    if file.find("^ *uncorrected", file.first):
        raise ValueError(f"line {file.first}: it is CSMIP's volume 1, which is not corrected: take the V2 file")
    return [_channel(file, first) for first in range(file.first, len(file) + 1) if file.find(_BEGINNING, first)]


def _channel(file: Document, first: int) -> Channel:
    at_lead, lead = file.require(_LEAD, "the line with the count, the step and the unit", first, _HEADING)
    count, units = int(positive(at_lead, "count", lead[1])), unit_at(at_lead, lead[3])
    form = re.search(r"(?i)\(([1-9]\d?)[fe]([1-9]\d?)\.", file[at_lead])
    values, end = file.fields(at_lead + 1, count, *(map(int, form.groups()) if form else (8, 10)))
    if not file.find("points of", end):
        file.require_end(end, count)
    if peak := file.find(r"^ *peak acceleration *= *(#) +([\w/]+)", first, _HEADING):
        own, stated = units[0][1][0], unit_at(peak[0], peak[1][2])[0][1][0]
        factor = own.factor * in_si(own.base) / (stated.factor * in_si(stated.base))
        require_peak(peak[0], peak[1][1], peak_of(values) * factor)
    named = file.find(r"\bchan +\d+: *(\S+(?: \S+)*)", first)
    name = re.sub(r"(?i) from$", "", named[1][1]) if named else ""
    return Channel(name, values, Step(at_lead, positive(at_lead, "step", lead[2])), units)
