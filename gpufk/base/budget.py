"""The limits on how much work a solve may do. They are private: tests pass smaller ones to reach rare cases quickly."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

Levels = tuple[tuple[int, int], ...]


@dataclass(frozen=True)
class Budget:
    """Every limit that ends a refinement, sizes a first guess or splits a run into launches."""

    # The pilot run. Half of its paths feel this many times the noise, which takes them as far as a true path goes once
    # in about 1e10: the extremes of 256 paths over some ten correlation times lie near 3.3 deviations, and 6.6 has
    # that tail.
    noise_inflation: float = 2.0

    representatives: int = 32  # the points of a batch that get a pilot run. If these do not do, it is halved

    # Finite differences.
    graded_resolutions: tuple[int, ...] = (12, 24, 48, 96, 192, 384, 768)
    upwind_resolutions: tuple[int, ...] = (25, 50, 100, 200, 400, 800)
    frequencies_solved_directly: int = 12  # more of them share a Krylov space

    # Spectral elements. A level is a degree, and the pieces into which each element of the base mesh is cut.
    element_levels: Levels = (
        (3, 1), (4, 1), (5, 1), (6, 1), (8, 1), (10, 1), (12, 1), (10, 2), (12, 2), (12, 3), (12, 4)
    )  # fmt: skip
    degrees_in_three_states: tuple[int, ...] = (3, 4, 5, 6, 7, 8, 10, 12)
    layers_in_three_states: float = 0.7  # that each level adds at a corner
    mesh_adaptations: int = 8
    mesh_adaptations_for_a_policy: int = 40
    hermite_multiplier: int = 4  # the most by which the nodes of a coloured load's axis are multiplied
    widenings: int = 8  # of the domain
    widenings_for_a_policy: int = 23  # each of which is double, so that a value with no limit shows

    # Monte Carlo.
    step_refinements: int = 12  # each divides the bias by four
    steps_to_an_exit: float = 2e7
    burn_in_share: float = 1.0  # of the first guess at the burn-in
    open_turning_points: int = 128  # for which a rainflow stack has room at first
    unrolled_states: int = 24  # that move in a history. With more, its stages are a loop, and its switches calls
    inlined_operations: int = 16_000  # in all copies of a routine. With more it stays a call, which compiles faster

    # A launch lasts some tens of milliseconds, well inside a display's watchdog, and Ctrl-C is heard between launches.
    rounds_on_a_cpu: int = 2**15  # shared between the groups of paths that one thread interleaves
    threads_on_a_gpu: int = 2**17
    threads_left_unpacked: int = 2**13
    least_rounds_a_thread: int = 2
    most_rounds_a_thread: int = 2**12

    seconds_before_progress: float = 1.0


_current = ContextVar("budget", default=Budget())  # noqa: B039, since it is frozen


def current() -> Budget:
    return _current.get()


@contextmanager
def applied(budget: Budget) -> Iterator[None]:
    """Solve within this budget, in this thread and its helpers. Dask's workers keep the default."""
    token = _current.set(budget)
    try:
        yield
    finally:
        _current.reset(token)
