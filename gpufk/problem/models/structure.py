"""A structure from the matrices of a finite-element program, with links that need not be linear."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from gpufk.base import checks
from gpufk.problem import parameters
from gpufk.problem.dynamics import Dynamics
from gpufk.problem.laws import Law
from gpufk.problem.loads import Loading, checked_noise
from gpufk.problem.matrices import MOST_FREEDOMS, checked_matrix
from gpufk.problem.uncertain import at_medians

from .base import Loop, Model, formula
from .modes import Modal, Modes
from .names import FrozenTable, checked_name

if TYPE_CHECKING:
    from gpufk.problem import modal_analysis

MOST_MODES, MOST_LINKS, MOST_OUTPUTS = 400, 100, 1000
_MOST_SHOWN = 20  # degrees of freedom, up to which sample paths have them all
_OWN_NAME = re.compile(r"([xyad]|force)([1-9]\d{0,8})")


@dataclass(frozen=True)
class Link(checks.Description):
    """A `law` that acts on x_`first` − x_`second`, counted from 1. With no second it acts on x_first."""

    law: Law
    first: int
    second: int | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.law, Law):
            raise TypeError(f"law must be a law such as Bilinear(1e6, 0.01), got {checks.brief(self.law)}")
        for name in ["first", "second"][: 1 + (self.second is not None)]:
            number = checks.whole(f"{name}, which counts from 1,", getattr(self, name), 1, MOST_FREEDOMS)
            object.__setattr__(self, name, number)
        if self.first == self.second:
            raise ValueError(
                f"a link cannot join degree of freedom {self.first} to itself: for the ground, drop second"
            )


@dataclass(frozen=True, repr=False)
class Structure(Modal, Model):
    """M x″ + C x′ + K x + the links' forces = −M r a(t), from rest, where a is the ground's acceleration `noise`.

    mass, stiffness, damping: M, K and C, each dense, sparse or the path of a Matrix Market file.
    damping_ratio: that of every mode, in place of `damping`. With neither, there is none.
    influence: r, which is all ones by default.
    links: each a Link. The modes take their first slopes.
    modes: how many to keep, with one more shape for each link that makes up for the flexibility of the rest.
    outputs: from names to rows that multiply x.
    envelope: an expression in `t` that multiplies `noise`.

    Expressions may use the names of `outputs`; for degree of freedom 1 the displacement `x1`, the velocity `y1` and the
    absolute acceleration `a1`; for link 1 its displacement `d1` and `force1`; and so on.
    """

    mass: Any
    stiffness: Any
    noise: Loading
    damping: Any = None
    damping_ratio: float | None = None
    influence: Sequence[float] | None = None
    links: Sequence[Link] = ()
    modes: int | None = None
    outputs: Mapping[str, Sequence[float]] | None = None
    envelope: str | None = None
    # Each link's first slope and dashpot, which the modes take, and its steepest slope. Uncertain ones are medians.
    _slopes: tuple[tuple[float, float, float], ...] = field(default=(), init=False, compare=False)
    _observed: tuple[str, ...] = field(default=(), init=False, compare=False)

    _AS_WRITTEN = "mass", "stiffness", "damping"

    def __post_init__(self) -> None:
        matrices = ["mass", "stiffness", *["damping"] * (self.damping is not None)]
        self._check(checked_matrix, *matrices)
        for name in matrices:
            if (size := getattr(self, name).size) != self._size:
                raise ValueError(f"{name} has {size:,} rows and mass {self._size:,}: they must be alike")
        if self.damping is not None and self.damping_ratio is not None:
            raise ValueError("give damping as a matrix, or damping_ratio for all modes, and not both")
        if isinstance(self.damping_ratio, parameters.Uncertain):
            raise ValueError(
                "the damping_ratio of a Structure cannot be uncertain, since all paths share its modes: sweep it"
            )
        self._check(checked_noise, "noise")
        self._check(self._checked_links, "links")
        self._check(self._checked_modes, "modes")
        optional: dict[str, Any] = {
            "damping_ratio": checks.non_negative,
            "influence": self._checked_row,
            "envelope": formula,
        }
        for name, check in (optional | {"outputs": self._checked_outputs}).items():
            self._check(check, *[name] * (getattr(self, name) is not None))
        laws = ((at_medians(link).law, parameters.median_of(link.law._damping)) for link in self.links)
        slopes = ((float(law._stiffness), float(damping), float(law._most_stiffness)) for law, damping in laws)
        object.__setattr__(self, "_slopes", tuple(slopes))
        self._check_form()

    @property
    def _size(self) -> int:
        return self.mass.size

    def _checked_row(self, name: str, value: Any) -> tuple[float, ...]:
        value = value.toarray() if hasattr(value, "toarray") else value
        value = np.asarray(value).ravel() if isinstance(value, np.ndarray) and value.size in value.shape else value
        if not checks.is_sequence(value) or len(value) != self._size:
            got = f"{len(value):,}" if checks.is_sequence(value) else checks.brief(value)
            raise ValueError(f"{name} must have a number for each of the {self._size:,} degrees of freedom, got {got}")
        return tuple(float(checks.real(name, number)) for number in value)

    def _checked_links(self, name: str, value: Any) -> tuple[Link, ...]:
        links = tuple(value) if isinstance(value, list | tuple) else () if value is None else (value,)
        if len(links) > MOST_LINKS:
            raise ValueError(f"{name} has {len(links):,} entries; the limit is {MOST_LINKS}")
        for number, link in enumerate(links, 1):
            if not isinstance(link, Link):
                raise TypeError(
                    f"each of {name} must say where its law acts, as Link(law, 2, 1) does, got {checks.brief(link)}"
                )
            if (highest := max(link.first, link.second or 0)) > self._size:
                raise ValueError(
                    f"link {number} acts on degree of freedom {highest:,}, and the structure has only {self._size:,}"
                )
        return links

    def _checked_modes(self, name: str, value: Any) -> int | None:
        if value is None and self._size > MOST_MODES:
            raise ValueError(
                f"a structure of over {MOST_MODES} degrees of freedom needs modes: say how many to keep, such as 50"
            )
        return None if value is None else checks.whole(name, value, 1, min(self._size, MOST_MODES))

    def _checked_outputs(self, name: str, value: Any) -> FrozenTable:
        if not isinstance(value, Mapping) or len(value) > MOST_OUTPUTS:
            raise TypeError(f"{name} must map up to {MOST_OUTPUTS:,} names to rows, got {checks.brief(value)}")
        for key in value:
            if self._owns(checked_name(name, key)):
                raise ValueError(f"{checks.brief(key)} is a name of the structure's own: give that output another")
        return FrozenTable(
            {key: self._checked_row(f"the output {checks.brief(key)}", row) for key, row in value.items()}
        )

    def _owns(self, name: str) -> bool:
        match = _OWN_NAME.fullmatch(name)
        return bool(match and int(match[2]) <= (self._size if match[1] in "xya" else len(self.links)))

    def _observed_by(self, names: Collection[str] | None) -> Self:
        if names is None:
            shown = [f"{kind}{n + 1}" for n in range(self._size * (self._size <= _MOST_SHOWN)) for kind in "xya"]
            names = [*shown, *(self.outputs or ())]
        copy = object.__new__(type(self))
        known = (name for name in names if self._owns(name) or name in (self.outputs or ()))
        vars(copy).update(vars(self), _observed=tuple(dict.fromkeys(known)))
        return copy

    def _ports(self) -> tuple["modal_analysis.Port", ...]:
        from gpufk.problem.modal_analysis import Port

        pairs = zip(self.links, self._slopes, strict=True)
        return tuple(Port(link.first - 1, link.second and link.second - 1, *part[:2]) for link, part in pairs)

    def _analysed(self) -> "modal_analysis.Modes":
        from gpufk.problem.modal_analysis import modes_of  # which `import gpufk` must not wait for

        ratio, count = float(self.damping_ratio or 0), self.modes or self._size
        return modes_of(self.mass, self.stiffness, self.damping, ratio, self._ports(), count)

    def _modes(self) -> Modes:
        frequencies, shapes, damping, kept = self._analysed()
        shapes = shapes.T[:kept]
        largest = np.copysign(np.abs(shapes).max(axis=1), shapes[:, -1])
        return Modes(frequencies[:kept], shapes / largest[:, None], (damping.diagonal() / (2 * frequencies))[:kept])

    def _dynamics(self) -> Dynamics:
        from .structure_lowering import lowered

        return lowered(self)

    def _link_loops(self, states: Mapping[str, np.ndarray], storey: int) -> list[Loop]:
        labels = "the link's displacement", "its force"
        return [Loop(states[f"d{n}"], states[f"force{n}"], labels) for n in range(1, len(self.links) + 1)]
