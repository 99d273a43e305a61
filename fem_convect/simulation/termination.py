"""How a march ends."""

import enum
from dataclasses import dataclass

from fem_convect.diagnostics.budget import Budget
from fem_convect.diagnostics.regime import Regime
from fem_convect.mesh.geometry import Discretisation
from fem_convect.output.checkpoint import Checkpoint
from fem_convect.solvers.stability import Spectrum


class Reason(enum.StrEnum):
    """All but the last two are regimes."""

    STEADY = "steady"
    #: Steady in a frame that moves along a symmetry.
    TRAVELLING = "travelling"
    PERIODIC = "periodic"
    IRREGULAR = "irregular"
    UNSETTLED = "unsettled"
    #: The model itself changes in time, so no state lasts.
    EVOLVING = "evolving"
    #: A search whose long steps hold it on a state that a true march would leave.
    UNSTABLE = "unstable"
    #: The march is to go on, on the level in its note `moving_to`.
    MOVED = "moved"


@dataclass(frozen=True)
class Termination:
    """A steady one holds the solved state and its spectrum. It `lingered` if it swung widely on its
    way, passed an unstable state or outran its mesh, so that a small error could have diverted it.
    `doubt` says what could not be settled.
    """

    reason: Reason
    checkpoint: Checkpoint
    regime: Regime | None = None
    numbers: dict[str, float] | None = None
    spectrum: Spectrum | None = None
    lingered: bool = False
    unknowns: int = 0
    doubt: str = ""
    budget: Budget | None = None

    @property
    def level(self) -> Discretisation:
        """That on which it ended."""
        return self.checkpoint.states[0].level
