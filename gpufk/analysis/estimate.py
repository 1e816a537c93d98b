"""What a method hands back for one quantity."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np


@dataclass
class Estimate:
    """`value` and `error` are flat, in the order of the quantity's axes. `cautions` become AccuracyWarnings."""

    value: np.ndarray
    error: np.ndarray
    backend: str
    info: dict[str, Any] = field(default_factory=dict)
    cautions: list[str] = field(default_factory=list)
    step_bias: np.ndarray | None = None
    is_cut_short: bool = False  # by a time limit
    is_unsure: bool = False  # whether the method cannot stand behind its own error
