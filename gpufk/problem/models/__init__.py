"""The models, per unit mass. `noise` is σ in σ dW, or a load; `start` is position and velocity."""

from .base import Model
from .elastoplastic import ElastoPlastic
from .obstacle import Obstacle
from .smooth import Smooth

__all__ = ["ElastoPlastic", "Model", "Obstacle", "Smooth"]
