"""The number of a model that a Sensitivity names, and the model with another value of it."""

import math
from collections.abc import Iterator, Mapping
from functools import cache, cached_property
from typing import Any

import numpy as np

from gpufk.analysis.pilot import moment_after_start, run_pilot
from gpufk.base import checks
from gpufk.problem.expressions import evaluate
from gpufk.problem.models import Model
from gpufk.problem.vocabulary import NAMED_BY_USERS, describe

from .structural import structural_value
from .study import model_at

_TRIAL = 1e-9  # a change from 0, in the model's own units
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
        self._table = describe(model)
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

    @cached_property
    def scale(self) -> float:
        """The number's own size. At 0, the change that would move the states by their own scatter in one turn."""
        if self.value:
            return abs(self.value)
        first = self._model._dynamics()
        second = self.changed(_TRIAL)._dynamics()
        span = 10 * moment_after_start(first)
        pilot = run_pilot(first, 20 * span)
        start = first.at_start
        spreads = zip(pilot.scatters, pilot.reach, strict=True)
        sizes = np.array([scatter or high - low or 1.0 for scatter, (low, high) in spreads])
        spots = np.random.default_rng(0).normal(size=(len(sizes), 64)) * sizes[:, None]
        by_key = zip(first.laws, spots, strict=True)
        state = {key: np.clip(start[key] + values, *first.bounds(key)) for key, values in by_key}
        state["t"] = np.linspace(0, span, 64)
        moves = [0.0]
        paired = zip(first.states, second.states, sizes, strict=False) if len(sizes) == len(second.states) else ()
        for one, other, size in paired:
            drifts, noises = (
                np.abs(evaluate(after, state) - evaluate(before, state))
                for before, after in (
                    (one.drift, other.drift),
                    (first.diffusion(one.node), second.diffusion(other.node)),
                )
            )
            of_start = np.abs(np.subtract(one.start, other.start)).max()
            moves.append(float(np.nanmax(of_start + drifts * span + noises * math.sqrt(span)) / size))
        return min(_TRIAL / max(moves), 1.0 if self.name.endswith(_FRACTIONS) else math.inf) if max(moves) else 1.0
