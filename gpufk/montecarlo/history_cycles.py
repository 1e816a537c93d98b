"""The rainflow counts of histories. Their first run, whose steps are the longest, sets the bins for the later ones."""

import numpy as np

from gpufk.analysis.estimate import Part

from .accumulators import Rainflow
from .fatigue import cycles_part, top_of_bins
from .rainflow import BINS
from .records import Needs, Records


class HistoryCycles:
    """`numbers` is [lane, 2, number]: each counter's top of the bins and its counts, and their last changes."""

    def __init__(self, needs: Needs, lanes: int) -> None:
        self.curves = dict(needs.curves)
        ends = np.cumsum([0, *(1 + BINS * len(counter.times) for counter in self.curves)]).tolist()
        self._places = {counter: slice(*ends[n : n + 2]) for n, counter in enumerate(self.curves)}
        self.numbers = np.zeros((lanes, 2, ends[-1]))

    def read(self, records: Records, counter: Rainflow, lanes: np.ndarray) -> np.ndarray:
        """The damage as [time, lane]."""
        to_host, curve, own = records.backend.to_host, self.curves[counter], self.numbers[..., self._places[counter]]
        tallies = to_host(records.cycles(counter, curve, counter.times))[:, :, 0]
        if own[0, 0, 0] == 0:
            highest, lowest = map(to_host, records.extremes(counter, counter.times))
            own[:, 0, 0] = top = top_of_bins((highest - lowest) / 2)
            self.curves[counter] = curve._replace(bins_per_range=0.5 * BINS / top)
            own[:, 0, 1:] = np.nan
        else:
            counts = tallies[:, 1:].reshape(-1, len(lanes)).T
            own[lanes, 1, 1:], own[lanes, 0, 1:] = np.nan_to_num(np.abs(counts - own[lanes, 0, 1:])), counts
        return tallies[:, 0]

    def part(self, numbers: np.ndarray, counter: Rainflow) -> Part:
        """The histogram of one lane, or of some lanes of one batch, from their `numbers`."""
        own = numbers[..., self._places[counter]]
        return cycles_part(own[..., 0, 1:], own[..., 1, 1:], float(own[..., 0, 0].flat[0]))
