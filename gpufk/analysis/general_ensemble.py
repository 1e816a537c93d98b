"""The crude steps of a pilot run, for the general form: half a kick, the drift, and half a kick."""

import math
from typing import Any

import numpy as np

from gpufk.problem.dynamics import Dynamics
from gpufk.problem.expressions import evaluate
from gpufk.problem.uncertain import Draws

from .crude_steps import CrudeSteps
from .ensemble import Ensemble, rounded
from .mean_loads import MeanLoad
from .settling import settling_of

_MOST_SUBSTEPS = 100
_ROUGH_CROSSING = 4  # times the variance that noise brings, over the width squared: about the slowest mode's rate


class GeneralEnsemble(Ensemble):
    def __init__(self, dynamics: Dynamics, inflation: float, turn: float) -> None:
        self.paths *= 1 + dynamics.keeps_its_start
        # Noise that grows with the state would take inflated paths out of all proportion.
        is_additive = all(strength.variables <= {"t"} for strength in dynamics.strengths)
        super().__init__(inflation if is_additive else 1.0, turn)
        self.dynamics = dynamics
        self.row = {key: row for row, key in enumerate(dynamics.by_key)}
        self.crude = CrudeSteps(dynamics, turn)
        self.values = np.array([self._drawn(law, key not in dynamics.constants) for key, law in dynamics.laws.items()])
        for row in map(self.row.get, dynamics.constants):  # pairs share these, so that their difference settles
            self.values[row, 1::2] = self.values[row, ::2]
        if dynamics.draws:
            self._draw_parameters(dynamics.draws)
        self.values = self.crude.confined(self.values, 0.0)
        self.start = self.values.copy()
        self.integral = np.zeros(2 * self.paths)
        self.widths = np.array([width for _, width in self.crude.between_walls])
        self._settling = settling_of(dynamics)
        self.first_features = np.array([[evaluate(node, dynamics.at_start)] for node in self._settling] or [[0.0]])
        self.sizes = np.zeros(1)  # the farthest that each feature has been from there
        self.loads = {self.row[t.keys[0]]: MeanLoad(t, self.inflation) for t in dynamics.inputs if t.kind != "bridge"}
        self._begin()

    def _draw_parameters(self, draws: Draws) -> None:
        normals = self.random.standard_normal((2 * self.paths, draws.normals))
        normals[1::2, : len(draws.distributions)] = normals[::2, : len(draws.distributions)]
        self.values = np.ascontiguousarray(self.dynamics.drawn_starts(draws.starts(normals)).T)

    @property
    def states(self) -> np.ndarray:
        return self.values

    def _state(self, values: np.ndarray, time: Any) -> dict[str, Any]:
        return dict(zip(self.row, values, strict=True)) | {"t": time}

    def features(self) -> np.ndarray:
        state = self._state(self.values[:, : self.paths], self.time)
        rows = np.array([evaluate(node, state) for node in self._settling] or [np.zeros(self.paths)])
        if self.dynamics.keeps_its_start:
            return rows[:, ::2] - rows[:, 1::2]
        # A state that no noise reaches has settled once it is at rest, which its scatter of 0 cannot show.
        rows = rows - self.first_features
        self.sizes = np.maximum(self.sizes, np.abs(rows).max(axis=1, keepdims=True))
        is_certain = (np.ptp(rows, axis=1, keepdims=True) == 0) | bool(self.dynamics.attracting)
        jitter = 1e-2 * self.sizes + 1e-12 * np.abs(self.first_features)
        rows = rows + is_certain * jitter * self.random.standard_normal(rows.shape)
        return np.vstack([rows, np.abs(rows - rows.mean(axis=1, keepdims=True))])

    def rates(self) -> tuple[float, float]:
        """The rates of turning and of crossing between walls. A few paths in a stiff place must not set them."""
        rows = self.crude.rates(self.values[:, : self.paths], self.time)
        means = rows[1:].sum(axis=1) / self.paths
        speeds, spreads = (np.nanmean(rows[1:], axis=1) if np.isnan(means).any() else means).reshape(-1, 2).T
        crossings = speeds / self.widths / 2 + _ROUGH_CROSSING * (spreads / self.widths) ** 2
        below, above = np.sort(rows[0])[3 * self.paths // 4 - 1 :][:2].tolist()  # about the upper quartile
        return below + (above - below) / 4, max([0.0, *crossings.tolist()])

    def weakness(self) -> float:
        """The median over the random states of the motion's size over its scatter. A constant offset is no motion."""
        differs = self.scatters > 1e-13 * np.abs(self.usual).max(axis=0)
        mean, square, variance = self.integrals[:, differs] / self.time
        return rounded(np.median(np.sqrt(1 + np.abs(square - mean**2) / variance))) if len(variance) else math.inf

    def step_length(self, longest: float) -> float:
        turning, crossing = self.rates()
        rate = (self.dynamics.linear_rate + turning) / 2 + 2 * crossing
        step = min(longest, self.turn / rate if rate else math.inf)
        # With no rate at the start, begin small and let the doubling find the scale.
        return step if math.isfinite(step) else 1e-6

    def _step(self, step: float) -> None:
        for row, load in self.loads.items():
            self.values[row] = load.over(self.time, step)
        self._kick(step / 2, self.time + step / 2)
        self._drift(step)
        self._kick(step / 2, self.time + step / 2)
        self._note(step)
        if finish := self.dynamics.finish:
            state = self._state(self.values, self.time + step)
            self.integral += step * evaluate(finish.integrand, state)
            self._restart(finish.is_reached(state, self.integral))

    def _restart(self, finished: np.ndarray) -> None:
        moving = [row for key, row in self.row.items() if key not in self.dynamics.constants]
        self.start[moving] = np.roll(self.start[moving], 1, axis=1)  # or an uncertain start would be remembered
        self.values[:, finished], self.integral[finished] = self.start[:, finished], 0

    def _kick(self, span: float, time: float) -> None:
        normals = self.random.standard_normal((len(self.dynamics.noises), 2 * self.paths))
        self.values = self.crude.kick(self.values, time, span, *math.sqrt(span) * self.inflation * normals)

    def _drift(self, step: float) -> None:
        """Each path splits the step as finely as its own place calls for. One that never gets through stays there."""
        rows = self.crude.substep(self.values, self.time, step, step, step)
        self.values, left = rows[:-2], rows[-2]
        for _ in range(_MOST_SUBSTEPS):
            if not len(going := np.flatnonzero(left > 0)):
                return
            some = rows[:, going]
            rows[:, going] = self.crude.substep(some[:-2], self.time, step, *some[-2:])
