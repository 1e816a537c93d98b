"""The PDE at many points of a sweep. Like points share a mesh, stretched to the scales of each."""

from .job import batch_for

__all__ = ["batch_for"]
