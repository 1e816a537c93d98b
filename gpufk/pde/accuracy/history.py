"""The convergence history of one request over ever finer meshes: its errors, and what is left to do for it."""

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

from .final_estimate import MARGIN, cut_short, final_estimate, grid_error_ratio

_STRICT_LEVELS = 3  # on these cheap meshes, even values that are nearly zero are refined to a relative error
_SHARE_OF_TRUNCATION = 0.3  # of the tolerance


@dataclass
class ConvergenceHistory:
    problem: Problem
    domain: Domain
    request: Request
    values: list[Values]  # by level
    # From the coarsest mesh: what finer steps add to a value, the error of the steps, and that of a solve.
    correction: np.ndarray
    of_steps: np.ndarray
    of_solves: float
    info: dict[str, Any] = field(default_factory=dict)
    truncation: dict[int, np.ndarray] = field(default_factory=dict)  # by level, the change from elements beyond them
    is_cut_short: bool = False
    # These are set by `judge`.
    errors: dict[str, np.ndarray] = field(default_factory=dict)  # by cause
    grid_ratio: float = np.inf  # how many times too large the error is that a finer mesh lowers
    early: int = 0  # how many of the first times lag behind, and are left to a mesh of their own
    doubts_truncation: bool = False
    # The error from the truncation boundaries over what is allowed, if it is too large and no ripple.
    truncation_ratio: float = 0.0

    @property
    def latest(self) -> Values:
        return self.values[-1]._replace(value=self.values[-1].value + self.correction)

    @property
    def _times(self) -> np.ndarray:
        return np.array(getattr(self.request, "times", ()))

    def _after(self, skipped: int) -> slice:
        """The numbers, less those of that many times."""
        return slice(skipped and skipped * len(self.correction) // len(self._times), None)

    def note_truncation(self, level: int, wider: Values) -> None:
        """What the Krylov spaces leave open is counted apart."""
        usual = self.values[level]
        self.truncation[level] = np.maximum(2 * np.abs(wider.value - usual.value) - wider.error - usual.error, 0)

    def judge(self) -> None:
        request, rtol, values = self.request, self.problem.method.rtol, self.latest
        rows = np.array([part.value for part in self.values[-3:]])
        spatial = error_of_the_last(rows, values.scale if isinstance(request, Histogram) else None)
        # Two meshes may agree by chance, so the margin is wider if the one before them was far off.
        least = MARGIN * rtol * np.abs(values.value)
        self.errors = {
            "grid": spatial + np.clip(np.abs(rows[1] - rows[0]) / 3, least, 4 * least),
            "cuts": self.truncation[max(self.truncation)] if self.truncation else 0 * spatial,
            "time steps": self.of_steps + values.error,
            "linear solves": self.of_solves * np.maximum(values.scale, np.abs(values.value)),
        }
        error = np.sum(list(self.errors.values()), axis=0)
        allowed = allowed_error(request, values, rtol)
        wanted = allowed_error(request, values, rtol, strict=len(self.values) <= _STRICT_LEVELS and is_few(values))
        # A finer mesh has a larger Krylov space.
        grid_ratios = grid_error_ratio(self.errors["grid"] + values.error, error, wanted)
        self.early = self._lagging(error, grid_ratios)
        late = self._after(self.early)
        ripples = self._weigh_truncation(late, allowed[late], (error > allowed)[late].any())
        self.grid_ratio = max(float(grid_ratios[late].max()), float((error / allowed)[late].max()) * ripples)

    def _lagging(self, error: np.ndarray, grid_ratios: np.ndarray) -> int:
        times = self._times
        values = self.latest._replace(floor=0.0)
        if len(times) < 2:
            return 0
        # A separate number that is small beside the others gets a relative error of its own.
        is_vague = is_few(values) & (error > allowed_error(self.request, values, self.problem.method.rtol, strict=True))
        lags = ((grid_ratios > 1) | is_vague).reshape(len(times), -1).any(axis=1) & ~are_late(self.domain, times)
        return int(np.flatnonzero(lags).max(initial=-1)) + 1

    def _weigh_truncation(self, late: slice, allowed: np.ndarray, is_missed: bool) -> bool:
        """Tell a truncation's error from a coarse mesh's ripples, and return whether those matter on the finest mesh.

        Ripples reach any boundary. They fall from level to level, and a truncation's own error does not.
        """
        ratios = [float((self.truncation[level][late] / allowed).max()) for level in sorted(self.truncation)]
        *earlier, last = ratios or [0.0]
        matters = is_missed and last > _SHARE_OF_TRUNCATION
        is_steady = bool(earlier) and earlier[-1] / 2 < last < 2 * earlier[-1]
        self.doubts_truncation = matters and not is_steady and max(self.truncation) < len(self.values) - 1
        self.truncation_ratio = last * (matters and is_steady)
        return matters and not is_steady and not self.doubts_truncation

    def _with_peak(self, late: slice) -> Request:
        if not isinstance(self.request, Moment):
            return self.request
        return replace(self.request, peak=max(self.request.peak, np.abs(self.latest.value[late]).max()))

    @property
    def early_part(self) -> Moment | Histogram:
        request = self._with_peak(self._after(self.early))
        assert isinstance(request, Moment | Histogram)
        return replace(request, times=request.times[: self.early])

    def estimate(self, progress: Progress, *, with_early: bool) -> Estimate:
        kept = self._after(0 if with_early else self.early)
        values = Values(*self.latest.stacked[:, kept])
        errors = {cause: part[kept] for cause, part in self.errors.items()}
        estimate = final_estimate(self.problem, self._with_peak(slice(None)), values, errors, self.info, progress)
        if self.is_cut_short:
            cut_short(estimate, self.problem.method.time_limit)
        return estimate
