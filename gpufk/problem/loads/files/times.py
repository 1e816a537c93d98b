"""The step of a column of times, which must be even unless it is to be resampled."""

from decimal import Decimal

import numpy as np

SLACK = 1e-3  # of a step, by which times may always be uneven
_LONGEST_GAP = 5  # usual steps, which resampling bridges with no warning


def mostly_rises(column: np.ndarray) -> bool:
    """Whether a column moves one way, as times do even with a few bad rows."""
    return len(column) < 2 or abs(np.sign(np.diff(column)).mean()) > 0.7


def mean_step(times: np.ndarray, lines: np.ndarray) -> float:
    if len(times) < 2:
        raise ValueError(f"line {lines[0]}: a record needs two samples or more")
    return float(f"{(times[-1] - times[0]) / (len(times) - 1):.12g}")


def first_uneven(times: np.ndarray, step: float, written: list[str]) -> int | None:
    """The first row whose time is off by more than the rounding that the first ones, as `written`, show."""
    steps = np.diff(times)
    usual = float(np.median(steps))
    # Times that were printed with few digits are uneven by those, unless the step has no more digits.
    digit = 10.0 ** min(
        int(Decimal(cell.lower().replace(",", ".").replace("d", "e")).as_tuple().exponent) for cell in written
    )
    is_rounded = digit < usual / 2.5 and abs(step / digit - round(step / digit)) * len(steps) > 2
    slack = max(SLACK * abs(usual), 1.001 * digit * is_rounded)
    jumps = np.flatnonzero((np.abs(steps - usual) > slack) | (steps <= 0))[:1] + 1
    drifts = np.flatnonzero(np.abs(times - times[0] - step * np.arange(len(times))) > slack)[:1]
    return next(map(int, (*jumps, *drifts)), None)


def uneven(times: np.ndarray, lines: np.ndarray, row: int, fix: str) -> ValueError:
    return ValueError(
        f"line {lines[row]}: the times are uneven: {times[row]:.10g} follows {times[row - 1]:.10g}, and the usual step "
        f"is {np.median(np.diff(times)):g}: {fix}"
    )


def resampled(times: np.ndarray, values: np.ndarray, lines: np.ndarray) -> tuple[np.ndarray, tuple[str, ...]]:
    """As many values at even times, on the line through the given ones, and a warning if that bridges a gap."""
    steps = np.diff(times)
    for row in np.flatnonzero(steps <= 0)[:1] + 1:
        raise uneven(times, lines, row, "they must rise, even to be resampled, so mend that row")
    longest = steps.max() / np.median(steps)
    caution = f"line {lines[steps.argmax() + 1]}: a gap of {longest:.3g} usual steps was bridged by a straight line"
    return np.interp(np.linspace(times[0], times[-1], len(times)), times, values), (caution,) * bool(
        longest > _LONGEST_GAP
    )
