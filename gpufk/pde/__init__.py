"""Quantities from the Feynman-Kac equations.

job, decisions → support → quantities → accuracy → evaluation → linear → elements → grids
"""

from .decisions import DecisionJob
from .job import Job

__all__ = ["DecisionJob", "Job"]
