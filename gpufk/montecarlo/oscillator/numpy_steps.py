"""The NumPy twin of kernels/oscillator_step.h, which explains the steps."""

from typing import Any

import numpy as np
from numpy import ndarray

from gpufk.montecarlo.numpy_paths import SLACK, Batch
from gpufk.montecarlo.program import ELAPSED, FIRST_STATE
from gpufk.problem.expressions import evaluate

from .numpy_lengths import State, Step, StepChooser
from .transition import powers_of_step

Q, Y, DELTA = range(FIRST_STATE, FIRST_STATE + 3)


class OscillatorBatch(Batch):
    def begin(self) -> None:
        self.settings, self.lengths = self.tables.settings, StepChooser(self.variant, self.tables)
        self.live[Q] = np.clip(self.live[Q], self.settings.low, self.settings.high)
        self.filter = (
            np.array(self.settings.filter_spread)[:, None] * self.starting_normals(0)[: self.dynamics.load.filters]
        )
        self.first_peak_normal = len(self.filter) + 2
        self.normals_per_step = (
            self.first_peak_normal + 2 * self.variant.has_rough_peaks + 2 * self.variant.has_rough_surfaces
        )

    def keep(self, going: ndarray) -> None:
        super().keep(going)
        self.filter = self.filter[:, going]

    def is_plastic(self) -> ndarray:
        return (self.live[Q] * np.copysign(1, self.live[Y]) >= self.settings.high) & self.dynamics.yields

    def state(self) -> State:
        return super().state() | {"plastic": self.is_plastic() * (self.live[Y] != 0) * 1.0}

    def transition(self, h: ndarray, whole: ndarray) -> ndarray:
        """[entry, path]"""
        table, plastic = self.tables.transitions, self.is_plastic()
        fixed = np.where(plastic, table[0, :, 1:], table[0, :, :1]) if self.variant.fixed else 0.0
        if whole.all():
            return np.asarray(fixed)
        fraction, fitted = h / self.settings.longest_fit, np.empty((table.shape[1], len(h)))
        for phase, chosen in enumerate((~plastic, plastic)):
            fitted[:, chosen] = np.polynomial.polynomial.polyval(fraction[chosen], table[1:, :, phase])
        factors = {1: h, 2: h * h, 0.5: np.sqrt(h)}
        return np.where(whole, fixed, fitted * [factors[power] for power in powers_of_step(len(self.filter))])

    def free_move(self, state: State, entries: ndarray, h: ndarray, drawn: list[ndarray]) -> tuple[Any, ...]:
        s, dynamics, filters = self.settings, self.dynamics, len(self.filter)
        impulse_response, step_response = entries[:2]
        from_filter, noise = np.split(entries[2:], [(filters + 2) * filters])
        driven = [
            sum(noise[row * (row + 1) // 2 + n] * drawn[n] for n in range(row + 1))
            + (from_filter[row * filters : (row + 1) * filters] * self.filter).sum(axis=0)
            for row in range(filters + 2)
        ]
        state = state | {"t": state["t"] + h / 2}
        strength, first_force = evaluate(dynamics.envelope, state), evaluate(dynamics.force, state)
        push, stiffness = (
            self.lengths.spring(state) + first_force,
            s.stiffness * np.where(self.is_plastic(), s.hardening, 1),
        )
        dq = strength * driven[-2] + impulse_response * state["y"] + step_response * push
        dy = strength * driven[-1] - (s.damping * impulse_response + stiffness * step_response) * state["y"]
        dy += impulse_response * push
        if dynamics.is_nonlinear:
            first_slip, follows = evaluate(dynamics.slip, state), dynamics.follows_velocity
            dq = (dq if follows else h * state["y"]) + h * first_slip
            q = np.clip(state["q"] + dq, s.low, s.high)
            state |= {"q": q, "y": state["y"] + dy, "delta": state["delta"] + (state["q"] + dq - q)}
            change = evaluate(dynamics.force, state) - first_force
            dq += h * ((evaluate(dynamics.slip, state) - first_slip) / 2 + (h * change / 6 if follows else dy / 2))
            dy += h * change / 2
        return np.reshape(driven[:filters], self.filter.shape), dq, dy

    def move(self, remaining: ndarray, drawn: list[ndarray]) -> ndarray:
        s, live, state, fixed = self.settings, self.live, self.state(), self.variant.fixed
        whole = (remaining > s.dt * (1 - SLACK)) & fixed
        longest = self.program.legs[self.mark, 2]
        step = Step(s.longest_fit) if fixed else self.lengths.adaptive(state, self.filter, longest, self.is_plastic())
        h = np.where(whole, s.dt, np.where(step.length * (1 + SLACK) < remaining, step.length, remaining))
        change, dq, dy = self.free_move(state, self.transition(h, whole), h, drawn)
        if np.any(step.slides):
            slid = self.lengths.slide(state, self.filter + change / 2, step.surface, h, drawn)
            dq, dy = np.where(step.slides, slid, (dq, dy))
        q = live[Q] + dq if self.dynamics.wall == "none" else np.clip(live[Q] + dq, s.low, s.high)
        if fixed and self.dynamics.wall == "impact":
            resting = (live[Q] == q) & (live[Y] * dq <= 0)
            fraction = np.where((q != live[Q] + dq) & ~resting, (q - live[Q]) / dq, 1)
            h, dy, change = h * fraction, dy * fraction, change * fraction
        if self.dynamics.wall == "yield":
            live[DELTA] += np.where(np.abs(q) == s.high, dq - (q - live[Q]), 0)
        live[Q], live[Y], live[ELAPSED] = q, live[Y] + dy, live[ELAPSED] + h
        self.filter += change
        self.observe(state, h, drawn)
        if self.dynamics.wall == "impact":
            rebounds = np.where(live[Y] > 0, q >= s.high, (q <= s.low) & (live[Y] < 0))
            for n, node in enumerate(self.variant.impact_jumps):
                live[self.firsts["jump"] + n] += rebounds * evaluate(node, {"y": live[Y]})
            live[Y] *= np.where(rebounds, -s.restitution, 1)
        return h
