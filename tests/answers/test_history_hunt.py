"""Random buildings under random records, in any units, against SciPy's DOP853 from event to event."""

from itertools import pairwise

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import gpufk as fk
from tests.hunts import hunted

LAWS = {"linear": {}, "yielding": {}, "Bouc-Wen": {"beta": 0.7, "gamma": 0.3}}


def drawn(number):
    random, law = np.random.default_rng(number), list(LAWS)[number % 3]
    storeys, (second, metre, kilogram) = 1 + number // 3 % 3, 10 ** random.uniform(-3, 3, 3)
    masses = kilogram * random.uniform(0.5, 2, storeys)
    omega = 10 ** random.uniform(-0.3, 1.7) / second
    stiffnesses = kilogram * omega**2 * random.uniform(0.5, 2, storeys)
    record = fk.Record(random.normal(size=40) * metre / second**2, 0.1 * second)
    options = LAWS[law] | ({"exponent": random.choice([1, 1.5, 2, 6])} if LAWS[law] else {})
    if law != "linear":
        bounds = metre / (1 + (omega * second) ** 2) * random.uniform(0.05, 0.6, storeys)
        options |= {"bounds": bounds, "hardening": random.choice([0, 0.1])}
    dampings = random.choice([0, 0.02, 0.3]) * stiffnesses / omega
    return fk.ShearBuilding(masses, stiffnesses, record, dampings, **options)


def roof_by_scipy(building, horizon):
    """Its peak and its last value. The state is the storeys' drifts, their speeds and z."""
    m, k, c = (np.array(values) for values in (building.masses, building.stiffnesses, building.dampings))
    record, bounds, storeys = building.noise, np.array(building.bounds or np.inf), range(len(m))
    samples, held = record.dt * np.arange(len(record.values)), np.zeros(len(m))

    def rates(t, state, is_shaking):
        d, v, z = state.reshape(3, -1)
        shears = k * (building.hardening * d + (1 - building.hardening) * z) + c * v
        floors = np.diff(shears, append=0) / m - is_shaking * np.interp(t, samples, record.values)
        loss = np.abs(held) * v
        if building.exponent:
            loss = np.abs(z / bounds) ** building.exponent * (building.beta * abs(v) * np.sign(z) + building.gamma * v)
        return np.concatenate([v, np.diff(floors, prepend=0), v - loss])

    def change_of(n):
        def gap(t, state, _):
            _, v, z = state.reshape(3, -1)[:, n]
            return -held[n] * v if held[n] else abs(z) - bounds[n]

        gap.terminal, gap.direction = True, 1
        return gap

    def turn(t, state, _):
        return state.reshape(3, -1)[1].sum()

    changes = [change_of(n) for n in storeys if building.bounds and not building.exponent]
    state, peak, size = np.zeros(3 * len(m)), 0, np.abs(record.values).max() * min(record.dt**2, (m / k).min())
    longest = min(*building.periods / 40, record.dt / 10)  # SciPy sees an event only as a change of sign
    options = {"rtol": 1e-12, "atol": 1e-13 * size, "max_step": longest, "events": [turn, *changes]}
    for t, end in pairwise([*samples, horizon]):
        while t < end:
            run = solve_ivp(rates, (t, end), state, "DOP853", args=[t < samples[-1]], **options)
            t, state = run.t[-1], run.y[:, -1]
            peak = max(peak, *(abs(at[: len(m)].sum()) for at in [*run.y_events[0], state]))
            for n in (n for n, times in enumerate(run.t_events[1:]) if len(times)):
                side = np.sign(state[2 * len(m) + n])
                held[n], state[2 * len(m) + n] = 0 if held[n] else side, side * bounds[n] * (1 - 1e-14)
    return peak, state[: len(m)].sum()


def miss_over_error(result, exact):
    return abs(result.value - exact) / result.error


@pytest.mark.slow
@pytest.mark.parametrize("number", sorted({*hunted(9), 31, 113}))  # those two graze a bound, and blow up at first
def test_the_error_of_a_history_is_honest(number):
    building = drawn(number)
    horizon = 1.2 * building.noise.duration
    results = fk.solve(building, [fk.Peak("roof", horizon), fk.Mean("roof", horizon)])
    exact = roof_by_scipy(building, horizon)
    print(f"miss over error: {max(map(miss_over_error, results, exact)):.2g}")
    for result, value in zip(results, exact, strict=True):
        assert abs(result.value - value) <= result.error < 2e-6 * exact[0], (building, result, value)
