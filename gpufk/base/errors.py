"""What gpufk raises and warns about, beyond plain ValueError and TypeError."""

USE_PATHS = ": use Monte Carlo, method MonteCarlo()"


class AccuracyWarning(UserWarning):
    """A tolerance was missed, or an asymptotic formula was used outside its range."""


class BackendError(ValueError, RuntimeError):
    """The backend that was asked for cannot run on this machine."""


class SolverError(RuntimeError):
    """A linear solve or a time integration did not converge."""


class TooLargeError(ValueError, MemoryError):
    """The problem does not fit in the memory at hand."""


class NotFinite(ValueError):
    """Paths blew up, which shorter steps may cure, or an observable did on a grid. Users get a plain ValueError."""


class NeverSettles(ValueError):
    """There is no stationary state. Users get it as a plain ValueError."""


class Unsuited(ValueError):
    """The PDE cannot do what Monte Carlo can. Users get it as a plain ValueError, or get Monte Carlo's answer."""

    @property
    def reason(self) -> str:
        """The message without that advice, for where Monte Carlo itself needs the PDE."""
        return str(self).removesuffix(USE_PATHS)


def unsuited(reason: str) -> Unsuited:
    return Unsuited(reason + USE_PATHS)
