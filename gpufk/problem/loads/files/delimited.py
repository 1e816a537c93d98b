"""A record from text of no network's layout: columns, or values that run on from row to row, as in PEER's AT2."""

import re
from dataclasses import dataclass

import numpy as np

from gpufk.base import checks
from gpufk.base.caching import cached_property

from .channel import Channel, NoAcceleration, Step, index_of, require_count
from .columns import Columns, columns_of
from .count_and_step import count_and_step, with_labels
from .headings import Clock, Header, clock_of, headers_in, names_time, require_a_history, require_a_known_acceleration
from .rows import NUMBER, Line
from .times import SLACK, first_uneven, mean_step, mostly_rises, resampled, uneven
from .timestamps import with_seconds
from .units import STANDARD_GRAVITY, Unit, acceleration_units, in_si, plain

_OTHER_MOTIONS = {".vt2": "velocity", ".dt2": "displacement"}
_OTHER_MOTION = re.compile(
    r"\b(?P<velocity>vel(?:ocity|ocities)?\b|(?:cm|mm|m|in|ft)/s(?![\w/]))"
    r"|(?P<displacement>\bdisp(?:l|lacements?)?\b|[(\[](?:cm|mm|m|in|ft)[)\]]|units of (?:cm|m|in)(?![\w/]))"
)
_INDEX = re.compile(r"\W*(?:$|(?:index|idx|step|sample|point|row|no|nr|n|i|k|unnamed)\b)")
_RUNS_ON = 'component="all" if the values run on from row to row'


@dataclass(frozen=True)
class Request:
    """What a user asks of a file."""

    suffix: str
    dt: float | None
    component: int | str | None
    resample: bool
    is_rescaled: bool  # whether their own scale may convert a unit that is not understood


def channel_in(text: str, request: Request) -> Channel:
    stamped = with_seconds(text)
    columns = columns_of(stamped or with_labels(text), may_be_single=True)
    heading = [Line(number, plain(line)) for number, line in columns.heading]
    count, step = count_and_step(heading)
    rows, width = len(columns.lines), int(columns.widths[0])
    runs_on = request.component == "all" or (width == 1 and not count)
    if count and not runs_on:
        has_rows = count.samples == rows or width == 2 or (rows > 20 and mostly_rises(_first_column(columns)))
        runs_on = width == 1 or count.samples == len(columns.values) or not has_rows
    if runs_on:
        channel = _in_reading_order(columns, heading, step, request, is_counted=bool(count))
    else:
        channel = _Table(columns, heading, request, has_timestamps=bool(stamped)).channel(step)
    if count:
        require_count(*count, len(channel.values), columns.lines[-1])
    return channel


def _first_column(columns: Columns) -> np.ndarray:
    return columns.values[columns.widths.cumsum() - columns.widths]


def _in_reading_order(
    columns: Columns, heading: list[Line], step: Step | None, request: Request, *, is_counted: bool
) -> Channel:
    width = int(columns.widths[0])
    units = _units_of(heading, headers_in(columns.heading, width) if width <= 2 else [], request)
    index_of(None if request.component == "all" else request.component, [""])
    if not is_counted:  # so that only the rows can show a lost value
        whole = len(columns.lines) - int(columns.widths[-1] < width)
        body = columns._replace(values=columns.values[: whole * width], widths=columns.widths[:whole])
        table = body.table(width, f"{'one' if width == 1 else width}, as the rows before it have")
        if width > 1 and whole > 4 and (np.diff(table[:, 0]) > 0).all() and not mostly_rises(table[:, -1]):
            raise ValueError(
                f'line {columns.lines[0]}: the first column rises as times do, so component="all" would mix them with '
                "the values: drop it, or choose one component"
            )
    return Channel("", columns.values, step, units)


def _units_of(heading: list[Line], headers: list[Header], request: Request) -> list[tuple[Line, list[Unit]]]:
    """The units that each line of a heading names, if it heads a history of acceleration."""
    _require_acceleration(heading, request.suffix)
    require_a_history(headers)
    require_a_known_acceleration(headers, request.is_rescaled)
    return [(line, acceleration_units(line.text)) for line in heading]


def _require_acceleration(heading: list[Line], suffix: str) -> None:
    """The last line that names a motion counts, since a title may speak of others, such as the soil's velocity."""
    advice = "and a Record is an acceleration: take the file or the column that has it, or differentiate it"
    for number, line in reversed(heading):
        if re.search(r"\bacc", line) or acceleration_units(line):
            break
        if match := _OTHER_MOTION.search(re.sub(rf"(?<![\w.]){NUMBER} ?(?:cm|mm|m|in|ft)/s", "", line)):
            raise NoAcceleration(f"line {number}: it holds a {match.lastgroup}, {advice}")
    if suffix in _OTHER_MOTIONS:
        raise NoAcceleration(f"a {suffix[1:].upper()} file holds a {_OTHER_MOTIONS[suffix]}, {advice}")


def _counts(column: np.ndarray) -> bool:
    return bool((column == np.rint(column)).all() and (np.diff(column) > 0).all())


class _Table:
    """Columns: perhaps an index, perhaps times, and one or more components."""

    def __init__(self, columns: Columns, heading: list[Line], request: Request, *, has_timestamps: bool) -> None:
        self.columns, self.heading, self.request, self.has_timestamps = columns, heading, request, has_timestamps
        usual = int(np.bincount(columns.widths).argmax())
        self.width = width = usual if usual > 1 else int(columns.widths[0])
        is_timed = mostly_rises(_first_column(columns))
        meaning = "two: a time and an acceleration" if width == 2 else f"{width}, as the other rows have"
        self.values = columns.table(width, meaning + ("" if is_timed else f". Give {_RUNS_ON}"))
        self.headers = headers_in(
            columns.heading, width, has_notes=columns.has_notes, has_index=_counts(self.values[:, 0])
        )

    def _cells(self, column: int) -> list[str]:
        return [header.cells[column] for header in self.headers[-2:]]

    @cached_property
    def indices(self) -> int:
        """How many columns at the left only count the rows. The last that does may be the times."""
        first = 0
        while (
            first + 2 < self.width and _counts(self.values[:, first]) and not any(map(names_time, self._cells(first)))
        ):
            if not (mostly_rises(self.values[:, first + 1]) or any(map(names_time, self._cells(first + 1)))):
                break
            first += 1
        return first

    @cached_property
    def times(self) -> int | None:
        """The column of times, or that which counts the rows in their place."""
        first, cells = self.indices, self._cells(self.indices)
        for column in range(first, self.width):
            if any(map(names_time, self._cells(column))) and (column == first or mostly_rises(self.values[:, column])):
                return column
        is_motion = self.width - first > 2 and any(re.match("acc", cell) for cell in cells)
        return first if mostly_rises(self.values[:, first]) and not is_motion else None

    @cached_property
    def components(self) -> list[int]:
        """The other columns, but for a last one that is the norm of three, as a phone's sensor gives."""
        others = [column for column in range(self.indices, self.width) if column != self.times]
        some = self.values[:1000, others]
        is_norm = (
            len(others) == 4 and some.any() and np.allclose(np.linalg.norm(some[:, :3], axis=1), some[:, 3], 1e-3, 1e-3)
        )
        return others[:3] if is_norm else others

    def channel(self, step: Step | None) -> Channel:
        named = [header for header in self.headers[-2:] if not re.search(r"=|:\s+\S", header.written[-1])]
        names = [" ".join(filter(None, (header.written[n] for header in named))) for n in self.components]
        require_a_history([header.of([self.indices, self.width - 1]) for header in self.headers])
        self._require_no_split_numbers()
        place = index_of(self.request.component, names, "" if self.times is not None else f", or give {_RUNS_ON}")
        column = self.components[place]
        heading, headers = self._heading_of(column)
        channel = Channel(names[place], self.values[:, column], step, _units_of(heading, headers, self.request))
        channel = channel._replace(cautions=self._gravity_in(column))
        if self.times is None:
            return channel
        clock = Clock(0, "", 1.0) if self.has_timestamps else clock_of(heading, headers)
        return self._timed(channel, self.times, clock, heading[-1].text if heading else "")

    def _require_no_split_numbers(self) -> None:
        """Decimal commas between commas double the columns, all of which are then whole numbers."""
        is_narrow = not self.headers and bool(headers_in(self.columns.heading[-1:], 2))
        if self.width == 4 and is_narrow and (self.values == np.rint(self.values)).all():
            self.columns.table(2, "two: a time and an acceleration")

    def _heading_of(self, column: int) -> tuple[list[Line], list[Header]]:
        """The heading and its headers, as if the table had only that component."""
        headers = [header.of([column] if self.times is None else [self.times, column]) for header in self.headers]
        if len(self.components) == 1 and self.width == 2 and not self.columns.has_notes:
            return self.heading, headers
        for whole, own in zip(self.headers[-1:], headers[-1:], strict=True):
            cell = own.cells[-1]
            is_other = re.search(r"[(\[]", cell) and not acceleration_units(cell) and not _OTHER_MOTION.search(cell)
            if is_other and any(map(acceleration_units, whole.cells)) and not self.request.is_rescaled:
                raise ValueError(
                    f"line {own.number}: {checks.brief(own.written[-1])} is no acceleration: choose another component"
                )
        narrowed = {header.number: ",".join(header.cells) for header in headers[-2:]}
        return [Line(number, narrowed.get(number, text)) for number, text in self.heading], headers

    def _gravity_in(self, column: int) -> tuple[str, ...]:
        """A warning if three components have a mean of about 1 g, of which this one has a share."""
        units = [unit for cell in self._cells(column) for unit in acceleration_units(cell)]
        if len(self.components) != 3 or not units:
            return ()
        means = self.values.mean(axis=0) * units[0].factor * in_si(units[0].base) / STANDARD_GRAVITY
        has_gravity = abs(np.linalg.norm(means[self.components]) - 1) < 0.1 and abs(means[column]) > 0.01
        caution = (
            f"it includes gravity: this component's mean is {means[column]:.3g} g. Subtract that, unless it is meant"
        )
        return (caution,) * bool(has_gravity)

    def _timed(self, channel: Channel, column: int, clock: Clock | None, header: str) -> Channel:
        """A channel with the step of the times, unless these only count the rows."""
        times, lines, stated = self.values[:, column], self.columns.lines, channel.step
        step = mean_step(times, lines)
        row = first_uneven(times, step, [cells[column] for cells in self.columns.top if len(cells) > column])
        if row is not None and not self.request.resample:
            raise uneven(times, lines, row, "mend that row or, if they only jitter, give resample=True")
        if row is not None:
            values, cautions = resampled(times, channel.values, lines)
            channel = channel._replace(values=values, cautions=channel.cautions + cautions)
        is_known = bool(self.request.dt or stated)
        if clock and clock.seconds is None:
            if not is_known:
                raise ValueError(
                    f"line {clock.number}: the unit of {checks.brief(clock.text)} is not understood: write it as in "
                    "time (s) or time (ms), or give dt=, in seconds"
                )
            return channel
        if step == 1 and not clock and (_INDEX.match(header) or not re.match(r"\W*(?:t|time|s|sec\w*)\b", header)):
            if not is_known:
                raise ValueError(f"line {lines[1]}: the first column rises by 1, so it may only count: give dt=")
            return channel
        unit = clock.seconds if clock and clock.seconds else 1.0
        step = float(f"{step * unit:.15g}")
        if stated and row is not None and abs(step / stated.seconds - 1) < 0.05:  # a logger's rate is nominal
            stated = None
        if stated and abs(step / stated.seconds - 1) > SLACK:
            raise ValueError(
                f"line {stated.line}: it states a step of {stated.seconds:g} s, but the times are {step:g} apart"
            )
        return channel._replace(step=Step(int(lines[1]), step), first_time=float(times[0]) * unit)
