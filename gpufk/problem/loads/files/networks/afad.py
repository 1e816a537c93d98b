"""The files of Türkiye's AFAD: 18 lines, and then columns of N-S, E-W and U-D in gal, with none of times."""

import re

from gpufk.problem.loads.files.channel import Channel, Step, peak_of, require_count, require_peak, unit_at
from gpufk.problem.loads.files.rows import NUMBER

from .document import Document, positive

_HEADING = 18  # lines
_NAMES = "N-S", "E-W", "U-D"


def matches(top: list[str]) -> bool:
    heading = "\n".join(top[:_HEADING])
    return "NUMBER OF DATA" in heading and "SAMPLING INTERVAL (sec)" in heading and len(top[_HEADING].split()) == 3


def channels(file: Document) -> list[Channel]:
    at_count, count = file.require(r"NUMBER OF DATA\s*:\s*(\d{1,9})", "the count", file.first, _HEADING)
    at_step, step = file.require(r"SAMPLING INTERVAL \(sec\)\s*:\s*(#)", "the step", file.first, _HEADING)
    columns = file.columns(file.first + _HEADING)
    table = columns.table(3, "three: N-S, E-W and U-D")
    require_count(at_count, "NUMBER OF DATA", int(count[1]), len(table), columns.lines[-1])
    if line := file.find(r"PGA.*?:(.*)", file.first, _HEADING):
        peaks = re.findall(NUMBER, line[1][1])
        for peak, values in zip(peaks, table.T, strict=True) if len(peaks) == 3 else ():
            # These records are raw, and their peaks may have been taken without the offset.
            require_peak(line[0], peak, peak_of(values), abs(values.mean()))
    stated, units = Step(at_step, positive(at_step, "step", step[1])), unit_at(at_step + 1, "gal")
    return [Channel(name, values, stated, units) for name, values in zip(_NAMES, table.T, strict=True)]
