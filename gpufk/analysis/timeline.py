"""How a model's coefficients vary in time: where they switch, and how fast they move in between."""

import itertools

import numpy as np

from gpufk.problem.dynamics import Dynamics
from gpufk.problem.expressions import Node, all_roots, evaluate, switches
from gpufk.problem.expressions.features import factors

_SAMPLES = 20_001
_MOST_NUDGES = 4


def _timed(dynamics: Dynamics) -> list[Node]:
    return [node for node in (*dynamics.coefficients, *dynamics.signals) if "t" in node.variables]


def breakpoints(dynamics: Dynamics, horizon: float) -> list[float]:
    """The times in (0, horizon) at which a load jumps or kinks. No step may straddle one."""
    changes = dict.fromkeys(switch for node in _timed(dynamics) for switch in switches(node, kinks=True))
    zeros = all_roots(changes, "t", np.linspace(0, horizon, _SAMPLES))
    times = np.unique([0.0, *zeros, horizon])
    distinct = times[1:][np.diff(times) > 1e-12 * horizon]
    return [float(time) for time in distinct if time < horizon * (1 - 1e-12)]


def pieces(dynamics: Dynamics, horizon: float) -> list[tuple[float, float, float]]:
    """(start, end, rate) for each stretch between breakpoints; `rate` is like the frequency of its loads."""
    edges = [0.0, *breakpoints(dynamics, horizon), horizon]
    signals = {signal for node in _timed(dynamics) for signal in _signals(node)}
    return [
        (start, end, max((_rate(signal, start, end) for signal in signals), default=0.0))
        for start, end in itertools.pairwise(edges)
    ]


def _signals(node: Node) -> list[Node]:
    """The largest parts of an expression that depend on time alone."""
    if node.variables == {"t"}:
        return [node]
    if "t" not in node.variables:
        return []
    if node.operation in ("sin", "cos", "exp", "tanh"):
        return [node]
    return [signal for operand in node.operands for signal in _signals(operand)]


def _rate(signal: Node, start: float, end: float) -> float:
    """The larger of ∫|f′| / ∫|f| and ∫|f″| / ∫|f′|.

    That is ω for a sine, also for a ripple on a steady load, and about 1/width for a pulse however long the quiet.
    """
    spacing = (end - start) / _SAMPLES
    times = start + spacing * (np.arange(_SAMPLES) + 0.5)
    rest, nudge = dict.fromkeys(signal.variables, 0.0), spacing
    for _ in range(_MOST_NUDGES):
        nudge /= 20  # well below the spacing, so that fast loads are not aliased
        values = np.array([evaluate(signal, rest | {"t": times + n * nudge}) for n in (-1, 0, 1)])
        with np.errstate(all="ignore"):
            size, slope, bend = (np.abs(np.diff(values, n, axis=0)[0]).sum() / nudge**n for n in (0, 1, 2))
            varies = slope * (end - start) > 1e-4 * size  # else the bend is only rounding
            rate = max(slope / size, bend / slope if varies else 0)
        if not rate * nudge > 0.1 or not slope * nudge > 1e-3 * size:
            break
    return float(rate) if np.isfinite(rate) else 0.0


def onset_of_noise(dynamics: Dynamics, horizon: float) -> float:
    """The time up to which there is no noise, or `horizon`."""
    mass = dynamics.oscillator  # whose envelope counts under a filtered load too
    strengths = [strength for strength in ([mass.strength] if mass else dynamics.strengths) if not strength.is_zero]
    if dynamics.has_spectra:
        return 0.0
    if not strengths:
        return horizon
    if horizon == 0 or any(strength.variables != {"t"} for strength in strengths):
        return 0.0
    for start, end in itertools.pairwise([0.0, *breakpoints(dynamics, horizon), horizon]):
        times = np.linspace(start, end, _SAMPLES)[1:-1]
        if any(all(np.any(evaluate(part, {"t": times}) != 0) for part in factors(strength)) for strength in strengths):
            return start * (1 + 1e-12)
    return horizon


def onset_of_chance(dynamics: Dynamics, horizon: float) -> float:
    """The time up to which all paths are the same, or `horizon`."""
    return 0.0 if dynamics.has_random_start else onset_of_noise(dynamics, horizon)


def end_of_loads(dynamics: Dynamics, beyond: float) -> float:
    """When the last record ends, or a load last jumps or kinks, looking so far `beyond` the records."""
    records = (sampled.source for sampled in dynamics.inputs_of("record"))
    end = max(((len(record.values) - 1) * record.dt for record in records), default=0.0)
    return max([end, *(breakpoints(dynamics, end + beyond) if beyond else ())])
