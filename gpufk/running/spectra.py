"""The entry point to response spectra."""

import math
import os
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from gpufk import backends
from gpufk.base import checks
from gpufk.montecarlo.elastic_spectra import MOST_SUBSTEPS, elastic_peaks, substeps
from gpufk.problem.loads import Record
from gpufk.problem.methods import MonteCarlo
from gpufk.results.spectra import ResponseSpectrum
from gpufk.services.cluster import common_backend
from gpufk.services.context import Context
from gpufk.services.pieces import in_pieces

from .ductility import strength_ratios
from .suites import Surroundings, checked_method, checked_records, identity_of, names_of
from .task import as_users_see_it

_RECORDS_OF_A_PIECE = 16
_RELATIVE_ERROR = 1e-6
_MOST_NUMBERS = 10**8


class _Piece(NamedTuple):
    records: Sequence[Record]
    periods: np.ndarray
    ratio: float
    backend: str


def _peaks(piece: _Piece) -> dict[str, np.ndarray]:
    backend = backends.get(piece.backend)
    with backend.explained_errors():
        peaks = [
            abs(one.scale) * elastic_peaks(one.values, one.dt, piece.periods, piece.ratio, backend)
            for one in piece.records
        ]
    return {"peaks": np.array(peaks)}


def elastic_spectra(
    records: Sequence[Record], periods: np.ndarray, ratio: float, backend: str, context: Context
) -> tuple[np.ndarray, np.ndarray, np.ndarray, str]:
    """sd, psa and sa, each as [record, period], and the backend that ran."""
    moves = periods > 0
    longest = max(record.dt for record in records)
    if substeps(shortest := periods[moves].min(initial=math.inf), longest) > MOST_SUBSTEPS:
        raise ValueError(
            f"a period of {shortest:g} s is far below the record's step of {longest:g} s: give 0 for a rigid body"
        )
    steps = float(sum(len(record.values) for record in records))
    work = backends.Workload(len(records), links=steps, path_steps=steps * len(periods))
    name = common_backend(partial(backends.select, backend, work), context.client, context.patience)
    size, count = _RECORDS_OF_A_PIECE, -(-len(records) // _RECORDS_OF_A_PIECE) * bool(moves.any())
    found = in_pieces(
        _peaks,
        lambda n: _Piece(records[n * size : (n + 1) * size], periods[moves], ratio, name),
        count,
        context.within("elastic", name),
        f"{len(records):,} spectra",
    )
    sd, psa, sa = np.zeros((3, len(records), len(periods)))
    psa[:] = sa[:] = [[record.pga] for record in records]
    if count:
        sd[:, moves], sa[:, moves] = np.concatenate([piece["peaks"] for piece in found]).swapaxes(0, 1)
        psa[:, moves] = sd[:, moves] * (2 * math.pi / periods[moves]) ** 2
    return sd, psa, sa, name


def response_spectrum(
    record: Record | Sequence[Record],
    periods: Any,
    damping_ratio: float = 0.05,
    ductility: Any = None,
    *,
    method: MonteCarlo | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    client: Any = None,
    workers: int | None = None,
    progress: bool = True,
) -> ResponseSpectrum:
    """The peaks of oscillators under a record, over all time: its elastic and shock spectra, and that of a ductility.

    record: one, or a list, which gives a row for each.
    periods: in seconds. The period 0 gives the record's own peak.
    damping_ratio: under 1. A quality factor Q is the ratio 1 / 2Q.
    ductility: one or several, from 1 up, for which to find the strength of an elasto-plastic spring.
    method: a MonteCarlo, for its backend and time limit.
    checkpoint, client, workers, progress: as for `solve`.
    """
    return spectrum_in(
        Surroundings(checkpoint, client, workers, progress), record, periods, damping_ratio, ductility, method
    )


def spectrum_in(
    surroundings: Surroundings,
    record: Any,
    periods: Any,
    damping_ratio: float = 0.05,
    ductility: Any = None,
    method: Any = None,
) -> ResponseSpectrum:
    records, method = checked_records("record", record), checked_method(method, MonteCarlo())
    periods = np.atleast_1d(checks.one_or_many("periods", periods, checks.non_negative))
    if not (ratio := checks.non_negative("damping_ratio", damping_ratio)) < 1:
        raise ValueError(f"damping_ratio must be under 1, got {damping_ratio}: 5% is 0.05")
    if ductility is not None:
        ductility = np.array(
            checks.one_or_many("ductility", ductility, partial(checks.between, low=1, high=1000))
        ).tolist()
    if method.rtol and method.rtol < _RELATIVE_ERROR:
        raise ValueError(f"a spectrum has a relative error of {_RELATIVE_ERROR:g}, and takes no smaller rtol: drop it")
    if len(records) * len(periods) * np.size(ductility) > _MOST_NUMBERS:
        raise ValueError(f"{len(records):,} records at {len(periods):,} periods are too many numbers: split the suite")
    inelastic: Any = None, None
    asked = {"periods": periods, "damping_ratio": ratio, "ductility": ductility, "backend": method.backend}
    with (
        surroundings.context(lambda: asked | {"spectra": identity_of(records)}) as context,
        as_users_see_it(method, False),
    ):
        *elastic, backend = elastic_spectra(records, periods, ratio, method.backend, context)
        if ductility is not None:
            unlimited = replace(method, time_limit=None)  # the limit is that of the whole search
            inelastic = strength_ratios(
                records, periods, ratio, elastic[0], np.atleast_1d(ductility), unlimited, context
            )
    first = (len(records),) * isinstance(record, list | tuple)
    sd, psa, sa = (array.reshape(*first, -1) for array in elastic)
    ratios, errors = (
        array if array is None else array.reshape(*first, *np.shape(ductility), -1) for array in inelastic
    )
    return ResponseSpectrum(periods, ratio, ductility, names_of(records), sd, psa, sa, ratios, errors, backend)
