"""A few hundred paths with crude steps, which stay stable whatever the force. pilot.py reads its scales from them."""

from abc import ABC, abstractmethod

import numpy as np

from gpufk.base import deadline
from gpufk.base.errors import NotFinite
from gpufk.problem.dynamics import Dynamics
from gpufk.problem.starts import Law

MOST_STEPS = 15_000
TURN_PER_STEP = 0.25
MOST_OVER_TYPICAL = 16  # the steps follow the fastest path only up to this many times the usual rate
_USUAL_DEVIATIONS = 2.75


class Ensemble(ABC):
    """The paths of a pilot run: `paths` true ones, and as many more under `inflation` times the noise."""

    dynamics: Dynamics
    # A mean or a correlation of so many scatters by 1/16, and a deviation by 4%. That is enough for first guesses,
    # which each method then checks on its own results.
    paths = 256
    # The lowest and the highest `delta` of an oscillator so far: of all paths, and of the true ones.
    deformations = usual_deformations = 0.0, 0.0

    def __init__(self, inflation: float, turn: float) -> None:
        self.turn, self.time, self.steps, self.is_inflated = turn, 0.0, 0, inflation > 1
        self.random = np.random.default_rng(0)
        self.inflation = np.repeat([1.0, inflation], self.paths)

    @property
    @abstractmethod
    def states(self) -> np.ndarray:
        """The states of all paths, as [state, path]."""

    @abstractmethod
    def features(self) -> np.ndarray:
        """The functions of the states that must settle, on the true paths."""

    @abstractmethod
    def step_length(self, longest: float) -> float: ...

    @abstractmethod
    def _step(self, step: float) -> None:
        """Move the paths, and then call `_note`."""

    @abstractmethod
    def rates(self) -> tuple[float, float]:
        """How fast the force turns the true paths, and how often they cross from wall to wall."""

    @abstractmethod
    def weakness(self) -> float:
        """How many times the motion is larger than the part of it that differs between paths."""

    def _drawn(self, law: Law, inflated: bool = True) -> np.ndarray:
        if not law.is_random:
            return np.full(2 * self.paths, law.centre)
        normals = self.random.standard_normal((2, 2 * self.paths))
        return law.drawn(*normals * (self.inflation if inflated and law.std else 1))

    def _begin(self) -> None:
        states = self.states
        self.lowest, self.highest = states.copy(), states.copy()
        self.usual = np.tile(states[:, : self.paths].mean(axis=1), (2, 1))
        self.integrals = np.zeros((3, len(states)))  # over time, of each state's mean, its square and the variance

    def _note(self, step: float) -> None:
        states = self.states
        np.minimum(self.lowest, states, out=self.lowest)
        np.maximum(self.highest, states, out=self.highest)
        mean = states[:, : self.paths].sum(axis=1) / self.paths
        deviations = states[:, : self.paths] - mean[:, None]
        variance = np.vecdot(deviations, deviations) / self.paths
        self.integrals += step * np.array([mean, mean * mean, variance])
        if self.steps % 4 == 0:
            margin = _USUAL_DEVIATIONS * np.sqrt(variance)
            self.usual = np.array([np.minimum(self.usual[0], mean - margin), np.maximum(self.usual[1], mean + margin)])

    @property
    def scatters(self) -> np.ndarray:
        return np.sqrt(self.integrals[2] / self.time)

    def advance(self, end: float, longest: float) -> None:
        while self.time < end and self.steps < 2 * MOST_STEPS:
            deadline.check()
            remaining = end - self.time
            step = min(self.step_length(longest), remaining)
            self._step(step)
            self.time = end if step == remaining else self.time + step
            self.steps += 1
            if not (self.lowest.min() > -1e100 and self.highest.max() < 1e100) or step < 1e-13 * self.time < remaining:
                raise NotFinite(
                    f"paths blow up, or their drift is not a number, near t = {self.time:.3g}: "
                    + self.dynamics.advice_on_blowing_up
                )

    def range(self) -> np.ndarray:
        """How far apart the lowest and the highest value of each state on each path have been."""
        return self.highest - self.lowest

    def restart_reach(self) -> np.ndarray:
        """The lowest and the highest of each state so far. From here on they are taken afresh."""
        reach = np.array([self.lowest.min(axis=1), self.highest.max(axis=1)])
        self.lowest, self.highest = self.states.copy(), self.states.copy()
        return reach


def rounded(scale: float) -> float:
    """Round a scale to four digits, so that a run that resumes on another machine makes the same plan."""
    return float(f"{scale:.4g}")
