"""Quantities from simulated paths.

job → statistics, steps → batches → kernel_paths or numpy_paths → program
"""

from .job import Job, draw_seed

__all__ = ["Job", "draw_seed"]
