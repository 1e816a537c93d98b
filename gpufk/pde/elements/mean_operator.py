"""The mean over a cycle of a generator that repeats in time, and how the generator differs from it."""

from collections.abc import Callable

import numpy as np

from gpufk.base.caching import cached_property

from .operator import ElementOperator, Term

_INSTANTS = 16  # in the mean. It only has to be near, since the difference from it is exact


class MeanOperator(ElementOperator):
    def instants(self, count: int) -> np.ndarray:
        return self.dynamics.period * np.arange(count) / count

    def _in_time(self, term: Term, count: int) -> np.ndarray:
        return np.array([ElementOperator._coefficient(self, term, time) for time in self.instants(count)])

    @cached_property
    def _means(self) -> dict[Term, np.ndarray]:
        return {term: self._in_time(term, _INSTANTS).mean(axis=0) for term in self._timed}

    def _coefficient(self, term: Term, time: float) -> np.ndarray:
        return self._means[term] if term in self._means else super()._coefficient(term, time)

    def _has_its_mirror_image(self, term: Term, time: float) -> bool:
        """A coefficient that varies may have it half a cycle later, as under a sine."""
        if term not in self._means:
            return super()._has_its_mirror_image(term, time)
        values = np.array([self.sample(term.coefficient, instant) for instant in self.instants(_INSTANTS)])
        mirrored = np.roll(values, _INSTANTS // 2, axis=0)[:, ::-1] * (-1 if term.sign else 1)
        return bool(np.abs(values - mirrored).max() <= 1e-13 * np.abs(values).max())

    def deviation(self, count: int) -> Callable[[np.ndarray], np.ndarray]:
        """Applies the transpose of L(t) less the mean, to weights [node, instant] at that many even instants."""
        parts = [
            (self._derivative(term, True), (self._in_time(term, count) - mean).reshape(count, -1).T.copy())
            for term, mean in self._means.items()
        ]
        return lambda weights: sum((matrix @ (change * weights) for matrix, change in parts), 0 * weights)
