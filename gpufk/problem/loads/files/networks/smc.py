"""The SMC files of the USGS: 11 lines of text, 48 integers, 50 reals, comments, and values in cm/s²."""

import re

from gpufk.problem.loads.files.channel import Channel, Step, require_an_acceleration, require_peak, unit_at

from .document import Document, positive

_NO_REAL = 1e38  # 1.7e38 marks a real that is not known


def matches(top: list[str]) -> bool:
    has_integers = all(re.fullmatch(r"(?: *+-?\d++){8} *", line[:100]) and len(line) >= 80 for line in top[11:13])
    return bool(re.match(r" *\d +[A-Za-z]", top[0])) and has_integers and "E" in top[17].upper()


def channels(file: Document) -> list[Channel]:
    require_an_acceleration(file.first, file[file.first])
    integers, at_reals = file.fields(file.first + 11, 48, 8, 10)
    reals, at_comments = file.fields(at_reals, 50, 5, 15)
    if reals[1] > _NO_REAL:
        raise ValueError(
            f"line {at_reals}: it states no sampling rate, as unevenly digitised records do: take the corrected file"
        )
    step = Step(at_reals, 1 / positive(at_reals, "sampling rate", reals[1]))
    count, at_values = int(positive(file.first + 13, "count", integers[16])), at_comments + max(int(integers[15]), 0)
    # Converted files have five values of 14 characters a line. The second decimal point shows which these are.
    points = [match.start() for match in re.finditer(r"\.", file[at_values])]
    is_wide = points[1] - points[0] > 12 if len(points) > 1 else len(file[at_values].rstrip()) > 10
    values, end = file.fields(at_values, count, *((5, 14) if is_wide else (8, 10)))
    file.require_end(end, count)
    if extremes := [abs(real) for real in reals[[29, 31]] if abs(real) < _NO_REAL]:
        peak = max(values.max() * (abs(reals[29]) < _NO_REAL), -values.min() * (abs(reals[31]) < _NO_REAL))
        require_peak(at_reals + 5, f"{max(extremes):.4g}", peak)
    named = file.find(r"component *= *(.*\S)", file.first + 5)
    return [Channel(named[1][1] if named else "", values, step, unit_at(file.first, "cm/s2"))]
