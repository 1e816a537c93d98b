"""What gpufk raises and warns about, beyond plain ValueError and TypeError."""


class AccuracyWarning(UserWarning):
    """A tolerance was missed, or an asymptotic formula was used outside its range."""


class BackendError(ValueError, RuntimeError):
    """The backend that was asked for cannot run on this machine."""


class SolverError(RuntimeError):
    """A linear solve or a time integration did not converge."""


class TooLargeError(ValueError, MemoryError):
    """The problem does not fit in the memory at hand."""
