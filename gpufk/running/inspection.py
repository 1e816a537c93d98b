"""A look inside the two methods: the PDE's solution and matrix, and a few of Monte Carlo's paths."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import scipy.sparse

from gpufk.analysis.functionals import PathFunctional
from gpufk.analysis.poles import fenced
from gpufk.analysis.structure import dynamics_of
from gpufk.base import checks
from gpufk.montecarlo.batches import choose_backend, path_runner
from gpufk.montecarlo.histories import is_history
from gpufk.montecarlo.normals import parameter_normals
from gpufk.montecarlo.records import Needs, Records
from gpufk.montecarlo.seeds import seed_of, seeded
from gpufk.montecarlo.steps import timed_program
from gpufk.pde.domain.choice import with_grid_keys
from gpufk.pde.fields import mean_from_every_start, operator_for
from gpufk.problem.dynamics import Dynamics
from gpufk.problem.expressions import ZERO, evaluate
from gpufk.problem.loads import Record
from gpufk.problem.methods import PDE, MonteCarlo
from gpufk.problem.models import Model
from gpufk.problem.quantities import Functional, Mean
from gpufk.problem.uncertain import distributions_in, with_draws
from gpufk.results import Result
from gpufk.results.plots import new_axes
from gpufk.services.progress import Progress

from .solving import require_model, solve
from .task import as_users_see_it

_OF_DAMPERS = 1e-3  # the tolerance of their forces, which near a reversal magnify the least error in time
_MOST_SAMPLES = 10**7


def _require(method: Any, kind: type) -> None:
    if not isinstance(method, kind):
        raise TypeError(f"method must be {kind.__name__}(...), got {checks.brief(method)}")


def solution(model: Model, of: str | Functional, time: float, method: PDE = PDE()) -> Result:  # noqa: B008
    """E of(time) from every starting point of a grid, whose nodes are in `Result.axes`.

    The error is given node by node, and is large near the truncation boundaries.

    model: of one or two states.
    of: an expression, or a Functional.
    time: one time, or `inf` for a discounted integral.
    method: a PDE. The grid has its resolution, or 48.
    """
    require_model(model)
    _require(method, PDE)
    quantity = Mean(of, checks.positive("time", time, infinite=True))
    with Progress() as progress, as_users_see_it(method):
        grid, estimate = mean_from_every_start(fenced(dynamics_of(model)), of, time, method, progress)
    dynamics = with_grid_keys(dynamics_of(model))
    axes = {dynamics.name_of(key): axis.nodes for key, axis in (("q", grid.q), ("y", grid.y)) if key in dynamics.laws}
    shape = tuple(map(len, axes.values()))
    return Result(
        estimate.value.reshape(shape),
        estimate.error.reshape(shape),
        estimate.backend,
        model,
        quantity,
        method,
        estimate.info,
        axes,
        {},
        "solution",
        "PDE",
    )


@dataclass(frozen=True, eq=False)
class Generator:
    """The backward equation  mass × u′ = matrix @ u,  where u[i × len(velocity) + j] is at position[i], velocity[j].

    `matrix` is in SciPy's CSR form.
    `mass` is 1 on ordinary rows, and 0 on the rows that state an impact or an oscillator's cut in velocity.
    For a System, `position` and `velocity` are its states in the order of a Density's axes. With one state,
    `velocity` is [0].
    """

    matrix: Any
    mass: np.ndarray
    position: np.ndarray
    velocity: np.ndarray


def generator(model: Model, method: PDE = PDE(), *, horizon: float = math.inf, time: float = 0.0) -> Generator:  # noqa: B008
    """The generator of a `model` as a SciPy CSR matrix.

    method: a PDE, for its scheme, resolution and truncation.
    horizon: the grid holds the motion up to this time.
    time: at which the loads are taken.
    """
    require_model(model)
    _require(method, PDE)
    with as_users_see_it(method):
        operator = operator_for(fenced(dynamics_of(model)), checks.positive("horizon", horizon, infinite=True), method)
        matrix = operator.matrix(0.0, checks.non_negative("time", time))
        grid = operator.grid
    mass = operator.backend.to_host(operator.mask(operator.backend.xp.ones(grid.size)))
    # Programs may multiply by it with *, which an array would take entry by entry.
    as_matrix = getattr(scipy.sparse, "csr_matrix", scipy.sparse.csr_array)
    matrix = as_matrix(matrix) if operator.backend.on_host else matrix.get()
    return Generator(-matrix, mass, grid.q.nodes, grid.y.nodes)


@dataclass(frozen=True, eq=False, repr=False)
class SamplePaths:
    """`paths["y"]` is an array [path, time].

    model, times: what was asked.
    states: those arrays, by the names of the model's states and of its uncertain parameters.
    seed: which gives the same paths again.
    loads: such arrays for the loads that have values, and for the acceleration `a`.
    """

    model: Model
    times: np.ndarray
    states: dict[str, np.ndarray]
    seed: int
    loads: dict[str, np.ndarray] = field(default_factory=dict)

    def __getitem__(self, name: str) -> np.ndarray:
        arrays = self.states | self.loads
        return arrays[checks.choice("the state", name, arrays)]

    def __repr__(self) -> str:
        paths = len(next(iter(self.states.values())))
        return f"{paths} paths of {checks.listing(self.states)} at {len(self.times)} times (seed {self.seed})"

    def plot(self, ax: Any = None, name: str | None = None) -> Any:
        """Draw one state against time, and return the axes.

        ax: Matplotlib's axes, new ones by default.
        name: the state. By default it is x, the roof or else the first.
        """
        name = name or next(name for name in ("x", "roof", *self.states) if name in self.states)
        ax = new_axes() if ax is None else ax
        ax.plot(np.sort(self.times), self._curves(self[name]), linewidth=0.8)
        dynamics = self.model._observed_by([name])._lowered()
        key = dict(dynamics.names).get(name, ZERO).name  # or else it is a drawn parameter
        for wall in dynamics.by_key[key].walls if key else ():
            if math.isfinite(wall.place) and not wall.nodes:  # or else each path has its own
                ax.axhline(wall.place, color="black", linewidth=1)
        ax.set(xlabel="time", ylabel=name)
        return ax

    def records(self, name: str) -> list[Record]:
        """The acceleration of that `name` on each path as a Record, such as a floor's, for its response spectrum."""
        steps = np.diff(self.times)
        if self.times[0] != 0 or not len(steps) or steps[0] <= 0 or np.ptp(steps) > 1e-6 * steps[0]:
            raise ValueError("a Record needs times that rise evenly from 0: ask for numpy.linspace(0, end, count)")
        dt, paths = float(f"{steps.mean():.12g}"), self._curves(self[name]).T
        return [Record(path, dt, name=name + f", path {n}" * (len(paths) > 1)) for n, path in enumerate(paths, 1)]

    def plot_hysteresis(self, ax: Any = None, storey: int = 1, link: int | None = None) -> Any:
        """Draw the restoring force against the deformation, and return the axes.

        ax: Matplotlib's axes, new ones by default.
        storey: counted from the ground up. Its loop is that of its spring and its links together.
        link: counted from 1, among those of that storey or of a Structure, for its own loop.
        """
        drawn = {name: self.states[name][:, :1] for name in distributions_in(self.model)}
        model = with_draws(self.model, drawn)
        loops = model._loops(self.states)
        storey = checks.whole("storey", storey, 1, len(loops) or 1)
        loops = loops[storey - 1 : storey] if loops and link is None else model._link_loops(self.states, storey)
        if not loops:
            raise ValueError(
                "there is no such link" if link else "only a spring that yields and a link have hysteresis loops"
            )
        deformation, force, labels = loops[0 if link is None else checks.whole("link", link, 1, len(loops)) - 1]
        ax = new_axes() if ax is None else ax
        ax.plot(self._curves(deformation), self._curves(force), linewidth=0.8)
        ax.set(xlabel=labels[0], ylabel=labels[1])
        return ax

    def _curves(self, values: np.ndarray) -> np.ndarray:
        """The curves [time, path] in the order of time, with one path for all if they are alike."""
        are_alike = all((state == state[0]).all() for state in self.states.values())
        return values[: 1 if are_alike else None].T[np.argsort(self.times)]


def sample_paths(model: Model, times: Any, method: MonteCarlo = MonteCarlo(paths=3)) -> SamplePaths:  # noqa: B008
    """All paths of a small Monte Carlo run of a `model`, at the given `times`. With no noise they are alike.

    method: a MonteCarlo, for the number of paths, the seed and the steps.
    """
    require_model(model)
    _require(method, MonteCarlo)
    times = np.atleast_1d(checks.one_or_many("times", times, checks.non_negative))
    if method.paths * len(times) > _MOST_SAMPLES:
        raise ValueError(
            f"{method.paths:,} paths at {len(times):,} times are too many to keep: use MonteCarlo(paths=5)"
        )
    if method.rtol or method.time_limit:
        raise ValueError("sample paths are few, and have no error to reach or to report: drop rtol and time_limit")
    if method.rare:
        raise ValueError("sample paths are ordinary ones: drop rare=True")
    dynamics, seed = fenced(dynamics_of(model._observed_by(None))), seed_of(seeded(method))
    dynamics = replace(dynamics, names=dynamics.names + dynamics.loads)
    if is_history(dynamics, [Mean("t", tuple(times))], method):
        states = _history(model, dynamics, times, replace(method, seed=seed))
    else:
        states = _random_paths(dynamics, times, method, seed)
    loads = {name: states.pop(name) for name, _ in dynamics.loads if name in states}
    return SamplePaths(model, times, states, seed, loads)


def _random_paths(dynamics: Dynamics, times: np.ndarray, method: MonteCarlo, seed: int) -> dict[str, np.ndarray]:
    variant = Needs().variant(dynamics, method)
    # Each path is looked at by itself, so it gets the steps of a large run.
    fine = MonteCarlo(10**6, scheme=method.scheme, dt=method.dt)
    program, output_times = timed_program(variant, times.tolist(), fine, seed)
    backend = choose_backend(method.backend, program, method.paths)
    with Progress(), backend.explained_errors(), as_users_see_it(method):
        raw = path_runner(program, backend).run(0, method.paths, lambda: None)
        records = Records(raw, 1, output_times, variant, backend)
        states = {
            name: backend.to_host(records.value(PathFunctional(node), times))[:, 0].T
            for name, node in dynamics.names
            if not node.is_number
        }
        if draws := dynamics.draws:
            drawn = draws.parameters(parameter_normals(backend, seed, 0, method.paths, draws.normals))
            states |= {name: np.repeat(one.values[:, None], len(times), axis=1) for name, one in drawn.items()}
    return states


def _history(model: Model, dynamics: Dynamics, times: np.ndarray, method: MonteCarlo) -> dict[str, np.ndarray]:
    """The one path under records, with steps that are known to have converged."""
    names = {node.name: name for name, node in reversed(dynamics.names) if node.name in dynamics.laws}
    others = [name for name, node in dynamics.names if not node.variables <= names.keys()]  # which read unnamed states
    meanings, forces, known = dict(dynamics.names), {one.key for one in dynamics.dampers}, dict[str, np.ndarray]()
    wanted = *names.values(), *others
    for is_rough, rtol in (False, None), (True, _OF_DAMPERS):
        if asked := [name for name in wanted if is_rough == bool(meanings[name].variables & forces)]:
            results = solve(model, [Mean(name, tuple(times)) for name in asked], replace(method, rtol=rtol))
            known |= {name: np.tile(one.value, (method.paths, 1)) for name, one in zip(asked, results, strict=True)}
    known |= {key: known[name] for key, name in names.items()}
    return {
        name: known[name] if name in others else evaluate(node, known)
        for name, node in dynamics.names
        if not node.is_number
    }
