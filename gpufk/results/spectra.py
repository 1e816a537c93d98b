"""Response spectra, as arrays, as a table, as a picture and as a file."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from gpufk.base import checks

from .frames import require_pandas
from .plots import new_axes
from .stored import Stored
from .tables import aligned, literal

_LABELS = {
    "sd": "displacement (m)",
    "psa": "pseudo-acceleration (m/s²)",
    "sa": "absolute acceleration (m/s²)",
    "strength_ratio": "yield strength over elastic demand",
}
_MOST_LABELS, _MOST_ROWS = 12, 60


@dataclass(frozen=True, eq=False, repr=False)
class ResponseSpectrum(Stored):
    """The peaks of linear oscillators over all time, in SI units and to a relative error of 1e-6.

    Each array runs over the periods. A list of records adds a first axis.

    periods, damping_ratio, ductility: what was asked.
    names: those of the records.
    sd: the displacement.
    psa: ω² times that.
    sa: the absolute acceleration, which is also the shock spectrum.
    strength_ratio, strength_ratio_error: with a ductility, the largest yield strength over the elastic demand at which
        an elasto-plastic spring needs it. A list of ductilities adds an axis before the periods.
    backend: what ran.
    """

    periods: np.ndarray
    damping_ratio: float
    ductility: Any
    names: list[str]
    sd: np.ndarray
    psa: np.ndarray
    sa: np.ndarray
    strength_ratio: np.ndarray | None
    strength_ratio_error: np.ndarray | None
    backend: str

    _KEY = "spectrum"

    def _curves(self) -> dict[str, np.ndarray]:
        """Each array as [record, period]."""
        shape = len(self.names), -1, len(self.periods)
        curves = {name: getattr(self, name).reshape(shape)[:, 0] for name in ("sd", "psa", "sa")}
        for name in ("strength_ratio", "strength_ratio_error") * (self.ductility is not None):
            for n, ductility in enumerate(np.atleast_1d(self.ductility)):
                label = f"{name}, ductility={ductility:g}" if np.ndim(self.ductility) else name
                curves[label] = getattr(self, name).reshape(shape)[:, n]
        return curves

    def _columns(self) -> dict[str, np.ndarray]:
        places = {"record": np.repeat(self.names, len(self.periods)), "period": np.tile(self.periods, len(self.names))}
        return places | {name: curves.ravel() for name, curves in self._curves().items()}

    def _labelled(self) -> tuple[dict[str, Any], dict[str, Any]]:
        records, ductilities = ["record"] * (self.sd.ndim - 1), ["ductility"] * np.ndim(self.ductility)
        variables = {name: ([*records, "period"], getattr(self, name)) for name in ("sd", "psa", "sa")}
        for name in ("strength_ratio", "strength_ratio_error") * (self.ductility is not None):
            variables[name] = [*records, *ductilities, "period"], getattr(self, name)
        axes = {"record": self.names, "ductility": self.ductility, "period": self.periods}
        return variables, {name: axes[name] for name in (*records, *ductilities, "period")}

    def __repr__(self) -> str:
        columns = {name: column for name, column in self._columns().items() if "error" not in name}
        count = len(columns["period"])
        shown = np.unique(np.linspace(0, count - 1, min(count, _MOST_ROWS)).astype(int))
        cells = (
            [f"{x:.6g}" if isinstance(x, float) else x for x in column[shown].tolist()] for column in columns.values()
        )
        note = f"damping ratio {self.damping_ratio:g}, in m and s"
        if len(shown) < count:
            note += f"; {len(shown)} of {count:,} rows"
        return aligned([list(columns), *map(list, zip(*cells, strict=True))], [note])

    def to_pandas(self) -> Any:
        """A DataFrame with a row for each record and period."""
        return require_pandas().DataFrame(self._columns())

    def plot(self, ax: Any = None, of: str | None = None) -> Any:
        """Draw a curve for each record, and the median of a suite, and return the axes.

        ax: Matplotlib's axes, new ones by default.
        of: "sd", "psa", "sa" or "strength_ratio". By default it is the last if there is one, and otherwise "psa".
        """
        known = [name for name in _LABELS if getattr(self, name) is not None]
        of = checks.choice("of", of or ("psa" if self.ductility is None else "strength_ratio"), known)
        ax = new_axes() if ax is None else ax
        order, is_crowded = np.argsort(self.periods), len(self.names) > _MOST_LABELS
        for key, curves in self._curves().items():
            if key.partition(",")[0] != of:
                continue
            for name, curve in zip(self.names, curves[:, order], strict=True):
                style = {"color": "0.7"} if is_crowded else {"label": literal(name + key.removeprefix(of))}
                ax.plot(self.periods[order], curve, linewidth=1, **style)
            if len(curves) > 2:
                median = np.median(curves, axis=0)
                ax.plot(self.periods[order], median[order], "k", label="median" + key.removeprefix(of))
        scale = "log" if self.periods.max() > 10 * self.periods.min() > 0 else "linear"
        ax.set(xlabel="period (s)", ylabel=_LABELS[of], xscale=scale, title=f"{100 * self.damping_ratio:g}% damping")
        ax.legend(frameon=False, fontsize="small")
        return ax
