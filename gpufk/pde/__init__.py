"""Quantities from the Feynman-Kac equations.

sensitivities → job, decisions → support → quantities → accuracy → evaluation → linear → elements → grids → domain
"""

from .decisions import DecisionJob
from .job import PDEJob
from .points import batch_for
from .sensitivities import PDESensitivityJob

__all__ = ["DecisionJob", "PDEJob", "PDESensitivityJob", "batch_for"]
