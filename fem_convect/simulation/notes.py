"""What a march keeps in its checkpoint, beside its states. The names are part of that format."""

from collections.abc import Sequence
from typing import Any, TypedDict

from fem_convect.convergence.time_dependent_errors import Record
from fem_convect.simulation.origin import Origin


class Notes(TypedDict, total=False):
    """Any may be missing."""

    #: The fewest node spacings across the depth to take. Without it, the mesh stays.
    least: float | None
    #: Whether a stagnant lid has leaked too much heat: see `Fit`.
    lidded: bool
    #: The level that the march is moving to, and how many moves its snapshots have seen.
    moving_to: dict[str, Any] | None
    moves: int
    #: What it goes on with from the run that gave its start.
    origin: Origin
    #: Whether a search had to leave its mesh.
    outran: bool
    #: The running means of `Flow`, the bounds of temperature, and whether those have cut it.
    flow: Sequence[float]
    bounds: Sequence[float]
    cut: bool
    #: For each composition: the mass that its drift is from, and any that it is held to.
    masses: dict[str, float]
    kept: dict[str, float]
    #: The row at which the steps last started afresh, and the numbers of the latest row.
    begun: int
    numbers: dict[str, float]
    split_steps: int
    #: Whether the flow is chaotic, and whether its means are being sampled.
    chaos: bool
    sampling: bool
    #: Whether it came so near to repeating that its steps are no longer those of a chaotic flow.
    mild: bool
    #: Whether the pattern creeps, and whether it did on the mesh before.
    creeping: bool
    crept: bool
    #: The time before which no verdict is given.
    quiet_until: float
    #: The unstable steady state that it last came near, and those that it was pushed off.
    passed: dict[str, float] | None
    left: list[dict[str, float]]
    #: The growth rates of the cycles that it was pushed off, and the period of one that held.
    cycles_left: list[float]
    survived: float | None
    #: The `level`, `period` and `multipliers` of the cycle last solved for, and the row before
    #: which the march is not moved onto one.
    solved: dict[str, Any]
    hastened: int
    #: Whether it is made only to find a cycle, which is then solved for.
    sought: bool
    #: The sizes of a push that is being tried.
    trial: list[float] | None
    #: What the march before it found, on a coarser mesh.
    coarser: Record | None
