"""The range of energies that a chain must hold, and where its cells must end."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from gpufk.base.errors import NeverSettles, unsuited
from gpufk.pde.elements.axis import gauss
from gpufk.problem.expressions import Node, all_roots, evaluate, substituted, switches
from gpufk.problem.oscillator import Y
from gpufk.problem.starts import Law
from gpufk.problem.states import Range

from .chain import Chain
from .mass import Mass
from .orbits import Orbits
from .potential import Potential
from .snapshots import evolve

_GROWTH, _MOST_TRIES = 2.0, 80
_TRIAL_FINENESS, _TRIAL_TIMES = 3, 16
_NEGLIGIBLE, _USUAL_REACH = 1e-11, 20  # a probability, and mean energies
_BISECTIONS = 44
_SPEEDS = np.concatenate([-np.geomspace(1e15, 1e-15, 600), np.geomspace(1e-15, 1e15, 600)])


def _points_of(law: Law) -> tuple[np.ndarray, np.ndarray]:
    if not law.is_random:
        return np.array([law.centre]), np.ones(1)
    places, weights = map(np.ravel, gauss(np.linspace(*law.extent(6), 101), 3))
    weights = weights * np.exp(-(((places - law.centre) / (law.std or math.inf)) ** 2) / 2)
    return places, weights / weights.sum()


@dataclass
class Span:
    """The energies up to `height` above the start's. Orbits on which a `barrier` reaches 0 absorb."""

    mass: Mass
    horizon: float
    watched: Sequence[Node]
    limits: Range
    barrier: Node | None = None
    height: float = 1.0
    breaks: list[float] = field(default_factory=list)

    def __post_init__(self) -> None:
        (x, along_x), (y, along_y) = (_points_of(state.start) for state in (self.mass.position, self.mass.velocity))
        x = x if self.mass.position.has("wrap") else x.clip(*self.limits)
        self._start = np.repeat(x, len(y)), np.tile(y, len(x)), np.outer(along_x, along_y).ravel()
        variance = float(evaluate(self.mass.variance, self.mass.dynamics.at_start))
        self.height = _USUAL_REACH * variance * min(self.horizon, 1 / (self.mass.dynamics.linear_rate or 1)) or 1.0
        self._fit()

    @property
    def _is_stationary(self) -> bool:
        return math.isinf(self.horizon) and self.barrier is None

    def _prepare(self) -> None:
        mass, (x, y, _) = self.mass, self._start
        # A rough climb to the ends of the start, which only has to be enough.
        ways = np.linspace(mass.position.start.centre, [x.min(), x.max()], 200)
        work = -np.cumsum((evaluate(mass.push, mass.state(ways, 0.0)) + 0 * ways) * (ways[1] - ways[0]), axis=0)
        self._base = 1.05 * max(float(work.max()), 0) + float((y * y).max()) / 2
        self.top = self._base + self.height
        self.potential = Potential(mass, self.limits, self.top, self.watched, with_far_wells=self._is_stationary)
        hills = self.potential.heights[1:-1].max(initial=-math.inf)
        open_ends = self.potential.heights[[0, -1]][~np.array(self.potential.is_walled)]
        self.top = min(max(self.top, 1.1 * hills), open_ends.min(initial=math.inf))

    def chain(self, fineness: int) -> Chain:
        y = self.mass.velocity
        nodes = [substituted(node, {Y.name: y.node}) for node in (self.mass.loss, *self.watched)]
        speeds = np.array(all_roots([s for node in nodes for s in switches(node, kinks=True)], y.key, _SPEEDS))
        shares = {1.0, *((1 + wall.restitution**2) / 2 for wall in self.mass.position.walls)}  # of an impact's energy
        grazing = np.add.outer(self.potential.heights, np.outer(list(shares), speeds**2 / 2)).ravel()
        chain = Chain(self.potential, self.top, [*self.breaks, *grazing], fineness)
        if self.barrier is not None:
            chain.absorbs = chain.orbits.highest(self.barrier) >= 0
        return chain

    def start_on(self, chain: Chain) -> np.ndarray:
        (x, y, weights), (low, high) = self._start, self.potential.extrema[[0, -1]]
        if self.mass.position.has("wrap"):
            x = low + (x - low) % (high - low)
            if (
                weights @ (self.potential(x) + y * y / 2 > self.potential.heights.max()) > 1e-3
                and self.horizon < math.inf
            ):
                raise unsuited("averaging does not tell which way an angle spins, and this one starts with a spin")
        return chain.spread(x, y, weights)

    def _misfit(self, chain: Chain) -> int:
        """1 if more energy is needed, −1 if far less would do, and otherwise 0."""
        upper, middle = (chain.energies > self._base + share * (self.top - self._base) for share in (0.8, 0.3))
        if chain.absorbs[-1]:
            return -int(chain.absorbs[middle].all())
        if math.isinf(self.horizon) and self.barrier is not None and not chain.absorbs.any():
            return 1
        times = np.linspace(0, self.horizon, _TRIAL_TIMES)[1:] if self.horizon < math.inf else np.array([math.inf])
        most = np.max([np.abs(at.probabilities) for at in evolve(chain, self.start_on(chain), times, (), 1e-3)], axis=0)
        return (
            1
            if most[upper].sum() > _NEGLIGIBLE * (1e-6 if self.barrier else 1)
            else -int(most[middle].sum() < _NEGLIGIBLE)
        )

    def _fit(self) -> None:
        has_grown = False
        for tries in range(_MOST_TRIES):
            self._prepare()
            chain = self.chain(_TRIAL_FINENESS)
            misfit = self._misfit(chain)
            if not misfit or (misfit < 0 and (has_grown or tries > _MOST_TRIES / 2)):
                self.breaks = self.breaks[-4::-4] + self._thresholds(chain)
                return
            has_grown = misfit > 0
            self.breaks += [self.top] * has_grown  # which grades the cells of a long tail
            self.height *= _GROWTH**misfit
        raise NeverSettles("the averaged energy grows without limit, or never reaches that level: ask for finite times")

    def _thresholds(self, chain: Chain) -> list[float]:
        """The energies at which orbits begin to absorb."""
        cells = np.flatnonzero(chain.absorbs[:-1] != chain.absorbs[chain.parents])
        if self.barrier is None or not len(cells):
            return []
        low, high = chain.energies[cells], chain.energies[chain.parents[cells]]
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            absorbs = Orbits(self.potential, middle, chain.anchors[cells]).highest(self.barrier) >= 0
            is_same = absorbs == chain.absorbs[cells]
            low, high = np.where(is_same, middle, low), np.where(is_same, high, middle)
        return high.tolist()
