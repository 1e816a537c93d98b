"""What Monte Carlo takes."""

from collections import ChainMap
from typing import get_args

from gpufk.analysis.support import (
    ANGLES,
    EVENTS,
    IMPACTS,
    NO_NOISE,
    REFLECTION,
    SAMPLED_LOADS,
    UNCERTAIN,
    YIELDING,
    Limit,
    Support,
)
from gpufk.problem.quantities import Crossing

from .exits import ExitQuantity
from .planner import STATISTICS

_RARE = Limit(
    "`rare`",
    lambda case: case.method.rare and not isinstance(case.quantity, Crossing) and type(case.quantity).__name__,
    "rare=True serves only Crossing: ask for {found} in a run without it",
    ValueError,
)
SUPPORT = Support(
    "Monte Carlo",
    ChainMap(STATISTICS, dict.fromkeys(get_args(ExitQuantity))),
    (UNCERTAIN, YIELDING, IMPACTS, ANGLES, REFLECTION, SAMPLED_LOADS, NO_NOISE, EVENTS),
    options=[_RARE],
    instead=": use the PDE",
)
