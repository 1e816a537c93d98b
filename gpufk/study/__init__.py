"""Studies: several quantities, by several methods, over a sweep of models."""

from .reading import read_study
from .running import run_study, sweep
from .study import Study

__all__ = ["Study", "read_study", "run_study", "sweep"]
