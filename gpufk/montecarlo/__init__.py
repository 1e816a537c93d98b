"""Quantities from simulated paths. `choice` picks one of three kinds of run:

job → precision → bias, for plain sampling; histories, for records with no noise; and rare/, for subset simulation.
`bias_control` refines each. All run a `program` in `batches`, with a step from schemes/ and accumulators/.
"""

from .choice import job_for, sensitivity_job_for
from .seeds import seeded

__all__ = ["job_for", "seeded", "sensitivity_job_for"]
