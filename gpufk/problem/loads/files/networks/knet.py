"""The files of K-NET and KiK-net: 17 labelled lines, and then counts with an offset."""

from gpufk.problem.loads.files.channel import Channel, Step, peak_of, require_count, require_peak, unit_at

from .document import Document, positive

_OF_KIK_NET = dict(zip("123456", ("NS 1", "EW 1", "UD 1", "NS 2", "EW 2", "UD 2"), strict=True))  # 1 is the borehole


def matches(top: list[str]) -> bool:
    return top[0].startswith("Origin Time") and any(line.startswith(("Scale Factor", "Memo.")) for line in top[:17])


def channels(file: Document) -> list[Channel]:
    at_rate, at_duration, at_direction, at_scale, at_peak = range(file.first + 10, file.first + 15)
    rate = positive(at_rate, "rate", file.require(r"(#) *Hz", "the sampling rate", at_rate)[1][1])
    duration = positive(at_duration, "duration", file.require(r"\s(#)\s*$", "the duration", at_duration)[1][1])
    above, unit, below = file.require(r"(#) *\((.*)\) */ *(#)", "the scale factor", at_scale)[1].groups()
    scale = positive(at_scale, "scale", above) / positive(at_scale, "scale", below)
    columns = file.columns(file.first + 17)
    require_count(at_duration, "duration × rate", round(duration * rate), len(columns.values), columns.lines[-1])
    values = (columns.values - columns.values.mean()) * scale
    require_peak(at_peak, file.require(r"\s(#)\s*$", "the peak", at_peak)[1][1], peak_of(values), scale)
    direction = file[at_direction].removeprefix("Dir.").strip()
    return [Channel(_OF_KIK_NET.get(direction, direction), values, Step(at_rate, 1 / rate), unit_at(at_scale, unit))]
