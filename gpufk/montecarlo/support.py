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

from . import fatigue, peaks, spectra  # noqa: F401, which register their statistics
from .exits import ExitQuantity
from .histories import is_certain, is_endless_peak
from .planner import STATISTICS

_RARE = Limit(
    "`rare`",
    lambda case: case.method.rare and not isinstance(case.quantity, Crossing) and type(case.quantity).__name__,
    "rare=True serves only Crossing: ask for {found} in a run without it",
    ValueError,
)
_ENDLESS = Limit(
    "`Peak` at `inf`, but under records with nothing random",
    lambda case: (
        is_endless_peak(case.quantity) and not (case.dynamics.has_records and is_certain(case.dynamics, case.method))
    ),
    "Peak needs finite times, but for one path under records with adaptive steps in doubles; ExitTime says how long a "
    "crossing takes on average",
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
    limits=[_ENDLESS],
    options=[_RARE, _SINGLE],
    instead=": use the PDE",
)
