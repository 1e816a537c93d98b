"""Statistical linearisation: the mean and covariance of states that are taken as Gaussian."""

from .answers import estimates

__all__ = ["estimates"]
