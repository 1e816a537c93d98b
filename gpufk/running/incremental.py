"""The entry point to incremental dynamic analysis."""

import dataclasses
import math
import os
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from gpufk.analysis.poles import fenced
from gpufk.backends import machine
from gpufk.base import checks
from gpufk.base.errors import AccuracyWarning, TooLargeError
from gpufk.base.per_point import at_points
from gpufk.montecarlo.histories import Outcome
from gpufk.montecarlo.suites import Suite, drawn_normals
from gpufk.problem.expressions import ZERO, parse
from gpufk.problem.loads import Record
from gpufk.problem.methods import MonteCarlo
from gpufk.problem.models import Model, ShearBuilding, Smooth, System
from gpufk.problem.models.base import unlowered
from gpufk.problem.models.modes import Modal
from gpufk.problem.quantities import Peak, names_read_by
from gpufk.problem.uncertain import at_medians, distributions_in
from gpufk.problem.vocabulary import describe
from gpufk.results.incremental import IncrementalAnalysis
from gpufk.services import blas

from .choice import with_seed
from .methods import general_dynamics
from .solving import require_model
from .spectra import elastic_spectra
from .suites import Surroundings, as_one, checked_method, checked_records, identity_of, names_of

_TOLERANCE = 1e-4  # of a demand, unless the method has an rtol
_DAMPING_RATIO = 0.05  # of the spectrum that measures an intensity
_MOST_ANALYSES, _BYTES_OF_A_PEAK = 10**8, 160


def ida(
    model: Model,
    records: Record | Sequence[Record],
    intensities: Any,
    period: float | None = None,
    demand: str = "drift",
    collapse: float = 0.1,
    *,
    paths: int | None = None,
    others: Mapping[str, str] | str | None = None,
    method: MonteCarlo | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    client: Any = None,
    workers: int | None = None,
    progress: bool = True,
) -> IncrementalAnalysis:
    """Scale each record to each intensity, and find the model's peak demand within the record's duration.

    model: whose load each record replaces.
    records: a list, as `Record.read_all` gives.
    intensities: pseudo-accelerations at 5% damping, in m/s².
    period: at which they are taken. By default it is the model's first.
    demand: an expression, whose largest absolute value counts.
    collapse: the demand at which an analysis stops, and counts as `inf`.
    paths: how many times uncertain parameters are drawn. Every record and intensity has the same draws.
    others: more expressions to take the peaks of, by name. "storeys" takes each drift ratio and floor acceleration of
        a ShearBuilding, by the names that pelicun has for them.
    method: a MonteCarlo, for its seed, backend, time limit for each analysis, and rtol, which is 1e-4 by default.
    checkpoint, client, workers, progress: as for `solve`.
    """
    surroundings = Surroundings(checkpoint, client, workers, progress)
    return ida_in(surroundings, model, records, intensities, period, demand, collapse, paths, others, method)


def _under(model: Model, load: Any) -> Model:
    if getattr(model, "envelope", None) is not None:
        raise ValueError("the model's envelope would change the records after they were scaled: drop it")
    if isinstance(model, System) and len(model.loads or ()) != 1:
        raise ValueError(f"each record takes the place of the one load, and this System has {len(model.loads or ())}")
    changes = {"loads": dict.fromkeys(model.loads or (), load)} if isinstance(model, System) else {"noise": load}
    with unlowered():
        return dataclasses.replace(model, **changes)  # type: ignore[type-var]


def _first_period(model: Model) -> float:
    if isinstance(model, Modal):
        period = float(model.periods[0])
    else:  # the undamped frequency of an oscillating mode is its eigenvalue's size
        modes = at_medians(model)._dynamics().eigenvalues
        period = 2 * math.pi / np.abs(modes[modes.imag > 0]).min() if (modes.imag > 0).any() else math.inf
    if not math.isfinite(period):
        raise ValueError("this model has no first period, at which to measure the intensities: give period=")
    return period


def _other_demands(model: Model, others: Any) -> dict[str, str]:
    if others == "storeys" and isinstance(model, ShearBuilding) and model.heights is not None:
        heights = enumerate(at_medians(model)._each("heights"), 1)
        return {name: of for n, h in heights for name, of in ((f"PID-{n}-1", f"d{n}/{h!r}"), (f"PFA-{n}-1", f"a{n}"))}
    if not isinstance(others, Mapping | None) or not all(isinstance(name, str) for name in others or ()):
        raise TypeError(
            'others must map names to expressions, or be "storeys" for a ShearBuilding with heights, '
            f"got {checks.brief(others)}"
        )
    return dict(others or {})


def _checked_paths(model: Model, paths: Any, analyses: int, peaks: int) -> int | None:
    uncertain = list(distributions_in(model))
    if uncertain and paths is None:
        raise ValueError(f"{uncertain[0]} is uncertain, so say how often to draw it: give paths=, such as 100")
    if paths is not None and not uncertain:
        raise ValueError("nothing in this model is uncertain, so all paths would be alike: drop paths=")
    paths = None if paths is None else checks.whole("paths", paths, 1, _MOST_ANALYSES)
    count = analyses * (paths or 1)
    if count > _MOST_ANALYSES or count * peaks * _BYTES_OF_A_PEAK > max(machine.free_memory(), 2**28):
        raise TooLargeError(
            f"the demands of {count:,} analyses do not fit in memory: take fewer paths, or split the records"
        )
    return paths


def _warn_about(outcome: Outcome, tolerance: float, collapse: float) -> None:
    peaks, errors = outcome.value[:, 0], outcome.error[:, 0]
    is_lost = np.isnan(outcome.value).any(axis=1)
    is_open, is_near = ~outcome.is_converged & ~is_lost, (peaks < collapse) & (peaks + errors >= collapse)
    doubts = {
        "blew up, or ran out of time, and their demands are not a number": is_lost,
        f"have not converged to {tolerance:g}, as on the brink of collapse: see their errors": is_open,
        "peak within their error of collapse, so either outcome may be right": is_near,
    }
    for text, is_doubted in doubts.items():
        if count := int(is_doubted.sum()):
            warnings.warn(f"{count:,} of {len(peaks):,} analyses {text}", AccuracyWarning, stacklevel=4)


def ida_in(
    surroundings: Surroundings, model: Model, records: Any, intensities: Any, period: float | None = None,
    demand: str = "drift", collapse: float = 0.1, paths: int | None = None, others: Any = None, method: Any = None,
) -> IncrementalAnalysis:  # fmt: skip
    require_model(model)
    records, method = checked_records("records", records), checked_method(method, MonteCarlo())
    method = dataclasses.replace(method, rtol=method.rtol or _TOLERANCE)
    levels = np.atleast_1d(checks.one_or_many("intensities", intensities, checks.positive))
    collapse, unloaded = checks.positive("collapse", collapse, infinite=True), _under(model, 0.0)
    period = _first_period(unloaded) if period is None else checks.non_negative("period", period)
    more, longest = _other_demands(model, others), max(record.duration for record in records)
    parse(demand, "demand")
    peaks = [Peak(of, longest) for of in (demand, *more.values())]
    paths = _checked_paths(unloaded, paths, len(records) * len(levels), len(peaks))
    asked = {
        "intensities": levels,
        "period": period,
        "peaks": describe(tuple(peaks)),
        "collapse": collapse,
        "paths": paths,
    }

    def identity() -> dict[str, Any]:
        return asked | {"ida": describe(unloaded), "records": identity_of(records), "method": describe(method)}

    with surroundings.context(identity) as context, blas.on_one_thread():
        method = with_seed(method, "MonteCarlo", context.checkpoint)
        psa = elastic_spectra(records, np.array([period]), _DAMPING_RATIO, method.backend, context)[1]
        for name in np.array(names_of(records))[psa[:, 0] == 0][:1]:
            raise ValueError(
                f"{checks.brief(str(name))} is zero throughout, so no scale gives it an intensity: leave it out"
            )
        scales = levels / psa
        load = as_one(records, np.arange(len(records)).repeat(len(levels)), scales.ravel())
        dynamics = _dynamics_of(_under(model, load), peaks, method)
        normals = None if paths is None else drawn_normals(dynamics, method, paths)
        outcome = Suite(dynamics, scales.size, normals, peaks, method, collapse).outcome(context)
    outcome.value[outcome.has_no_answer] = np.nan
    _warn_about(outcome, method.rtol or _TOLERANCE, collapse)
    has_collapsed = outcome.value[:, :1] >= collapse
    shape = scales.shape if paths is None else (*scales.shape, paths)
    demands, *other_peaks = np.where(has_collapsed, np.inf, outcome.value).T.reshape(-1, *shape)
    errors = np.where(has_collapsed[:, 0] & outcome.is_converged, 0, outcome.error[:, 0]).reshape(shape)
    drawn = {} if normals is None else at_points(dynamics.draws, 0).parameters(normals)
    pgas = scales * [[record.pga] for record in records]
    return IncrementalAnalysis(
        unloaded, method, names_of(records), levels, period, demand, collapse, scales, pgas, demands, errors,
        dict(zip(more, other_peaks, strict=True)), {name: one.values for name, one in drawn.items()},
        str(outcome.backend[0]),
    )  # fmt: skip


def _dynamics_of(model: Model, peaks: Sequence[Peak], method: MonteCarlo) -> Any:
    dynamics = general_dynamics(model, peaks, method)
    if peaks[0].of == "drift" and "drift" not in dict(dynamics.names):
        raise ValueError(
            'this model has no drift: give a ShearBuilding its heights, or name a demand, as in demand="x"'
        )
    random_starts = dynamics.draws.random_starts if dynamics.draws else dynamics.has_random_start
    has_expressions = isinstance(model, System | Smooth) or getattr(model, "force", None)
    has_poles = has_expressions and fenced(at_medians(at_points(model, 0))._dynamics()).poles
    if random_starts or has_poles:
        raise ValueError("an incremental analysis needs a start that is certain, and equations with no pole: use sweep")
    read = {name for peak in peaks for name in names_read_by(peak)}
    names = tuple(entry for entry in dynamics.names + dynamics.loads if entry[0] in read)
    for peak in peaks:  # while all names are there to be listed
        dynamics.observable(str(peak.of))
    return dynamics if dynamics.draws else dataclasses.replace(dynamics, names=names, loads=(), power=None, stored=ZERO)
