"""Stochastic averaging: the diffusion of an oscillator's energy.

answers → span → snapshots → chain → orbits → potential → mass
"""

from .answers import estimates

__all__ = ["estimates"]
