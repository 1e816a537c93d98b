"""The models. One that is listed here also serves study files, sweeps and saved results."""

from .base import Model
from .boucwen import BoucWen
from .building import ShearBuilding
from .elastoplastic import ElastoPlastic
from .linear import Linear
from .obstacle import Obstacle
from .smooth import Smooth
from .structure import Link, Structure
from .system import System

__all__ = [
    "BoucWen",
    "ElastoPlastic",
    "Linear",
    "Link",
    "Model",
    "Obstacle",
    "ShearBuilding",
    "Smooth",
    "Structure",
    "System",
]
