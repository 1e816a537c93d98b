"""The NumPy twin of kernels/oscillator_length.h and oscillator_slide.h, which explain the rules."""

from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray

from gpufk.analysis.sliding import slide_by_chance, slide_surely
from gpufk.problem.expressions import evaluate
from gpufk.problem.expressions.rough_roots import rough_cube_root, rough_square_root

from .events import Switch
from .tables import OscillatorTables

State = dict[str, Any]
Surface = tuple[Any, Any]  # its number, and the velocity less that on it
_WIDTHS, _THIN = 12, 0.05


class Step(NamedTuple):
    length: Any
    slides: Any = False
    surface: Surface = (0, np.inf)


def _at(switch: Switch, state: State) -> list[ndarray]:
    """Its value, rate, slope and bend."""
    return [evaluate(node, state) + np.zeros(len(state["y"])) for node in switch[:4]]


class StepChooser:
    def __init__(self, variant: Any, tables: OscillatorTables) -> None:
        self.variant, self.dynamics = variant, variant.dynamics
        self.settings, self.switching = tables.settings, tables.switching
        self.surfaces = self.variant.switches[: self.variant.surfaces]

    def spring(self, state: State) -> ndarray:
        return -self.settings.stiffness * (state["q"] + self.settings.hardening * state["delta"])

    def acceleration(self, state: State, filters: ndarray) -> ndarray:
        s = self.settings
        load = evaluate(self.dynamics.envelope, state) * np.einsum("f,fn->n", s.filter_output, filters)
        return self.spring(state) - s.damping * state["y"] + evaluate(self.dynamics.force, state) + load

    def adaptive(self, state: State, filters: ndarray, longest: ndarray, plastic: ndarray) -> Step:
        s, h = self.settings, longest
        if self.dynamics.is_nonlinear:
            h = np.fmin(np.divide(s.turn, evaluate(self.dynamics.local_rate, state)), h)
        if self.variant.has_bends:
            smooth, rough = (np.divide(s.turn, evaluate(rate, state)) for rate in self.variant.bend_rates)
            h = np.fmin(np.fmax(rough, self.switching.rough_step), np.fmin(smooth, h))
        if self.dynamics.wall != "none":
            h = np.fmin(self.clear_step(state, filters, plastic), h)
        h = np.maximum(h, s.shortest_step)
        return self.heed_switches(state, filters, longest, h) if self.variant.switches else Step(h)

    def clear_step(self, state: State, filters: ndarray, plastic: ndarray) -> ndarray:
        s, q, y = self.settings, state["q"], state["y"]
        push = np.abs(self.acceleration(state, filters)) + s.load_margin
        until_turning = y * y / (s.margin**2 + 2 * push * np.abs(y))

        def creep(gap: ndarray) -> ndarray:
            return s.margin_root * rough_cube_root(gap) + rough_square_root(push * gap)

        ahead, behind = np.where(y > 0, s.high - q, q - s.low), np.where(y > 0, q - s.low, s.high - q)
        until_wall = np.fmin(np.maximum(behind / creep(behind), 2 * until_turning), ahead / (np.abs(y) + creep(ahead)))
        return np.where(plastic, until_turning, np.fmin(until_wall, s.longest_elastic_step))

    def until_switch(self, switch: Switch, state: State, push: ndarray) -> ndarray:
        s, (value, rate, slope, bend) = self.settings, _at(switch, state)
        change, bend, steepness = rate + slope * push, np.abs(bend), np.abs(slope)
        rounding = steepness * self.switching.velocity_nudge + bend * self.switching.position_nudge
        gap = np.abs(value) + rounding
        closing = np.where(gap > 2 * rounding, np.maximum(-change * np.sign(value), 0), np.abs(change))
        curving = bend * (np.abs(push) + s.load_margin)
        curving += steepness * (np.abs(s.stiffness * state["y"]) + np.abs(s.damping * push))
        speed = 1.1 * closing + steepness * s.load_margin + (steepness * s.margin) ** 2 / gap
        speed += s.margin_root * rough_cube_root(bend * bend * gap) + rough_square_root(curving * gap)
        return np.where(np.abs(change) + steepness + bend > 0, gap / speed, np.inf)

    def heed_switches(self, state: State, filters: ndarray, longest: ndarray, h: ndarray) -> Step:
        push, floors, until_surface = self.acceleration(state, filters), self.switching.floors, np.full(len(h), np.inf)
        surface, held = self.nearest_surface(state), np.zeros(len(h))
        if self.surfaces:
            away, beyond, carried = self.sides(state, filters, surface)
            held = self.held_step(state, surface[1], away, beyond, longest)
            push = np.where(held > 0, carried, push)
        for switch, floor in zip(self.variant.switches, floors, strict=True):
            until, (value, _, slope, _) = self.until_switch(switch, state, push), _at(switch, state)
            is_surface = np.abs(value - slope * surface[1]) < np.abs(slope) * self.switching.velocity_nudge
            until_surface = np.where(is_surface, np.fmin(until, until_surface), until_surface)
            h = np.where(is_surface, h, np.fmin(np.fmax(until, floor), h))
        slides = (held > 0) | (until_surface < np.minimum(h, floors[0]))
        return Step(np.fmin(np.where(held > 0, held, np.fmax(until_surface, floors[0])), h), slides, surface)

    def nearest_surface(self, state: State) -> Surface:
        number, nearest = np.zeros(len(state["y"]), int), np.full(len(state["y"]), np.inf)
        for n, switch in enumerate(self.surfaces):
            value, _, slope, _ = _at(switch, state)
            is_nearer = np.abs(value / slope) < np.abs(nearest)
            number, nearest = np.where(is_nearer, n, number), np.where(is_nearer, value / slope, nearest)
        return number, nearest

    def sides(self, state: State, filters: ndarray, surface: Surface) -> tuple[ndarray, ndarray, ndarray]:
        number, offset = surface
        every = np.array([_at(switch, state) for switch in self.surfaces])
        value, rate, slope, _ = every[number, :, np.arange(len(number))].T
        carried, side = -rate / slope, np.where(offset < 0, -1, 1)

        def drift(side: ndarray) -> ndarray:
            y = state["y"] - value / slope + side * (np.abs(offset) + self.switching.velocity_nudge)
            return side * (self.acceleration(state | {"y": y}, filters) - carried)

        return drift(side), drift(-side), carried

    def diffusion(self, state: State) -> Any:
        strength = self.switching.sigma * evaluate(self.dynamics.envelope, state)
        return self.variant.has_rough_surfaces * strength**2 / 2

    def held_step(self, state: State, offset: ndarray, away: ndarray, beyond: ndarray, longest: ndarray) -> ndarray:
        s, diffusion, hold = self.switching, self.diffusion(state), -np.maximum(away, beyond)
        settling, turning = 2 * diffusion / hold**2, evaluate(self.dynamics.local_rate, state)
        unevenness = evaluate(self.dynamics.drag, state) + (s.least_spring + turning**2) * settling
        flaw = np.where(diffusion > 0, unevenness * settling, 0)
        is_held = (hold > 0) & (flaw < _THIN) & (np.abs(offset) <= _WIDTHS * diffusion / -away + s.velocity_nudge)
        h = np.where(diffusion > 0, s.held_step, longest)
        h = np.where(flaw > s.held_tolerance, np.fmin(s.held_tolerance / unevenness, h), h)
        return np.where(is_held, np.maximum(h, s.floors[0]), 0)

    def slide(
        self, state: State, filters: ndarray, surface: Surface, h: ndarray, drawn: list[ndarray]
    ) -> tuple[ndarray, ndarray]:
        """The change of position and velocity. `filters` are those in the middle of the step."""
        travel, plastic = h / 2 * evaluate(self.dynamics.velocity, state), state["plastic"]
        middle = state | {"t": state["t"] + h / 2, "q": state["q"] + travel * (1 - plastic)}
        middle["delta"] = state["delta"] + travel * plastic
        (away, beyond, carried), offset = self.sides(middle, filters, surface), surface[1]
        gap, side, diffusion = np.abs(offset), np.where(offset < 0, -1, 1), self.diffusion(middle)
        end, mean = slide_surely(gap, away, beyond, h)
        if self.variant.has_rough_surfaces:
            first, second = ((one**2 + other**2) / 2 for one, other in (drawn[:2], drawn[-2:]))
            by_chance = slide_by_chance(gap, away, beyond, diffusion, h, first, second)
            end, mean = np.where(diffusion > 0, by_chance, (end, mean))
        middle["y"] = (state["y"] - offset) + side * mean + h / 2 * carried
        return h * evaluate(self.dynamics.velocity, middle), side * (end - gap) + h * carried
