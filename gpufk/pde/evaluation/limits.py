"""Quantities in the long-time limit. Each takes a few linear solves and, but for a lag, no time steps."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from gpufk.analysis.functionals import PathFunctional
from gpufk.backends.base import Array
from gpufk.pde.grids.kernel_operator import KernelOperator
from gpufk.problem.expressions import Node
from gpufk.services.context import Context

from .backward import Backward, backward_solution
from .binning import Binning
from .reduction import Flow, Krylov, Reduced, readings_over, shifts_for, spread
from .requests import Corrector, Escape, Exit, Flux, Histogram, Moment, Power, Rate, Request, Values
from .space import Space
from .spectra import Pair, spectrum
from .stepping import Stepping
from .tolerance import allowed_error

_RAREST = 1e-6  # a probability or a share of the flow below this is not held to a relative error
_FEW_FREQUENCIES = 2


def _single(value: Any, scale: Any) -> Values:
    return Values(np.array([value]), np.array([scale]))


def _after_a_lag(flow: Flow, request: Moment, scale: np.ndarray, krylov: Krylov) -> Values:
    def values_of(readings: np.ndarray) -> Values:
        return Values(readings[-1, 0], scale, spread(readings[:, 0]))

    def lags(readings: np.ndarray) -> tuple[bool, bool]:
        is_short = bool((values := values_of(readings)).error > allowed_error(request, values, krylov.rtol))
        return is_short, is_short

    times = np.array([request.lag])
    reduced = Reduced(flow, shifts_for(flow.space.grid.domain, times)["usual"], request.lag, krylov.most)
    return values_of(readings_over(reduced, times, times > 0, lags, krylov.sizes()))


class LongTimeLimits:
    """Long-time limits on one grid. With the paper's small `discount`, its weights stand for the stationary ones."""

    def __init__(self, space: Space, discount: float, stepping: Stepping, context: Context) -> None:
        self.space, self.discount, self.stepping, self.context = space, discount, stepping, context

    def evaluate(self, requests: Sequence[Request]) -> list[Values]:
        """The values of the requests. The frequencies of one observable share a Krylov space, unless they are few."""
        spectra: dict[tuple[Node, Node], set[float]] = {}
        for request in requests:
            if isinstance(request, Power) and any(request.frequencies):
                spectra.setdefault((request.first, request.second), set()).update(request.frequencies)
        by_request: dict[Request, Values] = {}
        for (first, second), frequencies in spectra.items():
            parts = self._spectra(first, second, np.array(sorted(frequencies)))
            # Either part of a cross spectrum passes through 0, so both are held to the modulus.
            floor = np.hypot(parts[0, 0], parts[-1, 0]) * (len(parts) > 1)
            for (n, omega), is_imaginary in itertools.product(enumerate(sorted(frequencies)), (False, True)):
                value, scale, error = parts[-is_imaginary, :, n, None]
                by_request[Power(first, second, (omega,), is_imaginary)] = Values(value, scale, error, floor[n, None])
        return [by_request.get(request) or self._evaluate(request) for request in requests]

    def _spectra(self, first: Node, second: Node, frequencies: np.ndarray) -> np.ndarray:
        """Values, scales and errors as [part, 3, frequency]: the real part and, of two observables, the other too."""
        parts = [False, True][: 1 + (first != second)]
        if self.discount or not (krylov := self.stepping.krylov) or len(frequencies) <= _FEW_FREQUENCIES:
            by_frequency = [
                [self._power(first, second, omega, part).stacked[:3] for part in parts]
                for omega in frequencies.tolist()
            ]
            return np.concatenate(by_frequency, axis=2)
        f, g = self._centred(first), self._centred(second)
        # One half comes from the positive lags, and the other from the negative ones, conjugated.
        halves = [[Pair(f, g, 1), Pair(g, f, 1)], [Pair(f, g, -1j), Pair(g, f, 1j)]] if parts[1:] else [[Pair(f, f, 1)]]
        rows = np.array(
            [[spectrum(self.space, self._weights, pair, frequencies, krylov)[:3] for pair in part] for part in halves]
        ).mean(axis=1)
        rows[:, 1] = np.maximum(rows[:, 1], self._least_power(first, second))
        return rows

    def _evaluate(self, request: Request) -> Values:
        match request:
            case Moment() if request.first.discount > 0:
                return self._discounted_moment(request)
            case Moment():
                return self._stationary_moment(request)
            case Histogram():
                binning = Binning(self.space.grid, self.space.backend, request, self.space.ones)
                return binning.as_values(binning(self._weights)[None])
            case Rate():
                return self._mean(self.space.source(request.functional))
            case Power():
                return self._power(request.first, request.second, 0.0)
            case Corrector():
                return self._corrector(request.integrand)
            case Exit():
                rate = self.space.exit_rate()
                return _single(rate, abs(rate))
            case Escape():
                probability = self.space.mean_at_exit(request.side)
                return _single(probability, np.maximum(probability, _RAREST))
            case Flux():
                return self._flux(request)

    @property
    def _weights(self) -> Array:
        return self.space.weights(self.discount)

    def _mean(self, values: Array, weights: Array | None = None) -> Values:
        weights = self._weights if weights is None else weights
        return _single(self.space.dot(weights, values), abs(self.space.dot(weights, abs(values))))

    def _centred(self, node: Node) -> Array:
        space, values = self.space, self.space.values(node)
        mean, size = (part[0] for part in self._mean(values)[:2])
        # Rounding would spoil the symmetry of an odd function, and make a constant seem to vary.
        centred = values - space.factor(mean * (abs(mean) > 1e-14 * size)) * space.ones
        return centred * space.factor(space.backend.to_host(abs(centred).max(axis=0)) > 1e-14 * size)

    def _stationary_moment(self, request: Moment) -> Values:
        space, first, second = self.space, request.first.final, request.second
        if request.centred:
            centred = first - space.constant(self._mean(space.values(first)).value[0])
            return self._mean(space.values(centred * centred))
        if second is None:
            return self._mean(space.values(first))
        if request.lag == 0:
            return self._mean(space.values(first * second.final))
        scale = self._mean(space.values(first)).scale * self._mean(space.values(second.final)).scale
        if (krylov := self.stepping.krylov) and request.lag >= krylov.earliest:
            flow = Backward(space, second).seen_by(self._weights * space.values(first), self._weights * space.ones)
            return _after_a_lag(flow, request, scale, krylov)
        backward = backward_solution(space, second, 0.0, request.lag, self.stepping, self.context).values
        return Values(self._mean(space.values(first) * backward).value, scale)

    def _discounted_moment(self, request: Moment) -> Values:
        """A discounted moment. With u and v the two means, a product solves (λ + μ − L) m = g v + ψ u."""
        space = self.space

        def total(discount: float, source: Array) -> Values:
            return self._mean(source / discount, space.weights(discount))

        def backward(functional: PathFunctional) -> Array:
            return space.discounted(functional.discount, space.source(functional))

        first = request.first
        second = request.first if request.centred else request.second
        if second is None:
            return total(first.discount, space.source(first))
        u = backward(first)
        v = u if second == first else backward(second)
        product = total(first.discount + second.discount, space.source(first) * v + space.source(second) * u)
        if not request.centred:
            return product
        return Values(product.value - space.dot(space.start, u) ** 2, 0.01 * product.scale)

    def _flux(self, request: Flux) -> Values:
        space = self.space
        density, speeds = map(space.backend.to_device, space.across(request))
        flows = (self._weights * space.ones).reshape(*space.grid.shape, *space.points) * speeds
        value, total = (
            space.backend.to_host(part.reshape(-1, *space.points).sum(axis=0)) for part in (flows * density, flows)
        )
        return _single(value, np.maximum(value, _RAREST * abs(total) / space.width(request.key)))

    def _power(self, first: Node, second: Node, omega: float, is_imaginary: bool = False) -> Values:
        space = self.space
        g = self._centred(first)
        psi = g if second == first else self._centred(second)
        shift = self.discount + 1j * omega if omega else self.discount
        u = space.potential(shift, g)
        v = u if second == first else space.potential(shift, psi)
        u, v = (-u.imag, v.imag) if is_imaginary else (u.real, v.real)
        if self.discount and not omega:
            assert isinstance(space.operator, KernelOperator)
            variance_rate = 2 * space.operator.drift(0.0).diffusion
            return self._mean(variance_rate * self._velocity_slope(u) * self._velocity_slope(v))
        u, v = (w - space.factor(space.dot(self._weights, w * space.ones)) for w in (u, v))
        power = self._mean(g * v + psi * u)
        return Values(power.value, np.maximum(power.scale, self._least_power(first, second)))

    def _least_power(self, first: Node, second: Node) -> Any:
        """A constant observable leaves only rounding, which must not be held to a relative error."""
        sizes = (self._mean(self.space.values(node)).scale[0] for node in (first, second))
        return 1e-12 * self.space.grid.domain.correlation_time * math.prod(sizes)

    def _velocity_slope(self, u: Array) -> Array:
        """Central differences, for the paper's growth rate: the mean of (σ ∂u/∂y)²."""
        space = self.space
        y = space.backend.to_device(space.grid.y.nodes)
        lines = u.reshape(space.grid.shape)
        slope = space.zeros().reshape(space.grid.shape)
        slope[:, 1:-1] = (lines[:, 2:] - lines[:, :-2]) / (y[2:] - y[:-2])
        return space.operator.mask(slope.reshape(-1))

    def _corrector(self, integrand: Node) -> Values:
        space = self.space
        mean = self._mean(space.values(integrand))
        growth = self._power(integrand, integrand, 0.0)
        u = space.potential(self.discount, self._centred(integrand)) * space.ones
        u -= space.dot(self._weights, u) * space.ones
        size = 2 * math.sqrt(abs(space.dot(self._weights, u * u))) + abs(space.dot(space.start, u))
        # The size only sets an error bar, so its own error hardly matters.
        return Values(np.array([*mean.value, *growth.value, size]), np.array([*mean.scale, *growth.scale, 1e5 * size]))
