"""Spectra of constant ductility: the largest strength at which an elasto-plastic spring needs a given ductility.

The demand need not fall as the strength rises. So strengths are tried from the elastic one down, in small steps. The
first step that passes the ductility is then divided again and again.
"""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from gpufk.base import deadline
from gpufk.base.per_point import PerPoint
from gpufk.montecarlo.points.histories import HistoriesBatch
from gpufk.problem.loads import Record
from gpufk.problem.methods import MonteCarlo
from gpufk.problem.models import ElastoPlastic
from gpufk.problem.quantities import Peak
from gpufk.services.context import Context

from .suites import as_one

_STEP, _STEPS_AT_ONCE = 0.98, 32  # a range of strengths that is narrower than a step may be missed
_LEAST_RATIO = 1e-6
_PARTS, _DIVISIONS = 8, 4
_MOST_TAILS = 6  # each four times as long as the one before
_OF_A_PEAK = 2e-6  # the relative errors of the two peaks in a demand


class _Springs:
    """Oscillators, one for each record and period, whose demands can be asked at any strength."""

    def __init__(
        self, records: Sequence[Record], which: np.ndarray, periods: np.ndarray, ratio: float, elastic: np.ndarray,
        method: MonteCarlo, context: Context,
    ) -> None:  # fmt: skip
        self._records, self._which, self._periods, self._ratio, self._elastic = records, which, periods, ratio, elastic
        self._method, self._context, self._runs = method, context, itertools.count()

    def ductilities(self, springs: np.ndarray, strengths: np.ndarray) -> np.ndarray:
        """The demands over all time, for strength ratios as [spring, trial]."""
        each, demands = springs.repeat(strengths.shape[1]), np.zeros(strengths.size)
        bounds, left = strengths.ravel() * self._elastic[each], np.arange(strengths.size)
        for tail in self._periods[springs].max() * 4.0 ** np.arange(_MOST_TAILS):
            earlier, later = self._peaks(each[left], bounds[left], tail).T
            demands[left] = later / bounds[left]
            if not len(left := left[later > earlier * (1 + _OF_A_PEAK)]):  # a weak spring may slide on for long
                break
        return demands.reshape(strengths.shape)

    def _peaks(self, springs: np.ndarray, bounds: np.ndarray, tail: float) -> np.ndarray:
        omega, which = 2 * math.pi / self._periods[springs], self._which[springs]
        numbers: list[Any] = [PerPoint(values) for values in (bounds, 2 * self._ratio * omega, omega * omega)]
        model = ElastoPlastic(*numbers[:3], noise=as_one(self._records, which))  # type: ignore[misc]
        end = max(self._records[n].duration for n in np.unique(which))
        batch = HistoriesBatch(model._dynamics(), [Peak("x", (end + tail, end + 2 * tail))], self._method, len(springs))
        outcomes = [outcome for _, outcome in batch.outcomes(self._context.within("ductility", next(self._runs)))]
        deadline.check()
        return np.concatenate([outcome.value for outcome in outcomes])


def _first_steps(springs: _Springs, count: int, ductilities: np.ndarray) -> np.ndarray:
    """For each spring and ductility, the strength one step above the first that needs it."""
    above = np.full((count, len(ductilities)), np.nan)
    for first in itertools.count(0, _STEPS_AT_ONCE):
        left, ratios = np.flatnonzero(np.isnan(above).any(axis=1)), _STEP ** (first + 1.0 + np.arange(_STEPS_AT_ONCE))
        if not len(left):
            return above
        if ratios[0] < _LEAST_RATIO:
            raise ValueError(f"no strength down to {_LEAST_RATIO:g} of the elastic one needs that ductility: lower it")
        passes = springs.ductilities(left, np.tile(ratios, (len(left), 1)))[:, None] >= ductilities[:, None]
        above[left] = np.fmax(above[left], np.where(passes.any(axis=2), ratios[passes.argmax(axis=2)] / _STEP, np.nan))
    raise AssertionError


def strength_ratios(
    records: Sequence[Record], periods: np.ndarray, ratio: float, elastic: np.ndarray, ductilities: np.ndarray,
    method: MonteCarlo, context: Context,
) -> tuple[np.ndarray, np.ndarray]:  # fmt: skip
    """The ratios and their errors, as [record, ductility, period], given the `elastic` peaks as [record, period].

    What does not move, as a rigid body, needs its whole strength.
    """
    ratios, errors = (
        np.ones((len(records), len(ductilities), len(periods))),
        np.zeros((len(records), len(ductilities), len(periods))),
    )
    which, places = np.nonzero(elastic > 0)
    if len(which):
        springs = _Springs(records, which, periods[places], ratio, elastic[which, places], method, context)
        high = _first_steps(springs, len(which), ductilities).ravel()
        each, wanted, width = (
            np.arange(len(which)).repeat(len(ductilities)),
            np.tile(ductilities, len(which)),
            high * (1 - _STEP),
        )
        for _ in range(_DIVISIONS):
            width = width / _PARTS
            passes = springs.ductilities(each, high[:, None] - width[:, None] * np.arange(1, _PARTS)) >= wanted[:, None]
            high = high - width * np.where(passes.any(axis=1), passes.argmax(axis=1), _PARTS - 1)
        ratios[which, :, places] = (high - width / 2 * (wanted > 1)).reshape(len(which), -1)
        errors[which, :, places] = (width / 2 + _OF_A_PEAK * high).reshape(len(which), -1)
    return ratios, errors
