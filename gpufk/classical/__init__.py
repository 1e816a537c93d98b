"""The classical methods: statistical linearisation, stochastic averaging and path integration.

job → support → linearization | averaging | integration → readings
"""

from .job import ClassicalJob

__all__ = ["ClassicalJob"]
