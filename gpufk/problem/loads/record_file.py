"""Reading a record: from PEER's AT2, or from text with one or two columns."""

import re
from decimal import Decimal
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from gpufk.base import checks

from .columns import NUMBER, Columns, Line, columns_of
from .headings import Clock, clock_of, headers_in, require_a_history, require_a_known_acceleration
from .units import TIME_UNIT, acceleration_units, plain, seconds_in, settled_unit

_OTHER_MOTIONS = {".vt2": "velocity", ".dt2": "displacement"}
_OTHER_MOTION = re.compile(
    r"\b(?P<velocity>vel(?:ocity|ocities)?\b|(?:cm|mm|m|in|ft)/s(?![\w/]))"
    r"|(?P<displacement>\bdisp(?:l|lacements?)?\b|[(\[](?:cm|mm|m|in|ft)[)\]]|units of (?:cm|m|in)(?![\w/]))"
)
_COUNT_AND_STEP = re.compile(rf"(\d+)[\s,;]+({NUMBER})[\s,;]+npts\W+dt")  # the older NGA files
_COUNT = re.compile(
    r"\b(npts|ndata|(?:number|no\.?) of (?:data|samples|points)(?: points)?(?=\s*[=:]))\s*[=:]?\s*(\d+)"
)
_STEP = re.compile(
    r"\b(?:dt|delta ?t|time ?(?:step|increment)|sampl(?:e|ing) (?:interval|period))"
    rf"(?: ?[(\[](?P<bracketed>[^)\]]+)[)\]]| (?:in )?(?P<named>{TIME_UNIT}))?"
    rf"\s*[=:,;\t]\s*(?P<step>{NUMBER})(?P<rest>.*)"
)
_RATE = re.compile(
    rf"\b(?:fs|sampl(?:e|ing) ?(?:rate|freq\w*))(?: ?[(\[]?(k?hz)[)\]]?)?\s*[=:,;\t ]\s*({NUMBER}) ?(k?hz)?"
)
_INDEX = re.compile(r"\W*(?:index|idx|step|sample|point|row|no|nr|n|i|k)\b")
_SLACK = 1e-3  # of a step, by which times may always be uneven


class ParsedRecord(NamedTuple):
    values: np.ndarray
    unit: str
    dt: float
    first_time: float


@lru_cache(maxsize=4)  # the points of a sweep read the same text
def record_in(text: str, suffix: str, unit: str | None, dt: float | None, is_rescaled: bool) -> ParsedRecord:
    columns = columns_of(text, may_be_single=True)
    heading = [Line(number, plain(line)) for number, line in columns.heading]
    _require_acceleration(heading, suffix)
    count, step = _count_and_step(heading)
    values = columns.numbers()
    rows = len(columns.cells)
    width = len(columns.cells[0])
    first_time = 0.0
    headers = headers_in(columns.heading, width) if width <= 2 else []
    require_a_history(headers)
    require_a_known_acceleration(headers, is_rescaled)
    if width == 1 and not count:
        columns.require_width(1, "one, as the rows before it have")
    elif not count or (width == 2 and count[1] != len(values)):  # or else the values run on from row to row
        columns.require_width(2, "two: a time and an acceleration")
        times, values = values.reshape(rows, 2).T
        clock = clock_of(columns.heading, headers)
        timed = _step_of_times(times, columns, heading[-1].text if heading else "", clock, dt or (step and step[1]))
        if timed and step and abs(timed[0] / step[1] - 1) > _SLACK:
            raise ValueError(f"line {step[0]}: it states a step of {step[1]:g} s, but the times are {timed[0]:g} apart")
        step, first_time = ((columns.lines[1], timed[0]), timed[1]) if timed else (step, 0.0)
    if count and count[1] != len(values):
        raise ValueError(
            f"line {count[0]}: {count[2].upper()} is {count[1]}, but {len(values)} values follow, "
            f"up to line {columns.lines[-1]}: the file was cut short or edited"
        )
    stated = settled_unit([(line, acceleration_units(line.text)) for line in heading], unit, is_rescaled=is_rescaled)
    if step and dt and abs(dt / step[1] - 1) > _SLACK:
        raise ValueError(f"line {step[0]}: its step is {step[1]:g} s, but dt={dt:g} was given: drop dt=")
    if not (dt := dt or (step and step[1])):
        raise ValueError("it has no times and states no step: give dt=, in seconds")
    return ParsedRecord(values * stated.factor, stated.base, dt, first_time)


def _require_acceleration(heading: list[Line], suffix: str) -> None:
    """The last line that names a motion counts, since a title may speak of others, such as the soil's velocity."""
    advice = "and a Record is an acceleration: take the AT2 file, or differentiate it"
    for number, line in reversed(heading):
        if re.search(r"\bacc", line) or acceleration_units(line):
            break
        if match := _OTHER_MOTION.search(re.sub(rf"(?<![\w.]){NUMBER} ?(?:cm|mm|m|in|ft)/s", "", line)):
            raise ValueError(f"line {number}: it holds a {match.lastgroup}, {advice}")
    if suffix in _OTHER_MOTIONS:
        raise ValueError(f"a {suffix[1:].upper()} file holds a {_OTHER_MOTIONS[suffix]}, {advice}")


def _count_and_step(heading: list[Line]) -> tuple[tuple[int, int, str] | None, tuple[int, float] | None]:
    """The count and the step, each with its line, if the heading states it. The count comes with its label."""
    count, step = None, None
    for number, line in heading:
        if both := _COUNT_AND_STEP.search(line):
            count = number, int(both[1][:20]), "npts"
            step = number, _number(both[2])
            continue
        if match := _COUNT.search(line):
            count = number, int(match[2][:20]), match[1]
        if match := _STEP.search(line):
            last_word = re.fullmatch(r" ?([a-z]+)\W*", match["rest"])
            named = match["bracketed"] or match["named"] or (last_word and last_word[1])
            if (seconds := seconds_in(named) if named else seconds_in(match["rest"]) or 1.0) is None:
                raise ValueError(f"line {number}: {checks.brief(named)} is no unit of time: state the step in seconds")
            step = number, float(f"{_number(match['step']) * seconds:.15g}")
        elif not step and (match := _RATE.search(line)) and (hertz := match[1] or match[3]) and _number(match[2]):
            step = number, (1e-3 if hertz == "khz" else 1) / _number(match[2])
    if step and not 0 < step[1] < np.inf:
        raise ValueError(f"line {step[0]}: the step must be positive, got {step[1]:g}")
    return count, step


def _number(text: str) -> float:
    return float(text.rstrip(",").replace(",", ".").replace("d", "e"))


def _step_of_times(
    times: np.ndarray, columns: Columns, header: str, clock: Clock | None, known: float | None
) -> tuple[float, float] | None:
    """The step and the first time, or nothing if the column only counts the rows."""
    if len(times) < 2:
        raise ValueError(f"line {columns.lines[0]}: a record needs two samples or more")
    steps = np.diff(times)
    usual = float(np.median(steps))
    step = float(f"{(times[-1] - times[0]) / len(steps):.12g}")
    # Times that were printed with few digits are uneven by those, unless the step has no more digits.
    digit = 10.0 ** min(int(Decimal(row[0]).as_tuple().exponent) for row in columns.cells[:1000])
    is_rounded = digit < usual / 2.5 and abs(step / digit - round(step / digit)) * len(steps) > 2
    slack = max(_SLACK * abs(usual), 1.001 * digit * is_rounded)
    jumps = np.flatnonzero((np.abs(steps - usual) > slack) | (steps <= 0)) + 1
    drifts = np.flatnonzero(np.abs(times - times[0] - step * np.arange(len(times))) > slack)
    for row in [*jumps[:1], *drifts[:1]][:1]:
        raise ValueError(
            f"line {columns.lines[row]}: the times are uneven: {times[row]:g} follows {times[row - 1]:g}, and the "
            f"usual step is {usual:g}. The first column must rise evenly: resample the record, or mend that row"
        )
    if clock and clock.seconds is None:
        if known is None:
            raise ValueError(
                f"line {clock.number}: the unit of {checks.brief(clock.text)} is not understood: write it as in "
                "time (s) or time (ms), or give dt=, in seconds"
            )
        return None
    unit = clock.seconds if clock and clock.seconds else 1.0
    if step == 1 and not clock and (_INDEX.match(header) or not re.match(r"\W*(?:t|time|s|sec\w*)\b", header)):
        if known is None:
            raise ValueError(f"line {columns.lines[1]}: the first column rises by 1, so it may only count: give dt=")
        return None
    return float(f"{step * unit:.15g}"), float(times[0]) * unit
