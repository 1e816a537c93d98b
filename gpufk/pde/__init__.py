"""Quantities from the Feynman-Kac equations.

job → support → quantities → accuracy → evaluation → linear → elements → grids
"""

from .job import Job

__all__ = ["Job"]
