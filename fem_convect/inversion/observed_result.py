"""The data that a result folder gives an inversion, as in a twin experiment."""

import functools
import math
from pathlib import Path

import numpy as np

from fem_convect.adjoint.objective import Moment
from fem_convect.arrays import Floats
from fem_convect.case import Case, load, settings_of
from fem_convect.case.case import custom_law, differences, terms_of
from fem_convect.case.files import suggestion
from fem_convect.case.inversion_settings import observed_folders
from fem_convect.errors import CaseError
from fem_convect.forms.unknowns import TEMPERATURE
from fem_convect.inversion.data_kinds import (
    FIELDS,
    Datum,
    Diagnostic,
    Temperatures,
    Velocities,
    Waves,
    units_of,
)
from fem_convect.inversion.relief import Relief
from fem_convect.inversion.surface_modes import SurfaceModes
from fem_convect.mesh.geometry import Discretisation
from fem_convect.model.model import Model
from fem_convect.output import checkpoint
from fem_convect.output.names import SNAPSHOTS
from fem_convect.post import readers
from fem_convect.post.display_units import Units
from fem_convect.post.result_folder import ResultFolder, file_in

# Times that differ by this part of the run are the same.
_SAME_TIME = 1e-6
# A node is on the top if it is this near, in depths. A file may hold single precision.
_ON_TOP = 1e-5


def observed_level(case: Case) -> Discretisation | None:
    """Return the last mesh of the first result that an inversion fits, if it fits any."""
    for folder in observed_folders(settings_of(case)):
        if header := checkpoint.newest_header(folder):
            return checkpoint.level_of(header)
    return None


class ObservedResult:
    """A finished run, whose final state and snapshots are compared with those of `model`.

    The two must end at the same time, unless the end time `is_sought`.
    """

    def __init__(self, folder: Path, model: Model, is_sought: bool) -> None:
        self._folder, self._model, self._result = folder, model, ResultFolder(folder)
        summary, case = self._result.summary, model.case
        if not summary.get("finished", True):
            raise self._error("has not finished")
        if summary["study"] not in ("steady", "transient", "instantaneous"):
            raise self._error(f"holds a {summary['study']} study, and not one state")
        # Where only one of the two has [units], the model's scales stand for both.
        own = units_of(case)
        self._units = Units(self._result.settings) if own.scales else own
        self._units = self._units if self._units.scales else own
        self._end = case["study.end_time"] or 0.0
        ended = self._result.settings.get("study.end_time")
        self._is_timed = bool(ended)
        self._ended = ended if is_sought else None
        if self._end and ended and not is_sought:
            if not math.isclose(self._time(ended), self._end, rel_tol=_SAME_TIME):
                theirs, ours = (own.text("time", t) for t in (self._time(ended), self._end))
                raise self._error(f"ends at t = {theirs}, and the model at t = {ours}")
        elif not ended and summary["regime"] not in ("steady", "travelling", "instantaneous"):
            raise self._error(f"is {summary['regime']}, so that it has no one final state")

    def _error(self, problem: str) -> CaseError:
        return CaseError(f"inversion.observed: {self._folder} {problem}.")

    def _time(self, theirs: float) -> float:
        """Return the model's time at one of the result's."""
        if self._ended:
            return float(theirs / self._ended * self._end)
        factor = units_of(self._model.case).unit("time").factor
        return float(self._units.shown("time", theirs)) / factor

    @functools.cached_property
    def _case(self) -> Case:
        """The result's case, with the model's Python functions. It must have the same domain."""
        own, found = self._model.case, load(self._folder)
        if changes := differences(found, own, ["domain"]):
            raise self._error(f"does not cover the model: {'; '.join(changes.values())}")
        return Case(found.name, found._layers, custom_law(own), terms=terms_of(own))

    def _field(self, file: str, index: int, name: str) -> tuple[Floats, Floats]:
        _ = self._case
        frame = readers.frame(file_in(self._result.folder, file), index, [name])
        if name not in frame.fields:
            raise self._error(f"has no {name} in {file}. Add it to its diagnostics.fields")
        return frame.points.astype(float), self._units.shown(name, frame.fields[name])

    def temperature(self) -> list[Datum]:
        """Return the final temperature, at the result's own nodes."""
        points, values = self._field("fields.xdmf", 0, "temperature")
        return [Datum(self._end, Temperatures(self._model, points), values.ravel())]

    def velocities(self) -> list[Datum]:
        """Return the velocity of the top at the end, and in a run in time at each snapshot."""
        frames = [(self._end, "fields.xdmf", 0)]
        times = self._result.snapshot_times if self._end and self._is_timed else np.zeros(0)
        for index, time in enumerate(map(self._time, times)):
            if time < self._end * (1 - _SAME_TIME):
                frames.insert(-1, (time, SNAPSHOTS, index))
        found, geometry = list[Datum](), self._model.geometry
        reading: Velocities | None = None
        for time, file, index in frames:
            points, vectors = self._field(file, index, "velocity")
            on_top = geometry.height(points) > 1 - _ON_TOP
            if not (reading and np.array_equal(reading.points, points[on_top])):
                reading = Velocities(self._model, points[on_top])
            observed = reading.of_vectors(vectors[on_top, : geometry.dimension])
            found.append(Datum(time, reading, observed))
        return found

    def waves(self, name: str, modes: SurfaceModes) -> list[Datum]:
        """Return the final geoid or topography, from the state in the result's checkpoint."""
        comm, case, folder = self._model.comm, self._case, self._result.folder
        if not (saved := checkpoint.find(folder, checkpoint.verify(comm, folder))):
            raise self._error(f"has no checkpoint, from which its {name} is found")
        if bool(case["units.depth"]) != bool(self._model.case["units.depth"]):
            raise self._error(f"and the model must both have [units], or neither, for a {name}")
        kept = checkpoint.read(comm, *saved)
        truth, time = Model(case, kept.states[0].level, comm), kept.progress.times[0]
        w = truth.layout.vector(kept.states[0])
        # An instantaneous flow keeps its formula's temperature on the boundaries too.
        stored = kept.states[0].at(comm, truth.layout.x)
        w[truth.layout.temperature] = stored[:, truth.layout.column(TEMPERATURE)]
        truth.at_time(time, truth.boundary_conditions.core_temperature(w))
        amplitudes = Relief(name, truth, modes)(Moment(truth, time, w))
        reading = Waves(name, self._model, modes, modes.even_points(), None)
        return [Datum(self._end, reading, reading.of_amplitudes(amplitudes))]

    def diagnostic(self, name: str) -> tuple[list[Datum], float | None]:
        """Return a final diagnostic, and the error that the result gives it."""
        summary = self._result.summary
        numbers = summary.get("final") if self._is_timed else None
        key, numbers = (f"final.{name}", numbers) if numbers else (name, summary["diagnostics"])
        if numbers.get(name) is None:
            hint = suggestion(name, [*FIELDS, *numbers]).rstrip(".?")
            raise self._error(f"has no {name!r} to fit{'.' * bool(hint)}{hint}")
        observed = self._units.shown(name, [numbers[name]])
        error = (summary.get("errors", {}).get(key) or 0) * self._units.unit(name).factor
        return [Datum(self._end, Diagnostic(name, self._model), observed)], abs(error) or None
