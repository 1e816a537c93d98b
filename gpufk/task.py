"""One model by one method: from descriptions to a solver's job, and from its estimates to results."""

import time
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from . import backends, montecarlo, pde
from .checkpoint import Checkpoint
from .context import Context
from .dynamics import Dynamics
from .estimate import Estimate
from .functionals import dynamics_for
from .histogram import cells_for
from .methods import PDE, Method, MonteCarlo
from .models import Model
from .quantities import Density, Quantity
from .results import Result, Results
from .results.records import from_json, to_json


def with_seed(method: Method, name: str, checkpoint: Checkpoint) -> Method:
    """A seed that is drawn goes into the checkpoint first, so that a resumed run has the same."""
    if isinstance(method, PDE) or method.seed is not None:
        return method
    part = checkpoint.within("seed", name)
    saved = part.load()
    seed = montecarlo.draw_seed() if saved is None else int(saved["seed"])
    part.save({"seed": seed})
    return replace(method, seed=seed)


@dataclass(frozen=True)
class Task:
    model: Model
    quantities: Mapping[str, Quantity]
    method: Method
    method_name: str

    def jobs(self) -> list[tuple[list[str], pde.Job | montecarlo.Job]]:
        """Each with the names of its quantities. Raises whatever can be known to be wrong before the work begins."""
        groups: dict[Dynamics, list[str]] = {}
        dynamics = self.model._dynamics()
        for name, quantity in self.quantities.items():
            groups.setdefault(dynamics_for(dynamics, quantity), []).append(name)
        job: Any = montecarlo.Job if isinstance(self.method, MonteCarlo) else pde.Job
        return [
            (names, job(own, [self.quantities[name] for name in names], self.method)) for own, names in groups.items()
        ]

    def run(self, context: Context) -> Results:
        if (results := load_finished(context.checkpoint)) is not None:
            return results
        if context.client is None and self.method.backend != "auto":
            backends.get(self.method.backend)
        began, estimates = time.perf_counter(), dict[str, Estimate]()
        for number, (names, job) in enumerate(self.jobs()):
            estimates |= dict(zip(names, job.run(context.within(number)), strict=True))
        seconds = time.perf_counter() - began
        results = Results(self._result(name, estimates[name], seconds) for name in self.quantities)
        save_finished(context.checkpoint, results)
        return results

    def _result(self, name: str, estimate: Estimate, seconds: float) -> Result:
        quantity = self.quantities[name]
        axes = {axis: np.array(values) for axis, values in quantity._axes().items() if isinstance(values, tuple)}
        info = estimate.info | {"seconds": seconds}
        if estimate.cautions:
            info["warnings"] = list(dict.fromkeys(estimate.cautions))
        shape = (*map(len, axes.values()), *[-1] * isinstance(quantity, Density))
        value, error = (
            array.reshape(shape) if shape else float(array[0]) for array in (estimate.value, estimate.error)
        )
        result = Result(
            value, error, estimate.backend, self.model, quantity, self.method, info, axes, {}, name, self.method_name
        )
        return _as_density(result, quantity) if isinstance(quantity, Density) else result


def load_finished(checkpoint: Checkpoint) -> Results | None:
    saved = checkpoint.within("finished").load()
    return None if saved is None else from_json(saved["results"].tobytes())


def save_finished(checkpoint: Checkpoint, results: Results) -> None:
    if checkpoint.is_kept:
        checkpoint.within("finished").save({"results": np.frombuffer(to_json(results).encode(), np.uint8)})


def _as_density(flat: Result, quantity: Density) -> Result:
    """From the probabilities of cells, end to end, to densities on their axes."""
    dynamics = flat.model._dynamics()
    cells = cells_for(dynamics, quantity)
    values, errors = cells.split(flat.value), cells.split(flat.error)
    q, y = (
        {name: (edges[1:] + edges[:-1]) / 2}
        for name, edges in ((dynamics.position_name, cells.q_edges), ("y", cells.y_edges))
    )
    dq, dy, side = (
        np.ptp(cells.q_range) / cells.bins,
        np.ptp(cells.y_range) / cells.bins,
        {"side": np.array([-1.0, 1.0])},
    )

    def part(key: str, name: str, size: float, axes: dict[str, np.ndarray]) -> Result:
        return replace(flat, value=values[key] / size, error=errors[key] / size, axes=flat.axes | axes, name=name)

    parts = [part("position", "marginal_position", dq, q), part("y", "marginal_velocity", dy, y)]
    if dynamics.wall == "yield":
        parts += [part("plastic_lines", "plastic_lines", dy, side | y), part("plastic_mass", "plastic_mass", 1, side)]
    return replace(part("joint", flat.name, dq * dy, q | y), parts={result.name: result for result in parts})
