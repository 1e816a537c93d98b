"""Quantities of two times, or of an integral's scatter. More states turn them into means at one time."""

import math
from dataclasses import replace

import numpy as np

from gpufk.analysis.functionals import PathFunctional, discounted
from gpufk.problem.dynamics import Dynamics
from gpufk.problem.expressions import ZERO, Node, at_time, substituted

from .moments import Moments
from .snapshots import Means
from .terms import Gaussian


def with_integrals(dynamics: Dynamics, functionals: list[PathFunctional]) -> tuple[Dynamics, list[Node]]:
    """The dynamics with a state for each integral, and the functionals as observables."""
    nodes = []
    for functional in functionals:
        node = discounted(functional.final, functional.discount)
        if functional.integral != ZERO:
            dynamics, (integral,) = dynamics.with_constants([0.0])
            drift = discounted(functional.integral, functional.discount)
            dynamics = dynamics.with_state(replace(dynamics.by_key[integral.name], drift=drift))
            node += integral
        nodes.append(node)
    return dynamics, nodes


class Lagged:
    """E first(T) second(T + lag). Copies of the states stay as they were at T."""

    def __init__(self, moments: Moments, first: Node, second: Node) -> None:
        dynamics, copies = moments.dynamics.with_constants(0.0 for _ in moments.keys)
        self._moments = Moments(dynamics)
        self._second = second
        self._moments.fineness = moments.fineness
        self._first = substituted(first, dict(zip(moments.keys, copies, strict=True)))
        self.means = Means(self._moments.keys)

    def __call__(self, law: Gaussian, time: float, lag: float) -> float:
        time = time if math.isfinite(time) else 0.0
        doubled = Gaussian(np.tile(law.mean, 2), np.tile(law.covariance, (2, 2)))
        ((later, _),) = self._moments.evolve(doubled, np.array([time + lag]), begin=time)
        return self.means(at_time(self._first, time) * self._second, later, time + lag)
