"""A result folder, opened for reading."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from fem_convect.output.folder import replacement_in
from fem_convect.post import readers
from fem_convect.post.result_folder import ResultFolder, file_in
from fem_convect.post.stored_settings import settings_in
from fem_convect.post.summary import typed
from fem_convect.post.tables import tables
from fem_convect.post.verdicts import verdict

if TYPE_CHECKING:
    import pandas
    import pyvista
    import xarray
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from fem_convect.post.display_units import Units
    from fem_convect.post.map import Map


class Result(ResultFolder):
    """The results that a run left in `folder`. Get one from `run` or `open_result`.

    `summary` is the run's summary.json. If the run has not finished, it is what the run had found
    when the folder was opened.
    """

    def __repr__(self) -> str:
        summary = typed(self.summary)
        return f"<Result {summary.case}: {verdict(summary, settings_in(self.folder))}>"

    def __str__(self) -> str:
        summary, settings = typed(self.summary), settings_in(self.folder)
        notes = [f"warning: {text}" for text in summary.warnings]
        if unfinished := replacement_in(self.folder):
            notes.append(f"A run that is to replace this result has not finished: {unfinished}")
        return "\n".join(
            [
                "\n\n".join([*map(str, tables(summary, settings)), verdict(summary, settings)]),
                *notes,
            ]
        )

    def _repr_html_(self) -> str:
        from fem_convect.post.report import overview

        return overview(typed(self.summary), settings_in(self.folder))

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

    def map(
        self, name: str, depth: float | None = None, *, degrees: Sequence[int] | None = None
    ) -> "Map":
        """A map of the final state of a shell or an annulus.

        `name` is "heat_flux_top", "heat_flux_bottom", "topography_top", "topography_bottom",
        "geoid", "gravity_anomaly", or "temperature" with a `depth` from 0 at the top to 1 at the
        bottom. `degrees` keeps the harmonics from the first to the second.
        """
        from fem_convect.post.maps import Atlas

        with Atlas.opened(self.folder) as atlas:
            return atlas.map(name, depth, degrees)

    def to_dataframe(self, name: str | None = None, *, si: bool = True) -> "pandas.DataFrame":
        """Return NAME.csv as a pandas DataFrame: by default the study's table, or the time series.

        "published" gives the result's numbers beside those of the published codes. With [units] the
        columns are in km, Myr and so on, unless `si` is false. `attrs["units"]` names their units.
        """
        from fem_convect.post.data_frames import data_frame, published_frame

        if name == "published":
            return published_frame(typed(self.summary), self._units(si))
        own = self.summary["study"]
        has_table = own == "sweep" or (self.folder / f"{own}.csv").exists()
        name = name or (own if has_table else "timeseries")
        return data_frame(self.table(name), self._units(si))

    def to_xarray(
        self, name: str = "fields", *, resolution: int | None = None, si: bool = True
    ) -> "xarray.Dataset":
        """Return the "fields", "snapshots", "maps" or "profiles" through time as an xarray Dataset.

        Fields are on a regular grid, with `resolution` points across the depth. A snapshot is read
        only when it is used. With [units] all is in km, Myr and so on, unless `si` is false.
        Maps have `resolution` latitudes, by default 181, and `to_netcdf` writes them for GMT.
        """
        from fem_convect.post.datasets import dataset

        return dataset(self, name, self._units(si), resolution)

    def to_latex(self) -> str:
        """Return the result's tables as LaTeX, with each value rounded to its error."""
        from fem_convect.post.latex import latex_of
        from fem_convect.post.published import table_of_codes

        summary = typed(self.summary)
        every = [*tables(summary, settings_in(self.folder)), table_of_codes(summary)]
        return "\n".join(latex_of(table) for table in every if table.rows)

    def plot(
        self,
        field: str = "temperature",
        ax: "Axes | None" = None,
        *,
        time: Any = None,
        kind: str | None = None,
        si: bool = True,
        **options: Any,
    ) -> Any:
        """Draw a field, a series or, with `kind="profile"`, a profile. Return the artist.

        `time` is a dimensionless number, or as "100 Myr", and takes the nearest frame. A field
        takes `colorbar`, `streamlines` and in 3-D `depth`; a series takes `against`. Any other
        keyword goes to Matplotlib.
        """
        from fem_convect.post.plots import plot

        return plot(self, field, ax, kind, self._units(si), time=time, **options)

    def figure(
        self,
        name: str | None = None,
        *,
        si: bool = True,
        coastlines: str | os.PathLike[str] | None = None,
    ) -> "Figure":
        """Draw one of the result's figures, by default the main one.

        `name` is "fields", "timeseries", "profiles", "composition", "view", "maps", "spectrum",
        "geoid", "states", "sensitivities", "viscosity-sensitivity", "initial-sensitivity", or the
        kind of the study.
        `coastlines` names a file of lines to draw over maps.
        """
        from fem_convect.post.figures import figure

        return figure(self, name, si, coastlines)

    def animate(
        self,
        path: str | os.PathLike[str],
        field: str | None = None,
        *,
        size: tuple[int, int] | None = None,
        rate: float = 8,
        si: bool = True,
        **options: Any,
    ) -> Path:
        """Write the snapshots as a .gif or an .mp4: one cycle of a periodic run, or all of another.

        `size` is in pixels, and `rate` in frames a second. Other keywords are those of `plot`.
        """
        from fem_convect.post.animations import animate

        return animate(self, Path(path).expanduser(), field, size, rate, self._units(si), options)

    def slider(
        self,
        field: str | None = None,
        *,
        size: tuple[int, int] | None = None,
        si: bool = True,
        **options: Any,
    ) -> Any:
        """Return a widget for Jupyter, in which a slider steps through the snapshots."""
        from fem_convect.post.animations import slider

        return slider(self, field, size, self._units(si), options)

    def _units(self, si: bool) -> "Units":
        from fem_convect.post.display_units import Units

        return Units(settings_in(self.folder), si)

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
