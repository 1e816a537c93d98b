"""Units of acceleration, of its spectral density and of time, as headings and users spell them."""

import re
from collections.abc import Iterator
from typing import Any, NamedTuple

from gpufk.base import checks

from .rows import Line

STANDARD_GRAVITY = 9.80665
_IN_SI = {"m/s2": 1.0, "cm/s2": 0.01, "in/s2": 0.0254}
UNITS = ("g", *_IN_SI)
# Each spelling, as one of UNITS times a factor.
_SPELLINGS = {unit: (unit, 1.0) for unit in UNITS} | {
    "mm/s2": ("m/s2", 1e-3), "um/s2": ("m/s2", 1e-6), "nm/s2": ("m/s2", 1e-9), "ft/s2": ("m/s2", 0.3048),
    "gal": ("cm/s2", 1.0), "mgal": ("cm/s2", 1e-3), "mg": ("g", 1e-3), "ug": ("g", 1e-6), "%g": ("g", 1e-2),
}  # fmt: skip
_SECONDS = {
    r"s|secs?|second\w*|sek\w*|seg|segundos?": 1.0,
    r"ms|msecs?|milli-?sec\w*|millis": 1e-3,
    r"us|usecs?|micro-?sec\w*|micros": 1e-6,
    r"ns|nsecs?|nano-?sec\w*": 1e-9,
    r"mins?|minutes?": 60.0,
    r"h|hrs?|hours?": 3600.0,
}
TIME_UNIT = "|".join(_SECONDS)

_LENGTH = r"(?:[mcun]?m|in|ft)"
_BASE = rf"{_LENGTH}/s2|m?gal|[mu%]?g(?!['&-])"
_POWER_OF_TEN = r"1(?:\.0*)?e[-+]?\d{1,2}|0\.0*1|1/10+|10+"
# A unit that follows a number belongs to that number, as in a title's "PGA 0.32 g".
_ALONE = r"(?<![\w%/*^.-])(?<![\d*] )"
_ACCELERATION = re.compile(
    rf"(?:(?:(?<=[(\[])|(?<=units of )|(?<=units: )|(?<= in ))(?P<times>{_POWER_OF_TEN}) ?[*x]? ?|{_ALONE})"
    rf"(?P<base>{_BASE})(?:/(?P<over>10+))?(?![\w/*^])"
)
_DENSITY = re.compile(
    rf"(?<![\w%/*^.-])(?:(?P<times>[\d.]+(?:e[-+]?\d+)?) ?[*x]? ?)?"
    rf"(?:\(?(?:(?<=\()(?P<root>[\d.]+(?:e[-+]?\d+)?) ?)?(?P<base>{_BASE})(?(root)\)|\)?)2/hz"
    rf"|(?P<length>{_LENGTH})2/s(?:4/hz|4hz|3))(?!\w)"
)
_SUPERSCRIPTS = str.maketrans("⁰¹²³⁴⁵⁶⁷⁸⁹⁻µμ×_", "0123456789-uux ")


class Unit(NamedTuple):
    """A unit that a file states: `factor` times `base`, which is one of UNITS. For a density, both are its root's."""

    base: str
    factor: float = 1.0
    text: str = ""


def in_si(unit: str, g: float = STANDARD_GRAVITY) -> float:
    return g if unit == "g" else _IN_SI[unit]


def plain(text: str) -> str:
    """The text in lower case, with each unit spelled in one way."""
    text = re.sub(r"(?<![\d.])10(?=[⁻⁰¹²³⁴-⁹])", "10^", text.lower()).translate(_SUPERSCRIPTS)
    for pattern, replacement in (
        (r"(?<![\d.])10(?:\^|\*\*)(?:[({]([-+]?\d+)[)}]|([-+]?\d+))", r"1e\1\2"),
        (r"(?<=[(\[])(?:1 ?)?[x*]? ?(?:10(?=-\d ?[a-z])|1e(?=[-+]?\d))", "1e"),
        (r"(?:\^|\*\*)\s?(?=-?[1-4](?!\d))", ""),
        (r" ?/ ?| per ", "/"),
        (r"(?<=/)sec(?:ond)?s?(?![a-z])", "s"),
        (r"\binch(?:es)?\b", "in"),
        (r"/s/s\b", "/s2"),
        (rf"\b({_LENGTH})[ .·*]?s-2", r"\1/s2"),
        (r"\b(?:g'?s|gn)\b", "g"),
        (r"\bmilli[- ]?g(?![a-z])", "mg"),
        (r"\bmicro[- ]?g(?![a-z])", "ug"),
        (r"% (?:of )?g\b|\bpercent (?:of )?g\b", "%g"),
        (r"\bgals\b", "gal"),
        (rf"\b(acc\w*|a)/(?=[mu]?g\b|{_LENGTH}/)", r"\1 "),
    ):
        text = re.sub(pattern, replacement, text)
    return text


def checked_unit(name: str, value: Any) -> str:
    """The unit of acceleration that a user names. That of a density, such as "g2/Hz", stands for its root."""
    spelled = plain(value).strip() if isinstance(value, str) else ""
    units = density_units(spelled) or acceleration_units(spelled)
    is_whole = bool(units) and units[0].text == spelled and units[0].factor == 1
    return checks.choice(name, units[0].base if is_whole else value, UNITS)


def _number(text: str | None) -> float:
    above, _, below = (text or "1").partition("/")
    return float(above) / float(below or 1)


def acceleration_units(line: str) -> list[Unit]:
    units = []
    for match in _ACCELERATION.finditer(line):
        is_scaled = match["times"] or match["over"]
        is_named = re.search(r"(?:\bacc\w*|\ba|units?\b.{0,4}) ?[(\[]?$", line[: match.start()])
        is_size = match["times"] and "e" not in match["times"] and not is_named  # as in a title's "(0.1 g)"
        if not is_size and (match["base"] != "g" or is_scaled or _states_g(line)):
            base, factor = _SPELLINGS[match["base"]]
            units.append(Unit(base, factor * _number(match["times"]) / _number(match["over"]), match[0]))
    return units


def _states_g(line: str) -> bool:
    """Whether a g in the text is the unit, as opposed to an initial or the name of a station."""
    after_a_word = r"units of g\b|\b(?:in|of|units?|acc\w*|a)[ :=,]+g\b(?!\. ?\w)"
    return bool(re.search(rf"""{after_a_word}|[(\[{{] ?g ?[)\]}}]|(?:^|[,;\t"]) ?g"?$""", line))


def density_units(line: str) -> list[Unit]:
    return list(_densities(line))


def _densities(line: str) -> Iterator[Unit]:
    for match in _DENSITY.finditer(line):
        base, factor = _SPELLINGS[match["base"] or f"{match['length']}/s2"]
        # In a title, "0.04 g2/hz" is a level of the table.
        is_scale = re.search(r"(?:[(\[]|\bre[fl]?\b[\w .:=]{0,9}|units?\b.{0,4}) ?$", line[: match.start()])
        try:
            times, root = _number(match["times"] if is_scale else None), _number(match["root"])
        except ValueError:
            continue
        yield Unit(base, factor * root * times**0.5, match[0])


def seconds_in(text: str) -> float | None:
    """The seconds in the unit of time with which a text begins, as in "ms" or "1e-3 s since the trigger"."""
    for pattern, seconds in _SECONDS.items():
        if match := re.match(rf" ?(?:in )?({_POWER_OF_TEN})? ?(?:{pattern})(?![\w/])", text):
            return seconds * _number(match[1])
    return None


def settled_unit(stated: list[tuple[Line, list[Unit]]], given: str | None, *, is_rescaled: bool = False) -> Unit:
    """The unit of a file, from the user's and from the last line of its heading that names any."""
    line, named = next(((line, units) for line, units in reversed(stated) if units), (None, []))
    units = list({unit[:2]: unit for unit in named}.values())
    if line is None:
        if given is None:
            choices = checks.listing((f'"{unit}"' for unit in UNITS), "or")
            raise ValueError(f"it does not state its unit: give unit={choices}")
        return Unit(given)
    plain_ones = [unit.base for unit in units if unit.factor == 1]
    if given and (given in plain_ones or (is_rescaled and not plain_ones)):  # the user's own scale converts it
        return Unit(given)
    if len(units) > 1:
        listed = checks.listing(unit.text for unit in units)
        raise ValueError(f"line {line.number}: it names the units {listed}: give the right one as unit=")
    if given is not None:
        name = units[0].base if plain_ones else units[0].text
        raise ValueError(f'line {line.number}: it is in {name}, but unit="{given}" was given: drop unit=')
    return units[0]
