"""What Monte Carlo cannot take."""

from gpufk.analysis.support import DENSITY_OF_MANY

LIMITS = (DENSITY_OF_MANY,)
