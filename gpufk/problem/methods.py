"""The ways to compute a quantity, and their options."""

from dataclasses import dataclass
from functools import partial
from typing import Any

from gpufk.base import checks

BACKENDS = ("auto", "cuda", "cpu", "numpy")
MOST_PATHS = 10**14


def _tolerance(name: str, value: Any) -> float:
    if (number := checks.positive(name, value)) >= 1:
        raise ValueError(f"{name} must be below 1, got {number:g}")
    return number


@dataclass(frozen=True)
class PDE(checks.Description):
    """Solve the Feynman-Kac equations on a grid. `Result.error` estimates a bound on the absolute error.

    rtol: the relative error to refine to. With a fixed `resolution` it still governs time steps and truncation.
    scheme: "spectral" (elements of high degree), "graded" (differences on a grid that is crowded at the walls) or
        "upwind" (the paper's: uniform, first order). "auto" is spectral where that suits, and otherwise graded, as it
        is with any of the next four options or an iterative solver.
    resolution: n fixes 2n + 1 nodes an axis, and the value is then that grid's own, not extrapolated.
    dt: implicit Euler steps of this length, as in the paper, in place of error-controlled ones.
    velocity_limit: where the velocity axis is cut.
    discount: take long-time limits as λ times the integral discounted by this small λ, as in the paper.
    solver: "direct", "ilu" or "multigrid".
    backend: "cuda", "cpu" or "numpy". "auto" takes the one that should be fastest.
    time_limit: seconds, after which the best answer so far comes back with an AccuracyWarning.
    brownian_limit: take crossings of the elasto-plastic x or delta in the paper's limit of high levels and long times.

    Three states need the spectral scheme.
    """

    rtol: float = 1e-4
    scheme: str = "auto"
    resolution: int | None = None
    dt: float | None = None
    velocity_limit: float | None = None
    discount: float | None = None
    solver: str = "auto"
    backend: str = "auto"
    time_limit: float | None = None
    brownian_limit: bool = checks.added_later(False)

    def __post_init__(self) -> None:
        self._check(checks.truth, "brownian_limit")
        self._check(_tolerance, "rtol")
        checks.choice("scheme", self.scheme, ("auto", "spectral", "graded", "upwind"))
        checks.choice("solver", self.solver, ("auto", "direct", "ilu", "multigrid"))
        checks.choice("backend", self.backend, BACKENDS)
        if self.resolution is not None:
            self._check(partial(checks.whole, least=4, most=10**12), "resolution")
        given = [name for name in ("dt", "velocity_limit", "discount", "time_limit") if getattr(self, name) is not None]
        self._check(checks.positive, *given)
        if self.scheme == "spectral" and (options := self._options_of_a_grid):
            raise ValueError(
                'scheme="spectral" chooses its own mesh, cuts, steps and solver: '
                f'drop {checks.listing(options)}, or take scheme="graded"'
            )

    @property
    def _options_of_a_grid(self) -> list[str]:
        """The given options that only the graded and the upwind scheme can honour."""
        given = [name for name in ("resolution", "dt", "velocity_limit", "discount") if getattr(self, name) is not None]
        return given + [f'solver="{self.solver}"'] * (self.solver in ("ilu", "multigrid"))

    @property
    def _needs_a_grid(self) -> list[str]:
        """The given options that need the graded or the upwind scheme, that choice itself included."""
        return [f'scheme="{self.scheme}"'] * (self.scheme in ("graded", "upwind")) + self._options_of_a_grid


@dataclass(frozen=True)
class MonteCarlo(checks.Description):
    """Average over simulated paths. `Result.error` is one standard error.

    seed: with none, one is drawn and recorded in `Result.info`.
    scheme: "adaptive" shortens its steps near yields and impacts; "fixed" takes the paper's steps of length `dt`.
    precision: "single" moves paths in 32-bit floats; sums over paths are always in double.
    backend: "cuda", "cpu" or "numpy". "auto" takes the one that should be fastest.
    rtol: paths are added, beyond `paths`, until the standard error is under this share of the value.
    time_limit: seconds, after which the paths so far give the answer, with an AccuracyWarning.
    rare: estimate a small Crossing by splitting, with no bias. `paths` are then those of each level on the way; with
        `rtol` they set only the size of its replicas, of which it runs as many as that takes.

    The bias of the steps is measured, and stands in `Result.info["step_bias"]`.
    """

    paths: int = 100_000
    seed: int | None = None
    scheme: str = "adaptive"
    dt: float | None = None
    precision: str = "double"
    backend: str = "auto"
    rtol: float | None = None
    time_limit: float | None = None
    rare: bool = checks.added_later(False)

    def __post_init__(self) -> None:
        self._check(checks.truth, "rare")
        self._check(partial(checks.whole, least=2, most=MOST_PATHS), "paths")
        if self.seed is not None:
            self._check(partial(checks.whole, least=0, most=2**64 - 1), "seed")
        if self.rtol is not None:
            self._check(_tolerance, "rtol")
        if self.time_limit is not None:
            self._check(checks.positive, "time_limit")
        checks.choice("scheme", self.scheme, ("adaptive", "fixed"))
        checks.choice("precision", self.precision, ("double", "single"))
        checks.choice("backend", self.backend, BACKENDS)
        if self.rare and self.precision == "single":
            raise ValueError('rare=True computes in double precision only: drop precision="single"')
        if self.scheme == "fixed" and self.dt is None:
            raise ValueError('scheme="fixed" needs dt, the length of its step')
        if self.dt is not None:
            self._check(checks.positive, "dt")
            if self.scheme != "fixed":
                raise ValueError('the adaptive scheme chooses its own steps: drop dt, or add scheme="fixed"')


class Approximation(checks.Description):
    """Base of the methods that claim no bound. They are small, and run on NumPy."""

    backend = "numpy"
    time_limit = None


@dataclass(frozen=True)
class StatisticalLinearization(Approximation):
    """Take the states as Gaussian, and the equations as the linear ones that are nearest in the mean square.

    It is exact for a linear system. Elsewhere it claims no bound: `Result.error` is NaN.
    """


@dataclass(frozen=True)
class StochasticAveraging(Approximation):
    """Average an oscillator over its free orbits, which leaves a diffusion of its energy.

    It becomes exact as the damping and the noise vanish together. It claims no bound: `Result.error` is NaN.
    """


@dataclass(frozen=True)
class PathIntegration(checks.Description):
    """Step the density of two states by the Chapman-Kolmogorov equation. `Result.error` estimates a bound.

    resolution: n fixes 2n + 1 nodes an axis.
    dt: fixes the longest step. Whichever of the two is not given is refined, for an error under 1%.
    backend: "cuda", "cpu" or "numpy". "auto" takes the one that should be fastest.
    time_limit: seconds, after which the best answer so far comes back with an AccuracyWarning.
    """

    resolution: int | None = None
    dt: float | None = None
    backend: str = "auto"
    time_limit: float | None = None

    def __post_init__(self) -> None:
        if self.resolution is not None:
            self._check(partial(checks.whole, least=8, most=1000), "resolution")
        self._check(checks.positive, *(name for name in ("dt", "time_limit") if getattr(self, name) is not None))
        checks.choice("backend", self.backend, BACKENDS)


Method = PDE | MonteCarlo | StatisticalLinearization | StochasticAveraging | PathIntegration
