"""What Monte Carlo takes."""

from collections import ChainMap
from typing import get_args

from gpufk.analysis.support import (
    ANGLES,
    DAMPERS,
    EVENTS,
    IMPACTS,
    MATRICES,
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
_SINGLE = Limit(
    '`precision="single"` with a `Structure`, `Friction`, or `Viscous` with an exponent',
    lambda case: case.method.precision == "single" and case.dynamics.solved_states,
    'a Structure, and the force of a damper or of friction, need the digits of doubles: drop precision="single"',
    ValueError,
)
SUPPORT = Support(
    "Monte Carlo",
    ChainMap(STATISTICS, dict.fromkeys(get_args(ExitQuantity))),
    (UNCERTAIN, MATRICES, YIELDING, IMPACTS, ANGLES, REFLECTION, SAMPLED_LOADS, NO_NOISE, EVENTS, DAMPERS),
    options=[_RARE, _SINGLE],
    instead=": use the PDE",
)
