"""All that is needed to run paths, for any backend."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gpufk.problem.dynamics import Dynamics
from gpufk.problem.expressions import ZERO, Node, derivative

from .oscillator.events import Switch, bend_rates, rate_of, switches_of

# The first channels of a record; integrals, jumps and peaks follow. As in kernels/paths.cu.
Q, Y, DELTA, ELAPSED, STEPS, TOTALS = range(6)
STEPS_PER_ROUND = 8


class Settings(NamedTuple):
    """Field for field the same as Settings in kernels/path_state.h, which explains them."""

    start_q: float
    start_y: float
    low: float
    high: float
    restitution: float
    damping: float
    stiffness: float
    hardening: float
    margin: float
    margin_root: float
    load_margin: float
    turn: float
    shortest_step: float
    longest_elastic_step: float
    longest_fit: float
    dt: float
    filter_output: tuple[float, ...]
    filter_spread: tuple[float, ...]

    def flat(self) -> np.ndarray:
        return np.concatenate([self[:-2], *((*pair, 0, 0)[:2] for pair in self[-2:])])


class Switching(NamedTuple):
    """The rest of that structure, which only forces with switches or bends read."""

    position_nudge: float
    velocity_nudge: float
    sigma: float
    rough_step: float
    held_step: float
    held_tolerance: float
    least_spring: float
    floors: tuple[float, ...]

    def flat(self) -> np.ndarray:
        return np.array([*self[:-1], *(self.floors or [0])])


@dataclass(frozen=True)
class Variant:
    """What shapes the kernel. Its numbers do not: they are passed at run time."""

    dynamics: Dynamics
    integrands: tuple[Node, ...] = ()
    jumps: tuple[Node, ...] = ()
    watched: tuple[Node, ...] = ()  # those whose largest absolute value is kept
    exits: bool = False  # marks come when the first peak reaches a level, not at a time
    fixed: bool = False
    single: bool = False
    locates_levels: bool = False  # whether the level of an exit is a switch too

    @property
    def watches_levels(self) -> bool:
        return self.exits or (self.dynamics.finish is not None and bool(self.watched))

    @cached_property
    def switches(self) -> tuple[Switch, ...]:
        """The paper's fixed step knows no events but the walls."""
        return () if self.fixed else switches_of(self.dynamics, self.integrands, self.watched, self.locates_levels)

    @property
    def has_events(self) -> bool:
        """Whether steps close in on anything."""
        return not self.fixed and (self.dynamics.wall != "none" or bool(self.switches))

    @property
    def surfaces(self) -> int:
        return sum(switch.role == "surface" for switch in self.switches)

    @property
    def has_rough_surfaces(self) -> bool:
        return any(switch.role == "surface" and switch.is_rough for switch in self.switches)

    @cached_property
    def bend_rates(self) -> tuple[Node, Node]:
        return (ZERO, ZERO) if self.fixed else bend_rates(self.dynamics)

    @property
    def has_bends(self) -> bool:
        return self.bend_rates != (ZERO, ZERO)

    @property
    def channels(self) -> int:
        return TOTALS + len(self.integrands) + len(self.jumps) + len(self.watched)

    @cached_property
    def roughness(self) -> tuple[Node, ...]:
        """How strongly white noise moves each watched observable."""
        return tuple(derivative(node, "y") * self.dynamics.white_noise for node in self.watched)

    @cached_property
    def rate_roughness(self) -> tuple[Node, ...]:
        """The same for their rates."""
        return tuple(derivative(rate, "y") * self.dynamics.white_noise for rate in self.watched_rates)

    @property
    def has_rough_peaks(self) -> bool:
        return any(node != ZERO for node in self.roughness)

    @cached_property
    def watched_rates(self) -> tuple[Node, ...]:
        """Of those that the acceleration does not move. The paper's fixed step looks at its ends alone."""
        return tuple(
            ZERO if self.fixed or derivative(node, "y") != ZERO else rate_of(self.dynamics, self.integrands, node)
            for node in self.watched
        )

    @property
    def has_smooth_peaks(self) -> bool:
        return any(rate != ZERO for rate in self.watched_rates)

    @property
    def is_exact(self) -> bool:
        """Whether steps of any length have no bias."""
        return self.dynamics.is_linear and self.dynamics.wall == "none" and not (self.integrands or self.watched)


@dataclass(frozen=True, eq=False)
class Program:
    variant: Variant
    settings: Settings
    switching: Switching
    transitions: np.ndarray  # [row][phase][entry], see transition.py
    legs: np.ndarray  # [mark] = start, duration, longest step, level; the last never ends
    seed: int

    @property
    def least_steps(self) -> float:
        """Of a path to the last time, if it meets no event."""
        _, duration, longest, _ = self.legs[:-1].T
        return float(np.sum(np.maximum(duration / longest, 1)))

    @property
    def steps_per_path(self) -> float:
        """A lower estimate, by which work is divided."""
        if self.variant.exits:
            return 1000.0
        return self.least_steps * (4 if self.variant.has_events else 1)

    @property
    def fingerprint(self) -> str:
        """What a checkpoint of these paths is known by, with room for another machine's rounding."""
        variant = self.variant
        switching = self.switching.flat() if variant.switches or variant.has_bends or variant.has_smooth_peaks else ()
        return " ".join(f"{number:.6g}" for number in (*self.settings.flat(), *self.legs.flat, *switching))


def exit_too_late() -> ValueError:
    return ValueError(
        "a path took millions of steps without reaching the level, so the exit time is too long to simulate, or "
        "infinite: lower the level or, if there is noise, use the PDE"
    )
