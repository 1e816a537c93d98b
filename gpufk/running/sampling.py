"""The entry point to each path's own values."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from gpufk.analysis.poles import fenced
from gpufk.analysis.support import Case
from gpufk.backends import machine
from gpufk.base import checks
from gpufk.base.errors import AccuracyWarning, TooLargeError
from gpufk.montecarlo import seeded
from gpufk.montecarlo.samples import sampled
from gpufk.montecarlo.support import SUPPORT
from gpufk.problem.methods import MonteCarlo
from gpufk.problem.models import Model
from gpufk.problem.quantities import Crossing, Damage, DissipatedEnergy, Mean, Peak, Quantity
from gpufk.problem.uncertain import distributions_in
from gpufk.results import Samples
from gpufk.results.samples import shape_of
from gpufk.services.context import Context
from gpufk.services.progress import Progress

from .methods import dynamics_to_solve
from .sizes import numbers_of
from .solving import named_quantities, require_model
from .task import Task

_OF_ONE_PATH = Mean, Peak, Crossing, DissipatedEnergy, Damage
_BYTES_OF_A_VALUE = 40  # with the copies that are made on the way


def _require_samples(model: Model, quantities: Mapping[str, Quantity], method: MonteCarlo) -> None:
    if not isinstance(method, MonteCarlo):
        raise TypeError(f"only paths give samples: method must be MonteCarlo(...), got {checks.brief(method)}")
    if method.rtol or method.rare:
        raise ValueError("samples are a given number of ordinary paths: drop rtol and rare, and set paths")
    if not quantities:
        raise ValueError('samples needs at least one quantity, such as {"peak": Peak("x", 10)}')
    parameters = distributions_in(model)
    for name, quantity in quantities.items():
        if not isinstance(quantity, _OF_ONE_PATH):
            kinds = checks.listing((kind.__name__ for kind in _OF_ONE_PATH), "or")
            raise ValueError(f"a single path has no {type(quantity).__name__}: samples takes a {kinds}")
        if isinstance(quantity, Peak) and np.isinf(quantity.times).any():
            raise ValueError("samples take a Peak only at finite times, such as the record's duration")
        if name in parameters:
            raise ValueError(f"{checks.brief(name)} is the name of an uncertain parameter: give the quantity another")
    values = method.paths * (sum(map(numbers_of, quantities.values())) + 4 * len(parameters))
    if values * _BYTES_OF_A_VALUE > max(machine.free_memory(), 2**28):
        raise TooLargeError(f"the values of {method.paths:,} paths do not fit in memory: ask for fewer paths or times")


def samples(
    model: Model,
    quantities: Mapping[str, Quantity] | Sequence[Quantity] | Quantity,
    method: MonteCarlo | None = None,
    *,
    progress: bool = True,
) -> Samples:
    """Each path's own value of some quantities, beside the parameters that it drew.

    model: whose noise, start or parameters are random.
    quantities: a mapping from names to a Mean, a Peak, a Crossing, a DissipatedEnergy or a Damage. All come from
        the same paths.
    method: a MonteCarlo, for the number of paths and the seed. The steps are those that the means would take.
    progress: as for `solve`.
    """
    require_model(model)
    named, method = named_quantities(quantities), MonteCarlo() if method is None else method
    _require_samples(model, named, method)
    method, asked = seeded(method), list(named.values())
    task = Task(model, named, method, "MonteCarlo")
    with Progress(progress) as bar, task.under_its_limit():
        (dynamics, _), *others = task.groups
        if others:  # each would have other paths, or paths that end early
            signals = dict.fromkeys(signal for reduced, _ in task.groups for signal in reduced.signals)
            dynamics = replace(fenced(dynamics_to_solve(model, asked, method)), signals=tuple(signals))
        for quantity in asked:
            SUPPORT.require(Case(dynamics, quantity, method))
        arrays, cautions, parameters, backend = sampled(dynamics, asked, method, Context(progress=bar))
    for name, texts in zip(named, cautions, strict=True):
        for text in texts:
            warnings.warn(checks.printable(f"{name}: {text}"), AccuracyWarning, stacklevel=2)
    values = {name: array.reshape(-1, *shape_of(named[name])) for name, array in zip(named, arrays, strict=True)}
    return Samples(model, named, method, values, parameters, backend)
