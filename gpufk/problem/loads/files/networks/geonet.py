"""GeoNet's V2A and V1A: for each component 16 lines of text, 40 integers, 60 reals, and values in mm/s²."""

import re

from gpufk.problem.loads.files.channel import Channel, Step, peak_of, require_peak, unit_at

from .document import Document, positive

_PER_LINE, _WIDTH = 10, 8


def matches(top: list[str]) -> bool:
    is_named = re.match(r"(?i)(?:un)?corrected accelerogram", top[0])
    return bool(is_named) and ("GNS" in top[0] or top[12].startswith("Component"))


def channels(file: Document) -> list[Channel]:
    found, first = [], file.first
    while True:
        file.require("corrected accelerogram", "the heading of a component", first)
        channel, end = _channel(file, first)
        found.append(channel)
        file.require_end(end, len(channel.values))
        if not (following := file.next_filled(end)):
            return found
        first = following


def _channel(file: Document, first: int) -> tuple[Channel, int]:
    integers, at_reals = file.fields(first + 16, 40, _PER_LINE, _WIDTH)
    at_step, at_values = at_reals + 2, at_reals + 6
    step = file.fields(at_step, 6, 6, _WIDTH)[0][5]
    is_corrected = not file.find("^uncorrected", first)
    count, *others = integers[33:36].astype(int).tolist() if is_corrected else [int(integers[30])]
    values, end = file.fields(at_values, int(positive(first + 19, "count", count)), _PER_LINE, _WIDTH)
    end += sum(-(-max(other, 0) // _PER_LINE) for other in others)  # the velocity and the displacement
    # The time of that peak leaves out samples that were put in front, so only its size is a check.
    if peak := file.find(r"peak +(#)", first + 13):
        require_peak(peak[0], peak[1][1], peak_of(values))
    name = file.require(r"^component +(\S+)", "the component", first + 12)[1][1]
    return Channel(name, values, Step(at_step, positive(at_step, "step", step)), unit_at(first + 13, "mm/s2")), end
