"""All that is needed to run paths, for any backend."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..dynamics import Dynamics
from ..expressions import ZERO, Node, derivative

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

    @property
    def channels(self) -> int:
        return TOTALS + len(self.integrands) + len(self.jumps) + len(self.watched)

    @cached_property
    def roughness(self) -> tuple[Node, ...]:
        """How strongly white noise moves each watched observable."""
        load = self.dynamics.load
        strength = ZERO if load.filters else self.dynamics.envelope * load.sigma
        return tuple(derivative(node, "y") * strength for node in self.watched)

    @property
    def has_rough_peaks(self) -> bool:
        return any(node != ZERO for node in self.roughness)

    @property
    def is_nonlinear(self) -> bool:
        return bool(self.dynamics.force.variables - {"t"}) or self.dynamics.slip != ZERO


@dataclass(frozen=True, eq=False)
class Program:
    variant: Variant
    settings: Settings
    transitions: np.ndarray  # [row][phase][entry], see transition.py
    legs: np.ndarray  # [mark] = start, duration, longest step, level; the last never ends
    seed: int

    @property
    def steps_per_path(self) -> float:
        """A lower estimate, by which work is divided."""
        _, duration, longest, _ = self.legs[:-1].T
        if self.variant.exits:
            return 1000.0
        walls = self.variant.dynamics.wall != "none" and not self.variant.fixed
        return float(np.sum(np.maximum(duration / longest, 1))) * (4 if walls else 1)


class OutOfTime(ValueError):
    def __init__(self, *_: object) -> None:
        super().__init__(
            "a path took millions of steps without reaching the level, so the exit time is too long to simulate, or "
            "infinite: lower the level, or use the PDE"
        )
