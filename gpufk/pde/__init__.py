"""Quantities from the Feynman-Kac equations.

job → support → quantities → accuracy → evaluation → linear → grids
"""

from .job import Job

__all__ = ["Job"]
