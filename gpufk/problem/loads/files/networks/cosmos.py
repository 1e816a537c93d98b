"""COSMOS 1.20: for each channel lines of text, then sections that each state their count and their Fortran format."""

import re

import numpy as np

from gpufk.problem.loads.files.channel import (
    Channel,
    NoAcceleration,
    Step,
    peak_of,
    require_an_acceleration,
    require_peak,
    unit_at,
)

from .document import Document, positive

_FORMAT = r"\(format v[\d.]+ with +(\d{1,3}) text lines\)"
_SECTION = r"^ *(\d{1,9}) .*format *= *\( *([1-9]\d?)? *[ifeg]([1-9]\d?)"
_UNITS = {2: "g", 4: "cm/s2", 7: "in/s2", 10: "gal", 11: "mg", 12: "ug", 50: "counts", 51: "volts", 52: "millivolts"}
_MOTIONS = {2: "a velocity", 3: "a displacement", 4: "a displacement"}
_UNKNOWN = -999


def matches(top: list[str]) -> bool:
    return bool(re.search(_FORMAT, top[0], re.IGNORECASE))


def channels(file: Document) -> list[Channel]:
    """The accelerations. A file may hold velocities and displacements beside them."""
    found, others = [], []
    for first in (n for n in range(file.first, len(file) + 1) if "text lines" in file[n].lower()):
        try:
            found += [_channel(file, first)] if file.find(_FORMAT, first) else []
        except NoAcceleration as error:
            others.append(error)
    if not found:
        raise others[0]
    return found


def _section(file: Document, lead: int, what: str) -> tuple[np.ndarray, int]:
    count, per_line, width = file.require(_SECTION, f"the count and format of the {what}", lead)[1].groups("1")
    return file.fields(lead + 1, int(positive(lead, "count", count)), int(per_line), int(width))


def _channel(file: Document, first: int) -> Channel:
    require_an_acceleration(first, file[first].partition("(")[0])
    at_integers = first + int(file.require(_FORMAT, "the format", first)[1][1])
    integers, at_reals = _section(file, at_integers, "integers")
    reals, at_comments = _section(file, at_reals, "reals")
    if len(integers) < 3 or len(reals) < 64:
        raise ValueError(f"line {at_integers}: the heading needs 100 integers and 100 reals: the file was edited")
    if integers[1] in _MOTIONS:
        raise NoAcceleration.at(at_integers + 1, _MOTIONS[integers[1]])
    lead = at_comments + 1 + int(file.require(r"^ *(\d{1,4}) +comment", "the count of comments", at_comments)[1][1])
    in_words = file.find(r"units *= *([^(,]+)", lead)
    units = unit_at(at_integers + 1, _UNITS.get(integers[2]) or (in_words[1][1] if in_words else f"{integers[2]:g}"))
    values, end = _section(file, lead, "values")
    file.require_end(end, len(values))
    if reals[63] != _UNKNOWN:
        require_peak(at_reals + 1, f"{reals[63]:.4g}", peak_of(values), 1e-6)
    # Real 34 is the recorder's step, which a processed series need not have.
    step = Step(at_reals + 1, positive(at_reals + 1, "step, which is real 62,", reals[61]) / 1000)
    named = file.find(r"^sta cha[^:]*: *(?:\d+: *)?([^(]*[^(\s])", first + 8)
    return Channel(named[1][1] if named else "", values, step, units)
