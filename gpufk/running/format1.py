"""Going on with a sweep from a checkpoint of format 1, which knew only single points and bundles of histories."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from gpufk.base.per_point import PerPoint, PointsDiffer, at_points, groups_of, varying_in
from gpufk.montecarlo.histories import Histories, Outcome
from gpufk.problem.models.base import unlowered
from gpufk.results import Result
from gpufk.services.context import Context

from .study import Study
from .task import Task
from .together import histories_of

_LANES, _LANES_ON_CUDA, _MOST_NUMBERS = 512, 2**14, 2**23


def saved_histories(study: Study, name: str, numbers: np.ndarray, context: Context) -> Iterator[Result]:
    """The results of the bundles that are there. A bundle had one record and one start, and is known by its points."""
    try:
        with unlowered():
            model = study.model_at(study.points.together(numbers))
        task = Task(model, study.quantities, study.methods[name], name)
        if len(numbers) < 2 or not (found := histories_of(task)):
            return
        dynamics, method = found
        for number in varying_in([dynamics.inputs, getattr(model, "start", None), getattr(model, "exponent", None)]):
            number.common()
    except PointsDiffer as differ:
        for members in groups_of(differ.labels):
            yield from saved_histories(study, name, numbers[members], context) if len(members) < len(numbers) else ()
        return
    except (ValueError, TypeError):
        return
    quantities = list(study.quantities.values())
    outputs = sum(np.size(quantity._axes()["time"]) + 20 for quantity in quantities)
    lanes = _LANES_ON_CUDA if method.backend == "cuda" else _LANES
    size = max(1, min(lanes, _MOST_NUMBERS // (outputs * (len(dynamics.states) + len(varying_in(model))))))
    for first in range(0, len(numbers), size):
        bundle = np.arange(first, min(first + size, len(numbers)))
        with suppress(PointsDiffer):
            if (saved := context.checkpoint.within("lanes", name, numbers[bundle].tolist()).load()) is None:
                continue
            histories = Histories(at_points(dynamics, bundle), quantities, method, len(bundle))
            for lanes_done, estimates in histories.answers(outcome := Outcome(**saved)):
                some, done = replace(task, model=at_points(model, bundle[lanes_done])), numbers[bundle[lanes_done]]
                for quantity, estimate in zip(study.quantities, estimates, strict=True):
                    result = some.result(quantity, method, estimate, PerPoint(outcome.seconds[lanes_done]))
                    yield study.placed(result, name, PerPoint(done), study.points.labels(done))
