"""What paths add up as they go. Each kind is written once, and runs on every backend and with every scheme."""

from .base import Accumulator, Role, value_of
from .cycles import Rainflow
from .maximum import PassageTime, RunningMaximum
from .sums import ImpactSum, Integral, Upcrossings

__all__ = [
    "Accumulator",
    "ImpactSum",
    "Integral",
    "PassageTime",
    "Rainflow",
    "Role",
    "RunningMaximum",
    "Upcrossings",
    "value_of",
]
