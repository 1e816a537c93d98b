"""Quantities from simulated paths.

job → precision → bias → reading, statistics, steps, rules → batches → kernel_paths or numpy_paths → program

The step itself comes from oscillator/ or general/.
"""

from .job import Job
from .seeds import seeded

__all__ = ["Job", "seeded"]
