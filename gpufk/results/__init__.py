"""Results, and their forms: tables, pictures, labelled arrays and files."""

from .data import Failure
from .reading import load
from .result import Result, Results

__all__ = ["Failure", "Result", "Results", "load"]
