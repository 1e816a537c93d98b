"""Optimal control and stopping, on the spectral scheme's meshes.

job → refinement, tables → control | stopping → plan
"""

from .job import DecisionJob

__all__ = ["DecisionJob"]
