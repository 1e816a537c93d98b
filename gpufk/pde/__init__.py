"""Quantities from the Feynman-Kac equations.

job → translation → refinement → pilot → problem → transient, limits
→ space → stepping, linear → operator → grid → domain
"""

from .job import Job

__all__ = ["Job"]
