"""The crude steps of a pilot run for a Structure, whose modes are stepped exactly."""

import numpy as np

from gpufk.problem.dynamics import Dynamics
from gpufk.problem.expressions import Tape
from gpufk.problem.modal import propagators

from .general_ensemble import GeneralEnsemble


class ModalEnsemble(GeneralEnsemble):
    def __init__(self, dynamics: Dynamics, inflation: float, turn: float) -> None:
        super().__init__(dynamics, inflation, turn)
        assert dynamics.modal is not None
        self.modal = modal = dynamics.modal
        self.modes = np.zeros((len(modal.poles), 2 * self.paths), complex)
        self.driving = Tape([modal.load, *(link.force for link in modal.links)])
        self.outputs = [self.row[key] for key in modal.outputs]

    def _inputs(self, values: np.ndarray, step: float) -> np.ndarray:
        """The load and the links' forces."""
        state = self._state(self.crude.with_dampers(values, self.time, step), self.time + step / 2)
        return np.array([np.broadcast_to(one, 2 * self.paths) for one in self.driving(state)])

    def _observed(self, values: np.ndarray, before: np.ndarray) -> np.ndarray:
        values[self.outputs] = (self.modal.weights @ self.modes).real
        for link in self.modal.links:
            for row in map(self.row.__getitem__, link.followers):
                change = values[self.row[link.displacement]] - before[self.row[link.displacement]]
                values[row] = before[row] + change
        return self.crude.within_walls(values, self.time)

    def _drift(self, step: float) -> None:
        modal, before, impulse = self.modal, self.values.copy(), self.row[self.modal.impulse]
        values = self.crude.runge_kutta(self.values, self.time, step)
        free, steady, rising = propagators(modal.poles, step)
        first = self._inputs(before, step)
        self.modes = free * (self.modes + modal.inputs[:, :1] * before[impulse]) + steady * (modal.inputs @ first)
        self.modes += rising * (modal.inputs @ (self._inputs(self._observed(values, before), step) - first))
        values[impulse] = 0
        self.values = self.crude.confined(self._observed(values, before), self.time)

    def _restart(self, finished: np.ndarray) -> None:
        super()._restart(finished)
        self.modes[:, finished] = 0
