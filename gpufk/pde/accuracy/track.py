"""One request on its way up the levels of a mesh: its errors, and what is left to do for it."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from gpufk.accuracy.extrapolation import error_of_the_last
from gpufk.analysis.estimate import Estimate
from gpufk.pde.domain.domain import Domain
from gpufk.pde.evaluation.problem import Problem
from gpufk.pde.evaluation.reduction import are_late
from gpufk.pde.evaluation.requests import Histogram, Moment, Request, Values
from gpufk.pde.evaluation.tolerance import allowed_error, is_few
from gpufk.services.progress import Progress

from .verdict import MARGIN, cut_short, shortfall, verdict

_STRICT_LEVELS = 3  # on these cheap meshes, even values that are nearly zero are refined to a relative error
_SHARE_OF_CUTS = 0.3  # of the tolerance


@dataclass
class Track:
    problem: Problem
    domain: Domain
    request: Request
    values: list[Values]  # by level
    # From the coarsest mesh: what finer steps add to a value, the error of the steps, and that of a solve.
    correction: np.ndarray
    of_steps: np.ndarray
    of_solves: float
    info: dict[str, Any] = field(default_factory=dict)
    cuts: dict[int, np.ndarray] = field(default_factory=dict)  # by level, the change from elements beyond them
    is_cut_short: bool = False
    # These are set by `judge`.
    errors: dict[str, np.ndarray] = field(default_factory=dict)  # by cause
    lack: float = np.inf  # how many times too large the error is that a finer mesh lowers
    early: int = 0  # how many of the first times lag behind, and are left to a mesh of their own
    doubts_cuts: bool = False
    blame: float = 0.0  # the error from the cuts over what is allowed, if it is too large and no ripple

    @property
    def latest(self) -> Values:
        return self.values[-1]._replace(value=self.values[-1].value + self.correction)

    @property
    def _times(self) -> np.ndarray:
        return np.array(getattr(self.request, "times", ()))

    def _after(self, skipped: int) -> slice:
        """The numbers, less those of that many times."""
        return slice(skipped and skipped * len(self.correction) // len(self._times), None)

    def note_cuts(self, level: int, wider: Values) -> None:
        """What the Krylov spaces leave open is counted apart."""
        own = self.values[level]
        self.cuts[level] = np.maximum(2 * np.abs(wider.value - own.value) - wider.error - own.error, 0)

    def judge(self) -> None:
        request, rtol, values = self.request, self.problem.method.rtol, self.latest
        rows = np.array([part.value for part in self.values[-3:]])
        spatial = error_of_the_last(rows, values.scale if isinstance(request, Histogram) else None)
        # Two meshes may agree by chance, so the margin is wider if the one before them was far off.
        least = MARGIN * rtol * np.abs(values.value)
        self.errors = {
            "grid": spatial + np.clip(np.abs(rows[1] - rows[0]) / 3, least, 4 * least),
            "cuts": self.cuts[max(self.cuts)] if self.cuts else 0 * spatial,
            "time steps": self.of_steps + values.error,
            "linear solves": self.of_solves * np.maximum(values.scale, np.abs(values.value)),
        }
        error, allowed = np.sum(list(self.errors.values()), axis=0), allowed_error(request, values, rtol)
        wanted = allowed_error(request, values, rtol, strict=len(self.values) <= _STRICT_LEVELS and is_few(values))
        lacks = shortfall(self.errors["grid"] + values.error, error, wanted)  # a finer mesh has a larger Krylov space
        self.early = self._lagging(error, lacks)
        own = self._after(self.early)
        ripples = self._weigh_cuts(own, allowed[own], (error > allowed)[own].any())
        self.lack = max(float(lacks[own].max()), float((error / allowed)[own].max()) * ripples)

    def _lagging(self, error: np.ndarray, lacks: np.ndarray) -> int:
        times, values = self._times, self.latest._replace(floor=0.0)
        if len(times) < 2:
            return 0
        # A separate number that is small beside the others gets a relative error of its own.
        is_vague = is_few(values) & (error > allowed_error(self.request, values, self.problem.method.rtol, strict=True))
        lags = ((lacks > 1) | is_vague).reshape(len(times), -1).any(axis=1) & ~are_late(self.domain, times)
        return int(np.flatnonzero(lags).max(initial=-1)) + 1

    def _weigh_cuts(self, own: slice, allowed: np.ndarray, is_missed: bool) -> bool:
        """The ripples of a coarse mesh reach any cut. They fall from level to level, and a cut's own error does not.

        Return whether they matter even on the finest mesh.
        """
        *earlier, last = [float((self.cuts[level][own] / allowed).max()) for level in sorted(self.cuts)] or [0.0]
        matters = is_missed and last > _SHARE_OF_CUTS
        is_steady = bool(earlier) and earlier[-1] / 2 < last < 2 * earlier[-1]
        self.doubts_cuts = matters and not is_steady and max(self.cuts) < len(self.values) - 1
        self.blame = last * (matters and is_steady)
        return matters and not is_steady and not self.doubts_cuts

    def _with_peak(self, own: slice) -> Request:
        if not isinstance(self.request, Moment):
            return self.request
        return replace(self.request, peak=max(self.request.peak, np.abs(self.latest.value[own]).max()))

    @property
    def early_part(self) -> Moment | Histogram:
        request = self._with_peak(self._after(self.early))
        assert isinstance(request, Moment | Histogram)
        return replace(request, times=request.times[: self.early])

    def estimate(self, progress: Progress, *, with_early: bool) -> Estimate:
        own = self._after(0 if with_early else self.early)
        values, errors = Values(*self.latest.stacked[:, own]), {cause: part[own] for cause, part in self.errors.items()}
        estimate = verdict(self.problem, self._with_peak(slice(None)), values, errors, self.info, progress)
        if self.is_cut_short:
            cut_short(estimate, self.problem.method.time_limit)
        return estimate
