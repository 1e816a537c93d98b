"""The elastic modes of a structure, and their place in its printout."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from gpufk.problem.uncertain import at_medians

_MOST_PRINTED, _LONGEST_SHAPE = 12, 100


class Modes(NamedTuple):
    frequencies: np.ndarray  # in rad/s, rising
    shapes: np.ndarray  # [mode, floor]
    damping_ratios: np.ndarray

    @classmethod
    def of_one_mass(cls, stiffness: float, damping: float) -> "Modes":
        omega = math.sqrt(stiffness)
        return cls(np.array([omega]), np.ones((1, 1)), np.array([damping / 2 / omega if omega else math.inf]))

    @property
    def periods(self) -> np.ndarray:
        with np.errstate(divide="ignore"):
            return 2 * np.pi / self.frequencies

    def lines(self) -> list[str]:
        rows = list(enumerate(zip(self.periods, self.damping_ratios, self.shapes, strict=True), 1))
        lines = [
            f"mode {n}: period {period:#.6g}, damping ratio {ratio:.3g}"
            + f", shape {' '.join(f'{x:6.3f}' for x in shape[:_LONGEST_SHAPE])}" * (len(shape) <= _LONGEST_SHAPE)
            for n, (period, ratio, shape) in rows[:_MOST_PRINTED]
        ]
        return lines + [f"and {len(rows) - _MOST_PRINTED} more modes"] * (len(rows) > _MOST_PRINTED)


class Modal:
    """A model that knows its elastic modes. Uncertain parameters are taken at their medians."""

    def _modes(self) -> Modes:
        raise NotImplementedError

    @property
    def periods(self) -> np.ndarray:
        """The periods of the elastic modes, the longest first."""
        return at_medians(self)._modes().periods

    @property
    def mode_shapes(self) -> np.ndarray:
        """A row for each mode, from the ground up. Its largest entry has size 1, and its last is positive."""
        return at_medians(self)._modes().shapes

    def __repr__(self) -> str:
        """The modes follow as comments."""
        fields = [field for field in dataclasses.fields(self) if field.init]  # type: ignore[arg-type]
        values = {f.name: getattr(self, f.name) for f in fields if not f.metadata or getattr(self, f.name) != f.default}
        call = f"{type(self).__name__}({', '.join(f'{key}={one!r}' for key, one in values.items() if one is not None)})"
        return "\n# ".join([call, *at_medians(self)._modes().lines()])
