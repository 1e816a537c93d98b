"""Statistics of oscillators that yield or hit walls under random loads.

The names in `__all__` are the public interface. Every submodule is private and may change.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .base.errors import AccuracyWarning, BackendError, SolverError, TooLargeError
from .problem.constraints import Angle, Clamp, Impact
from .problem.distributions import Lognormal, Normal, Uniform
from .problem.laws import Bilinear, Friction, Gap, PeakOriented, Viscous
from .problem.loads import CloughPenzien, KanaiTajimi, OrnsteinUhlenbeck, PSDTable, Record, WhiteNoise
from .problem.methods import PDE, MonteCarlo, PathIntegration, StatisticalLinearization, StochasticAveraging
from .problem.models import BoucWen, ElastoPlastic, Linear, Link, Obstacle, ShearBuilding, Smooth, Structure, System
from .problem.quantities import (
    Correlation,
    Crossing,
    CrossingRate,
    Damage,
    Density,
    DissipatedEnergy,
    DissipationRate,
    ExitProbability,
    ExitTime,
    Functional,
    GrowthRate,
    ImpactRate,
    Mean,
    OptimalControl,
    OptimalStopping,
    Peak,
    Periodic,
    Sensitivity,
    Spectrum,
    Variance,
)
from .version import __version__

if TYPE_CHECKING:
    from .results import Failure, Result, Results, Samples, load
    from .results.fragility import Fragility
    from .results.incremental import IncrementalAnalysis
    from .results.spectra import ResponseSpectrum
    from .running.comparing import compare
    from .running.incremental import ida
    from .running.inspection import Generator, SamplePaths, generator, sample_paths, solution
    from .running.sampling import samples
    from .running.solving import solve
    from .running.spectra import response_spectrum
    from .running.sweeping import sweep

# These bring in SciPy, so they are imported on first use.
_LAZY = {
    "running.solving": ("solve",),
    "running.sweeping": ("sweep",),
    "running.comparing": ("compare",),
    "results": ("Failure", "Result", "Results", "Samples", "load"),
    "running.spectra": ("response_spectrum",),
    "running.incremental": ("ida",),
    "results.spectra": ("ResponseSpectrum",),
    "results.incremental": ("IncrementalAnalysis",),
    "results.fragility": ("Fragility",),
    "running.sampling": ("samples",),
    "running.inspection": ("Generator", "SamplePaths", "generator", "sample_paths", "solution"),
}

__all__ = [
    "PDE",
    "AccuracyWarning",
    "Angle",
    "BackendError",
    "Bilinear",
    "BoucWen",
    "Clamp",
    "CloughPenzien",
    "Correlation",
    "Crossing",
    "CrossingRate",
    "Damage",
    "Density",
    "DissipatedEnergy",
    "DissipationRate",
    "ElastoPlastic",
    "ExitProbability",
    "ExitTime",
    "Failure",
    "Fragility",
    "Friction",
    "Functional",
    "Gap",
    "Generator",
    "GrowthRate",
    "Impact",
    "ImpactRate",
    "IncrementalAnalysis",
    "KanaiTajimi",
    "Linear",
    "Link",
    "Lognormal",
    "Mean",
    "MonteCarlo",
    "Normal",
    "Obstacle",
    "OptimalControl",
    "OptimalStopping",
    "OrnsteinUhlenbeck",
    "PSDTable",
    "PathIntegration",
    "Peak",
    "PeakOriented",
    "Periodic",
    "Record",
    "ResponseSpectrum",
    "Result",
    "Results",
    "SamplePaths",
    "Samples",
    "Sensitivity",
    "ShearBuilding",
    "Smooth",
    "SolverError",
    "Spectrum",
    "StatisticalLinearization",
    "StochasticAveraging",
    "Structure",
    "System",
    "TooLargeError",
    "Uniform",
    "Variance",
    "Viscous",
    "WhiteNoise",
    "__version__",
    "compare",
    "generator",
    "ida",
    "load",
    "response_spectrum",
    "sample_paths",
    "samples",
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
