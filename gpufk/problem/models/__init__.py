"""The models. One that is listed here also serves study files, sweeps and saved results."""

from .base import Model
from .elastoplastic import ElastoPlastic
from .obstacle import Obstacle
from .smooth import Smooth
from .system import System

__all__ = ["ElastoPlastic", "Model", "Obstacle", "Smooth", "System"]
