"""The count of samples and their step, wherever a heading states them."""

import math
import re
from typing import NamedTuple

from gpufk.base import checks

from .channel import Step
from .columns import top_of
from .rows import NUMBER, Line, as_float
from .units import TIME_UNIT, seconds_in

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


class Count(NamedTuple):
    line: int
    label: str
    samples: int


def with_labels(text: str) -> str:
    """The text with labels on a first row that is a bare count and a step, as eqsig and pystrata write one.

    No table could begin so: the next row has another width, or its time is 0 or one step.
    """
    top = top_of(text, 20)
    rows = [n for n, line in enumerate(top) if re.match(r"[ \t]*[-+]?\.?\d[-+.,eEdD\d \t]*$", line)]
    first = len(rows) > 1 and re.fullmatch(rf"\s*([1-9]\d{{0,8}})(?:[ \t]+|, *(?=\d*\.))({NUMBER})\s*", top[rows[0]])
    if not first or int(first[1]) < 2 or not 0 < (step := as_float(first[2])) <= 1:
        return text
    following = re.findall(NUMBER, top[rows[1]].replace(",", " ") if "." in first[2] else top[rows[1]])
    if len(following) == 2 and not math.isclose(as_float(following[0]) or step, step, rel_tol=1e-3):
        return text
    return text.replace(top[rows[0]] + "\n", f"NPTS={first[1]}, DT={step!r}\n", 1)


def count_and_step(heading: list[Line]) -> tuple[Count | None, Step | None]:
    """The count and the step that a heading in plain spelling states."""
    count, step = None, None
    for number, line in heading:
        if both := _COUNT_AND_STEP.search(line):
            count = Count(number, "NPTS", int(both[1][:20]))
            step = Step(number, _number(both[2]))
            continue
        if match := _COUNT.search(line):
            count = Count(number, match[1].upper(), int(match[2][:20]))
        if match := _STEP.search(line):
            last_word = re.fullmatch(r" ?([a-z]+)\W*", match["rest"])
            named = match["bracketed"] or match["named"] or (last_word and last_word[1])
            if (seconds := seconds_in(named) if named else seconds_in(match["rest"]) or 1.0) is None:
                raise ValueError(f"line {number}: {checks.brief(named)} is no unit of time: state the step in seconds")
            step = Step(number, float(f"{_number(match['step']) * seconds:.15g}"))
        elif not step and (match := _RATE.search(line)) and (hertz := match[1] or match[3]) and _number(match[2]):
            step = Step(number, (1e-3 if hertz == "khz" else 1) / _number(match[2]))
    if step and not 0 < step.seconds < math.inf:
        raise ValueError(f"line {step.line}: the step must be positive, got {step.seconds:g}")
    return count, step


def _number(text: str) -> float:
    return as_float(text.rstrip(","))
