"""Where every seed comes from."""

import secrets
from dataclasses import replace

from gpufk.problem.methods import MonteCarlo
from gpufk.services.checkpoint import Checkpoint


def seeded(method: MonteCarlo, checkpoint: Checkpoint | None = None) -> MonteCarlo:
    """The method with a seed. One that is drawn is checkpointed first, so that a resumed run has the same."""
    if method.seed is not None:
        return method
    checkpoint = checkpoint or Checkpoint()
    saved = checkpoint.load()
    seed = secrets.randbits(53) if saved is None else int(saved["seed"])  # any JSON reader keeps 53 bits exactly
    checkpoint.save({"seed": seed})
    return replace(method, seed=seed)


def seed_of(method: MonteCarlo, *, for_check: bool = False) -> int:
    """The paths that check the steps have a key of their own, which makes them independent of the others."""
    assert method.seed is not None, "the method was not seeded"
    return method.seed ^ (0x9E3779B97F4A7C15 * for_check)
