"""An inversion's iterations so far: shown, tabulated, and saved so that it can go on."""

from typing import Any

import numpy as np

from fem_convect.arrays import Floats
from fem_convect.case import settings_of
from fem_convect.case.inversion_settings import digest_of_observed
from fem_convect.errors import CaseError
from fem_convect.inversion.misfit import Evaluation, Misfit
from fem_convect.output.checkpoint import Checkpoint
from fem_convect.output.folder import write_table
from fem_convect.runs.run import Run
from fem_convect.runs.stages import noted
from fem_convect.runtime.ranks import together

# The names of the checkpoint's notes, which are a stored format.
_ROWS, _OBSERVED = "inversion", "observed"
# A line of progress shows the values of no more settings than this.
_SHOWN = 4


def saved_values(run: Run, saved: Checkpoint) -> dict[str, float]:
    """Return the last row of a stopped inversion, unless what it fits has changed since."""
    if saved.progress.notes[_OBSERVED] != digest_of_observed(settings_of(run.case)):
        raise CaseError(
            f"{run.folder} cannot be resumed: the result that inversion.observed names has been "
            "run again. Give --overwrite."
        )
    return dict(saved.progress.notes[_ROWS][-1])


class History:
    """The rows of inversion.csv. A checkpoint holds them, and the newest solution, in which an
    initial temperature that is sought stands for the final one."""

    def __init__(self, run: Run, misfit: Misfit, saved: Checkpoint | None) -> None:
        self._run, self._misfit = run, misfit
        #: The newest checkpoint.
        self.saved = saved
        self.rows: list[dict[str, Any]] = [*saved.progress.notes[_ROWS]] if saved else []

    def start(self) -> Floats:
        """Return the vector to go on from."""
        misfit, layout = self._misfit, self._misfit.model.layout
        if not self.saved:
            return misfit.start
        x = misfit.unknowns.vector(self.rows[-1])
        if misfit.field:
            w = layout.vector(self.saved.states[0])
            x = np.append(x, misfit.field.vector(w[layout.temperature]))
        return np.asarray(x.clip(*misfit.bounds))

    def add(self, found: Evaluation) -> None:
        """Note an iteration."""
        run, misfit, model = self._run, self._misfit, self._misfit.model
        values, row = misfit.unknowns.values(found.x), {"iteration": len(self.rows)}
        parts = zip(misfit.data, found.parts, strict=False)
        shares = {f"misfit.{group.name}": float(part @ part) for group, part in parts}
        self.rows.append(row | {"misfit": found.value} | shares | values)
        shown = [f", {name} = {value:.6g}" for name, value in values.items()]
        text = "".join(shown) * (len(shown) <= _SHOWN)
        run.say(f"Iteration {row['iteration']}: misfit {found.value:.6g}{text}")
        w = found.final.w.copy()
        if (temperature := misfit.temperature(found.x)) is not None:
            w[model.layout.temperature] = temperature
        notes = {_ROWS: self.rows, _OBSERVED: digest_of_observed(settings_of(run.case))}
        with together(model.comm):
            if run.folder and model.comm.rank == 0:
                write_table(run.folder / "inversion.csv", self.rows)
        self.saved = noted([model.layout.state(w)], **notes)
        run.save(model.comm, self.saved)
