"""Fitting a base mesh to what is asked for.

Elements go where paths and the quantity meet: along the orbit that touches the corners if the damping is light, and far
out in the tail if the event is rare.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from gpufk.analysis.reduction import in_general
from gpufk.base import budget
from gpufk.pde.domain.domain import Domain
from gpufk.pde.elements.base_mesh import first_base_mesh
from gpufk.pde.elements.mesh import BaseMesh, Mesh
from gpufk.pde.evaluation.element_space import ElementSpace
from gpufk.pde.evaluation.problem import Problem
from gpufk.pde.evaluation.requests import Flux, Histogram, Values, observables, states_read
from gpufk.pde.linear.factored import solver_name
from gpufk.problem.expressions import call

from .indicators import error_shares
from .steps import changes, error_ratio

_NEAR_THE_WORST = 0.05
_ONE_HALVING = 16  # about by how much it lowers what an element causes
_LEFT_TO_THE_DEGREE = 5e-5  # an error on the coarsest mesh that halving elements no longer repays
_CHEAP = 5000  # unknowns of a plane
_BESIDE_LAYERS = 0.1  # in a plain problem, halving does little for an element that ends in a singularity
_TIGHT = 3e-6
_TOO_LITTLE_TO_DOUBLE, _ENOUGH_WHEN_DOUBLED = 0.5, 3  # changes, over the tolerance


def is_plain(problem: Problem, domain: Domain) -> bool:
    """Whether a few digits are asked of a motion that has had time to spread, and that nothing keeps narrow.

    An exit or a discount leaves the weights singular at the start, and a third state that moves freely smooths less
    than white noise does.
    """
    if problem.in_time:
        has_spread = all(
            time > 2 * domain.time_scale for request in problem.requests for time in vars(request)["times"] if time
        )
    else:
        has_spread = math.isinf(problem.setting.horizon)
    is_narrow = domain.absorbs or problem.dynamics.depends_on_time or solver_name(problem.dynamics) == "planes"
    return has_spread and problem.method.rtol > _TIGHT and not is_narrow


def base_mesh_for(problem: Problem, domain: Domain) -> BaseMesh:
    """The first base mesh, from the equations and from what is asked."""
    requests, horizon = problem.requests, problem.setting.horizon
    nodes = list(dict.fromkeys(node for request in requests for node in observables(request)))
    nodes += [call("sign", request.gap) for request in requests if isinstance(request, Flux)]
    binned = {key for request in requests if isinstance(request, Histogram) for key in states_read(request)}
    general = in_general(problem.dynamics)
    return first_base_mesh(general, domain, nodes, horizon, is_plain=is_plain(problem, domain), binned=binned)


def fitted(problem: Problem, base: BaseMesh, space: ElementSpace) -> tuple[BaseMesh, bool]:
    """Halve the elements that cause most of the error, unless higher degrees would do that more cheaply.

    Also whether it is worth looking again, as it always is before costly time steps.
    """
    lines, needs = space.grid.axes, []
    beside_layers = _BESIDE_LAYERS if is_plain(problem, base.domain) else 1 if space.operator.varies else 0.4
    for need, line, base_axis in zip(error_shares(problem, space), lines, base.base_axes, strict=False):
        edges = np.isin(base_axis.edges, [point.place for point in base_axis.grading_points])
        has_layers = (edges[1:] | edges[:-1])[line.parents]
        needs.append(need * (line.parents >= 0) * np.where(has_layers, beside_layers, 1))
    allowed = max(3 * problem.method.rtol, _LEFT_TO_THE_DEGREE) * max(1, math.prod(space.grid.shape[:2]) / _CHEAP) ** 2
    worst = max(need.max() for need in needs)
    better = halved(base, space.grid, [need > max(allowed, _NEAR_THE_WORST * worst) for need in needs])
    return better, space.operator.varies or worst > _ONE_HALVING * allowed


def halved(base: BaseMesh, mesh: Mesh, marks: list[np.ndarray]) -> BaseMesh:
    """The base mesh with the marked elements of each axis of one of its meshes cut in two."""
    base_axes = []
    for base_axis, line, marked in zip(base.base_axes, mesh.axes, marks, strict=False):
        edges = np.array(base_axis.edges)
        split = line.parents[marked]
        split = split[np.diff(edges)[split] > 1e-9 * np.abs(edges[split])]
        base_axes.append(base_axis.with_edges((edges[split] + edges[split + 1]) / 2))
    return replace(base, base_axes=tuple(base_axes))


def crowded(problem: Problem, base: BaseMesh, run: Callable[[BaseMesh], list[Values]]) -> BaseMesh:
    """Double the nodes of a coloured load for as long as that changes the coarsest mesh's values.

    A slow load that presses the mass on a wall needs many. Their error falls so slowly from level to level that another
    of the opposite sign could hide it.
    """
    *plane, load = base.base_axes
    if not load.gaussian:
        return base
    values = run(base)
    change = math.inf
    while change > _ENOUGH_WHEN_DOUBLED and load.crowding < budget.current().hermite_multiplier:
        load = replace(load, crowding=2 * load.crowding)
        better = run(doubled := replace(base, base_axes=(*plane, load)))
        if (change := error_ratio(problem, changes(values, better, 1), better)) > _TOO_LITTLE_TO_DOUBLE:
            base, values = doubled, better
    return base
