"""Statistics of oscillators that yield or hit walls under random loads.

The names in `__all__` are the public interface. Every submodule is private and may change.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .base.errors import AccuracyWarning, BackendError, SolverError, TooLargeError
from .problem.loads import KanaiTajimi, OrnsteinUhlenbeck, WhiteNoise
from .problem.methods import PDE, MonteCarlo
from .problem.models import ElastoPlastic, Obstacle, Smooth
from .problem.quantities import (
    Correlation,
    Crossing,
    Density,
    DissipatedEnergy,
    DissipationRate,
    ExitTime,
    Functional,
    GrowthRate,
    ImpactRate,
    Mean,
    Spectrum,
    Variance,
)
from .version import __version__

if TYPE_CHECKING:
    from .results import Failure, Result, Results, load
    from .running.inspection import Generator, SamplePaths, generator, sample_paths, solution
    from .running.solving import solve
    from .running.sweeping import sweep

# These bring in SciPy, so they are imported on first use.
_LAZY = {
    "running.solving": ("solve",),
    "running.sweeping": ("sweep",),
    "results": ("Failure", "Result", "Results", "load"),
    "running.inspection": ("Generator", "SamplePaths", "generator", "sample_paths", "solution"),
}

__all__ = [
    "PDE",
    "AccuracyWarning",
    "BackendError",
    "Correlation",
    "Crossing",
    "Density",
    "DissipatedEnergy",
    "DissipationRate",
    "ElastoPlastic",
    "ExitTime",
    "Failure",
    "Functional",
    "Generator",
    "GrowthRate",
    "ImpactRate",
    "KanaiTajimi",
    "Mean",
    "MonteCarlo",
    "Obstacle",
    "OrnsteinUhlenbeck",
    "Result",
    "Results",
    "SamplePaths",
    "Smooth",
    "SolverError",
    "Spectrum",
    "TooLargeError",
    "Variance",
    "WhiteNoise",
    "__version__",
    "generator",
    "load",
    "sample_paths",
    "solution",
    "solve",
    "sweep",
]


def __getattr__(name: str) -> Any:
    for module, names in _LAZY.items():
        if name in names:
            return getattr(import_module(f".{module}", __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
