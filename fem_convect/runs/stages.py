"""The parts of a study, each with a folder under stages/ from which it can go on."""

import dataclasses
import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

from fem_convect.arrays import Floats
from fem_convect.case import Case
from fem_convect.model.model import Model
from fem_convect.model.state import State
from fem_convect.output import checkpoint
from fem_convect.output.checkpoint import Checkpoint, Progress
from fem_convect.output.names import STAGES
from fem_convect.runs.run import Run
from fem_convect.runs.stage_names import stage_name


def stored(run: Run, folder: Path) -> Checkpoint | None:
    """The newest sound checkpoint in a folder."""
    verdicts = checkpoint.verify(run.team.comm, folder)
    if not (found := run.team.first(lambda: checkpoint.find(folder, verdicts))):
        return None
    level = checkpoint.level_of(found[1])
    ranks = run.ranks_for(run.geometry.level(level.resolution or 1, level.degree))
    return run.team.run(ranks, lambda comm: checkpoint.read(comm, *found))


class Stage(Run):
    """A silent run that serves another, and writes only what it needs in order to go on."""

    @staticmethod
    def of(run: Run, kind: str, identity: object, case: Case | None = None) -> "Stage":
        """The stage for the work that `identity` tells from all other work of its kind.

        The same kind and identity give the same folder when the study is resumed, by any later
        release. `stage_names.py` says what an identity may hold.
        """
        name, case = stage_name(kind, identity), case or run.case
        unwritten = dict.fromkeys(("time.snapshot_interval", "diagnostics.statistics"))
        inner = run.inner(case.with_settings(unwritten))
        fields = {field.name: getattr(inner, field.name) for field in dataclasses.fields(inner)}
        if folder := run.folder and run.folder / STAGES / name:
            run.team.first(lambda: folder.mkdir(parents=True, exist_ok=True))
        return dataclasses.replace(Stage(**fields), folder=folder)

    def write_state(self, model: Model, w: Floats, rate: Floats | None = None) -> None:
        """Write nothing, since no one reads the fields of a stage."""

    def kept(self) -> Checkpoint | None:
        """The checkpoint that this stage last saved, if it has saved one."""
        return stored(self, self.folder) if self.folder else None


def noted(states: list[State], **notes: Any) -> Checkpoint:
    """A checkpoint of states on one mesh, with notes that JSON can hold."""
    return Checkpoint(states, Progress([0.0], notes=notes))


def cached(stage: Stage, work: Callable[[], Checkpoint], finished: str | None = None) -> Checkpoint:
    """The result of a stage's work, which is done once however often the study is resumed.

    The whole team calls this, between tasks. The notes are always as JSON gives them back, so a
    caller reads a fresh result and a stored one with the same code. If the work saves checkpoints
    on its way, `finished` names the note that only its result has, and the work itself goes on from
    `stage.kept()`.
    """
    if (kept := stage.kept()) and (finished is None or finished in kept.progress.notes):
        return kept
    stage.keep(result := work())
    notes = json.loads(json.dumps(dataclasses.asdict(result.progress)["notes"]))
    return dataclasses.replace(result, progress=dataclasses.replace(result.progress, notes=notes))
