"""One series of a file, and the checks against what the file says of it."""

import re
from collections.abc import Sequence
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np

from gpufk.base import checks

from .rows import Line, as_float
from .units import Unit, acceleration_units, plain

_DIRECTIONS = {
    name: names[0]
    for names in (("ns", "n", "north"), ("ew", "e", "east"), ("ud", "u", "up", "v", "vertical"))
    for name in names
}


class NoAcceleration(ValueError):
    """A file or a column holds a velocity, a displacement or a spectrum."""

    @classmethod
    def at(cls, line: int, what: str) -> "NoAcceleration":
        return cls(f"line {line}: it holds {what}, and a Record is an acceleration over time: take the file that does")


class Step(NamedTuple):
    line: int
    seconds: float


class Channel(NamedTuple):
    """The values of one component, in the unit that the last of `units` names."""

    name: str
    values: np.ndarray
    step: Step | None
    units: list[tuple[Line, list[Unit]]]
    first_time: float = 0.0
    cautions: tuple[str, ...] = ()


def unit_at(line: int, text: str) -> list[tuple[Line, list[Unit]]]:
    """The unit that a line names, for a `Channel`."""
    if re.search(r"(?i)count|volt", text):
        raise ValueError(
            f"line {line}: it holds raw counts, which need the sensor's constants: take the corrected file"
        )
    if not (units := acceleration_units(f"({plain(text).strip()})")):
        raise ValueError(f"line {line}: {checks.brief(text.strip())} is no known unit of acceleration")
    return [(Line(line, text), units)]


def require_an_acceleration(line: int, kind: str) -> None:
    """Refuse what the words for a file's kind call by another name."""
    others = {"spectr|fourier": "spectra", "veloc": "a velocity", "displ": "a displacement"}
    for pattern, what in others.items():
        if re.search(pattern, kind.lower()):
            raise NoAcceleration.at(line, what)


def require_count(line: int, label: str, count: int, found: int, last_line: int) -> None:
    if found != count:
        raise ValueError(
            f"line {line}: {label} is {count}, but {found} values follow, up to line {last_line}: "
            "the file was cut short or edited"
        )


def require_peak(line: int, written: str, peak: float, resolution: float = 0.0) -> None:
    """Hold the size of a peak to that in the heading, within a unit of its last digit and the values' `resolution`.

    A misplaced column, a wrong scale or a wrong unit all show here.
    """
    digit = 10.0 ** int(Decimal(written.strip().lower().replace("d", "e")).as_tuple().exponent)
    if not abs(abs(peak) - abs(as_float(written))) <= digit + resolution + 1e-3 * abs(peak):
        raise ValueError(
            f"line {line}: it states a peak of {written.strip()}, but that of the values is {peak:.6g}: "
            "the file was damaged or edited. If it was on purpose, mend that line"
        )


def peak_of(values: np.ndarray) -> float:
    return float(values[np.abs(values).argmax()])


def _words(name: str) -> list[str]:
    """The words of a name. N-S and north are one."""
    joined = re.sub(r"\b([neu])[-_]([swd])\b", r"\1\2", name.lower())
    return re.findall(r"[^\W_]+", joined)


def index_of(component: Any, names: Sequence[str], advice: str = "") -> int:
    """The place of the component that a user names, by its number from 1, by its name, or by words of that."""
    shown = [f"{n} ({checks.brief(name)})" if name else str(n) for n, name in enumerate(names[:20], 1)]
    listed = checks.listing(shown + [f"{len(names) - 20} more"] * (len(names) > 20))
    has = f"it has the component{'s' * (len(names) > 1)} {listed}"
    if component is None:
        if len(names) > 1:
            raise ValueError(f"{has}: choose one with component={advice}")
        return 0
    if isinstance(component, str):
        wanted, known = _words(component), list(map(_words, names))
        bare = [_words(re.sub(r"[(\[].*", "", name)) for name in names]  # so that "g" or "s" names no unit
        directions = [{_DIRECTIONS.get(word) for word in words} - {None} for words in bare]
        for fits in (
            [name == component for name in names],
            [words == wanted for words in known],
            [words == wanted for words in bare],
            [set(wanted) <= set(words) for words in bare],
            [_DIRECTIONS.get("".join(wanted)) in found for found in directions],
        ):
            if wanted and sum(fits) == 1:
                return fits.index(True)
            if wanted and any(fits):
                raise ValueError(f"component={checks.brief(component)} fits several, since {has}: give its number")
        component = int(component) if re.fullmatch(r" *\d{1,6} *", component) else component
    if isinstance(component, str) or not 1 <= component <= len(names):
        raise ValueError(f"there is no component {checks.brief(component)}: {has}")
    return component - 1
