"""The loop that every method refines by, and the controller of the bias that is built on it."""

import pytest

import gpufk as fk
from gpufk.accuracy.refinement import refine
from gpufk.base.deadline import TimeIsUp
from gpufk.base.errors import NotFinite
from gpufk.montecarlo.bias_control import Sampler, control_bias


def failing_at(level, error):
    def solve(asked):
        if asked == level:
            raise error
        return asked

    return solve


def up_to_five(level):
    return level + 1 if level < 5 else None


def test_it_goes_on_for_as_long_as_something_is_marked_and_improves():
    assert refine(int, 0, up_to_five) == (5, False)
    assert refine(int, 0, up_to_five, improves=lambda best, finer: finer < 3) == (2, False)


@pytest.mark.parametrize(("error", "is_cut_short"), [(fk.SolverError, False), (TimeIsUp, True)])
def test_a_failure_leaves_the_last_answer_if_there_is_one(error, is_cut_short):
    assert refine(failing_at(3, error), 0, up_to_five) == (2, is_cut_short)
    with pytest.raises(error):
        refine(failing_at(0, error), 0, up_to_five)


def test_other_errors_are_not_swallowed():
    with pytest.raises(ZeroDivisionError):
        refine(failing_at(3, ZeroDivisionError), 0, up_to_five)


class Steep(Sampler):
    """Its paths blow up below a refinement, and its bias is never small enough."""

    may_be_steep = True

    def __init__(self, least):
        self.least, self.tried = least, []

    def sample(self, refinement, previous):
        self.tried.append(refinement)
        if refinement < self.least:
            raise NotFinite
        return refinement

    def refinements_needed(self, sample, refinement):
        return 3


def test_steps_shorten_after_a_blow_up_and_then_up_to_the_budget():
    assert control_bias(sampler := Steep(3)).best == 10
    assert sampler.tried == [0, 2, 4, 7, 10]
    with pytest.raises(NotFinite):
        control_bias(Steep(5))
