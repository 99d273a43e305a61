"""The ways in which a run can end without an answer."""


class CaseError(ValueError):
    """Bad input, found before any solve. The command line exits 2."""


class SolveError(RuntimeError):
    """A solve failed. Raised on every rank that took part; the command line exits 1."""


class Interrupted(KeyboardInterrupt):
    """SIGINT or SIGTERM stopped the run at a point from which it can be resumed."""

    def __init__(self, signal_number: int) -> None:
        super().__init__(signal_number)
        self.signal_number = signal_number
