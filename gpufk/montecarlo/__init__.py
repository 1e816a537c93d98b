"""Quantities from simulated paths. `choice` picks one of three kinds of run:

job → precision → bias, for plain sampling; histories, for records with no noise; and rare/, for subset simulation.
`bias_control` refines each. All run a `program` in `batches`, with a step from schemes/ and accumulators/.
points/ runs the first two kinds for many points of a sweep at once.
"""

from .choice import batch_for, job_for, sensitivity_job_for
from .seeds import seeded

__all__ = ["batch_for", "job_for", "seeded", "sensitivity_job_for"]
