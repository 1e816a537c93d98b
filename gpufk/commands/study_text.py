"""From the text of a study file, as people type it, to TOML tables."""

import re
import tomllib
from typing import Any

LARGEST_FILE = 2_000_000  # bytes
# What word processors and chat programs make of plain characters.
_TYPOGRAPHY = str.maketrans("“”„‘’−–\u00a0\u202f\u2009", '"""\'\'--   ', "\u200b\ufeff\x1a")
_QUOTED_OR_COMMENT = r"""("(?:[^"\\\n]|\\.)*+"|'[^'\n]*+'|#.*)"""
_COMMA_ADVICE = "write decimals with a point (0.25), thousands with no separator (1000), and lists as [1, 2]"


def _outside_strings(text: str, change: Any) -> str:
    pieces = re.split(_QUOTED_OR_COMMENT, text)
    return "".join(piece if number % 2 else change(piece) for number, piece in enumerate(pieces))


def _mended(code: str) -> str:
    """Numbers that TOML refuses but that can mean only one thing: Inf, .5 and 5."""
    code = re.sub(r"(?i)(?<![\w.])(inf(?:inity)?|∞)(?![\w.])", "inf", code)
    code = re.sub(r"(?<![\w.\"'])(?<!^)\.(?=\d)", "0.", code)
    return re.sub(r"(?<=[=,\[ +-])(\d++)\.(?=[\s,\]}]|[eE][-+]?\d|$)", r"\1.0", code)


def parse_toml(text: str) -> dict[str, Any]:
    lines = [re.sub(_QUOTED_OR_COMMENT, '""', line) if line.count('"') < 10**5 else line for line in text.split("\n")]
    for number, code in enumerate(lines, 1):
        if re.search(r"""(?:\.[ \t]*+[\w"-]++[ \t]*+){20}""", code):
            raise ValueError(f"line {number}: a key is nested too deeply")
        if re.search(r"(?<![\d.])\d++,\d++, +\d++,\d", code):
            raise ValueError(f"line {number}: these commas could mark decimals or separate numbers: {_COMMA_ADVICE}")
    try:
        try:
            return tomllib.loads(text)
        except tomllib.TOMLDecodeError:
            return tomllib.loads(_outside_strings(text.translate(_TYPOGRAPHY), _mended))
    except RecursionError:
        raise ValueError("its lists or tables are nested too deeply") from None
    except tomllib.TOMLDecodeError as error:
        place = re.search(r" \(at line (\d+), column \d+\)", str(error))
        number = int(place[1]) if place else len(text.rstrip().split("\n"))
        reason = str(error).replace(place[0], "") if place else str(error)
        code = lines[number - 1]
        if re.search(r"\d,\d", code):
            reason = f"a comma stands between digits, perhaps a decimal comma: {_COMMA_ADVICE}"
        elif reason.startswith("Invalid value") and re.search(r"=\s*[A-Za-z]", code):
            reason = 'text needs quotes, as in kind = "Mean"'
        raise ValueError(f"line {number}: {reason}") from None


def line_of(text: str, section: str, message: str) -> int | None:
    """The line in a section of the first key or value that a message names, or else of the section's heading."""
    heading, candidates, inside = None, [], False
    for number, line in enumerate(text.split("\n"), 1):
        code = line.split("#")[0].strip().lower()
        if re.match(r"""\[\s*["']?[a-z]""", code) and "," not in code:
            inside = re.sub(r"""[\s\[\]"']""", "", code + ".").startswith(section.lower().replace(" ", "") + ".")
            heading = heading or (number if inside else None)
        elif inside:
            words = re.findall(r"(?<!\w)(\w++)\s*+=(?!=)", code)[:50] + re.findall(r'"([^"]{2,80})"', code)[:50]
            matches = (re.search(rf"(?<!\w){re.escape(word)}(?!\w)", message.lower()) for word in words)
            candidates += [(match.start(), number) for match in matches if match]
    return min(candidates)[1] if candidates else heading
