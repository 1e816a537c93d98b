"""An incremental dynamic analysis: its demands, their quantiles and fragilities, and its tables."""

import math
import os
import re
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from gpufk.base import checks
from gpufk.base.files import replacing, require_writable
from gpufk.problem.methods import MonteCarlo
from gpufk.problem.models import Model
from gpufk.problem.vocabulary import METHODS, MODELS, build, describe

from .data import apart_from
from .fragility import Fragility
from .frames import require_pandas
from .labelled import Names
from .plots import new_axes
from .stored import Stored, unpacked, write_rows
from .tables import aligned, literal

_USUAL = 0.16, 0.5, 0.84
_MOST_CURVES, _MOST_LABELS = 200, 12
_UNITS_OF_PELICUN = {
    "PFA": "mps2",
    "PGA": "mps2",
    "SA": "mps2",
    "PFV": "mps",
    "PFD": "m",
    "PID": "unitless",
    "PRD": "unitless",
}


@dataclass(frozen=True, eq=False, repr=False)
class IncrementalAnalysis(Stored):
    """The peak demands of a model under records that were scaled to each of some intensities.

    Arrays are [record, intensity], with a last axis for the paths if parameters are uncertain.

    model, intensities, period, demand, collapse: what was asked.
    method: with the seed that gives the same draws again.
    names: those of the records.
    scales: by which each record, with its own scale, was multiplied.
    pgas: the scaled records' largest accelerations.
    demands: the peaks, and `inf` where they reached `collapse`.
    errors: of those, from halving the steps.
    others: more peaks, by name, which are `inf` at a collapse too.
    parameters: what each path drew. All records and intensities share the draws.
    backend: what ran.
    """

    model: Model
    method: MonteCarlo
    names: list[str]
    intensities: np.ndarray
    period: float
    demand: str
    collapse: float
    scales: np.ndarray
    pgas: np.ndarray
    demands: np.ndarray
    errors: np.ndarray
    others: dict[str, np.ndarray]
    parameters: dict[str, np.ndarray]
    backend: str

    _KEY = "ida"

    def _stored(self) -> dict[str, Any]:
        return super()._stored() | {"model": describe(self.model), "method": describe(self.method)}

    @classmethod
    def _of_stored(cls, stored: dict[str, Any]) -> Self:
        built = {"model": build(stored["model"], MODELS), "method": build(stored["method"], METHODS)}
        numbers = unpacked({key: value for key, value in stored.items() if key not in built})
        numbers["collapse"] = float(stored["collapse"])
        return cls(**numbers | built)

    def _by_path(self, array: np.ndarray) -> np.ndarray:
        return array.reshape(*self.scales.shape, -1)

    def _require_numbers(self) -> None:
        if lost := int(np.isnan(self.demands).sum()):
            raise ValueError(
                f"{lost:,} analyses blew up or ran out of time: give a finite collapse, or a longer time_limit"
            )

    def fragility(self, limit: float = math.inf) -> Fragility:
        """The lognormal fit of the probability that the demand reaches a `limit`, or by default of collapse."""
        limit = checks.positive("limit", limit, infinite=True)
        if self.collapse < limit < math.inf:
            raise ValueError(
                f"the analyses stopped at collapse={self.collapse:g}, so none can show {limit:g}: lower the limit"
            )
        self._require_numbers()
        return Fragility._of(limit, self.intensities, self._by_path(self.demands) >= limit)

    def quantiles(self, probabilities: Any = _USUAL) -> np.ndarray:
        """The demands under which those `probabilities` of the analyses lie, as [probability, intensity].

        One that rests on a collapse is `inf`.
        """
        shares = np.array(checks.one_or_many("probabilities", probabilities, checks.fraction))
        self._require_numbers()
        rising = np.sort(self._by_path(self.demands).swapaxes(1, 2).reshape(-1, len(self.intensities)), axis=0)
        places = np.round(shares * (len(rising) - 1), 9)
        below, above = rising[np.floor(places).astype(int)], rising[np.ceil(places).astype(int)]
        with np.errstate(invalid="ignore"):
            return np.where(np.isinf(above), np.inf, below + (above - below) * (places % 1)[..., None])

    def _columns(self) -> dict[str, np.ndarray]:
        record, level, path = (index.ravel() for index in np.indices(self._by_path(self.demands).shape))
        columns = {"record": np.array(self.names, object)[record], "intensity": self.intensities[level]}
        columns |= {"path": path} if self.demands.ndim == 3 else {}
        columns |= {"scale": self.scales[record, level], "demand": self.demands.ravel(), "error": self.errors.ravel()}
        columns["collapsed"] = np.isinf(self.demands).ravel()
        more = [
            *(array.ravel() for array in self.others.values()),
            *(array[path] for array in self.parameters.values()),
        ]
        return columns | dict(zip(apart_from(columns, [*self.others, *self.parameters]), more, strict=True))

    def _labelled(self) -> tuple[dict[str, Any], dict[str, Any]]:
        names, axes = Names(), ["record", "intensity", "path"]
        arrays = {"demand": self.demands, "error": self.errors, "scale": self.scales, "pga": self.pgas}
        coordinates = {names.new("record"): self.names, names.new("intensity"): self.intensities}
        names.new("path")
        variables = {
            names.new(name): (axes[: array.ndim], array) for name, array in (*arrays.items(), *self.others.items())
        }
        return variables | {names.new(name): (["path"], array) for name, array in self.parameters.items()}, coordinates

    def to_pandas(self) -> Any:
        """A DataFrame with a row for each analysis."""
        return require_pandas().DataFrame(self._columns())

    def save_for_pelicun(self, path: str | os.PathLike[str], intensity: float) -> None:
        """Write the demands at one `intensity` to `path`, as the CSV file that pelicun's `load_sample` reads.

        It has a row for each analysis that did not collapse. Its columns are the spectral acceleration, the ground's
        peak, and those `others` whose names are pelicun's, such as "PID-1-1".
        """
        require_writable(path)
        nearest = int(np.abs(self.intensities - checks.positive("intensity", intensity)).argmin())
        if not math.isclose(self.intensities[nearest], intensity, rel_tol=1e-3):
            raise ValueError(
                f"no analyses have the intensity {intensity:g} m/s²: the nearest is {self.intensities[nearest]:g}"
            )
        named = {name: array for name, array in self.others.items() if re.fullmatch(r"(PF[AVD]|P[IR]D)-\d+-\d+", name)}
        if not named and self.demand != "drift":
            raise ValueError(
                'pelicun needs demands by its own names: give ida others="storeys", or others={"PID-1-1": "d1/3"}'
            )
        stands = np.isfinite(self._by_path(self.demands)[:, nearest])
        if not stands.any():
            raise ValueError(
                f"every analysis collapsed at {intensity:g} m/s², so there are no demands: take a lower intensity"
            )
        ground = {
            f"SA_{self.period:.2f}-0-1": self.intensities + 0 * self.pgas,
            "PGA-0-1": self.pgas,
            "PFA-0-1": self.pgas,
        }
        arrays = ground | (named or {"PID-0-1": self.demands})
        columns = [np.broadcast_to(self._by_path(array)[:, nearest], stands.shape)[stands] for array in arrays.values()]
        units = [_UNITS_OF_PELICUN[re.split("[-_]", name)[0]] for name in arrays]
        rows = ([n, *row] for n, row in enumerate(np.column_stack(columns).tolist()))
        with replacing(path) as partial:
            write_rows(partial, [["", *(f"1-{name}" for name in arrays)], ["Units", *units], *rows])

    def __repr__(self) -> str:
        demands = self._by_path(self.demands)
        quantiles = np.full((3, len(self.intensities)), np.nan) if np.isnan(demands).any() else self.quantiles()
        rows = [["intensity (m/s²)", "16%", "50%", "84%", "collapses"]]
        for level, of_level, collapses in zip(
            self.intensities, quantiles.T, np.isinf(demands).sum(axis=(0, 2)), strict=True
        ):
            rows.append([f"{level:.5g}", *(f"{x:.4g}" for x in of_level), f"{collapses:,} of {demands[:, 0].size:,}"])
        note = f"peaks of {self.demand} under {len(self.names):,} records, scaled at a period of {self.period:.4g} s"
        return aligned(rows, [note])

    def plot(self, ax: Any = None) -> Any:
        """Draw the curves on `ax`, new axes by default, with their 16, 50 and 84% lines, and return the axes.

        A curve runs flat to the right where the next intensity collapses.
        """
        ax, order = new_axes() if ax is None else ax, np.argsort(self.intensities)
        curves = self._by_path(self.demands).swapaxes(1, 2).reshape(-1, len(order))
        edge = self.collapse if np.isinf(curves).any() else 1.05 * np.nanmax(curves)

        def draw(demands: np.ndarray, **style: Any) -> None:
            x, y = np.append(0, demands[order]), np.append(0, self.intensities[order])
            falls = np.flatnonzero(np.isinf(x[1:]) & np.isfinite(x[:-1])) + 1
            ax.plot(
                np.insert(np.where(np.isinf(x), np.nan, x), falls, edge), np.insert(y, falls, y[falls - 1]), **style
            )

        is_named = len(curves) == len(self.names) <= _MOST_LABELS
        for n in np.unique(np.linspace(0, len(curves) - 1, min(len(curves), _MOST_CURVES)).astype(int)):
            draw(curves[n], linewidth=0.8, **{"label": literal(self.names[n])} if is_named else {"color": "0.75"})
        for share, demands, dashes in zip(_USUAL, self.quantiles(), ("--", "-", ":"), strict=True):
            draw(demands, color="black", linestyle=dashes, linewidth=1.8, label=f"{share:.0%}")
        ax.set(xlabel=literal(f"peak of {self.demand}"), ylabel=f"pseudo-acceleration at {self.period:.3g} s (m/s²)")
        ax.set(xlim=(0, edge), ylim=(0, 1.05 * self.intensities.max()))
        ax.legend(loc="lower right", edgecolor="none", fontsize="x-small")
        return ax
