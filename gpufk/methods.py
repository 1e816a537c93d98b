"""The two ways to compute a quantity, and their options."""

from dataclasses import dataclass
from functools import partial

from . import checks

BACKENDS = ("auto", "cuda", "cpu", "numpy")


@dataclass(frozen=True)
class PDE(checks.Description):
    """Solve the Feynman-Kac equations on a grid. `Result.error` estimates a bound on the absolute error.

    rtol: the relative error to refine to. With a fixed `resolution` it still governs time steps and cuts.
    scheme: "graded" (high order, crowded at the walls) or "upwind" (the paper's: uniform, first order).
    resolution: n fixes 2n + 1 nodes an axis, and the value is then that grid's own, not extrapolated.
    dt: implicit Euler steps of this length, as in the paper, in place of error-controlled ones.
    velocity_limit: where the velocity axis is cut.
    discount: take long-time limits as λ times the integral discounted by this small λ, as in the paper.
    solver: "direct", "ilu" or "multigrid".
    """

    rtol: float = 1e-4
    scheme: str = "graded"
    resolution: int | None = None
    dt: float | None = None
    velocity_limit: float | None = None
    discount: float | None = None
    solver: str = "auto"
    backend: str = "auto"

    def __post_init__(self) -> None:
        self._check(checks.positive, "rtol")
        if self.rtol >= 1:
            raise ValueError(f"rtol must be below 1, got {self.rtol:g}")
        checks.choice("scheme", self.scheme, ("graded", "upwind"))
        checks.choice("solver", self.solver, ("auto", "direct", "ilu", "multigrid"))
        checks.choice("backend", self.backend, BACKENDS)
        if self.resolution is not None:
            self._check(partial(checks.whole, least=4, most=10**12), "resolution")
        given = [name for name in ("dt", "velocity_limit", "discount") if getattr(self, name) is not None]
        self._check(checks.positive, *given)


@dataclass(frozen=True)
class MonteCarlo(checks.Description):
    """Average over simulated paths. `Result.error` is one standard error.

    seed: with none, one is drawn and recorded in `Result.info`.
    scheme: "adaptive" shortens its steps near yields and impacts; "fixed" takes the paper's steps of length `dt`.
    precision: "single" moves paths in 32-bit floats; sums over paths are always in double.
    """

    paths: int = 100_000
    seed: int | None = None
    scheme: str = "adaptive"
    dt: float | None = None
    precision: str = "double"
    backend: str = "auto"

    def __post_init__(self) -> None:
        self._check(partial(checks.whole, least=2, most=10**14), "paths")
        if self.seed is not None:
            self._check(partial(checks.whole, least=0, most=2**64 - 1), "seed")
        checks.choice("scheme", self.scheme, ("adaptive", "fixed"))
        checks.choice("precision", self.precision, ("double", "single"))
        checks.choice("backend", self.backend, BACKENDS)
        if self.scheme == "fixed" and self.dt is None:
            raise ValueError('scheme="fixed" needs dt, the length of its step')
        if self.dt is not None:
            self._check(checks.positive, "dt")
            if self.scheme != "fixed":
                raise ValueError('the adaptive scheme chooses its own steps: drop dt, or add scheme="fixed"')


Method = PDE | MonteCarlo
