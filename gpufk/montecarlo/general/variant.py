"""The kernel of any system."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from gpufk.analysis.survey import Survey
from gpufk.montecarlo.program import Lengths, Variant
from gpufk.montecarlo.source import Printer
from gpufk.problem.dynamics import Dynamics
from gpufk.problem.expressions import ZERO, Node, along

from .events import Switch, bend_rates, is_stopped_by, rates_of, switches_of
from .formulas import SETTINGS
from .numpy_steps import GeneralBatch
from .printing import in_cpp
from .step import Step, step_of

_OPERATIONS_OF_A_NORMAL, _OPERATIONS_OF_AN_OSCILLATOR = 40, 200
_UNDAMPING, _LEAST_DAMPING = 700, 0.002  # 144 × 15 × 1.4 / 3 with some room, and a ratio that stands in for none
_SENSITIVITY_OF_A_TAIL = 8  # a rare crossing shows a wrong variance as so many times more plain paths would
_NEAR_A_POLE = 1e-7  # of the shortest step: a drift that has no limit must be followed however fast it gets


class GeneralTables(NamedTuple):
    settings: np.ndarray
    transitions: np.ndarray = np.zeros(2)  # only an oscillator has any

    def flat(self) -> np.ndarray:
        return self.settings

    def identity(self, legs: np.ndarray) -> Sequence[float]:
        return *self.settings, *legs.flat


@dataclass(frozen=True)
class GeneralVariant(Variant):
    dynamics: Dynamics

    header = "general"
    lift = 0.0  # a drift between two kicks already overshoots a peak by a little more than noise would lift it

    @cached_property
    def switches(self) -> tuple[Switch, ...]:
        """A fixed step knows no events."""
        return () if self.fixed else switches_of(self, self.dynamics)

    @cached_property
    def bend_rates(self) -> tuple[Node, Node]:
        return (ZERO, ZERO) if self.fixed else bend_rates(self, self.dynamics)

    @cached_property
    def step(self) -> Step:
        return step_of(self, self.dynamics, self.switches)

    def rate_of(self, node: Node) -> Node:
        held = [switch.value for switch in self.switches if switch.role == "surface"]
        is_unknown = self.dynamics.roughness(node) != ZERO or is_stopped_by(held, self.dynamics, node)
        return ZERO if is_unknown else along(node, rates_of(self, self.dynamics))

    @property
    def has_events(self) -> bool:
        return bool(self.switches)

    @property
    def reflects(self) -> bool:
        return bool(self.dynamics.reflected)

    @cached_property
    def leniency(self) -> float:
        """The error comes from the damping and from events, and hardly from the frequency."""
        dynamics, roles = self.dynamics, {switch.role for switch in self.switches}
        is_additive = all(strength.variables <= {"t"} for strength in dynamics.strengths)
        if roles - {"kink"} or self.has_bends or self.reflects or self.integrands:
            return 1.0
        if not (is_additive and dynamics.linear_rate and (dynamics.has_noise or dynamics.is_linear)):
            return 1.0
        damping = np.abs(dynamics.eigenvalues.real).max() / dynamics.linear_rate
        return float(f"{1 / max(damping, 1 / 3 if dynamics.is_nonlinear else 1 / 6):.2g}")

    def longest_undamping(self, paths: float) -> float:
        """Runge-Kutta's rule adds turn⁵/144 to a damping ratio. The check's steps are four times as long, and take a
        fifteenth of what they show for the bias, which must be under a third of a variance's error, 1.4/√paths."""
        modes = self.dynamics.eigenvalues[self.dynamics.eigenvalues.imag > 0]
        if not len(modes) or self.leniency == 1:
            return math.inf
        ratios = (
            np.maximum(np.abs(modes.real / np.abs(modes)), _LEAST_DAMPING)
            * (self.dynamics.linear_rate / np.abs(modes)) ** 5
        )
        paths *= _SENSITIVITY_OF_A_TAIL if self.stopwatch else 1
        return float(f"{(_UNDAMPING * len(modes) * ratios.min() / math.sqrt(paths)) ** 0.2 / 4:.3g}")

    @property
    def passes_kinks(self) -> bool:
        """Steps under noise have second order anyway."""
        return self.dynamics.has_noise

    @property
    def weight(self) -> int:
        operations = self.step.move.operations + _OPERATIONS_OF_A_NORMAL * self.step.normals
        return max(1, round(operations / _OPERATIONS_OF_AN_OSCILLATOR))

    def options(self) -> dict[str, Any]:
        return {
            "STEP_NORMALS": self.step.normals,
            "CONFINES": self.dynamics.has_walls,
            "TRACKS": len(self.dynamics.tracks),
        }

    def functions(self, printer: Printer) -> list[str]:
        tracks, keys = self.dynamics.tracks, list(self.dynamics.by_key)
        return [
            _choice("int first_state_of", [keys.index(track.keys[0]) for track in tracks]),
            _choice("bool is_drawn", [track.kind != "record" for track in tracks]),
            _choice("bool is_bridge", [track.kind == "bridge" for track in tracks]),
            *(in_cpp(routine, printer) for routine in (*self.step.move.called, self.step.move, self.step.confine)),
        ]

    def tables(self, lengths: Lengths, found: Survey) -> GeneralTables:
        return self.tables_with(lengths, self.nudges(found))

    def tables_with(self, lengths: Lengths, nudges: Sequence[float]) -> GeneralTables:
        least = lengths.shortest * (_NEAR_A_POLE if self.dynamics.poles else 1)
        settings = lengths._asdict() | {
            "least": least,
            "rough": least if self.dynamics.poles else lengths.rough,
            "least_spring": self.dynamics.linear_rate**2 + lengths.earliest**-2,
            "slack": 1 + (1e-4 if self.single else 1e-7),
            "tick": 3e-7 if self.single else 1e-13,
        }
        return GeneralTables(np.array([*(settings[name] for name in SETTINGS), *lengths.floors, *nudges]))

    @property
    def numpy_batch(self) -> Any:
        return GeneralBatch


def _choice(heading: str, values: Sequence[int]) -> str:
    """A function of a track's number, in C++."""
    return f"INLINE {heading}(int k) {{ return {''.join(f'k == {k} ? {int(v)} : ' for k, v in enumerate(values))}0; }}"
