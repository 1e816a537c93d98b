"""The crude steps of a pilot run, for the general form: half a kick, the drift, and half a kick."""

import math
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from gpufk.problem.dynamics import Dynamics
from gpufk.problem.expressions import ZERO, Tape, along, evaluate
from gpufk.problem.uncertain import Draws

from .ensemble import Ensemble, rounded
from .mean_loads import MeanLoad
from .settling import settling_of

_STIFF_TURN = 1.5  # a step times a rate that it can no longer follow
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
        bounds = [(-np.inf, np.inf) if s.has("wrap") else dynamics.bounds(s.key) for s in dynamics.states]
        self.low, self.high = np.array(bounds).T[:, :, None] + np.zeros(2 * self.paths)
        self.values = np.array([self._drawn(law, key not in dynamics.constants) for key, law in dynamics.laws.items()])
        for row in map(self.row.get, dynamics.constants):  # pairs share these, so that their difference settles
            self.values[row, 1::2] = self.values[row, ::2]
        if dynamics.draws:
            self._draw_parameters(dynamics.draws)
        self.events = [
            (Tape([guard, *(node for _, node in reset)]), [self.row[key] for key, _ in reset])
            for guard, reset, _ in dynamics.all_events
        ]
        self.values = self._confined(self.values)
        self.start = self.values.copy()
        self.integral = np.zeros(2 * self.paths)
        self.matrix = csr_array(dynamics.linear_part[0])
        rests = {row: rest for row, rest in enumerate(dynamics.linear_part[1]) if rest != ZERO}
        self.rest_rows = list(rests)
        self.rests = Tape(rests.values())
        self.local_rate = Tape([dynamics.local_rate])
        self.dampers = [
            (self.row[damper.key], Tape([damper.explicit, damper.speed / -along(damper.speed, pushes)]))
            for damper, pushes in zip(dynamics.dampers, dynamics.pushes, strict=True)
        ]
        self.columns = [[(self.row[key], s, along(s, dict(column))) for key, s in column] for column in dynamics.noises]
        self.between_walls = [
            (state, dynamics.diffusion(state.node), width)
            for state in dynamics.states
            if math.isfinite(width := evaluate(state.place(1) - state.place(0), dynamics.at_start))
        ]
        self._settling = settling_of(dynamics)
        self.first_features = np.array([[evaluate(node, dynamics.at_start)] for node in self._settling] or [[0.0]])
        self.sizes = np.zeros(1)  # the farthest that each feature has been from there
        self.loads = {self.row[t.keys[0]]: MeanLoad(t, self.inflation) for t in dynamics.inputs if t.kind != "bridge"}
        self._begin()

    def _draw_parameters(self, draws: Draws) -> None:
        normals = self.random.standard_normal((2 * self.paths, draws.normals))
        normals[1::2, : len(draws.distributions)] = normals[::2, : len(draws.distributions)]
        self.values = np.ascontiguousarray(self.dynamics.drawn_starts(draws.starts(normals)).T)
        for row, state in enumerate(self.dynamics.states):
            for side, walls in enumerate((self.low, self.high)):
                if state.walls[side].nodes:
                    walls[row] = evaluate(state.place(side), self._state(self.values, 0.0))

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

    def _local_rates(self, values: np.ndarray, time: Any) -> np.ndarray:
        rates = self.local_rate(self._state(values, time))[0] + np.zeros(values.shape[1])
        return np.nan_to_num(rates, posinf=0)

    def rates(self) -> tuple[float, float]:
        """The rates of turning and of crossing between walls. A few paths in a stiff place must not set them."""
        true = self.values[:, : self.paths]
        state = self._state(true, self.time)
        crossings = [0.0]
        for confined, diffusion, width in self.between_walls:
            nodes = (confined.drift, diffusion)
            speed, spread = (np.nanmean(np.abs(evaluate(node, state)) + 0 * true[0]) for node in nodes)
            crossings.append(float(speed / width / 2 + _ROUGH_CROSSING * (spread / width) ** 2))
        return float(np.quantile(self._local_rates(true, self.time), 0.75)), max(crossings)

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
        """Add the noise by Milstein's rule, which keeps a state with proportional noise from changing sign."""
        state = self._state(self.values, time)
        values = self.values.copy()
        drawn = math.sqrt(span) * self.inflation * self.random.standard_normal((len(self.columns), 2 * self.paths))
        for column, kick in zip(self.columns, drawn, strict=True):
            for row, strength, growth in column:
                values[row] += evaluate(strength, state) * kick
                if growth != ZERO:
                    values[row] += np.nan_to_num(evaluate(growth, state), posinf=0, neginf=0) * (kick**2 - span) / 2
        for boundary in (one for one in self.dynamics.boundaries if one.kind == "absorbing"):  # which reflects nothing
            row = self.row[boundary.state]
            values[row] = (np.maximum, np.minimum)[boundary.side](values[row], boundary.place)
        self.values = self._confined(2 * np.clip(values, self.low, self.high) - values)

    def _drift(self, step: float) -> None:
        """Each path splits the step as finely as its own place calls for. One that never gets through stays there."""
        left, length = np.full((2, 2 * self.paths), step)
        for _ in range(_MOST_SUBSTEPS):
            if not len(going := np.flatnonzero(left > 0)):
                return
            h = np.minimum(length[going], left[going])
            moved, rate = self._runge_kutta(going, self.time + step - left[going], h)
            # Past a pole or a root, perhaps by the step alone.
            is_lost = ~np.isfinite(moved).all(axis=0) & (h > 1e-6 * step)
            taken = (rate * h < _STIFF_TURN) & ~is_lost
            self.values[:, going[taken]] = self._confined(moved[:, taken], going[taken])
            left[going] -= h * taken
            length[going] = np.where(taken, np.minimum(2 * h, 4 * self.turn / rate), h / 4)

    def _runge_kutta(self, paths: np.ndarray, time: np.ndarray, h: Any) -> tuple[np.ndarray, np.ndarray]:
        """Where some paths end, and the fastest local rate on their way."""
        values, walls = self.values[:, paths], self._walls_of(paths)
        slope, change, fastest = np.zeros((3, *values.shape))
        for stage, (part, weight) in enumerate(((0, 1), (0.5, 2), (0.5, 2), (1, 1))):
            inside = np.clip(values + part * h * slope, *walls)
            state = self._state(inside, time + (0.5 + 0.999999 * (part - 0.5)) * h)
            self._set_dampers(inside, h)
            slope = self.matrix @ inside
            for row, rest in zip(self.rest_rows, self.rests(state), strict=True):
                slope[row] += rest
            change += weight / 6 * h * slope
            if stage != 2 and self.dynamics.local_rate != ZERO:
                fastest[0] = np.maximum(fastest[0], self._local_rates(inside, state["t"]))
        return self._set_dampers(values + change, h), fastest[0]

    def _set_dampers(self, values: np.ndarray, h: Any) -> np.ndarray:
        """Give each damper its force, but no more than would stop its link within a step."""
        for row, tape in self.dampers:
            force, momentum = tape(self._state(values, self.time))
            values[row] = np.copysign(np.minimum(np.abs(force), np.abs(momentum) / h), force)
        return values

    def _walls_of(self, paths: Any) -> tuple[np.ndarray, np.ndarray]:
        some = paths if self.dynamics.draws else slice(1)
        return self.low[:, some], self.high[:, some]

    def _confined(self, values: np.ndarray, paths: Any = slice(None)) -> np.ndarray:
        """The states after their events, and within their walls."""
        for tape, rows in self.events:
            guard, *resets = tape(self._state(values, self.time))
            values[rows] = [np.where(guard != 0, value, values[row]) for row, value in zip(rows, resets, strict=True)]
        return np.clip(values, *self._walls_of(paths))
