"""The laws of links. One that is listed here also serves study files, sweeps and saved results."""

from .base import Law
from .bilinear import Bilinear
from .friction import Friction
from .gap import Gap
from .peak_oriented import PeakOriented
from .viscous import Viscous

__all__ = ["Bilinear", "Friction", "Gap", "Law", "PeakOriented", "Viscous"]
