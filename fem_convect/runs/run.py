"""What every study works with: its case, its ranks, its folder and its log."""

import functools
import time
import traceback
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from mpi4py import MPI

from fem_convect.arrays import Floats
from fem_convect.case import Case, settings_of
from fem_convect.diagnostics.profiles import profiles
from fem_convect.errors import SolveError
from fem_convect.material.ramps import Ramp
from fem_convect.material.user_functions import functions_text
from fem_convect.mesh.geometry import Discretisation, Geometry
from fem_convect.mesh.shapes import geometry_of
from fem_convect.model import sizing
from fem_convect.model.model import Model
from fem_convect.model.sizing import Task
from fem_convect.model.state import State
from fem_convect.model.validation import validate
from fem_convect.output import checkpoint
from fem_convect.output.checkpoint import Checkpoint
from fem_convect.output.folder import write_table
from fem_convect.output.maps import write_maps
from fem_convect.output.names import SERIES
from fem_convect.output.series import SeriesFile
from fem_convect.output.surface_file import write_surface
from fem_convect.output.xdmf import FieldWriter
from fem_convect.runs.statistics_writer import StatisticsWriter
from fem_convect.runtime import garbage, interrupts
from fem_convect.runtime.display import Display
from fem_convect.runtime.ranks import Team, together
from fem_convect.runtime.timing import timed
from fem_convect.solvers.frontal import suits
from fem_convect.solvers.linear import System

type Summary = dict[str, Any]

# With fewer unknowns than this, a rank costs more in messages than it saves. By dimension.
_UNKNOWNS_PER_RANK = {2: 12_000, 3: 3_000}


@dataclass(frozen=True)
class Outcome:
    """What a study of one state found, and that state."""

    summary: Summary
    state: State


@dataclass(frozen=True)
class Run:
    """One study in progress. With no folder it writes nothing, and serves another study."""

    case: Case
    team: Team
    folder: Path | None
    memory: float
    quiet: bool
    started: float = field(default_factory=time.perf_counter)
    #: Shared by the ranks of the first stage, and complete on the first rank.
    warnings: list[str] = field(default_factory=list)
    display: Display = field(default_factory=Display)
    #: Whether it shows how far it has got, even if it is quiet, and under what name.
    shows_status: bool = False
    label: str = ""
    #: By how much its meshes and time steps are coarser than the case asks for.
    coarsening: float = 1.0
    #: Where its meshes crowd their cells, if a run before it has found a jump to crowd them round.
    ramps: tuple[Ramp, ...] = ()
    #: If it is made only for another run's error: the times at which that run turned from coupled
    #: steps to split ones, and back, in turn.
    switches: tuple[float, ...] | None = None
    #: The case that it began with, if that has since been changed.
    given: Case | None = None

    def inner(self, case: Case) -> "Run":
        """A run with no folder, on the same ranks. It says only how far it has got."""
        shown = self.shows_status or not self.quiet
        silent = replace(self, folder=None, quiet=True, warnings=[], shows_status=shown)
        return replace(silent, case=case, given=None)

    def with_case(self, case: Case) -> "Run":
        """Return this same run, going on with other settings. Its checkpoints name the first."""
        run = replace(self, case=case, given=self.given_case)
        vars(run)["series"] = self.series
        return run

    def with_coarsening(self, coarsening: float) -> "Run":
        """Return this same run, going on with meshes and time steps of another size."""
        run = replace(self, coarsening=coarsening)
        vars(run)["series"] = self.series
        return run

    def with_ramps(self, ramps: tuple[Ramp, ...]) -> "Run":
        """Return this same run, going on with its cells crowded round other heights."""
        run = replace(self, ramps=ramps)
        vars(run)["series"] = self.series
        return run

    @property
    def given_case(self) -> Case:
        """The case as the user gave it."""
        return self.given or self.case

    @property
    def is_second_mesh(self) -> bool:
        """Whether it is made only for another run's mesh error."""
        return self.switches is not None

    @functools.cached_property
    def geometry(self) -> Geometry:
        """The case's geometry."""
        return geometry_of(self.case)

    @functools.cached_property
    def series(self) -> SeriesFile:
        """The time series, which only the first rank may use."""
        return SeriesFile(self.folder / SERIES if self.folder else None)

    def say(self, text: str) -> None:
        """Print a line."""
        if self.team.comm.rank == 0 and not self.quiet:
            self.display.line(self._stamp + text)

    @property
    def _stamp(self) -> str:
        return f"{time.monotonic() - self.display.started:7.1f} s  "

    def status(self, report: Callable[[], tuple[str, float | None]]) -> None:
        """When it is time to, show a text and the part of the way that has been come."""
        is_shown = self.team.comm.rank == 0 and (self.shows_status or not self.quiet)
        if is_shown and self.display.is_due:
            self.display.status(self._stamp + self.label, *report())

    def warn(self, text: str) -> None:
        """Keep a warning for the summary."""
        if text not in self.warnings:
            self.warnings.append(text)

    def ranks_for(self, level: Discretisation) -> int:
        """How many ranks pay on a mesh: a power of two, or all."""
        size = self.team.comm.size
        if self.case["solver.ranks"] == "all":
            return min(size, max(1, self.geometry.cell_count(level) // 2))
        worth = self.geometry.unknowns(level) // _UNKNOWNS_PER_RANK[self.geometry.dimension]
        return size if worth >= size else 1 << max(0, worth.bit_length() - 1)

    def obstacle(self, level: Discretisation) -> str:
        """Say why a mesh is too large, if it is."""
        setting = self.case["solver.linear"]
        ranks, settings = self.team.comm.size, settings_of(self.case)
        return sizing.obstacle(self.geometry, level, setting, self.memory, ranks, settings)

    def is_direct(self, level: Discretisation) -> bool:
        """Whether a mesh is small enough for MUMPS to find its eigenvalues."""
        ranks = self.team.comm.size
        return sizing.method_for(self.geometry, level, "auto", self.memory, ranks) == "mumps"

    def is_costly(self, level: Discretisation) -> bool:
        """Whether `auto` should spare a mesh the checks that need hundreds of solves."""
        return self.case["solver.linear"] == "auto" and not self.is_direct(level)

    def on[T](self, level: Discretisation, task: Callable[[Model], T], *needed: State | None) -> T:
        """Build a model on as many ranks as pay, and as hold the `needed` states, for one task."""

        def work(comm: MPI.Intracomm) -> T:
            interrupts.stop_if_asked(comm)
            model = Model(self.case, level, comm)
            mesh = model.grid.mesh
            try:
                validate(model)
                result = task(model)
            except SolveError as error:  # any other may have struck one rank alone
                traceback.clear_frames(error.__traceback__)
                del model
                garbage.free_all(comm, mesh)
                raise
            del model
            garbage.free_all(comm, mesh)
            return result

        holders = [state.holders for state in needed if state]
        return self.team.run(max([self.ranks_for(level), *holders]), work)

    def system(
        self, model: Model, task: Task, preliminary: bool = False, may_round: bool = False
    ) -> System:
        """Return the model's system. Preliminary work takes the quickest solver, whatever is set.

        Steps may have factors in single precision, and so may any task that `may_round`.
        """
        options = {} if preliminary else self.case["solver.petsc_options"]
        setting = "auto" if preliminary else self.case["solver.linear"]
        if self.case["solver.method"] == "paper":
            setting = "mumps"
        size = model.geometry, model.level, setting, self.memory, self.team.comm.size
        whole, flow = (
            sizing.method_for(*size, each, is_tuned=bool(options)) for each in (task, Task.FLOW)
        )
        is_free = (setting, whole) == ("auto", "mumps") and not options
        if (may_round or task is Task.COUPLED_STEPS) and is_free and suits(model):
            whole = flow = "frontal"
        has_reserve = setting == "auto" and self.is_direct(model.level)
        return System(model, whole, "all", options, flow_method=flow, has_reserve=has_reserve)

    def save(self, comm: MPI.Intracomm, saved: Checkpoint) -> None:
        """Write a checkpoint, after the rows that it counts."""
        if self.folder:
            with together(comm):
                if comm.rank == 0:
                    self.series.flush()
            case = self.given_case
            checkpoint.write(comm, self.folder, saved, case.to_toml(), functions_text(case))
        interrupts.note_saved()

    def keep(self, saved: Checkpoint) -> None:
        """Write a checkpoint between tasks, from the whole team."""
        self.team.run(saved.states[0].holders, lambda comm: self.save(comm, saved))

    def tabulate(self, name: str, rows: list[Summary]) -> None:
        """Write a study's table between tasks, from the whole team."""
        if folder := self.folder:
            self.team.first(lambda: write_table(folder / name, rows))

    def statistics(self, model: Model) -> StatisticsWriter | None:
        """Return the writer of the `statistics` file, if this run has one."""
        is_wanted = self.case["diagnostics.statistics"]
        return StatisticsWriter(model, self.folder) if self.folder and is_wanted else None

    @timed("output")
    def write_state(self, model: Model, w: Floats, rate: Floats | None = None) -> None:
        """Write the fields, profiles and maps of a state. A steady one has no `rate` of change."""
        if self.folder:
            FieldWriter(model, self.folder).single("fields", w)
            columns = profiles(model, w)
            with together(model.comm):
                if model.comm.rank == 0:
                    rows = zip(*(column.tolist() for column in columns.values()), strict=True)
                    table = [dict(zip(columns, row, strict=True)) for row in rows]
                    write_table(self.folder / "profiles.csv", table)
            if statistics := self.statistics(model):
                statistics.add_solved(w, rate)
            write_maps(model, self.folder, w, rate)
            write_surface(model, self.folder, w, rate)
