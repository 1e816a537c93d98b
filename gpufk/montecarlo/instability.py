"""The peak of a motion that grows without bound, as that of a structure does when it collapses."""

import numpy as np

GROWTH_PROBES = np.array([1 / 2, 14 / 16, 15 / 16])  # of the last time
UNBOUNDED = "the motion grows without bound, so the model is unstable or has collapsed: ask for a Crossing instead"
_LEAST_GROWTH = 1e8  # over the second half of the time


def grows_exponentially(probed: np.ndarray, last: np.ndarray) -> np.ndarray:
    """Whether the peaks at those probes and at the last time have grown hugely, and still do at a steady rate."""
    half, earlier, later = probed
    with np.errstate(all="ignore"):
        first, second = np.log(later / earlier), np.log(last / later)
        return (last > _LEAST_GROWTH * half) & (second > 1) & (first < 2 * second) & (second < 2 * first)
