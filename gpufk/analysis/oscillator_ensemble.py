"""The crude steps of a pilot run, for an oscillator."""

import math
from typing import Any

import numpy as np

from gpufk.problem.dynamics import Dynamics
from gpufk.problem.expressions import ZERO, Node, derivative, evaluate
from gpufk.problem.oscillator import DELTA, Y

from . import sliding
from .ensemble import MOST_OVER_TYPICAL, Ensemble, rounded

_STIFF_TURN = 1.5  # a step times the rate of a spring that it can no longer follow
_MOST_REBOUNDS = 0.1  # of the paths, in one step


class OscillatorEnsemble(Ensemble):
    def __init__(self, dynamics: Dynamics, inflation: float, turn: float) -> None:
        super().__init__(inflation, turn)
        assert dynamics.mass is not None
        self.dynamics = dynamics
        self.mass = mass = dynamics.mass
        self.q = np.clip(self._drawn(mass.starts[0]), mass.low, mass.high)
        self.y = self._drawn(mass.starts[1])
        self.delta, self.integral = np.zeros((2, 2 * self.paths))
        self.start = np.array([self.q, self.y, self.delta, self.integral])
        spread = np.array(mass.load.spread)[:, None]
        self.filter = spread * self.inflation * self.random.standard_normal((len(spread), 2 * self.paths))
        self._begin()
        self.friction = -derivative(mass.acceleration, "y")
        self.longest_for_rebounds = math.inf
        self.stiffening = -derivative(mass.force, "q") * mass.per_y
        self.surfaces = [(surface, derivative(surface, "y")) for surface in sliding.surfaces(mass)]

    @property
    def states(self) -> np.ndarray:
        return np.array([self.q, self.y])

    def _everywhere(self, node: Node, time: float) -> np.ndarray:
        """An expression's value on each path, with 0 for what is not finite."""
        return np.nan_to_num(evaluate(node, self.state(time)) + 0 * self.q, posinf=0, neginf=0)

    def state(self, time: float) -> dict:
        outward = np.where(self.y > 0, self.q >= self.mass.high, self.q <= self.mass.low)
        return {"q": self.q, "y": self.y, "delta": self.delta, "plastic": outward * 1.0, "t": time}

    def features(self) -> np.ndarray:
        """Position, velocity, and their distances from the mean."""
        rows = {node: evaluate(node, self.state(self.time))[: self.paths] for node in self.mass.settling}
        return np.array([*rows.values(), *(np.abs(row - row.mean()) for node, row in rows.items() if node != DELTA)])

    def _local_rates(self, at_least: float) -> np.ndarray:
        """How fast the force turns each path. The few that are in a stiff place must not set the time scale for all."""
        rates = self._everywhere(self.mass.local_rate, self.time)
        upper_quartile = float(np.partition(rates, 3 * self.paths // 2)[3 * self.paths // 2])
        usual = max(at_least, upper_quartile, 1 / (self.time or 1e-300))
        return np.minimum(rates, MOST_OVER_TYPICAL * usual)

    def _speed(self) -> float:
        return math.sqrt(self.integrals[1:, 1].sum() / self.time)

    def rates(self) -> tuple[float, float]:
        typical = float(self._local_rates(self.mass.linear_rate)[: self.paths].mean())
        return typical, self.mass.mobility * self._speed() / (self.mass.high - self.mass.low) / 2

    def weakness(self) -> float:
        return rounded(self._speed()) / rounded(self.scatters[1]) if self.scatters[1] else math.inf

    def rate(self) -> float:
        mass = self.mass
        rate = max(math.sqrt(abs(mass.squared_frequency)), abs(mass.damping) / 6, mass.load.rate)
        return rate if mass.local_rate == ZERO else rate + float(self._local_rates(rate).max()) / 2

    def step_length(self, longest: float) -> float:
        mass = self.mass
        rate = self.rate()
        width, sigma = (mass.high - mass.low) / mass.mobility, mass.load.sigma
        if mass.wall == "impact" or rate == 0:
            rate = max(rate, float(np.abs(self.y).mean()) / width, (sigma / width) ** (2 / 3))
        step = min(longest, self.longest_for_rebounds, self.turn / rate if rate else math.inf)
        # With no rate at the start (a purely cubic spring, say), begin small and let the doubling find the scale.
        return step if math.isfinite(step) else 1e-6

    def _step(self, step: float) -> None:
        """Drift, kick, drift: it keeps an undamped oscillator's energy, and the right variance at any damping."""
        mass, load, middle = self.mass, self.mass.load, self.time + step / 2
        kick = load.sigma * math.sqrt(step) * self.inflation * self.random.standard_normal(2 * self.paths)
        if load.filters:
            half = np.array(load.drift) * step / 2
            change = 2 * half @ self.filter
            change[0] += kick
            self.filter = self.filter + np.linalg.solve(np.eye(load.filters) - half, change)
            kick = step * np.array(load.output) @ self.filter
        before = self.q, self.y, self.delta
        stiffness_before = self._stiffness(step, middle)
        self._drift(step / 2, middle)
        state = self.state(middle)
        stiffness = self._stiffness(step, middle)
        kick = kick * evaluate(mass.envelope, state)
        resistance = 1 + step / 2 * np.fmax(evaluate(self.friction, state), 0) + stiffness / 4
        self.y = self.y + (kick + step * evaluate(mass.acceleration, state)) / resistance
        for surface in self.surfaces:
            self._stick(*surface, state, step, kick / step if load.filters else 0.0)
        self._drift(step / 2, middle)
        if self.stiffening != ZERO:
            rebounds = np.maximum(stiffness, self._stiffness(step, middle)) > stiffness_before
            self._rebound(rebounds, *before)
            # A rebound wastes its step, so steps must be short beside the flight between two.
            are_many = rebounds.mean() > _MOST_REBOUNDS
            self.longest_for_rebounds = step / 2 if are_many else 1.1 * self.longest_for_rebounds
        if self.dynamics.poles:  # one that repels stiffens the spring, and only a crude step gets past it
            repels = evaluate(self.stiffening, state | dict(zip(("q", "y", "delta"), before, strict=True))) > 0
            self._rebound(repels & np.isnan(evaluate(mass.force, self.state(self.time + step))), *before)
        self._note(step)
        if mass.yields:
            lowest, highest = self.deformations
            self.deformations = self.delta.min(initial=lowest), self.delta.max(initial=highest)
            (lowest, highest), true = self.usual_deformations, self.delta[: self.paths]
            self.usual_deformations = true.min(initial=lowest), true.max(initial=highest)
        if self.dynamics.finish is not None:
            self._start_again_when_finished(step)

    def _stiffness(self, step: float, time: float) -> Any:
        """The force's spring times the square of the step, where that is too much for it, and elsewhere 0."""
        if self.stiffening == ZERO:
            return 0.0
        stiffness = evaluate(self.stiffening, self.state(time)) * step**2
        return np.where((stiffness > _STIFF_TURN**2) & (stiffness < np.inf), stiffness, 0)

    def _rebound(self, chosen: np.ndarray, q: np.ndarray, y: np.ndarray, delta: np.ndarray) -> None:
        """A spring too stiff for the step is as good as a wall."""
        if chosen.any():
            self.q, self.y, self.delta = np.where(chosen, (q, -y, delta), (self.q, self.y, self.delta))

    def _stick(self, surface: Node, slope: Node, before: dict, step: float, load: Any) -> None:
        """A kick that crosses a surface which holds the body ends in that surface's layer."""
        mass = self.mass
        on_surface = before["y"] - evaluate(surface, before) / evaluate(slope, before)
        nudge = 1e-9 * (np.abs(self.y) + np.abs(on_surface))
        above, below = (
            side * (evaluate(mass.acceleration, before | {"y": on_surface + side * nudge}) + load) for side in (1, -1)
        )
        sticks = ((before["y"] - on_surface) * (self.y - on_surface) <= 0) & (above < 0) & (below < 0)
        strength = evaluate(mass.white_noise, before) * self.inflation
        rise, fall = (sliding.reaches(drift, strength**2 / 2, step)[0] for drift in (above, below))
        jitter = np.where(self.random.random(2 * self.paths) * (rise + fall) < rise, rise, -fall)
        self.y = np.where(sticks, on_surface + jitter * self.random.exponential(size=2 * self.paths), self.y)

    def _start_again_when_finished(self, step: float) -> None:
        finish = self.dynamics.finish
        state = self.state(self.time + step)
        assert finish is not None
        self.integral = self.integral + step * evaluate(finish.integrand, state)
        if (finished := finish.is_reached(state, self.integral)).any():
            now = self.q, self.y, self.delta, self.integral
            self.q, self.y, self.delta, self.integral = np.where(finished, self.start, now)

    def _drift(self, step: float, time: float) -> None:
        mass = self.mass
        free = self.q + step * (self.y if mass.velocity == Y else evaluate(mass.velocity, self.state(time)))
        self.q = np.minimum(np.maximum(free, mass.low), mass.high)
        if mass.wall == "yield":
            self.delta = self.delta + (free - self.q)
        elif mass.wall == "impact":
            self.y = np.where(free != self.q, -mass.restitution * self.y, self.y)
