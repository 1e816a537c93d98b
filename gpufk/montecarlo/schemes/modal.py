"""The drift of a Structure: its modes exactly, and its links by the exponential Runge-Kutta rule of order 2 (Cox and
Matthews 2002). A first pass holds the links' forces, and a second adds their rise, for which dampers are solved."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from gpufk.codegen.lines import MODES, Builtin
from gpufk.codegen.routine import Routine, Values
from gpufk.problem.dynamics import Dynamics
from gpufk.problem.expressions import ZERO, Node, total
from gpufk.problem.modal import ModalSystem, propagators

from .dampers import Dampers


def _mobilities(system: Dynamics) -> int:
    return len(system.modal.links) ** 2 if system.modal and system.dampers else 0


def options_of(system: Dynamics) -> dict[str, int]:
    """The sizes that kernels/modes.h is compiled for."""
    if not (modal := system.modal):
        return {"POLES": 0}
    sizes = {"POLES": len(modal.poles), "LINKS": len(modal.links), "OUTPUTS": len(modal.outputs)}
    return sizes | {"MOBILITIES": _mobilities(system)}


def table_of(modal: ModalSystem) -> np.ndarray:
    rows = np.column_stack([modal.poles, modal.inputs, modal.weights[modal.link_rows].T, modal.weights.T])
    return np.ascontiguousarray(rows, complex).view(float).reshape(1, 1, -1)


def operations_of(modal: ModalSystem) -> int:
    return len(modal.poles) * (20 + 8 * len(modal.links) + 2 * len(modal.outputs))


def modal_drift(
    system: Dynamics, routine: Routine, at: Values, loads: Values, h: Node, times: Sequence[Node]
) -> tuple[dict[str, Node], list[Node]]:
    """The states after a step, and the dampers' speeds. `loads` has the states of the loads at its end."""
    assert system.modal is not None
    modal, let, count = system.modal, routine.let, len(system.modal.links)
    forces = [let(link.force, at) for link in modal.links]
    ends = let(modal.load, {**at, "t": times[0]}), let(modal.load, {**loads, "t": times[-1]})
    mobilities = _mobilities(system)
    advance = Builtin("advance_modes", 1 + 2 * count + mobilities, partial(_advance, modal, mobilities), reads=MODES)
    length, *held = routine.call(advance, [h, at[modal.impulse], *ends, *forces])

    def with_followers(moved: dict[str, Node]) -> dict[str, Node]:
        for link in modal.links:
            change = moved[link.displacement] - at[link.displacement]
            moved |= {key: let(system.by_key[key].confined(at[key] + change)) for key in link.followers}
        return moved

    predicted = with_followers({**at, **{modal.outputs[row]: held[n] for n, row in enumerate(modal.link_rows)}})
    rises = [let(link.force, predicted) - force for link, force in zip(modal.links, forces, strict=True)]
    solved, speeds = dict[str, Node](), list[Node]()
    if system.dampers:
        places = [next(n for n, link in enumerate(modal.links) if link.force.name == one.key) for one in system.dampers]
        gains = [held[(2 + j) * count : (3 + j) * count] for j in places]
        # The speeds if the other links rose as predicted, and the dampers' forces fell to 0.
        falls = [-force if n in places else rise for n, (force, rise) in enumerate(zip(forces, rises, strict=True))]
        free = [held[count + j] + total(map(Node.__mul__, row, falls)) for j, row in zip(places, gains, strict=True)]
        matrix = [[let(-row[k]) for k in places] for row in gains]
        new, speeds = Dampers(system, routine).solved(free, [forces[j] for j in places], matrix)
        for j, force in zip(places, new, strict=True):
            solved[modal.links[j].force.name], rises[j] = force, force - forces[j]
    correct = Builtin("correct_modes", len(modal.outputs), partial(_correct, modal), reads=MODES)
    outputs = dict(zip(modal.outputs, routine.call(correct, [length, *rises]), strict=True))
    return with_followers({**loads, **outputs, **solved, modal.impulse: ZERO}), speeds


def _lanes(numbers: Sequence[Any], w: np.ndarray) -> np.ndarray:
    return np.array([np.broadcast_to(number, w.shape[1]) for number in numbers]).reshape(-1, w.shape[1])


def _advance(
    modal: ModalSystem, mobilities: int, _: Mapping[str, Any], w: np.ndarray, h: Any, *given: Any
) -> list[Any]:
    """What `advance_modes` in kernels/modes.h does. w is [pole, lane]."""
    (impulse, first, last), forces = _lanes(given[:3], w), _lanes(given[3:], w)
    (free, steady, rising), of_load = propagators(modal.poles, np.broadcast_to(h, w.shape[1])), modal.inputs[:, :1]
    w[:] = (
        free * (w + of_load * impulse) + steady * (modal.inputs @ [first, *forces]) + rising * of_load * (last - first)
    )
    weights = modal.weights[modal.link_rows]
    gains = np.einsum("jp,pl,pk->jkl", weights[len(forces) :], rising, modal.inputs[:, 1:]) if mobilities else w[:0]
    return [h, *(weights @ w).real, *gains.real.reshape(-1, w.shape[1])]


def _correct(modal: ModalSystem, _: Mapping[str, Any], w: np.ndarray, h: Any, *rises: Any) -> list[np.ndarray]:
    """What `correct_modes` in kernels/modes.h does."""
    if rises:
        w += propagators(modal.poles, np.broadcast_to(h, w.shape[1]))[2] * (modal.inputs[:, 1:] @ _lanes(rises, w))
    return list((modal.weights @ w).real)
