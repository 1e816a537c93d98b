"""Models with uncertain parameters. Each path draws its own, and the model is lowered for many draws at once."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from gpufk.base import checks
from gpufk.base.caching import cached_property
from gpufk.base.per_point import PerPoint, PointsDiffer, as_rows, at_points, mapped, values_of, varying_in

from .constant_states import distinct_among, varying_numbers, with_constant_states
from .distributions import FAR_OUT, MOST_OUTSIDE, Derived, Distribution, Normal, Uniform
from .dynamics import Dynamics
from .parameters import Uncertain
from .starts import Law

if TYPE_CHECKING:
    from .models import Model

Described = TypeVar("Described")


class _Draws(PerPoint):
    """A number on many paths, which share one kernel. The rare draws that break a rule of the model go along."""

    def __bool__(self) -> bool:
        true, count = np.count_nonzero(self.values), len(self.values)
        if min(true, count - true) > 3 + 3 * MOST_OUTSIDE * count:
            raise PointsDiffer(self.values != 0)
        return bool(2 * true > count)


def _with_each(model: Described, change: Callable[[str, Distribution], Any]) -> Described:
    """The model with `change(name, distribution)` in place of each uncertain parameter."""

    def changed(part: Any, path: tuple) -> Any:
        if isinstance(part, Derived):
            return part._value({name: change(name, one) for name, one in part.drawn.items()})
        is_a_start = path[0] == "start" and isinstance(part, Normal | Uniform)  # which the solvers draw themselves
        return part if is_a_start else change(".".join(map(str, path)), part)

    return mapped(model, changed, Uncertain)


def distributions_in(model: Any) -> dict[str, Distribution]:
    """The uncertain parameters, by the names that a sweep would give them."""
    found: dict[str, Distribution] = {}
    _with_each(model, lambda name, one: found.setdefault(name, one) and 1.0)
    return found


def at_medians(model: Described) -> Described:
    return _with_each(model, lambda _, one: float(one._quantile(0.0)))


def with_draws(model: Described, drawn: Mapping[str, Any]) -> Described:
    return _with_each(model, lambda name, _: drawn[name])


@dataclass(frozen=True)
class Draws:
    """How the starts of paths, and so their constant states, follow from the uncertain parameters of a model."""

    model: "Model"
    places: tuple[int, ...] = field(compare=False)  # of the constant states' numbers among the varying ones
    random_starts: tuple[int, ...] = field(compare=False)  # the states that take two normal numbers besides
    # The paths to the model's numbers that differ between points. They have constant states, also at a single point.
    swept: frozenset[tuple] = field(compare=False)

    @cached_property
    def distributions(self) -> dict[str, Distribution]:
        return distributions_in(self.model)

    @property
    def normals(self) -> int:
        return len(self.distributions) + 2 * len(self.random_starts)

    def parameters(self, normals: np.ndarray) -> dict[str, Any]:
        """The parameters of paths, from their normal numbers as [path, number]."""
        columns = zip(self.distributions.items(), normals.T, strict=False)
        return {name: one._drawn(_Draws(column)) for (name, one), column in columns}

    def starts(self, normals: np.ndarray) -> np.ndarray:
        """The starts as [path, state]. If the model has several points, it needs one for each path."""

        def on_each_path(number: Any, path: tuple) -> Any:
            return _Draws(values_of(number) + np.zeros(len(normals))) if path in self.swept else number

        model = mapped(self.model, on_each_path, float | PerPoint)
        drawn = replace(self, model=model).parameters(normals)
        try:
            dynamics = with_draws(model, drawn)._dynamics()
        except PointsDiffer as differ:
            raise _refusal(model, drawn, differ.labels) from None
        numbers = varying_numbers(dynamics)
        starts: list[Any] = [law.centre for law in dynamics.laws.values()] + [numbers[place] for place in self.places]
        pairs = normals[:, len(drawn) : self.normals].T.reshape(-1, 2, len(normals))
        for state, pair in zip(self.random_starts, pairs, strict=True):
            starts[state] = dynamics.states[state].start.drawn(*map(_Draws, pair))
        return np.broadcast_to(as_rows(starts), (len(normals), len(starts)))


def _refusal(model: "Model", drawn: Mapping[str, Any], labels: np.ndarray) -> ValueError:
    """Why some draws cannot go with the others: they make no model, or a model of another form."""
    for row in np.unique(labels, return_index=True)[1][:2].tolist():
        try:
            with_draws(at_points(model, row), at_points(drawn, row))._dynamics()
        except ValueError as error:
            values = ", ".join(f"{name} = {value:.3g}" for name, value in list(at_points(drawn, row).items())[:4])
            return ValueError(f"some draws, such as {values}, make no model: narrow them ({error})")
    return ValueError(
        f"the form of the equations changes with the draws of {checks.listing(list(drawn)[:4], 'or')}: narrow them, or "
        "give a number and sweep it"
    )


def _design(count: int) -> np.ndarray:
    """Normal numbers as [draw, parameter]: the medians, a draw with nothing special about it, and each extreme."""
    ordinary = np.sin(1 + np.arange(count) * 2**0.5)
    return np.vstack([0 * ordinary, ordinary, FAR_OUT * np.eye(count), -FAR_OUT * np.eye(count)])


def lowered_with_draws(model: "Model") -> Dynamics:
    """The dynamics of a model with uncertain parameters, in which every number that varies is a constant state."""
    design = _design(len(distributions_in(model)))
    points = len(varying[0].values) if (varying := varying_in(model)) else 1
    repeated = at_points(model, np.arange(points).repeat(len(design)))
    columns = zip(distributions_in(repeated).items(), np.tile(design.T, points), strict=True)
    drawn = {name: one._drawn(PerPoint(column)) for (name, one), column in columns}
    try:
        plain = with_draws(repeated, drawn)._dynamics()
    except PointsDiffer as differ:
        by_point = differ.labels.reshape(points, -1)
        if (by_point != by_point[0]).any():
            raise PointsDiffer(by_point) from None
        raise _refusal(repeated, drawn, differ.labels) from None
    dynamics = with_constant_states(plain)

    def of_points(by_draw: np.ndarray) -> Any:
        return PerPoint(by_draw) if varying else float(by_draw[0])

    def marginal(law: Law) -> Law:
        """A start's centre and about its spread, which are all that the planning needs."""
        centre, std, half_width = (np.resize(values_of(part), (points, len(design))) for part in law)
        spread = np.sqrt(((centre[:, 2:] - centre[:, :1]) ** 2).sum(axis=1) / 2) / FAR_OUT
        return Law(*map(of_points, (centre[:, 0], np.hypot(std[:, 0], spread), half_width[:, 0])))

    states = (
        replace(state, start=marginal(state.start) if varying_in(state.start) else state.start, column=column)
        for column, state in enumerate(dynamics.states)
    )
    random_starts = tuple(n for n, law in enumerate(plain.laws.values()) if law.is_random)
    swept = set[tuple]()
    mapped(model, lambda number, path: swept.add(path) if type(number) is PerPoint else None, float | PerPoint)
    draws = Draws(model, tuple(distinct_among(varying_numbers(plain))), random_starts, frozenset(swept))
    inputs = at_points(dynamics.inputs, np.arange(points) * len(design))
    return replace(dynamics, states=tuple(states), inputs=inputs, draws=draws)
