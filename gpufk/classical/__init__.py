"""The classical methods: statistical linearisation, stochastic averaging and path integration.

job → support → linearization | averaging | integration → readings
"""

from .job import Job

__all__ = ["Job"]
