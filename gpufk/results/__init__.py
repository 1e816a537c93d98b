"""Results, and their forms: tables, pictures, labelled arrays and files."""

from .data import Failure
from .reading import load
from .result import Result, Results
from .samples import Samples

__all__ = ["Failure", "Result", "Results", "Samples", "load"]
