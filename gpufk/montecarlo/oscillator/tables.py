"""The numbers that an oscillator's kernel reads."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpufk.analysis.oscillator import Oscillator
from gpufk.analysis.survey import Survey
from gpufk.montecarlo.program import NEVER, Lengths, Variant
from gpufk.problem.expressions import evaluate

from .transition import tabulate


class Settings(NamedTuple):
    """Field for field the same as Settings in kernels/oscillator_state.h, which explains them."""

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


class OscillatorTables(NamedTuple):
    settings: Settings
    switching: Switching
    transitions: np.ndarray  # [row][entry][phase], see transition.py
    reads_switching: bool

    def flat(self) -> np.ndarray:
        return np.concatenate([self.settings.flat(), self.switching.flat()])

    def identity(self, legs: np.ndarray) -> Sequence[float]:
        return *self.settings.flat(), *legs.flat, *(self.switching.flat() if self.reads_switching else ())


def tables_for(variant: Variant, dynamics: Oscillator, lengths: Lengths, found: Survey) -> OscillatorTables:
    load, times = dynamics.load, (np.arange(20_000) + 0.5) * (lengths.horizon / 20_000)
    noise = lengths.deviations * load.sigma * float(np.abs(evaluate(dynamics.envelope, {"t": times})).max())
    margin = 0.0 if load.filters else noise
    settings = Settings(
        *dynamics.start,
        low=max(dynamics.low, -NEVER),
        high=min(dynamics.high, NEVER),
        restitution=dynamics.restitution,
        damping=dynamics.damping,
        stiffness=dynamics.stiffness,
        hardening=dynamics.hardening,
        margin=margin,
        margin_root=(margin / math.sqrt(3)) ** (2 / 3),
        load_margin=noise * math.hypot(*load.output) * math.sqrt(lengths.longest),
        turn=lengths.turn,
        shortest_step=lengths.shortest,
        longest_elastic_step=lengths.longest_elastic if dynamics.yields else lengths.longest,
        longest_fit=lengths.longest,
        dt=lengths.dt,
        filter_output=load.output,
        filter_spread=load.spread,
    )
    position_nudge, velocity_nudge = variant.nudges(found)
    switching = Switching(
        position_nudge,
        velocity_nudge,
        sigma=load.sigma,
        rough_step=lengths.rough,
        held_step=lengths.held,
        held_tolerance=lengths.held_tolerance,
        least_spring=abs(dynamics.stiffness) + lengths.earliest**-2,
        floors=lengths.floors,
    )
    reads_switching = bool(variant.switches) or variant.has_bends or variant.has_smooth_peaks
    transitions = tabulate(dynamics, lengths.longest, lengths.dt, variant.single)
    return OscillatorTables(settings, switching, transitions, reads_switching)
