"""A Sensitivity from whole solves of nearby models, where a method has no cheaper way."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from gpufk.accuracy.refinement import refine
from gpufk.analysis.estimate import AnyJob, Estimate
from gpufk.analysis.variation import Variation, slope_weights
from gpufk.base import deadline
from gpufk.services.context import Context

# The nearest come first: leaving out the others gives a slope of lower order, and so the error.
_PATTERNS = (-1, 1, -2, 2), (0, 1, 2, 3), (0, -1, -2, -3)
_MOST_SHORTENINGS = 3
_SMALL, _LARGE = 1e-3, 0.1  # errors, as shares of the slope or of the value over the scale
_OF_AN_APPROXIMATION = 1e-5  # about the relative error to which its own equations are solved


class Differences:
    """Sensitivities by differences of whole solves, each a `job_at` some offset. `step` is a share of the scale."""

    def __init__(self, variation: Variation, job_at: Callable[[float], AnyJob], step: float) -> None:
        self._variation, self._job_at, self._step = variation, job_at, step
        job_at(0.0)

    def _slope(self, offsets: np.ndarray, solved: Sequence[Estimate]) -> tuple[Estimate, bool]:
        """The derivative, and whether a shorter step would lower its error."""
        values = np.array([one.value for one in solved])
        weights = slope_weights(offsets)
        errors = np.array(
            [np.where(np.isnan(one.error), _OF_AN_APPROXIMATION * np.abs(one.value), one.error) for one in solved]
        )
        fewer = 3 if offsets[0] == 0 else 2
        slope = weights @ values
        of_solves = np.abs(weights) @ errors
        of_step = np.abs(slope - slope_weights(offsets[:fewer]) @ values[:fewer])
        size = np.maximum(np.abs(slope), np.abs(values).mean(axis=0) / self._variation.scale).max()
        cautions = list(dict.fromkeys(text for one in solved for text in one.cautions))
        if (share := (of_step + of_solves).max() / (size or 1)) > _LARGE:
            caution = f"this derivative is a difference of whole solves, which leaves it uncertain by {share:.0%}"
            cautions.append(caution)
        estimate = replace(
            solved[0],
            value=slope,
            error=of_step + of_solves + 0 * solved[0].error,
            info=solved[0].info | {"derivative": "differences", "difference_step": float(abs(offsets[1]))},
            cautions=cautions,
            step_bias=None,
            is_cut_short=any(one.is_cut_short for one in solved),
            parts={},
        )
        estimate.info.pop("errors", None)
        return estimate, bool((of_step > np.maximum(8 * of_solves, _SMALL * size)).any())

    def _at(self, step: float, context: Context) -> list[tuple[Estimate, bool]]:
        offsets = self._variation.offsets(step, _PATTERNS)
        by_offset = []
        for done, offset in enumerate(offsets.tolist()):
            with deadline.share(1 / (len(offsets) - done)):
                by_offset.append(self._job_at(offset).run(context.within("changed by", offset)))
        return [self._slope(offsets, solved) for solved in zip(*by_offset, strict=True)]

    def run(self, context: Context) -> list[Estimate]:
        steps = (self._step / 4**shortenings for shortenings in range(1, _MOST_SHORTENINGS + 1))

        def mark(slopes: list[tuple[Estimate, bool]]) -> float | None:
            return next(steps, None) if any(is_long for _, is_long in slopes) else None

        best = refine(partial(self._at, context=context), self._step, mark, failures=()).best
        return [estimate for estimate, _ in best]
