"""Each quantity from ever finer chains."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from gpufk.accuracy.refinement import refine
from gpufk.analysis.estimate import Estimate, approximate
from gpufk.analysis.functionals import functionals_of, wall_functional
from gpufk.analysis.passages import bind_passage, rising_through
from gpufk.classical.readings import Reading, apart, read_with_sizes, reading_of
from gpufk.problem import quantities
from gpufk.problem.dynamics import Dynamics
from gpufk.problem.expressions import Node, affine, call
from gpufk.problem.quantities import OF_WALLS

from .chain import Chain
from .mass import Mass, mass_in
from .snapshots import Energies, evolve
from .span import Span

_E_FOLDS = 20
_FIRST_FINENESS, _MOST_FINENESS, _MOST_CELLS = 8, 256, 3000
_ENOUGH, _TOO_MUCH_DOUBT = 3e-4, 1e-2  # changes between two chains, before extrapolation
_RTOL_OF_STEPS = 1e-6

_Found = tuple[np.ndarray, np.ndarray]  # values, and what their errors are relative to


def _refined(span: Span, on_chain: Callable[[Chain], _Found]) -> tuple[np.ndarray, float]:
    """The extrapolated values, and the last relative change."""
    values = [on_chain(span.chain(_FIRST_FINENESS))[0]]

    def solve(fineness: int) -> tuple[int, int, float]:
        value, size = on_chain(chain := span.chain(fineness))
        values.append(value)
        return fineness, len(chain), float((np.abs(value - values[-2]) / size).max())

    def mark(solved: tuple[int, int, float]) -> int | None:
        fineness, cells, change = solved
        return None if change < _ENOUGH or cells > _MOST_CELLS or fineness >= _MOST_FINENESS else 2 * fineness

    *_, doubt = refine(solve, 2 * _FIRST_FINENESS, mark, failures=()).best
    before, value = values[-2:]
    extrapolated = value + (value - before) / 3
    return np.where(extrapolated * value > 0, extrapolated, value), doubt


def _read(span: Span, reading: Reading) -> tuple[np.ndarray, float]:
    def on_chain(chain: Chain) -> _Found:
        (with_sizes,) = read_with_sizes([reading], partial(evolve, chain, span.start_on(chain), rtol=_RTOL_OF_STEPS))
        return with_sizes

    return _refined(span, on_chain)


def _over_times(mass: Mass, reading: Reading, watched: Sequence[Node]) -> tuple[np.ndarray, float]:
    """The finite times and the limit each have a chain of their own."""
    (readings, order), limits = apart(reading), mass.dynamics.bounds(mass.position.key)
    parts = [_read(Span(mass, part.times.max() or 1.0, watched, limits), part) for part in readings]
    return np.concatenate([values for values, _ in parts])[order], max(doubt for _, doubt in parts)


def _passage(mass: Mass, quantity: quantities.Crossing | quantities.ExitTime, level: float) -> tuple[np.ndarray, float]:
    """A level is reached once an orbit reaches it."""
    dynamics = mass.dynamics
    passage = bind_passage(mass.dynamics, quantity)
    times = np.atleast_1d(getattr(quantity, "times", math.inf))
    is_exit = isinstance(quantity, quantities.ExitTime)
    final = passage.functional.final
    if is_exit:
        passage.require_reachable(dynamics, level)
    if passage.at_start(dynamics) >= level or passage.highest(dynamics) < level:
        return np.full(len(times), float(passage.at_start(dynamics) >= level and not is_exit)), 0.0
    (low, high), region = dynamics.bounds(mass.position.key), passage.region(level)
    if region and region.key == mass.position.key and not mass.position.has("wrap"):
        low = max(low, region.low)
        high = min(high, region.high)  # the force beyond need not hold the mass
    barrier = (final if passage.signed else call("abs", final)) - (level - 1e-12 * abs(level))
    span = Span(mass, times.max() or 1.0, (), (low, high), barrier)

    def exit_time(chain: Chain) -> _Found:
        time = np.atleast_1d(span.start_on(chain) @ chain.exit_times())
        return time, time + 1e-300

    absorbed = Reading(times, lambda at: np.clip(at.probabilities @ at.chain.absorbs, 0, 1), lambda _: 1e-9)
    values, doubt = _refined(span, exit_time) if is_exit else _read(span, absorbed)
    return values.ravel() if is_exit else values.ravel().clip(0, 1), doubt


def _rises(mass: Mass, quantity: quantities.CrossingRate) -> tuple[np.ndarray, float]:
    """Once in each cycle that spans the level."""
    node, _ = rising_through(mass.dynamics, quantity)
    line, levels = affine(node), np.atleast_1d(quantity.level)
    assert line is not None, "support.py refuses it"
    places = (levels[:, None] - line[2]) / line[1]

    def read(at: Energies) -> np.ndarray:
        low, high = at.chain.orbits.ends
        return ((low < places) & (places < high)) @ (at.probabilities / at.chain.periods)

    return _over_times(mass, Reading(np.array([math.inf]), read), [call("sign", node - level) for level in levels])


def _estimate(mass: Mass, quantity: Any, shown: Dynamics) -> Estimate:
    dynamics = mass.dynamics
    if isinstance(quantity, quantities.Crossing | quantities.ExitTime):
        parts = [_passage(mass, quantity, level) for level in bind_passage(dynamics, quantity).levels.tolist()]
        values = np.concatenate([part[0] for part in parts])
        doubt = max(part[1] for part in parts)
    elif isinstance(quantity, quantities.CrossingRate):
        values, doubt = _rises(mass, quantity)
    else:
        functionals = (
            [wall_functional(dynamics, quantity)]
            if isinstance(quantity, OF_WALLS)
            else functionals_of(dynamics, quantity)
        )
        watched = [node for f in functionals for node in (f.final, f.integral, f.jump)]
        values, doubt = _over_times(mass, reading_of(dynamics, quantity, shown, _E_FOLDS), watched)
    vague = f"the averaged equation is solved only to {doubt:.1%}: the noise is weak, or the energy's tail long"
    return approximate(values, [vague] * (doubt > _TOO_MUCH_DOUBT))


def estimates(dynamics: Dynamics, asked: Sequence[tuple[Any, Dynamics]]) -> list[Estimate]:
    """An estimate of each quantity, which comes with the dynamics that set a density's cells."""
    mass = mass_in(dynamics)
    assert mass is not None, "support.py refuses it"
    return [_estimate(mass, *question) for question in asked]
