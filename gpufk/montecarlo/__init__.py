"""Quantities from simulated paths. `choice` picks one of three kinds of run:

job → precision → bias → reading, statistics, steps, rules → batches → kernel_paths or numpy_paths → program
histories → history_steps, for records with no noise
rare/, for small probabilities

`slopes` runs the first kind on two models at once, for a Sensitivity.

The step itself comes from oscillator/ or general/.
"""

from .choice import job_for, sensitivity_job_for
from .seeds import seeded

__all__ = ["job_for", "seeded", "sensitivity_job_for"]
