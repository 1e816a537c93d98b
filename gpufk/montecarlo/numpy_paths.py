"""The NumPy twin of kernels/paths.cu and path_step.h, which explain the steps. It draws the same paths."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy import ndarray

from gpufk.problem.expressions import ZERO, Node, evaluate

from .numpy_random import normals
from .oscillator.numpy_lengths import Lengths, State, Step
from .oscillator.transition import powers_of_step
from .program import DELTA, ELAPSED, STEPS, STEPS_PER_ROUND, TOTALS, Program, Q, Y, exit_too_late

_SLACK = 1e-7
_LIFT = 0.042
_STARTING_DRAW = 0xFFFFFFFF


class NumpyPaths:
    def __init__(self, program: Program) -> None:
        self.program = program

    def run(self, first_path: int, paths: int, heartbeat: Callable[[], None]) -> ndarray:
        """records[mark, channel, path]."""
        with np.errstate(all="ignore"):
            batch = _Batch(self.program, first_path, paths)
            while batch.drop_finished():
                heartbeat()
                batch.run_round()
        return batch.records


class _Batch:
    """`live` holds the unfinished paths, in the layout of a record."""

    def __init__(self, program: Program, first_path: int, paths: int) -> None:
        self.program, self.variant, self.settings = program, program.variant, program.settings
        self.dynamics, self.first_path, self.round = program.variant.dynamics, np.uint64(first_path), 0
        self.lengths = Lengths(program)
        self.records = np.empty((len(program.legs), self.variant.channels, paths))
        self.index, self.mark = np.arange(paths, dtype=np.uint64), np.zeros(paths, dtype=int)
        self.live = np.zeros((self.variant.channels, paths))
        self.live[Q], self.live[Y] = self.dynamics.start
        drawn = normals(program.seed, self.first_path + self.index, 0, _STARTING_DRAW)
        self.filter = np.array(self.settings.filter_spread)[:, None] * np.array(drawn)[: self.dynamics.load.filters]
        self.first_jump = TOTALS + len(self.variant.integrands)
        self.first_peak = self.first_jump + len(self.variant.jumps)
        for n, node in enumerate(self.variant.watched):
            self.live[self.first_peak + n] = np.abs(evaluate(node, self.state()))
        self.records[0] = self.live

    def drop_finished(self) -> bool:
        going = self.mark < len(self.program.legs) - 1
        if not going.all():
            self.index, self.mark = self.index[going], self.mark[going]
            self.live, self.filter = self.live[:, going], self.filter[:, going]
        return len(self.index) > 0

    def run_round(self) -> None:
        each = len(self.filter) + 2 + 2 * self.variant.has_rough_peaks + 2 * self.variant.has_rough_surfaces
        paths = self.first_path + self.index
        drawn = [
            row
            for draw in range(STEPS_PER_ROUND * each // 4)
            for row in normals(self.program.seed, paths, self.round, draw)
        ]
        for n in range(STEPS_PER_ROUND):
            self.step(drawn[n * each : (n + 1) * each])
        self.round += 1

    def is_plastic(self) -> ndarray:
        return (self.live[Q] * np.copysign(1, self.live[Y]) >= self.settings.high) & (self.dynamics.wall == "yield")

    def state(self) -> State:
        live = self.live.copy()
        state = {"q": live[Q], "y": live[Y], "delta": live[DELTA], "plastic": self.is_plastic() * (live[Y] != 0) * 1.0}
        integrals = {f"integral[{n}]": row for n, row in enumerate(live[TOTALS : self.first_jump])}
        start, _, _, level = self.program.legs[self.mark].T
        return state | integrals | {"t": start + live[ELAPSED], "level": level}

    def transition(self, h: ndarray, whole: ndarray) -> ndarray:
        """[entry, path]"""
        table, plastic = self.program.transitions, self.is_plastic()
        fixed = np.where(plastic, table[0, 1, :, None], table[0, 0, :, None]) if self.variant.fixed else 0.0
        if whole.all():
            return np.asarray(fixed)
        fraction, fitted = h / self.settings.longest_fit, np.empty((table.shape[2], len(h)))
        for phase, chosen in enumerate((~plastic, plastic)):
            fitted[:, chosen] = np.polynomial.polynomial.polyval(fraction[chosen], table[1:, phase])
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

    def observe(self, before: State, h: ndarray, drawn: list[ndarray]) -> None:
        def ends(node: Node) -> tuple[Any, Any]:
            return evaluate(node, before), evaluate(node, after)

        after = self.state()
        for n, node in enumerate(self.variant.integrands):
            self.live[TOTALS + n] += h / 2 * sum(ends(node))
            after[f"integral[{n}]"] = self.live[TOTALS + n]
        for n, (node, roughness) in enumerate(zip(self.variant.watched, self.variant.roughness, strict=True)):
            a, b = ends(node)
            peak = np.maximum(np.abs(a), np.abs(b))
            if (rate := self.variant.watched_rates[n]) != ZERO:
                first, last = (h * end for end in ends(rate))
                at = first / (first - last)
                bulge = (1 - at) * (first - (b - a)) - at * (last - (b - a))
                turning = np.abs(a + at * (b - a + (1 - at) * bulge))
                turning += _LIFT * np.abs(evaluate(self.variant.rate_roughness[n], before)) * h**1.5
                peak = np.where(first * last < 0, np.maximum(turning, peak), peak)
            if self.variant.has_rough_peaks:
                bridge = (
                    evaluate(roughness, before) ** 2
                    * h
                    * sum(normal**2 for normal in drawn[len(self.filter) + 2 :][:2])
                )
                peak = peak + (np.sqrt((b - a) ** 2 + bridge) - np.abs(b - a)) / 2
            self.live[self.first_peak + n] = np.maximum(self.live[self.first_peak + n], peak)

    def step(self, drawn: list[ndarray]) -> None:
        s, live, state, fixed = self.settings, self.live, self.state(), self.variant.fixed
        remaining = self.program.legs[self.mark, 1] - live[ELAPSED]
        whole = (remaining > s.dt * (1 - _SLACK)) & fixed
        longest = self.program.legs[self.mark, 2]
        step = Step(s.longest_fit) if fixed else self.lengths.adaptive(state, self.filter, longest, self.is_plastic())
        h = np.where(whole, s.dt, np.where(step.length * (1 + _SLACK) < remaining, step.length, remaining))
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
        live[Q], live[Y], live[ELAPSED], live[STEPS] = q, live[Y] + dy, live[ELAPSED] + h, live[STEPS] + 1
        self.filter += change
        if self.variant.integrands or self.variant.watched:
            self.observe(state, h, drawn)
        if self.dynamics.wall == "impact":
            rebounds = np.where(live[Y] > 0, q >= s.high, (q <= s.low) & (live[Y] < 0))
            for n, node in enumerate(self.variant.jumps):
                live[self.first_jump + n] += rebounds * evaluate(node, {"y": live[Y]})
            live[Y] *= np.where(rebounds, -s.restitution, 1)
        if self.pass_marks(~(h * (1 + 2 * _SLACK * fixed) < remaining)) and self.variant.exits:
            raise exit_too_late()
        if self.variant.watches_levels:
            self.pass_levels(h)

    def pass_marks(self, arrived: ndarray) -> bool:
        arrived = np.flatnonzero(arrived & (self.mark < len(self.program.legs) - 1))
        self.mark[arrived] += 1
        self.records[self.mark[arrived], :, self.index[arrived]] = self.live[:, arrived].T
        self.live[ELAPSED, arrived] = 0
        return len(arrived) > 0

    def pass_levels(self, h: ndarray) -> None:
        def reached() -> ndarray:
            return ~(self.live[self.first_peak] < self.program.legs[self.mark, 3])

        half = reached() * h / 2
        self.live[ELAPSED] -= half
        while self.pass_marks(reached()):
            pass
        self.live[ELAPSED] += half
