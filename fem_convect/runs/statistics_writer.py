"""Writing the `statistics` file as a run goes, with a row for each step."""

import math
from pathlib import Path

from fem_convect.arrays import Floats
from fem_convect.case import Case, settings_of
from fem_convect.case.unit_parser import GREGORIAN_YEAR
from fem_convect.case.units import scales_of
from fem_convect.model.model import Model
from fem_convect.output import statistics_file
from fem_convect.output.names import STATISTICS
from fem_convect.runtime.ranks import together


def _shown(case: Case, time: float) -> float:
    """Return a dimensionless time as the file has it."""
    scales, table = scales_of(settings_of(case)), case["diagnostics.statistics"]
    assert scales
    return float(table.start_time + time * scales.time / (GREGORIAN_YEAR if table.years else 1))


def rewind_statistics(case: Case, folder: Path, time: float | None) -> None:
    """Drop the rows that came after a checkpoint at this time, or with none, all. For one rank."""
    if case["diagnostics.statistics"]:
        last = -math.inf if time is None else _shown(case, time)
        statistics_file.keep_until(folder / STATISTICS, last)


class StatisticsWriter:
    """Adds the solutions of one model to the file. All its ranks take part."""

    def __init__(self, model: Model, folder: Path) -> None:
        from fem_convect.diagnostics.statistics_columns import Columns

        self._model, self._path, self._columns = model, folder / STATISTICS, Columns(model)
        self._unit = "years" if model.case["diagnostics.statistics"].years else "seconds"
        last = [*statistics_file.last_row(self._path).values()] if model.comm.rank == 0 else []
        #: The number of the next row, and the time of the last.
        self._step = int(last[0] or 0) + 1 if last else 0
        self._time = float(last[1] or 0) if last else _shown(model.case, 0)

    def add(self, time: float | None, w: Floats, numbers: dict[str, float]) -> None:
        """Add a solution, given its diagnostics. A steady one has no time, and keeps the last."""
        now = self._time if time is None else _shown(self._model.case, time)
        first = {"Time step number": self._step, f"Time ({self._unit})": now}
        first[f"Time step size ({self._unit})"] = now - self._time
        columns = self._columns(w, numbers)
        with together(self._model.comm):
            if self._model.comm.rank == 0:
                statistics_file.append(self._path, {**first, **columns})
        self._step, self._time = self._step + 1, now

    def add_solved(self, w: Floats, rate: Floats | None) -> None:
        """Add a state that is being written out, unless time steps have given it a row."""
        from fem_convect.diagnostics.state_diagnostics import Diagnostics

        case = self._model.case
        if case["study.kind"] == "instantaneous":
            self._step = 0
        elif rate is not None or case["study.end_time"]:
            return
        self.add(None, w, Diagnostics(self._model)(w, rate, probes=False))
