"""Spectra, and cross-spectra with their phase and their coherence."""

from dataclasses import replace

import numpy as np

from gpufk.analysis.cross_spectra import parts_of_polar, polar
from gpufk.analysis.estimate import Estimate
from gpufk.pde.evaluation.problem import STATIONARY
from gpufk.pde.evaluation.requests import Power
from gpufk.problem.dynamics import Dynamics
from gpufk.problem.expressions import Node
from gpufk.problem.quantities import Spectrum

from .answers import Ask, Later, changed, clipped, joined, known


def spectrum(dynamics: Dynamics, ask: Ask, quantity: Spectrum) -> Later:
    distinct, order = np.unique(np.abs(quantity._omega), return_inverse=True)

    def power(first: Node, second: Node, is_imaginary: bool = False) -> Later:
        requests = (Power(first, second, (omega,), is_imaginary) for omega in distinct.tolist())
        parts = [
            known(0) if is_imaginary and (first == second or not any(one.frequencies)) else ask(STATIONARY, one)
            for one in requests
        ]
        factor = quantity._sides * (np.sign(quantity._omega) if is_imaginary else 1)
        return changed(joined(parts, order.ravel()), lambda one: (one.value * factor, one.error * abs(factor)))

    first = dynamics.observable(quantity.of)
    if quantity.other is None:
        return clipped(power(first, first))
    second = dynamics.observable(quantity.other)
    all_four = joined([power(first, second), power(first, second, True), power(first, first), power(second, second)])

    def read() -> Estimate:
        estimate = all_four()
        values, errors = (np.split(numbers, 4, axis=-1) for numbers in (estimate.value, estimate.error))
        in_polar, error = polar(*values), np.hypot(errors[0], errors[1])
        highest = polar(in_polar[0] + error, 0 * error, values[2] - errors[2], values[3] - errors[3])[2]
        is_bounded = (values[2] > errors[2]) & (values[3] > errors[3])
        lowest = polar(np.maximum(in_polar[0] - error, 0), 0 * error, values[2] + errors[2], values[3] + errors[3])[2]
        of_coherence = np.where(is_bounded, np.maximum(highest - in_polar[2], in_polar[2] - lowest), 1)
        return replace(estimate, value=in_polar[0], error=error, parts=parts_of_polar(in_polar, error, of_coherence))

    return read
