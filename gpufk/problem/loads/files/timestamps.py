"""A column of clock times, as loggers and pandas write them, turned into seconds."""

import re

from .columns import blocks_of, top_of

_DAY = 86_400
_STAMP = re.compile(
    r"""(?P<index>"?\d+"?[,;\t])?"?(?P<date>\d{1,4}[-/.]\d\d?[-/.]\d{1,4}[ T,;\t]|\d+ days )?"""
    r"""(\d\d?):(\d\d):(\d\d)(?:(?:\.|,(?=\d+["; \t]))(?P<fraction>\d{1,9}))?(?:Z|[-+]\d\d:?\d\d)?"?"""
    r"""(?=[,;\t ]+"?[-+.]?\d)"""
)


def with_seconds(text: str) -> str | None:
    """The text with the seconds since the first row in place of each row's clock time, if the rows have one.

    The date shows only where a day ends, so its spelling does not matter.
    """
    top = [line for line in top_of(text, 1000) if line.strip()]
    stamped = [n for n, line in enumerate(top) if _STAMP.match(line)]
    if len(stamped) < 2 or 2 * len(stamped) <= len(top) - stamped[0]:
        return None
    first, last, date, days = None, 0, None, 0
    blocks = []
    for lines in blocks_of(text):
        for n, line in enumerate(lines):
            if not (stamp := _STAMP.match(line)):
                continue
            index, today, hours, minutes, seconds, fraction = stamp.groups("")
            clock = 3600 * int(hours) + 60 * int(minutes) + int(seconds)
            days += first is not None and (today != date or clock < last - _DAY / 2)
            nanoseconds = (days * _DAY + clock) * 10**9 + int(fraction.ljust(9, "0"))
            first, last, date = nanoseconds if first is None else first, clock, today
            # With no decimal mark, and with as many digits as it had, which tell how it was rounded.
            digits = max(len(fraction), len(f"{first % 10**9:09}".rstrip("0")))
            lines[n] = f"{index}{(nanoseconds - first) // 10 ** (9 - digits)}e-{digits}{line[stamp.end() :]}"
        blocks.append("\n".join(lines))
    return "\n".join(blocks)
