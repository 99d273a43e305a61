"""How a time integration ends."""

import enum
from dataclasses import dataclass, field

from fem_convect.diagnostics.budget import Budget
from fem_convect.diagnostics.regime import Regime
from fem_convect.mesh.geometry import Discretisation
from fem_convect.output.checkpoint import Checkpoint
from fem_convect.simulation.notes import Notes
from fem_convect.solvers.stability import Spectrum


class Reason(enum.StrEnum):
    """Why a time integration ended. All but the last two are regimes."""

    STEADY = "steady"
    #: Steady in a frame that moves along a symmetry.
    TRAVELLING = "travelling"
    PERIODIC = "periodic"
    IRREGULAR = "irregular"
    UNSETTLED = "unsettled"
    #: The model itself changes in time, so no state lasts.
    EVOLVING = "evolving"
    #: A search whose long steps hold it on a state that an accurate run would leave.
    UNSTABLE = "unstable"
    #: The run is to go on, on the discretisation in its note `moving_to`.
    MOVED = "moved"


@dataclass(frozen=True)
class Termination:
    """The outcome of a time integration. `doubt` says what could not be settled.

    A steady one holds the solved state and its spectrum. It `lingered` if it swung widely on its
    way, passed an unstable state or outran its mesh, so that a small error could have diverted it.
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
    #: Whether the viscosity depends on the strain rate.
    yields: bool = False
    #: By how much each extreme at the nodes is passed between them, in the last state.
    beyond_nodes: dict[str, float] = field(default_factory=dict)

    @property
    def level(self) -> Discretisation:
        """The discretisation on which the run ended."""
        return self.checkpoint.states[0].level

    @property
    def notes(self) -> Notes:
        """What the run had noted by its end."""
        return Notes.read(self.checkpoint.progress.notes)
