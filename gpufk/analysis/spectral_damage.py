"""The rates of fatigue damage that a Gaussian signal's spectral moments imply. Their frequencies are in rad/s."""

import math
from typing import Any

_NARROWEST, _WIDEST = 1 - 1e-5, 1e-7  # bandwidth parameters, between which Dirlik's formula keeps its digits


def narrow_band(variance: Any, of_rate: Any, exponent: float, strength: float) -> Any:
    """A Rayleigh amplitude for each upcrossing of the mean, from the variances of a signal and of its rate."""
    amplitude = (2 * abs(variance)) ** 0.5 * strength ** (-1 / exponent)
    return (
        (abs(of_rate) / (abs(variance) + 1e-300)) ** 0.5
        / (2 * math.pi)
        * amplitude**exponent
        * math.gamma(1 + exponent / 2)
    )


def dirlik_factor(moments: tuple[Any, Any, Any, Any], exponent: float, xp: Any) -> Any:
    """Dirlik's (1985) rate over the narrow-band one, from the moments 0, 1, 2 and 4.

    As the last grows without bound the factor tends to m₁ / √(m₀ m₂), so 0 may stand for an infinite one.
    """
    m0, m1, m2, m4 = (abs(moment) + 1e-150 for moment in moments)
    first = xp.clip(m1 / (m0**0.5 * m2**0.5), _WIDEST, _NARROWEST)
    second = xp.clip(m2 / (m0**0.5 * m4**0.5) * (moments[3] != 0), _WIDEST * first, first)
    exponential = 2 * second * (first - second) / (1 + second**2)
    rest = 1 - second - exponential + exponential**2
    scale = (second - first * second - exponential**2) / rest
    small = rest / (1 - scale)
    in_rayleighs = math.gamma(1 + exponent) / (2 ** (exponent / 2) * math.gamma(1 + exponent / 2))
    tail = exponential * (1.25 * exponential) ** exponent * in_rayleighs
    return (tail + small * abs(scale) ** exponent + (1 - exponential - small)) / second
