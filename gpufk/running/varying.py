"""The number of a model that a Sensitivity names, and the model with another value of it."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from gpufk.analysis.functionals import functionals_of
from gpufk.analysis.passages import PassageQuantity, bind_passage
from gpufk.analysis.pilot import PilotRun, moment_after_start, run_pilot
from gpufk.analysis.reduction import asks_for_stationarity
from gpufk.base import checks
from gpufk.base.errors import NeverSettles
from gpufk.problem.dynamics import Dynamics
from gpufk.problem.expressions import Node, evaluate, switches
from gpufk.problem.models import Model
from gpufk.problem.quantities import Quantity
from gpufk.problem.vocabulary import NAMED_BY_USERS, describe

from .structural import structural_value
from .study import model_at

_TRIAL, _MOST_TRIALS = 1e-6, 6  # a share of the number, by which the change grows until its effect shows
_NEAR, _FAR = 8, 100  # the most by which a number that is its own scale is above, and below, the natural one
_SPOTS, _SCATTERS_IN_REACH = 64, 5.5
_FRACTIONS = "hardening", "restitution"


def _numbers_in(part: Any, path: tuple[str, ...] = ()) -> Iterator[tuple[str, float]]:
    """The numbers of a model, by the keys of a sweep. A record's samples are data."""
    if isinstance(part, Mapping | list):
        for key, item in part.items() if isinstance(part, Mapping) else enumerate(part):
            yield from _numbers_in(item, (*path, str(key)))
    elif isinstance(part, int | float) and not isinstance(part, bool) and math.isfinite(part):
        yield ".".join(path), float(part)


class Argument:
    def __init__(self, model: Model, name: str) -> None:
        self._model = model
        self._table = describe(model, in_full=True)
        parts = [part.strip() for part in name.split(".")]
        self.name = ".".join(
            part if n == 1 and parts[0].lower() in NAMED_BY_USERS else part.lower() for n, part in enumerate(parts)
        )
        known = dict(_numbers_in(self._table))
        if parts[0].lower() == "start" and isinstance(self._table.get("start"), Mapping):  # what is left out is 0
            unstarted = {
                f"start.{state}": 0.0 for state in self._table["equations"] if state not in self._table["start"]
            }
            known = unstarted | known
        value = known.get(self.name, structural_value(self._table, self.name))
        if isinstance(value, list) and len(set(value)) == 1:
            value = value[0]
        if not isinstance(value, float):
            within = [key for key in known if key.startswith(f"{self.name}.") or key.endswith(f".{name}")]
            raise ValueError(
                f"wrt={checks.brief(name)} is no number of this model{checks.suggestion(name, known) * (not within)}: "
                f"take {checks.listing((within or list(known))[:12] or ['a model that has one'], 'or')}"
            )
        self.value = value
        self.changed = cache(self._changed)

    def _changed(self, offset: float) -> Model:
        return model_at(self._table, {self.name: self.value + offset}) if offset else self._model


def scale_of(argument: Argument, at: Callable[[float], Dynamics], quantities: Sequence[Quantity]) -> float:
    """A change of the number that is large for these quantities. `at` gives the dynamics after a change.

    It is the number's own size, unless that is far from the change that moves the states by their scatter. A start of
    293 K with a scatter of 1 K has the scale of the latter, and so has a start or a load that is next to 0.
    """
    dynamics, size = at(0.0), abs(argument.value)
    horizon = _horizon(dynamics, quantities)
    trial = _TRIAL * size or _TRIAL**2
    for _ in range(_MOST_TRIALS):
        try:
            in_a_turn, in_all = _moves(dynamics, at, trial, quantities, horizon)
        except ValueError:  # the number is at the end of its range, or a change makes another model of it
            in_a_turn = in_all = 0.0
        if in_a_turn > _TRIAL**2 or (size and not in_a_turn) or argument.name.endswith(_FRACTIONS):
            break
        trial /= _TRIAL
    if not in_a_turn:
        return size or 1.0
    if argument.name.endswith(_FRACTIONS):
        return size or min(trial / in_a_turn, 1.0)
    if not 0 < size < _NEAR * trial / in_a_turn:
        return trial / in_a_turn
    # A light damping does little in one turn, and much over all the time that the motion remembers.
    return trial / in_all if _FAR * size < trial / in_all else size


def _horizon(dynamics: Dynamics, quantities: Sequence[Quantity]) -> float:
    times = np.concatenate([np.atleast_1d(getattr(quantity, "times", math.inf)) for quantity in quantities])
    return float(times.max()) or moment_after_start(dynamics)


def _moves(
    first: Dynamics, at: Callable[[float], Dynamics], change: float, quantities: Sequence[Quantity], horizon: float
) -> tuple[float, float]:
    """By how many scatters a change moves the states, walls or observables: in a turn, and in a correlation time."""
    try:
        second = at(change)
    except ValueError:
        second = at(-change)
    if list(first.by_key) != list(second.by_key):
        return 0.0, 0.0
    pilot = _pilot(first, quantities, horizon)
    state: dict[str, Any] = first.at_start | {"t": np.linspace(0, min(horizon, pilot.duration), _SPOTS)}
    random = np.random.default_rng(0)
    sizes = {}
    for key, scatter, (low, high) in zip(first.by_key, pilot.scatters, pilot.usual_reach, strict=False):
        sizes[key] = max(scatter, (high - low) / _SCATTERS_IN_REACH) or abs(high) or 1.0
        state[key] = np.clip((low + high) / 2 + sizes[key] * random.normal(size=_SPOTS), *first.bounds(key))

    def distance(one: Node, other: Node) -> float:
        return float(np.nan_to_num(np.abs(evaluate(other, state) - evaluate(one, state)), posinf=0).mean())

    spans = np.minimum(horizon, [pilot.free_time_scale, max(pilot.free_time_scale, pilot.correlation_time)])
    moves = []
    for key, size in sizes.items():
        one, other = first.by_key[key], second.by_key[key]
        of_noise = distance(first.diffusion(one.node), second.diffusion(one.node))
        walls = [abs(a - b) for a, b in zip(first.bounds(key), second.bounds(key), strict=True) if math.isfinite(a - b)]
        at_once = max(*np.abs(np.subtract(one.start, other.start)), *walls)
        moves.append((at_once + distance(one.drift, other.drift) * spans + of_noise * np.sqrt(spans)) / size)
    for one, other in zip(*(_shapes(dynamics, quantities) for dynamics in (first, second)), strict=False):
        if spread := np.nan_to_num(evaluate(one, state), posinf=0, neginf=0).std():
            moves.append(np.full(2, distance(one, other) / spread))
    in_a_turn, in_all = np.max(moves, axis=0).tolist()
    return in_a_turn, in_all


def _pilot(dynamics: Dynamics, quantities: Sequence[Quantity], horizon: float) -> PilotRun:
    """A pilot run over the time that counts, which an exit or a discount may end before any horizon."""
    if math.isfinite(horizon) or all(asks_for_stationarity(dynamics, quantity) for quantity in quantities):
        return run_pilot(dynamics, horizon)
    if discount := max(one.discount for quantity in quantities for one in functionals_of(dynamics, quantity)):
        return run_pilot(dynamics, 1 / discount)
    for quantity in (quantity for quantity in quantities if isinstance(quantity, PassageQuantity)):
        passage = bind_passage(dynamics, quantity)
        with suppress(NeverSettles):
            return run_pilot(replace(dynamics, finish=passage.finish(float(passage.levels.max()))), horizon)
    return run_pilot(dynamics, 200 * moment_after_start(dynamics))


def _shapes(dynamics: Dynamics, quantities: Sequence[Quantity]) -> list[Node]:
    """The observables, and the expressions at whose zeros they or the equations jump."""
    functionals = [functional for quantity in quantities for functional in functionals_of(dynamics, quantity)]
    read = [node for functional in functionals for node in (functional.final, functional.integral)]
    jumps = [switch for node in (*read, *dynamics.coefficients) for switch in switches(node)]
    return [node for node in (*read, *jumps) if not node.is_truth_value]
