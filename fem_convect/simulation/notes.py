"""What a run keeps in its checkpoint beside its solutions, grouped by the part that owns it.

A checkpoint holds the fields of all the groups in one table, so their names are part of its format.
"""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, fields
from typing import Any

from fem_convect.convergence.time_dependent_errors import Record
from fem_convect.diagnostics.field_returns import Returns
from fem_convect.diagnostics.pattern_spells import Patterns
from fem_convect.simulation.criteria.cycle_stability import CyclesMet
from fem_convect.simulation.criteria.steady_state import UnstableStates
from fem_convect.simulation.criteria.time_dependence import RegimeSoFar
from fem_convect.simulation.edits import Edits
from fem_convect.simulation.origin import Origin


@dataclass
class MeshNotes:
    """The state of the choice of mesh."""

    #: The fewest node spacings across the depth to take. Without it, the mesh stays.
    least: float | None = None
    #: Whether a stagnant lid has leaked too much heat: see `Fit`.
    lidded: bool = False
    #: The discretisation that the run is moving to, and how many moves its snapshots have seen.
    moving_to: dict[str, Any] | None = None
    moves: int = 0
    #: Whether a search had to leave its mesh.
    outran: bool = False
    #: What a run on a coarser mesh found.
    coarser: Record | None = None
    #: How many times the run has been refined beyond the case's own meshes, for its error.
    refinements: int = 0
    #: How many times it has been made again with more cells round a jump.
    crowdings: int = 0


@dataclass
class StepNotes:
    """The state of an `Integration`."""

    #: The running means of `Flow`.
    flow: Sequence[float] | None = None
    #: The bounds of temperature, and whether its worst overshoot was cut back to them.
    bounds: Sequence[float] | None = None
    cut: bool = False
    #: For each composition: the mass that its drift is from, and any that it is held to.
    masses: dict[str, float] = field(default_factory=dict)
    kept: dict[str, float] = field(default_factory=dict)
    #: The row at which the steps last started afresh, and the heat budget of the latest row.
    begun: int | None = None
    numbers: dict[str, float] = field(default_factory=dict)
    split_steps: int = 0
    #: The integral over time of the greatest speed, if the run has a `study.end_travel`.
    travel: float = 0.0
    #: The times at which the steps turned from coupled to split, and back, in turn.
    switches: list[float] = field(default_factory=list)
    #: Where the tracers are, and how far their file has come: see `tracer_paths.Saved`.
    tracers: dict[str, Any] = field(default_factory=dict)
    #: The sizes of a perturbation that is being tried on a cycle.
    trial: list[float] | None = None


@dataclass
class Notes:
    """All the groups."""

    mesh: MeshNotes = field(default_factory=MeshNotes)
    steps: StepNotes = field(default_factory=StepNotes)
    unstable: UnstableStates = field(default_factory=UnstableStates)
    regime: RegimeSoFar = field(default_factory=RegimeSoFar)
    cycles: CyclesMet = field(default_factory=CyclesMet)
    user: Edits = field(default_factory=Edits)
    returns: Returns = field(default_factory=Returns)
    patterns: Patterns = field(default_factory=Patterns)
    #: What the run goes on with from the one that gave its initial condition.
    origin: Origin | None = None

    @staticmethod
    def read(stored: Mapping[str, Any]) -> "Notes":
        """Take them from a checkpoint's table, in which any may be missing."""
        notes = Notes(origin=copy.deepcopy(stored.get("origin")))
        for group in notes._groups():
            for name in (each.name for each in fields(group) if each.name in stored):
                setattr(group, name, copy.deepcopy(stored[name]))
        return notes

    def stored(self) -> dict[str, Any]:
        """Return the table for a checkpoint, without those that are at their defaults."""
        table: dict[str, Any] = {} if self.origin is None else {"origin": self.origin}
        for group in self._groups():
            usual = vars(type(group)())
            table |= {name: value for name, value in asdict(group).items() if value != usual[name]}
        return table

    def lasting(self) -> "Notes":
        """Return those that still hold for another time integration from the same solution."""
        mesh, old = MeshNotes(lidded=self.mesh.lidded, moves=self.mesh.moves), self.steps
        mesh.refinements = self.mesh.refinements
        steps = StepNotes(old.flow, old.bounds, masses=old.masses, kept=old.kept)
        steps.split_steps, steps.tracers, steps.travel = old.split_steps, old.tracers, old.travel
        return Notes(mesh, steps, self.unstable, user=self.user, patterns=self.patterns)

    def _groups(self) -> list[Any]:
        return [getattr(self, each.name) for each in fields(self) if each.name != "origin"]
