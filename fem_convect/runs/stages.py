"""The parts of a study, each with a folder under stages/ from which it can go on."""

import dataclasses
import hashlib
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
    def of(run: Run, kind: str, identity: str, case: Case) -> "Stage":
        """The same kind and identity give the same folder when the study is resumed."""
        # A stage's folder is a stored name, which was made when the class had another.
        identity = identity.replace("Discretisation(", "Level(")
        name = f"{kind}-{hashlib.sha256(identity.encode()).hexdigest()[:8]}"
        inner = run.inner(case.with_settings({"time.snapshot_interval": None}))
        fields = {field.name: getattr(inner, field.name) for field in dataclasses.fields(inner)}
        if folder := run.folder and run.folder / STAGES / name:
            run.team.first(lambda: folder.mkdir(parents=True, exist_ok=True))
        return dataclasses.replace(Stage(**fields), folder=folder)

    def write_state(self, model: Model, w: Floats, rate: Floats | None = None) -> None:
        """No one reads a stage's fields."""

    def kept(self) -> Checkpoint | None:
        """What it last saved."""
        return stored(self, self.folder) if self.folder else None


def noted(states: list[State], **notes: Any) -> Checkpoint:
    """A checkpoint of states of one level, with notes that JSON can hold."""
    return Checkpoint(states, Progress([0.0], notes=notes))
