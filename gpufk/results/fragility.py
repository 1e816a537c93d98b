"""A lognormal fragility, fitted to counts by their binomial likelihood (Baker 2015)."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import log_ndtr, ndtr

from .plots import new_axes
from .tables import with_error

_RESAMPLES, _MOST_NUMBERS = 1000, 2 * 10**8
_MOST_STEPS = 100


def _overlaps(logs: np.ndarray, counts: np.ndarray, trials: int) -> tuple[np.ndarray, np.ndarray]:
    """For each row, the lowest level with a pass and the highest with none. Only if they cross is there a maximum."""
    return np.where(counts > 0, logs, np.inf).min(axis=1), np.where(counts < trials, logs, -np.inf).max(axis=1)


def _fitted(logs: np.ndarray, counts: np.ndarray, trials: int) -> tuple[np.ndarray, np.ndarray]:
    """The logarithm of the median, and the dispersion, for each row of counts. Probit regression is concave.

    Counts that jump from none to all have the dispersion 0, and those that do not rise have none that is finite.
    """
    lowest, highest = _overlaps(logs, counts, trials)
    centred = logs - logs.mean()
    rises = counts @ centred > 1e-9
    is_regular = (lowest < highest) & rises
    shares, basis = counts[is_regular] / trials, np.column_stack([np.ones(len(logs)), centred / centred.std()])
    weights = np.zeros((len(shares), 2))
    for _ in range(_MOST_STEPS):
        z = weights @ basis.T
        up, down = (np.exp(-z * z / 2 - np.log(2 * np.pi) / 2 - log_ndtr(way * z)) for way in (1, -1))
        slope, curvature = shares * up - (1 - shares) * down, shares * up * (z + up) + (1 - shares) * down * (down - z)
        hessian = np.einsum("rl,li,lj->rij", curvature, basis, basis) + 1e-14 * np.eye(2)
        weights += (change := np.linalg.solve(hessian, (slope @ basis)[..., None])[..., 0])
        if np.abs(change).max(initial=0) < 1e-10:
            break
    with np.errstate(invalid="ignore"):
        middle = np.where(
            lowest >= highest, (lowest + highest) / 2, np.where(2 * counts.mean(axis=1) < trials, np.inf, -np.inf)
        )
    dispersions = np.where(rises, 0.0, np.inf)
    dispersions[is_regular] = centred.std() / weights[:, 1]
    middle[is_regular] = logs.mean() - weights[:, 0] * dispersions[is_regular]
    return middle, dispersions


def _spread(values: np.ndarray) -> float:
    """Half the range of the middle 68%, which is a standard deviation that a few wild resamples cannot move."""
    low, high = np.quantile(values, [0.1587, 0.8413], method="nearest")
    return float(high - low) / 2 if np.isfinite(high) else np.inf


@dataclass(frozen=True, eq=False, repr=False)
class Fragility:
    """P(demand ≥ `limit`) = Φ(ln(intensity / `median`) / `dispersion`). With the limit `inf` it is that of collapse.

    median_error, dispersion_error: standard errors, from resampling the records and any draws.
    intensities: those of the analysis, in m/s².
    counts: how many analyses passed the limit at each.
    trials: how many there were at each.
    """

    limit: float
    median: float
    dispersion: float
    median_error: float
    dispersion_error: float
    intensities: np.ndarray
    counts: np.ndarray
    trials: int

    @classmethod
    def _of(cls, limit: float, intensities: np.ndarray, passes: np.ndarray) -> "Fragility":
        """The fit to outcomes as [record, intensity, path]."""
        records, _, paths = passes.shape
        logs, counts, trials = np.log(intensities), passes.sum(axis=(0, 2)), records * paths
        _require_a_fit(logs, counts, trials, "collapse" if np.isinf(limit) else f"reach {limit:g}")
        (middle,), (dispersion,) = _fitted(logs, counts[None], trials)
        random, outcomes = np.random.default_rng(0), passes.astype(np.float32)
        resamples = int(np.clip(_MOST_NUMBERS // passes.size, 200, _RESAMPLES))
        of_records, of_paths = (random.multinomial(n, np.ones(n) / n, resamples) for n in (records, paths))
        by_record = (outcomes.reshape(-1, paths) @ of_paths.T.astype(np.float32)).reshape(records, len(logs), resamples)
        middles, dispersions = _fitted(logs, np.einsum("sr,rls->sl", of_records, by_record), trials)
        with np.errstate(over="ignore"):
            errors = (_spread(np.exp(middles)), _spread(dispersions)) if trials > 1 else (np.inf, np.inf)
        return cls(limit, float(np.exp(middle)), float(dispersion), *errors, intensities, counts, trials)

    def probability(self, intensity: Any) -> Any:
        """The fitted probability at an `intensity` in m/s², or at several."""
        with np.errstate(divide="ignore"):
            return ndtr(np.log(np.asarray(intensity) / self.median) / self.dispersion)

    @property
    def _event(self) -> str:
        return "collapse" if np.isinf(self.limit) else f"demand ≥ {self.limit:g}"

    def __repr__(self) -> str:
        pairs = (self.median, self.median_error), (self.dispersion, self.dispersion_error)
        median, dispersion = (with_error(*pair) if np.isfinite(pair[1]) else f"{pair[0]:.3g} ± inf" for pair in pairs)
        return f"{self._event}: median {median} m/s², dispersion {dispersion}"

    def plot(self, ax: Any = None) -> Any:
        """Draw the fit over the counted shares on `ax`, new axes by default, and return them."""
        ax = new_axes() if ax is None else ax
        levels = np.linspace(0, 1.2 * self.intensities.max(), 300)
        (line,) = ax.plot(levels, self.probability(levels), label=self._event)
        ax.plot(self.intensities, self.counts / self.trials, "o", color=line.get_color(), markersize=4)
        ax.set(xlabel="pseudo-acceleration (m/s²)", ylabel="probability", xlim=(0, levels[-1]), ylim=(-0.02, 1.02))
        ax.legend(frameon=False, fontsize="small")
        return ax


def _require_a_fit(logs: np.ndarray, counts: np.ndarray, trials: int, event: str) -> None:
    (lowest,), (highest,) = _overlaps(logs, counts[None], trials)
    if not counts.any():
        fault = f"no analyses {event}, so there is no dispersion to fit: add higher intensities"
    elif (counts == trials).all():
        fault = f"all analyses {event}, so there is no dispersion to fit: add lower intensities"
    elif lowest >= highest or not ((counts > 0) & (counts < trials)).any():
        near = " and ".join(f"{np.exp(end):.4g}" for end in sorted({lowest, highest}))
        which = "only one intensity has" if lowest == highest else "no intensity has"
        fault = f"{which} both outcomes, so there is no dispersion to fit: add records, or intensities near {near} m/s²"
    elif counts @ (logs - logs.mean()) <= 1e-9:
        fault = f"the share of analyses that {event} does not rise with the intensity: add records, or a wider range"
    else:
        return
    raise ValueError(fault)
