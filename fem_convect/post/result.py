"""A result folder, opened for reading."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

from fem_convect.output.folder import replacement_in
from fem_convect.post import readers
from fem_convect.post.result_folder import ResultFolder, file_in
from fem_convect.post.summary import typed
from fem_convect.post.tables import tables
from fem_convect.post.verdicts import verdict

if TYPE_CHECKING:
    import pyvista
    from matplotlib.figure import Figure

    from fem_convect.post.maps import Map


class Result(ResultFolder):
    """The results that a run left in `folder`. Get one from `run` or `open_result`.

    `summary` is the run's summary.json. If the run has not finished, it is what the run had found
    when the folder was opened.
    """

    def __repr__(self) -> str:
        summary = typed(self.summary)
        return f"<Result {summary.case}: {verdict(summary)}>"

    def __str__(self) -> str:
        summary = typed(self.summary)
        notes = [f"warning: {text}" for text in summary.warnings]
        if unfinished := replacement_in(self.folder):
            notes.append(f"A run that is to replace this result has not finished: {unfinished}")
        return "\n".join(["\n\n".join([*map(str, tables(summary)), verdict(summary)]), *notes])

    def _repr_html_(self) -> str:
        from fem_convect.post.report import overview

        return overview(typed(self.summary))

    @property
    def regime(self) -> str:
        """The regime: steady, travelling, periodic, irregular, evolving or unsettled."""
        return str(self._entry("regime"))

    @property
    def diagnostics(self) -> dict[str, float]:
        """The diagnostics of the final state, or their means in time where it is not steady."""
        return dict(self._entry("diagnostics"))

    @property
    def points(self) -> list["Result"]:
        """The results of a sweep's or convergence study's runs, less any that failed."""
        done = (point for point in self._entry("points") if "error" not in point)
        return [Result(self.folder / point["folder"]) for point in done]

    def mesh(self, name: str = "fields") -> "pyvista.UnstructuredGrid":
        """The final fields, or a critical mode such as "mode-1"."""
        return readers.as_grid(readers.frame(file_in(self.folder, f"{name}.xdmf")))

    def snapshot(self, index: int) -> "pyvista.UnstructuredGrid":
        """The fields at the time `snapshot_times[index]`."""
        return readers.as_grid(readers.frame(file_in(self.folder, "snapshots.xdmf"), index))

    def map(self, name: str, depth: float | None = None) -> "Map":
        """A map of the final state of a shell or an annulus.

        `name` is "heat_flux_top", "heat_flux_bottom", "topography_top", "topography_bottom",
        "geoid", or "temperature" with a `depth` from 0 at the top to 1 at the bottom.
        """
        from fem_convect.post.maps import Atlas

        with Atlas.opened(self.folder) as atlas:
            return atlas.map(name, depth)

    def figure(self, name: str | None = None) -> "Figure":
        """Draw one of the result's figures, by default the main one.

        `name` is "fields", "timeseries", "composition", "view", "maps", "spectrum", "states",
        "sensitivities", "viscosity-sensitivity", or the kind of the study.
        """
        from fem_convect.post.figures import figure

        return figure(self, name)

    def animate(self, path: str | os.PathLike[str]) -> Path:
        """Write the snapshots as a GIF: one cycle of a periodic run, or all of another."""
        from fem_convect.post.figures import animate

        file_in(self.folder, "snapshots.xdmf")
        return animate(self, Path(path))

    def report(self) -> Path:
        """Write report.html, a page that needs no other file, into the folder."""
        from fem_convect.post.report import write_report

        return write_report(self)

    def _entry(self, key: str) -> Any:
        if key not in self.summary:
            yet = " yet" * (not self.summary.get("finished", True))
            raise AttributeError(f"this {self.summary['study']} study has no {key}{yet}")
        return self.summary[key]


def open_result(folder: str | os.PathLike[str]) -> Result:
    """Open a run's folder. If the run has not finished, `summary["finished"]` is false."""
    return Result(Path(folder).expanduser())
