"""Units of acceleration, and what the heading of a file says of them."""

import re
from typing import Any

from gpufk.base import checks

from .columns import Line

STANDARD_GRAVITY = 9.80665
_IN_SI = {"m/s2": 1.0, "cm/s2": 0.01, "in/s2": 0.0254}
UNITS = ("g", *_IN_SI)
_LENGTH = r"(?:mm|cm|m|in|ft)"
# A unit that follows a number belongs to that number, as in a title's "PGA 0.32 g".
_ALONE = r"(?<![\w%/*^.-])(?<![\d*] )"
_ACCELERATION = re.compile(rf"{_ALONE}({_LENGTH}/s2|gal|mg|% ?g|g(?!['&-]))(?![\w/*^])")
_DENSITY = re.compile(rf"(?<![\w%/*^.-])(?:\(?(g|{_LENGTH}/s2)\)?2/hz|({_LENGTH})2/s(?:4/hz|4hz|3))(?!\w)")


def in_si(unit: str, g: float) -> float:
    return g if unit == "g" else _IN_SI[unit]


def plain(text: str) -> str:
    """The text in lower case, with each unit spelled in one way."""
    text = text.lower().replace("²", "2").replace("³", "3").replace("⁴", "4").replace("⁻", "-").replace("_", " ")
    for pattern, replacement in (
        (r"(?:\^|\*\*)\s?(?=-?[1-4](?!\d))", ""),
        (r" ?/ ?| per ", "/"),
        (r"(?<=/)sec(?:ond)?s?(?![a-z])", "s"),
        (r"\binch(?:es)?\b", "in"),
        (r"/s/s\b", "/s2"),
        (rf"\b({_LENGTH})[ .·*]?s-2", r"\1/s2"),
        (r"\b(?:g'?s|gn)\b", "g"),
        (r"\b(acc\w*|a)/(?=g\b|c?m/|in/)", r"\1 "),
    ):
        text = re.sub(pattern, replacement, text)
    return text


def checked_unit(name: str, value: Any) -> str:
    """The unit of acceleration that a user names. That of a density, such as "g2/Hz", stands for its root."""
    spelled = plain(value).strip() if isinstance(value, str) else ""
    units = density_units(spelled) or acceleration_units(spelled)
    is_whole = _DENSITY.fullmatch(spelled) or _ACCELERATION.fullmatch(spelled)
    return checks.choice(name, units[0] if is_whole and units[0] in UNITS else value, UNITS)


def acceleration_units(line: str) -> list[str]:
    return [unit.replace("gal", "cm/s2") for unit in _ACCELERATION.findall(line) if unit != "g" or _states_g(line)]


def _states_g(line: str) -> bool:
    """Whether a g in the text is the unit, as opposed to an initial or the name of a station."""
    after_a_word = r"units of g\b|\b(?:in|of|units?|acc\w*|a)[ :=,]+g\b(?!\. ?\w)"
    return bool(re.search(rf"""{after_a_word}|[(\[{{] ?g ?[)\]}}]|(?:^|[,;\t"]) ?g"?$""", line))


def density_units(line: str) -> list[str]:
    return [whole or f"{length}/s2" for whole, length in _DENSITY.findall(line)]


def settled_unit(stated: list[tuple[Line, list[str]]], given: str | None, *, is_rescaled: bool = False) -> str:
    """The unit of a file, from the user's and from the last line of its heading that names any."""
    line, units = next(((line, list(dict.fromkeys(units))) for line, units in reversed(stated) if units), (None, []))
    choices = checks.listing((f'"{unit}"' for unit in UNITS), "or")
    if line is None:
        if given is None:
            raise ValueError(f"it does not state its unit: give unit={choices}")
        return given
    if given in units or (given and is_rescaled and not set(units) & set(UNITS)):
        return given
    if len(units) > 1:
        raise ValueError(f"line {line.number}: it names the units {checks.listing(units)}: give the right one as unit=")
    if units[0] not in UNITS:
        raise ValueError(f"line {line.number}: it is in {units[0]}, and the unit must be {choices}: convert the values")
    if given is not None:
        raise ValueError(f'line {line.number}: it is in {units[0]}, but unit="{given}" was given: drop unit=')
    return units[0]
