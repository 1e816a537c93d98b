"""How long the steps of one run may be, in the model's own time."""

from typing import NamedTuple

NEVER = 1e30


class Lengths(NamedTuple):
    dt: float  # 0 unless steps are fixed
    longest: float
    shortest: float
    turn: float  # the largest product of a step and the local rate
    deviations: float  # by which a step stays clear of an event
    longest_elastic: float
    rough: float  # the shortest that the noise's way through a bend of the force may call for
    held: float  # the longest for a body that jitters on a surface
    held_tolerance: float  # the relative error that its layer may have
    floors: tuple[float, ...]  # the step in which each switch is crossed
    earliest: float  # the first time that is asked for
    horizon: float  # the last
