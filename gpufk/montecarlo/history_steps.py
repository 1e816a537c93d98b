"""How long the steps of a history are. They need no pilot run: each lane finds its own from its state as it goes."""

import math
from collections.abc import Sequence

import numpy as np

from gpufk.analysis.pilot import moment_after_start, run_pilot
from gpufk.analysis.timeline import pieces
from gpufk.problem.dynamics import Dynamics
from gpufk.problem.expressions import ZERO, evaluate, switches

from .input_samples import samples_for
from .lengths import NEVER, Lengths
from .program import Program
from .schemes.splitting import SplittingVariant
from .steps import require_few_steps

_TURN = 1.2  # a step times the fastest rate. At order 8 it errs by about 5e-7
_TURN_AT_LOW_ORDER = 0.5
_FLOOR = 1e-7  # the step across an event, as a share of the spacing of the samples
_LEAST_FLOOR = 1e-12  # of the horizon. A shorter step could not leave the rounding of a surface
_NUDGE = 1e-30
_ROOM_FOR_OTHER_LANES = 30
_MOST_ENDS = 8  # of records, after which steps may grow. Each is one more output


def history_program(
    variant: SplittingVariant,
    dynamics: Dynamics,
    times: Sequence[float],
    nudges: Sequence[float],
    refinement: int,
    stop: float = math.inf,
    ends_with_records: bool = False,
) -> tuple[Program, np.ndarray]:
    """The program of a history, and its output times. Each refinement halves every step.

    A path ends where its first running maximum reaches `stop`, or if asked, with the last of its own records.
    """
    horizon = max(times) or moment_after_start(dynamics)
    share = 0.5**refinement
    samples = samples_for(dynamics, horizon)
    stretches = np.array(pieces(dynamics, horizon))
    spacings, ends = samples.layout[..., 0], samples.layout[..., 0] * samples.layout[..., 1]
    early_ends = np.unique(ends[ends < horizon * (not ends_with_records)])
    early_ends = early_ends[:: -max(1, -(-len(early_ends) // _MOST_ENDS))]
    output_times = np.unique([0.0, *times, *stretches[:, 1], *early_ends])
    middles = (output_times[:-1] + output_times[1:]) / 2
    turn = (_TURN if variant.order == 8 else _TURN_AT_LOW_ORDER) * share
    rates = np.maximum(stretches[np.searchsorted(stretches[:, 1], middles), 2], max(dynamics.linear_rate, 1 / NEVER))
    between_samples = np.where(output_times[:-1, None] < ends[..., None, :], spacings[..., None, :], math.inf).min(
        axis=-1
    )
    longest = np.minimum(turn / rates, share * np.minimum(between_samples, np.diff(output_times)))
    last = ends.max(axis=-1, keepdims=True) if ends_with_records else math.inf
    durations = np.clip(last - output_times[:-1], _LEAST_FLOOR * horizon, np.diff(output_times))
    intervals = np.stack(np.broadcast_arrays(output_times[:-1], durations, longest, stop), axis=-1)
    require_few_steps(intervals)
    # A mass that rests on a wall, or on a jump that no surface holds, takes the shortest step all the time.
    drifts = [state.drift for state in dynamics.states if state.key in dynamics.ancestors(dynamics.velocities.values())]
    has_jumps = any(switch.role == "jump" for switch in variant.switches)
    may_rest = has_jumps and (dynamics.impacts or any(map(switches, drifts)))
    floor = max(_FLOOR * (horizon if may_rest else min(samples.finest, horizon)) * share**3, _LEAST_FLOOR * horizon)
    floors = (floor,) * len(variant.switches)
    most = float(longest.max())
    lengths = Lengths(0.0, most, floor, turn, 0.0, most, floor, most, 0.0, floors, horizon, horizon)
    settings = variant.settings(lengths, nudges)
    closed = np.concatenate([intervals, 0 * intervals[..., :1, :1] + (0, NEVER, most, math.inf)], axis=-2)
    return Program(variant, lengths, settings, closed, 0, samples), output_times


def nudges_of(variant: SplittingVariant, dynamics: Dynamics, horizon: float) -> list[float]:
    """The rounding of each state. Only a surface must know it, to tell whether it holds them."""
    if not any(switch.role == "surface" for switch in variant.switches):
        return [_NUDGE] * len(dynamics.states)
    pilot = run_pilot(dynamics, horizon or moment_after_start(dynamics))
    return [_ROOM_FOR_OTHER_LANES * nudge for nudge in variant.nudges(pilot)]


def slips_of(dynamics: Dynamics, horizon: float) -> dict[str, float]:
    """How far a Friction link's force would move the states in one step. What it holds creeps by a share of that."""
    dry = [pair for pair in zip(dynamics.dampers, dynamics.pushes, strict=True) if pair[0].exponent == ZERO]
    if not dry:
        return {}
    start, slips = dynamics.at_start, dict[str, float]()
    step = min(samples_for(dynamics, horizon).finest, 1 / max(dynamics.linear_rate, 1 / NEVER), horizon)
    for damper, pushes in dry:
        speed = step * max((abs(evaluate(push * damper.coefficient, start)) for push in pushes.values()), default=0)
        positions = (key for key, velocity in dynamics.velocities.items() if velocity in pushes)
        slips |= dict.fromkeys(pushes, speed) | dict.fromkeys(positions, speed * step)
    return slips
