"""Limits on how many numbers are asked for. Each list has its own, but their product may still be too large."""

import math
from collections.abc import Iterable

import numpy as np

from gpufk.backends import machine
from gpufk.base.errors import TooLargeError
from gpufk.montecarlo.rainflow import BINS
from gpufk.problem.quantities import Damage, Quantity, innermost, undifferentiated

MOST_NUMBERS = 20_000_000  # of one solve
_BYTES_OF_A_NUMBER = 64  # with its error and its bias, as results keep them
_BYTES_OF_A_POINT = 100


def numbers_of(quantity: Quantity) -> int:
    """The count of a quantity's values. The cells of a Density have a limit of their own."""
    quantiles = np.size(getattr(undifferentiated(quantity), "probabilities", 1))
    quantiles += BINS * isinstance(innermost(quantity), Damage)
    return quantiles * math.prod(map(np.size, quantity._axes().values()))


def require_few_numbers(quantities: Iterable[Quantity], runs: int = 1) -> None:
    """Refuse at once what one solve cannot do, or what so many runs could not keep."""
    numbers = sum(map(numbers_of, quantities))
    if numbers > MOST_NUMBERS:
        raise TooLargeError(
            f"the quantities come to {numbers:,} numbers, counting levels by times; the limit is {MOST_NUMBERS:,}: ask "
            "for fewer levels or times"
        )
    if runs > 1 and (needed := (_BYTES_OF_A_NUMBER * numbers + _BYTES_OF_A_POINT) * runs) > max(
        machine.free_memory(), 2**28
    ):
        raise TooLargeError(
            f"{runs:,} runs of {numbers:,} numbers each would take {needed / 2**30:.0f} GiB to keep: split the sweep, "
            "or ask for fewer levels or times"
        )
