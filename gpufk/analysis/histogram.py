"""The cells on which both methods report a density, and the order of the numbers that they hand back."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from gpufk.base import checks
from gpufk.base.keys import stored_as
from gpufk.problem.dynamics import Dynamics
from gpufk.problem.expressions import ZERO, Node, evaluate, linear_terms
from gpufk.problem.oscillator import PLASTIC
from gpufk.problem.quantities import Density
from gpufk.problem.states import Range, stretch

from .functionals import PathFunctional, require_limit
from .pilot import moment_after_start, run_pilot

# Of the pilot's reach, which is about seven standard deviations. The outermost cells take in what lies beyond.
_SHOWN = 0.75
_BEYOND_USUAL_DEFORMATIONS = 2


@stored_as("Cells(q_range, y_range, bins)")
@dataclass(frozen=True)
class Cells:
    q_range: Range
    y_range: Range
    bins: int
    is_line: bool = False  # one state, so that y has a single cell
    has_margin: bool = False  # whether the outermost cells only catch what is beyond the user's limits

    @property
    def y_bins(self) -> int:
        return 1 if self.is_line else self.bins

    @property
    def q_edges(self) -> np.ndarray:
        return np.linspace(*self.q_range, self.bins + 1)

    @property
    def y_edges(self) -> np.ndarray:
        return np.linspace(*self.y_range, self.y_bins + 1)

    @property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        """The parts of a flat vector of probabilities, in order."""
        return {
            "joint": (self.bins, self.y_bins),
            "plastic_lines": (2, self.y_bins),
            "position": (self.bins,),
            "y": (self.y_bins,),
            "plastic_mass": (2,),
        }

    def flatten(self, masses: np.ndarray) -> np.ndarray:
        """From masses[..., bins + 2, y_bins], whose last two rows are the plastic lines, to the parts in `shapes`."""
        joint, lines = masses[..., :-2, :], masses[..., -2:, :]
        whole = masses.reshape(*masses.shape[:-2], -1)
        return np.concatenate([whole, joint.sum(axis=-1), masses.sum(axis=-2), lines.sum(axis=-1)], axis=-1)

    def split(self, flat: np.ndarray) -> dict[str, np.ndarray]:
        """Views of each part, for an array whose last axis is flat."""
        ends = np.cumsum([math.prod(shape) for shape in self.shapes.values()])
        parts = zip(self.shapes.items(), np.split(flat, ends[:-1], axis=-1), strict=True)
        return {name: part.reshape(*flat.shape[:-1], *shape) for (name, shape), part in parts}

    def shown(self, name: str, part: np.ndarray) -> np.ndarray:
        """A part from `split` without the margin."""
        axes = {"joint": 2, "plastic_mass": 0}.get(name, 1) * self.has_margin
        return part[..., *(slice(1, -1) if size > 1 else slice(None) for size in part.shape[part.ndim - axes :])]

    def index(self, q: np.ndarray, y: np.ndarray, plastic: np.ndarray, xp: Any = np) -> np.ndarray:
        """Where each state falls in the masses that `flatten` takes."""

        def cell(values: np.ndarray, low: float, high: float, bins: int) -> np.ndarray:
            return xp.clip((values - low) * (bins / (high - low)), 0, bins - 1).astype(np.int64)

        row = xp.where(plastic > 0, self.bins + (y > 0), cell(q, *self.q_range, self.bins))
        return row * self.y_bins + cell(y, *self.y_range, self.y_bins)

    def at_start(self, dynamics: Dynamics, view: "View") -> np.ndarray:
        """The probabilities of the cells at a start that is certain."""
        masses = np.zeros((self.bins + 2, self.y_bins))
        masses.flat[self.index(*np.array([[evaluate(node, dynamics.at_start)] for node in view.coordinates]))] = 1
        return self.flatten(masses)


@dataclass(frozen=True)
class DensityOnCells(Density):
    """The density of a perturbed model, on the cells of the unperturbed one."""

    cells: Cells | None = None


@stored_as("View(names, nodes, is_phase_plane, held)")
class View(NamedTuple):
    """The coordinates of which a density is taken."""

    names: tuple[str, ...]
    nodes: tuple[Node, ...]  # each a sum of states and a number
    is_phase_plane: bool  # a position and its velocity
    held: Node = ZERO  # 1 on the plastic lines, if they are shown apart

    @property
    def coordinates(self) -> tuple[Node, Node, Node]:
        """The expressions whose values `Cells.index` takes."""
        return self.nodes[0], (*self.nodes, ZERO)[1], self.held


def has_velocity(dynamics: Dynamics) -> bool:
    """Whether the model's states are a position and its velocity."""
    plane = dynamics.plane
    return bool(dynamics.oscillator) or (len(plane) == 2 and dynamics.velocities.get(plane[0]) == plane[1])


def view_of(dynamics: Dynamics, quantity: Density) -> View:
    usual = dynamics.phase_plane or tuple(map(dynamics.name_of, dynamics.plane))
    names = tuple(quantity.states or usual)
    meanings = dict(dynamics.names)
    states = [name for name, node in meanings.items() if terms_of(dynamics, node)]
    for name in (name for name in names if name not in states):
        raise ValueError(f"Density names {checks.brief(name)}, which is no state: take {checks.listing(states, 'or')}")
    if clashes := {"time", "side"}.intersection(names):
        raise ValueError(f"a Density has an axis of its own named {clashes.pop()!r}: rename that state")
    nodes = tuple(meanings[name] for name in names)
    if names != usual or not (dynamics.phase_plane or has_velocity(dynamics)):
        return View(names, nodes, False)
    held = PLASTIC if dynamics.oscillator else dynamics.by_key[nodes[0].name].is_held
    return View(names, nodes, True, held if dynamics.yields else ZERO)


def terms_of(dynamics: Dynamics, node: Node) -> tuple[list[str], float] | None:
    """The states and the constant whose sum an expression is, if it is such a sum, as the total deformation is."""
    terms, rest = linear_terms(node, dynamics.laws.keys())
    return (list(terms), rest.value) if terms and rest.is_number and all(t.value == 1 for t in terms.values()) else None


def cells_for(dynamics: Dynamics, quantity: Density) -> Cells:
    if isinstance(quantity, DensityOnCells) and quantity.cells:
        return quantity.cells
    times = np.atleast_1d(quantity.times)
    view = view_of(dynamics, quantity)
    if times.max() == 0 and not dynamics.has_random_start:
        raise ValueError("at time 0 all probability is at the start, which has no density: ask for a later time")
    if len(times) * quantity.bins ** len(view.nodes) > 2e7:
        raise ValueError(f"{len(times):,} densities of {quantity.bins}² cells are too many: use fewer times or bins")
    if quantity.limits:
        return _within(quantity.limits, quantity.bins, view)
    ranges = [_shown(dynamics, node, times, quantity.bins) for node in view.nodes]
    if view.is_phase_plane and (dynamics.yields or dynamics.impacts):
        ranges[1] = -max(map(abs, ranges[1])), max(map(abs, ranges[1]))  # the plastic lines meet at 0, in the middle
    ranges = [(low, high) if high > low else (low - 0.5, high + 0.5) for low, high in ranges]
    return Cells(ranges[0], (*ranges, (-0.5, 0.5))[1], quantity.bins, len(ranges) == 1)


def _within(limits: Sequence[Range], bins: int, view: View) -> Cells:
    if len(limits) != len(view.names):
        raise ValueError(f"limits needs a (low, high) pair for each of {checks.listing(view.names)}, got {len(limits)}")
    ranges = [stretch(pair, 1 + 2 / bins + 1e-12) for pair in limits]  # what rests on a limit is within it
    return Cells(ranges[0], (*ranges, (-0.5, 0.5))[1], bins + 2, len(ranges) == 1, has_margin=True)


def _shown(dynamics: Dynamics, node: Node, times: np.ndarray, bins: int) -> Range:
    horizon = float(times.max()) or moment_after_start(dynamics)
    only_stationary = np.isinf(times).all()
    pilot = run_pilot(dynamics, horizon)
    keys, offset = terms_of(dynamics, node) or ([], 0.0)
    reach = dict(zip(dynamics.laws, pilot.settled_reach if only_stationary else pilot.reach, strict=False))
    if dynamics.oscillator and "delta" in keys:
        if math.isinf(horizon):
            require_limit(dynamics, PathFunctional(node))
        reach["delta"] = pilot.deformations_by(dynamics.oscillator, horizon, _BEYOND_USUAL_DEFORMATIONS)
    low, high = np.sum([reach[key] for key in keys], axis=0).tolist()
    floor, ceiling = np.sum([dynamics.bounds(key) for key in keys], axis=0).tolist()
    # A transient may run right to the end of the reach, so only a stationary picture is trimmed.
    trim = (high - low) * (1 - _SHOWN) / 2 * (only_stationary and pilot.is_inflated)
    near = 0.02 * (high - low) * (not dynamics.oscillator)  # a path is seldom seen right on a reflecting wall
    # A motion that keeps near the ends of its reach, as on a limit cycle, has no tails to trim.
    usual = dict(zip(dynamics.laws, pilot.usual_reach, strict=False))
    usual_low, usual_high = np.sum([usual.get(key, (0, 0)) for key in keys], axis=0).tolist()
    low = floor if low <= floor + near else min(low + trim, max(low, usual_low))
    high = ceiling if high >= ceiling - near else max(high - trim, min(high, usual_high))
    if keys == ["delta"]:  # paths that have not yet yielded are in the middle of a cell
        width = (high - low or 0.1 * np.ptp(reach["q"])) / bins
        low = -(min(math.floor(-low / width) if high > low else bins // 2, bins - 1) + 0.5) * width
        high = low + bins * width
    return low + offset, high + offset
