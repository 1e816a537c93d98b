"""A Structure in the one form: its modes as a `ModalSystem`, and a few states for each place that is looked at."""

from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from gpufk.base.per_point import varying_in
from gpufk.problem.dynamics import Dynamics
from gpufk.problem.expressions import ONE, ZERO, Node, bind, linear_terms, parameter, total, with_signs
from gpufk.problem.laws.base import Assembly, with_hysteresis
from gpufk.problem.loads import terms_of
from gpufk.problem.lowering import load_names
from gpufk.problem.modal import ModalLink, ModalSystem
from gpufk.problem.modal_analysis import Modes, incidence, poles_of
from gpufk.problem.states import TIME

if TYPE_CHECKING:
    from .structure import Structure

_DERIVATIVES = 4  # of each place: the cubic that gives the peak of an acceleration needs the jerk
_ROUNDING = 1e-10  # of the terms of a sum over the modes
_MASS_IN_FIRST_STEPS = 0.9  # the share of the effective mass whose modes the first guess at the steps follows
_MOST_FEEDBACK = 0.5  # of a link's force on itself within a step, so that one correction is enough


class _Place(NamedTuple):
    """A row that multiplies x, and the states that are the modes' part of that and of its derivatives."""

    row: np.ndarray
    states: list[Node]


def _first_rate(modes: Modes, participations: np.ndarray, strokes: np.ndarray, slopes: np.ndarray) -> float:
    """The frequency that first steps follow: that of the modes with most of the mass, or that of a stiff link."""
    order = np.argsort(modes.frequencies)
    masses = np.cumsum(participations[order] ** 2)
    rate = modes.frequencies[order[np.searchsorted(masses, _MASS_IN_FIRST_STEPS * masses[-1])]]
    scaled = strokes * np.sqrt(slopes)[:, None]
    while len(slopes) and np.linalg.norm(scaled / np.hypot(modes.frequencies, rate), 2) ** 2 > _MOST_FEEDBACK:
        rate *= 1.5
    return float(f"{rate:.4g}")


def lowered(structure: "Structure") -> Dynamics:
    modes, ports, size = structure._analysed(), structure._ports(), structure._size
    assembly, places = Assembly(), dict[bytes, _Place]()

    def states_of(row: np.ndarray) -> list[Node]:
        if (key := (row + 0.0).tobytes()) not in places:
            places[key] = _Place(row, [assembly.state() for _ in range(_DERIVATIVES)])
        return places[key].states

    # Each link's force, and what of it the modes do not have.
    names, responses, links, numbers = dict[str, Node](), [], [], []
    link_rows = incidence(ports, size)
    for number, (link, port, row) in enumerate(zip(structure.links, ports, link_rows, strict=True)):
        d, v, *_ = states_of(row)
        clamps = len(assembly.clamps)
        responses.append(assembly.response(link.law, f"links.{number}", d, v))
        names[f"d{number + 1}"], names[f"force{number + 1}"] = d, (force := responses[-1].force)
        if linear_terms(force, [d.name, v.name])[1] != ZERO or varying_in(force):
            linear = zip((port.stiffness, port.damping), "kc", (d, v), strict=True)
            force -= total(parameter(value, f"{name} of link {number}") * x for value, name, x in linear if value)
            links.append(ModalLink(force, d.name, v.name, tuple(clamp.state for clamp in assembly.clamps[clamps:])))
            numbers.append(number)

    outputs = structure.outputs or {}
    of_freedoms = [name for name in structure._observed if name not in outputs and name not in names]
    names |= {name: states_of(np.array(outputs[name]))[0] for name in structure._observed if name in outputs}
    for name in of_freedoms or ["x1"] * (not names):
        names[name] = states_of(np.eye(1, size, int(name[1:]) - 1)[0])["xya".index(name[0])]

    influence = np.array(structure.influence or np.ones(size))
    inertia = structure.mass.array @ influence
    forces = modes.shapes.T @ np.column_stack([inertia, -link_rows[numbers].T])
    poles, inputs, modal_outputs = poles_of(modes)
    inputs = inputs @ forces
    powers = poles ** np.arange(_DERIVATIVES)[:, None]
    weights = np.vstack([place.row @ modes.shapes @ modal_outputs * powers for place in places.values()])
    states = [state for place in places.values() for state in place.states]
    direct = (weights @ inputs).real
    direct[np.abs(direct) <= _ROUNDING * (np.abs(weights) @ np.abs(inputs))] = 0
    direct[::_DERIVATIVES] = 0

    def fed(row: int, driving: list[Node]) -> Node:
        """What the load and the links add at once to the rate of a state."""
        terms = enumerate(zip(direct[row], driving, strict=True))
        return total(parameter(gain, f"gain {row} of {n}") * node for n, (gain, node) in terms if gain)

    envelope = ONE if structure.envelope is None else with_signs(bind(structure.envelope, {"t": TIME}))
    ground, of_links = envelope * load_names("w")["w"], [link.force for link in links]
    for row, state in enumerate(states):
        following = states[row + 1] if (row + 1) % _DERIVATIVES else ZERO
        assembly.rates[state.name] = following + fed(row, [ground, *of_links])
    impulse = assembly.state(ground).name
    dynamics = assembly.lowered({}, {"w": terms_of(structure.noise, as_ground=True)}, -ground)
    load = dynamics.drifts[impulse]

    for name in (name for name in of_freedoms if name[0] == "a"):
        row = states.index(names[name]) - 1
        # Modes that are left out move with the ground.
        rigid = (direct[row, 0] - influence[int(name[1:]) - 1]) * (modes.kept < size)
        names[name] += fed(row, [ZERO, *of_links]) + (parameter(rigid, f"rigid {name}") * load if rigid else ZERO)

    slopes = np.array([structure._slopes[number][2] for number in numbers])
    rate = _first_rate(modes, forces[:, 0], forces[:, 1:].T, slopes)
    modal = ModalSystem(
        poles, inputs, weights, tuple(state.name for state in states), impulse, load, tuple(links), rate
    )
    dynamics = dynamics.with_state(replace(dynamics.by_key[impulse], drift=ZERO))
    others = "".join(f", {name}" for name in list(outputs)[:10])
    hint = f" (in all: x1, y1 and a1 up to {size}{f', d1 and force1 up to {len(ports)}' * bool(ports)}{others})"
    if "ground" in outputs:
        dynamics = replace(dynamics, loads=(), refusals=())
    dynamics = replace(dynamics, modal=modal, names=tuple(names.items()), hint=hint)
    return with_hysteresis(dynamics, responses, parameter(1 / (influence @ inertia or 1), "per mass"))
