"""One problem, written in other ways: in other units, from another origin, under other names, and with more in it."""

import re
from dataclasses import dataclass, field, replace
from math import inf
from typing import NamedTuple

import numpy as np

import gpufk as fk

NAMES = "q", "y", "x", "z", "delta", "load", "value", "error", "theta", "T", "p", "s0", "plastic", "level", "h"
UNREAD = "-{u} + {x}", "{x}**2", "{u}**2 + 4 + {x}", "-{u} + {noise}", "0", "1", "-1000*({u} - {x})"


@dataclass(frozen=True)
class Problem:
    """Equations in which every scale is about 1, with the noises w and u. Its first state is watched."""

    equations: dict
    start: dict = field(default_factory=dict)
    constraints: tuple = ()
    settles: bool = True
    is_absorbed: bool = False  # so that it settles, but has no growth rate
    centre: float = 0.0  # of the motion, from which the watched state is measured
    reach: float = 0.6  # a distance from there that paths often get to

    @property
    def noises(self):
        return [name for name in "wu" if any(re.search(rf"\b{name}\b", text) for text in self.equations.values())]


class Unit(NamedTuple):
    """A state written as `name` = scale × state + origin."""

    name: str
    scale: float = 1.0
    origin: float = 0.0

    def of(self, value):
        return self.scale * value + self.origin

    def measured_from(self, value=0.0):
        return f"({self.name} - {self.of(value)!r})" if self.of(value) else self.name

    @property
    def meaning(self):
        return self.measured_from() if self.scale == 1 else f"({self.measured_from()}/{self.scale!r})"


@dataclass(frozen=True)
class Writing:
    """A way to write a problem. One of its units of time is `time` of the problem's."""

    problem: Problem
    units: dict
    time: float = 1.0
    splits_noise: bool = False
    unread: str = ""  # the equation of one more state
    order: int | None = None  # a seed

    @classmethod
    def plain(cls, problem):
        return cls(problem, {name: Unit(name) for name in problem.equations})

    @classmethod
    def drawn(cls, problem, random):
        def often():
            return random.random() < 0.6

        def factor(decades):
            return float(f"{10 ** random.uniform(-decades, decades):.3g}") if often() else 1.0

        time = factor(6)
        names = random.permutation(NAMES).tolist() if often() else list(problem.equations)
        units = {}
        for state, name in zip(problem.equations, names, strict=False):
            scale = factor(9)
            origin = float(f"{random.choice([-1, 1]) * 10 ** random.uniform(0, 4) * scale:.3g}")
            units[state] = Unit(name, scale, origin if random.random() < 0.4 else 0.0)
        for impact in (one for one in problem.constraints if isinstance(one, fk.Impact)):  # it needs a true velocity
            units[impact.velocity] = Unit(units[impact.velocity].name, units[impact.position].scale * time)
        unread = str(random.choice(UNREAD)) if random.random() < 0.3 else ""
        return cls(problem, units, time, random.random() < 0.3, unread, int(random.integers(1000)))

    @property
    def watched(self):
        return next(iter(self.units.values()))

    def _rate(self, text, unit):
        if text in self.units and self.units[text] == Unit(self.units[text].name, unit.scale * self.time):
            return self.units[text].name
        meanings = {state: other.meaning for state, other in self.units.items()}
        meanings |= {"w": "(0.6*w + 0.8*w2)"} if self.splits_noise else {}
        text = re.sub(r"\b[a-z]\w*", lambda match: meanings.get(match[0], match[0]), text)
        return text if unit.scale * self.time == 1 else f"{unit.scale * self.time!r}*({text})"

    def _constraint(self, constraint):
        state = getattr(constraint, "position", None) or constraint.state
        bound = constraint.bound if isinstance(constraint.bound, tuple) else (-constraint.bound, constraint.bound)
        unit = self.units[state]
        moved = replace(constraint, bound=tuple(map(unit.of, bound)))
        if isinstance(constraint, fk.Impact):
            return replace(moved, position=unit.name, velocity=self.units[constraint.velocity].name)
        return replace(moved, state=unit.name)

    @property
    def model(self):
        problem = self.problem
        equations = {unit.name: self._rate(problem.equations[state], unit) for state, unit in self.units.items()}
        noises = problem.noises + ["w2"] * self.splits_noise + ["w3"] * ("noise" in self.unread)
        if self.unread:
            text = self.unread.format(u="unread", x=next(iter(self.units)), noise="w3")
            equations["unread"] = self._rate(text, Unit("unread"))
        if self.order is not None:
            names = np.random.default_rng(self.order).permutation([*equations]).tolist()
            equations = {name: equations[name] for name in names}
        return fk.System(
            equations,
            loads=dict.fromkeys(noises, self.time**-0.5),
            start={unit.name: unit.of(problem.start.get(state, 0.0)) for state, unit in self.units.items()},
            constraints=list(map(self._constraint, problem.constraints)),
            calculus="ito",
        )

    def question(self, kind):
        """A quantity, and what its value is to be divided by to be the same in every writing."""
        problem, unit, time = self.problem, self.watched, self.time
        of, level, size = unit.measured_from(problem.centre), unit.scale * problem.reach, unit.scale
        return {
            "mean": (fk.Mean(f"{of}**2", 2 / time), size**2),
            "variance": (fk.Variance(unit.name, 1.5 / time), size**2),
            "tail": (fk.Mean(f"{of} > {level / 2!r}", 2 / time), 1),
            "integral": (fk.Mean(fk.Functional(integral=f"{of}**2"), 2 / time), size**2 / time),
            "crossing": (fk.Crossing(of, level, 2 / time), 1),
            "exit": (fk.ExitTime(of, level), 1 / time),
            "side": (fk.ExitProbability(of, level), 1),
            "limit": (fk.Variance(unit.name, inf), size**2),
            "limit of a tail": (fk.Mean(f"{of} > {level / 2!r}", inf), 1),
            "growth": (fk.GrowthRate(of), size**2 / time),
            "sensitivity": (fk.Sensitivity(fk.Mean(of, 0.7 / time), f"start.{unit.name}"), 1),
        }[kind]
