"""Path integration: Chapman-Kolmogorov steps of the probabilities on a grid.

answers → refinement → evolution, nodes → transitions → flow
"""

from .answers import estimates

__all__ = ["estimates"]
