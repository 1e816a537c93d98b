"""The elastic modes of a structure, and their place in its printout."""

import dataclasses
from typing import NamedTuple

import numpy as np

from gpufk.problem.uncertain import at_medians

_MOST_PRINTED = 12


class Modes(NamedTuple):
    frequencies: np.ndarray  # in rad/s, rising
    shapes: np.ndarray  # [mode, floor]
    damping_ratios: np.ndarray

    @property
    def periods(self) -> np.ndarray:
        with np.errstate(divide="ignore"):
            return 2 * np.pi / self.frequencies

    def lines(self) -> list[str]:
        rows = list(enumerate(zip(self.periods, self.damping_ratios, self.shapes, strict=True), 1))
        lines = [
            f"mode {n}: period {period:#.6g}, damping ratio {ratio:.3g}, shape {' '.join(f'{x:6.3f}' for x in shape)}"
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
        values = ((field.name, getattr(self, field.name)) for field in dataclasses.fields(self))  # type: ignore[arg-type]
        call = f"{type(self).__name__}({', '.join(f'{name}={value!r}' for name, value in values if value is not None)})"
        return "\n# ".join([call, *at_medians(self)._modes().lines()])
