"""A model that is built once for many points must be each point's own model."""

from dataclasses import replace
from math import inf

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gpufk as fk
from gpufk.analysis.structure import dynamics_of
from gpufk.base.per_point import PerPoint, PointsDiffer, at_points, groups_of
from gpufk.montecarlo.schemes.transition import transition_settings
from gpufk.problem.expressions import evaluate
from gpufk.problem.vocabulary import describe
from gpufk.running.study import model_at
from gpufk.running.varying import _numbers_in

SHAKE = fk.Record([0, 1, -2, 1.5, 0], 0.2)
MODELS = [
    fk.ElastoPlastic(
        0.5, 0.3, 2, fk.KanaiTajimi(0.1, 5, 0.6), (0.1, fk.Normal(1, 2)), "exp(-damping*t)", "bound*x", 0.1
    ),
    fk.Obstacle((-0.5, 0.7), 0.5, noise=(0.3, SHAKE, fk.WhiteNoise(0.4)), start=(fk.Uniform(0.1, 0.2), 0.3)),
    fk.BoucWen(0.5, noise=fk.CloughPenzien(0.01, 15, 0.6, 1.5, 0.6), hardening=0.2, exponent=1.5),
    fk.ShearBuilding(
        (2, 1), (9, 8), fk.OrnsteinUhlenbeck(1, 0.5), damping_ratio=0.05, bounds=(0.3, 0.2), hardening=0.1
    ),
    fk.System(
        {"x": "v", "v": "-c*v - sqrt(k)*x + w"}, {"c": 0.3, "k": 2}, {"w": 0.7}, {"x": 0.1}, [fk.Clamp("x", 0.4)]
    ),
]


def test_arithmetic_acts_on_every_point():
    x = PerPoint(np.array([1.0, 4.0]))
    assert (2 / np.sqrt(x) - x**2 + abs(-x)).values.tolist() == [2, -11]
    assert bool(x > 0) and not x > 5 and float(x * 0 + 3) == 3


@pytest.mark.parametrize(
    "use", [lambda x: x > 2 or None, float, "{:g}".format, np.array, lambda x: x * np.ones(2), lambda x: max(x, 2)]
)
def test_what_needs_one_answer_says_which_points_agree(use):
    with pytest.raises(PointsDiffer) as raised:
        use(PerPoint(np.array([1.0, 4.0, 1.0])))
    assert sorted(rows.tolist() for rows in groups_of(raised.value.labels)) == [[0, 2], [1]]


def numbers_of(dynamics):
    """What the equations give at a state with nothing special about it, with their walls and their starts."""
    state = {key: 0.01 * np.sin(n + 1) for n, key in enumerate(dynamics.by_key)} | {"t": 0.3, "plastic": 1.0}
    nodes = *dynamics.coefficients, *dict(dynamics.names).values()
    walls = [number for one in dynamics.states for wall in one.walls for number in (wall.place, wall.restitution)]
    return [*(evaluate(node, state) for node in nodes), *walls, *np.ravel(list(dynamics.laws.values()))]


@pytest.mark.parametrize("model", MODELS, ids=lambda model: type(model).__name__)
def test_every_number_of_a_model_may_differ_between_points(model):
    table = describe(model)
    keys = dict(_numbers_in(table)) | ({"period": 1.3} if not isinstance(model, fk.System) else {})
    assert len(keys) > 4
    for key, value in keys.items():
        values = (value or 0.01) * np.array([0.9, 1.05, 1.1])
        together = dynamics_of(model_at(table, {key: PerPoint(values)}))
        for row, own in enumerate(values.tolist()):
            expected = numbers_of(dynamics_of(model_at(table, {key: own})))
            assert numbers_of(at_points(together, row)) == pytest.approx(expected, rel=1e-12), key


@pytest.mark.parametrize(
    ("key", "values"), [("bound", [1, -1, 2]), ("start.0", [0, 0.3, 0.1]), ("damping", [1, inf, 2])]
)
def test_a_column_is_checked_at_once_and_its_bad_entries_are_set_apart(key, values):
    with pytest.raises(PointsDiffer) as raised:
        model_at(describe(fk.ElastoPlastic(0.25)), {key: PerPoint(np.array(values, float))})
    assert sorted(rows.tolist() for rows in groups_of(raised.value.labels)) == [[0, 2], [1]]


@given(st.lists(st.tuples(st.floats(0, 3), st.floats(0.01, 9), st.floats(1, 9)), min_size=2, max_size=4))
def test_the_exact_steps_of_many_points_are_each_ones_own(points):
    mass = dynamics_of(fk.ElastoPlastic(0.5, hardening=0.1)).oscillator
    damping, stiffness, frequency = map(PerPoint, np.array(points).T)
    many = replace(mass, damping=damping, stiffness=stiffness, load=fk.KanaiTajimi(0.1, frequency, 0.6)._load())
    together = transition_settings(many, 0.5 / many.linear_rate, 0.0, False)["coefficients"]
    for row in range(len(points)):
        own = at_points(many, row)
        alone = transition_settings(own, 0.5 / own.linear_rate, 0.0, False)["coefficients"]
        at_the_end = together.at(row).sum(axis=0), alone.sum(axis=0)
        np.testing.assert_allclose(*at_the_end, rtol=1e-8, atol=1e-10)
