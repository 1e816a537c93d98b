"""What stands in for a method where the user names none."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from gpufk.montecarlo import seeded
from gpufk.problem.methods import PDE, Approximation, Method, MonteCarlo
from gpufk.problem.vocabulary import describe
from gpufk.services.checkpoint import Checkpoint


@dataclass(frozen=True)
class Automatic:
    """The PDE for each quantity that it suits, and Monte Carlo, under the name `fallback_name`, for the others."""

    fallback_name: str = "MonteCarlo"
    backend: str = "auto"
    fallback: MonteCarlo = field(default_factory=MonteCarlo)

    @property
    def methods(self) -> tuple[PDE, MonteCarlo]:
        return PDE(backend=self.backend), replace(self.fallback, backend=self.backend)


Choice = Method | Automatic


def with_seed(method: Choice, name: str, checkpoint: Checkpoint) -> Choice:
    if isinstance(method, Automatic):
        return replace(method, fallback=seeded(method.fallback, checkpoint.within("seed", name)))
    return seeded(method, checkpoint.within("seed", name)) if isinstance(method, MonteCarlo) else method


def identity_of(method: Choice) -> Any:
    """What a checkpoint knows a method by. A run that ran out of time may go on under another limit, and no method
    is known as the graded PDE, which is what checkpoints of format 1 hold for it and for the default scheme."""
    if isinstance(method, Approximation):
        return describe(method)
    method = method.methods[0] if isinstance(method, Automatic) else replace(method, time_limit=None)
    return describe(replace(method, scheme="graded") if isinstance(method, PDE) and method.scheme == "auto" else method)


def on_backend(methods: Mapping[str, Choice], backend: str) -> dict[str, Choice]:
    """The method on another backend. The approximations have only NumPy, as their results say."""
    if backend not in ("auto", "numpy") and all(isinstance(method, Approximation) for method in methods.values()):
        raise ValueError(f"linearisation and averaging run on NumPy alone: drop the backend {backend}")
    return {name: m if isinstance(m, Approximation) else replace(m, backend=backend) for name, m in methods.items()}
