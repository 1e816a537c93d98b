"""What Monte Carlo cannot take."""

from gpufk.analysis.support import DENSITY_OF_MANY, EXITS_UNDER_A_TABLE, TIMED_CONTROL, Limit
from gpufk.problem.quantities import Crossing

LIMITS = (DENSITY_OF_MANY, EXITS_UNDER_A_TABLE, TIMED_CONTROL)
OPTIONS = (
    Limit(
        "`rare`",
        lambda case: case.method.rare and not isinstance(case.quantity, Crossing) and type(case.quantity).__name__,
        "rare=True serves only Crossing: ask for {found} in a run without it",
        ValueError,
    ),
)
