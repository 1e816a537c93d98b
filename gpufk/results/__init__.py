"""Results, and their forms: tables, pictures, labelled arrays and files."""

from .formats import load
from .result import Failure, Result, Results

__all__ = ["Failure", "Result", "Results", "load"]
