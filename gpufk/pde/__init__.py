"""Quantities from the Feynman-Kac equations.

slopes → job, decisions → support → quantities → accuracy → evaluation → linear → elements → grids
"""

from .decisions import DecisionJob
from .job import Job
from .slopes import SlopeJob

__all__ = ["DecisionJob", "Job", "SlopeJob"]
