"""What a method hands back for one quantity."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import numpy as np

from gpufk.services.context import Context


class Part(NamedTuple):
    """An array that comes with a value, such as a marginal. Its numbers span the quantity's axes, and then its own."""

    value: np.ndarray
    error: np.ndarray
    axes: dict[str, np.ndarray] | None = None
    has_own_axes_only: bool = False


@dataclass
class Estimate:
    """A quantity's values and errors, flat and in the order of its axes. `cautions` become AccuracyWarnings."""

    value: np.ndarray
    error: np.ndarray
    backend: str
    info: dict[str, Any] = field(default_factory=dict)
    cautions: list[str] = field(default_factory=list)
    step_bias: np.ndarray | None = None
    is_cut_short: bool = False  # by a time limit
    is_unsure: bool = False  # whether the method cannot stand behind its own error
    parts: dict[str, Part] = field(default_factory=dict)


class AnyJob(Protocol):
    """A computation, which checks its quantities when it is built and estimates each when it is run."""

    def run(self, context: Context) -> list[Estimate]: ...


class Answers(NamedTuple):
    """The estimates at some points of a batch. Their arrays have a first axis for those, and `info` may be PerPoint."""

    rows: np.ndarray
    estimates: list[Estimate]


class BatchJob(Protocol):
    """A computation at many points at once. Those for which it gives no answer are then solved one at a time."""

    def run(self, context: Context) -> Iterable[Answers]: ...


def approximate(values: np.ndarray, cautions: Sequence[str] = (), **info: Any) -> Estimate:
    """An estimate that claims no error bound."""
    return Estimate(values.ravel(), np.full(values.size, np.nan), "numpy", {"approximate": True} | info, list(cautions))


def end_to_end(estimates: Sequence[Estimate]) -> Estimate:
    """Join estimates into one, with the `info` of the one that had the finest grid."""
    finest = max(estimates, key=lambda estimate: estimate.info.get("resolution", 0))
    points = np.broadcast_shapes(*(estimate.value.shape[:-1] for estimate in estimates))

    def joined(arrays: Iterable[np.ndarray]) -> np.ndarray:
        return np.concatenate([np.broadcast_to(array, (*points, array.shape[-1])) for array in arrays], axis=-1)

    return Estimate(
        joined(estimate.value for estimate in estimates),
        joined(estimate.error for estimate in estimates),
        finest.backend,
        {key: item for estimate in (*estimates, finest) for key, item in estimate.info.items()},
        [text for estimate in estimates for text in estimate.cautions],
        is_cut_short=any(estimate.is_cut_short for estimate in estimates),
        is_unsure=any(estimate.is_unsure for estimate in estimates),
    )
