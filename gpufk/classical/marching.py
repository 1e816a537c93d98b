"""Ordinary differential equations, which both approximations end in."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from gpufk.analysis.timeline import pieces
from gpufk.base.errors import SolverError
from gpufk.problem.dynamics import Dynamics

Rates = Callable[[float, np.ndarray], np.ndarray]


def march(
    dynamics: Dynamics,
    solver: Any,
    rates: Rates,
    state: np.ndarray,
    times: np.ndarray,
    begin: float = 0.0,
    **options: Any,
) -> Iterator[np.ndarray]:
    """The state at each of the rising times, by one of SciPy's solvers. No step straddles a jump of a load."""
    waiting = times.tolist()[::-1]
    while waiting and waiting[-1] <= begin:
        waiting.pop()
        yield state
    for start, end, rate in pieces(dynamics, waiting[0]) if waiting else ():
        if end <= begin:
            continue
        inside = start + 1e-11 * (end - start), end - 1e-11 * (end - start)

        def within(time: float, now: np.ndarray, inside: Any = inside) -> np.ndarray:
            return rates(min(max(time, inside[0]), inside[1]), now)

        with np.errstate(all="ignore"):
            stepper = solver(within, max(start, begin), state, end, max_step=1 / rate if rate else np.inf, **options)
        while stepper.status == "running":
            with np.errstate(all="ignore"):
                stepper.step()
            if stepper.status == "failed" or not np.isfinite(stepper.y).all():
                raise SolverError(
                    f"the approximation blows up, or is not a number, near t = {stepper.t:.3g}: "
                    f"{dynamics.advice_on_blowing_up}, or use MonteCarlo"
                )
            between = stepper.dense_output() if waiting[-1] <= stepper.t else None
            while between and waiting and waiting[-1] <= stepper.t:
                yield between(waiting.pop())
        state = stepper.y
