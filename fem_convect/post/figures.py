"""Figures of one run, in the manner of Tosi et al. 2015. None needs a display."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.animation import PillowWriter
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.tri import Triangulation

from fem_convect.arrays import Floats
from fem_convect.diagnostics.budget import telling_nusselt
from fem_convect.errors import CaseError
from fem_convect.output.folder import MAPS
from fem_convect.post import reading
from fem_convect.post.map_figures import MAP_FIGURES
from fem_convect.post.maps import Atlas
from fem_convect.post.reading import Frame
from fem_convect.post.stored import Stored, file_in
from fem_convect.post.study_figures import LABELS, Picture, draw_study
from fem_convect.post.views import render

# Field: its label, its colours, whether its scale is logarithmic, and its column in profiles.csv.
_PANELS = {
    "temperature": ("temperature", "inferno", False, "temperature"),
    "viscosity": ("viscosity", "viridis", True, "viscosity"),
    "velocity": ("speed", "cividis", False, "rms_velocity"),
    "stress": ("stress", "magma", True, "stress"),
}
_MAX_FRAMES = 120


def _values(frame: Frame, name: str) -> Floats:
    field = frame.fields[name]
    return np.linalg.norm(field, axis=1) if field.ndim == 2 else field


def _scale(name: str, values: list[Floats]) -> Normalize:
    low, high = min(v.min() for v in values), max(v.max() for v in values)
    if _PANELS[name][2] and high > 0:
        low = max(low, high * (1e-12 if name == "viscosity" else 1e-4))
        return LogNorm(low, high) if high > 1.01 * low else LogNorm(high / 10, high * 10)
    return Normalize(low, max(high, low + 1e-6))


def _draw_field(axes: Any, frame: Frame, name: str, scale: Normalize) -> Any:
    """A plane field, or a rendering of a solid one, with its colour bar."""
    from matplotlib.cm import ScalarMappable

    colours = _PANELS[name][1]
    values = np.clip(_values(frame, name), scale.vmin, scale.vmax)
    if frame.points.shape[1] == 3:
        axes.imshow(render(frame, np.asarray(scale(values)), colours, name == "temperature"))
        axes.set_axis_off()
    else:
        cells = frame.cells
        triangles = cells if cells.shape[1] == 3 else np.vstack([cells[:, :3], cells[:, [0, 2, 3]]])
        mesh = Triangulation(frame.points[:, 0], frame.points[:, 1], triangles)
        ends = np.linspace(-1e-9, 1 + 1e-9, 65)
        axes.tricontourf(mesh, np.asarray(scale(values)), levels=ends, cmap=colours)
        axes.set(aspect="equal", xlabel="x", ylabel="y")
    return ScalarMappable(scale, colours)


def _fields(result: Stored) -> Figure:
    """Figures 1 to 4: each field beside its lateral average."""
    frame, profiles = reading.frame(file_in(result.folder, "fields.xdmf")), result.table("profiles")
    width, height = np.ptp(frame.points, axis=0)[[0, -1]]
    shape = 1.0 if frame.points.shape[1] == 3 else float(np.clip(width / height, 0.6, 3))
    figure = Picture(figsize=(4.4 + 2.7 * shape, 11), layout="constrained")
    for (left, right), (name, panel) in zip(
        figure.subplots(4, 2, width_ratios=[1.3 * shape, 1]), _PANELS.items(), strict=True
    ):
        label, _, is_logarithmic, column = panel
        colours = _draw_field(left, frame, name, _scale(name, [_values(frame, name)]))
        figure.colorbar(colours, ax=left, label=label)
        right.plot(profiles[column], profiles["height"], color="black")
        mean = "rms" if name == "velocity" else "mean"
        right.set(xlabel=f"lateral {mean} of {label}", ylabel="height", ylim=(0, 1))
        if is_logarithmic and profiles[column].max() > 100 * profiles[column].min() > 0:
            right.set_xscale("log")
        right.grid(alpha=0.3)
    return figure


def _view(result: Stored) -> Figure:
    """Temperature alone."""
    frame = reading.frame(file_in(result.folder, "fields.xdmf"))
    figure = Picture(figsize=(7, 5.6), layout="constrained")
    axes, scale = figure.subplots(), _scale("temperature", [frame.fields["temperature"]])
    figure.colorbar(_draw_field(axes, frame, "temperature", scale), ax=axes, label="temperature")
    return figure


def _timeseries(result: Stored) -> Figure:
    """Figure 6: three series, and the phase portrait. The measured window is in colour."""
    series, (start, end) = result.table("timeseries"), result.summary.get("window", (0, 0))
    time = series["time"]
    measured = (time >= start) & (time <= end) if end > start else np.ones(len(time), dtype=bool)
    nusselt = telling_nusselt(series)
    pairs = [("time", name) for name in ("mean_temperature", "rms_velocity", nusselt)]
    figure = Picture(figsize=(10, 6.5), layout="constrained")
    for axes, (x, y) in zip(
        figure.subplots(2, 2).flat, [*pairs, ("rms_velocity", nusselt)], strict=True
    ):
        axes.plot(series[x], series[y], color="0.7", linewidth=0.8)
        axes.plot(series[x][measured], series[y][measured], color="C0")
        axes.set(xlabel=LABELS[x], ylabel=LABELS[y])
    return figure


def _evolutions(result: Stored) -> Figure:
    """Figure 9: every run of a sweep in time."""
    from matplotlib import colormaps

    figure = Picture(figsize=(9, 5), layout="constrained")
    axes = figure.subplots()
    points = [point for point in result.summary["points"] if "error" not in point]
    step = -(-len(points) // 24) or 1
    for index, point in list(enumerate(points))[::step]:
        run = Stored(result.folder / point["folder"])
        series, colour = run.table("timeseries"), colormaps["viridis"](index / len(points))
        label = ", ".join(f"{float(value):g}" for value in point["parameters"].values())
        axes.plot(series["time"], series["rms_velocity"], color=colour, linewidth=1, label=label)
    axes.set(xlabel=LABELS["time"], ylabel=LABELS["rms_velocity"], yscale="log")
    if points:
        title = ", ".join(key.split(".", 1)[1] for key in points[0]["parameters"])
        figure.legend(title=title, loc="outside right upper", fontsize="small")
    return figure


def names_for(result: Stored) -> list[str]:
    """The figures that a result has, the most telling first."""
    summary, study = result.summary, result.summary["study"]
    if not summary.get("finished", True) and "time" not in summary:
        has_points = any("error" not in point for point in summary.get("points", ()))
        return ["sweep", "timeseries"] if study == "sweep" and has_points else []
    if study in ("steady", "transient"):
        first = (
            ["fields", "timeseries"] if summary["regime"] == "steady" else ["timeseries", "fields"]
        )
        return [*first, "view", *(MAP_FIGURES if (result.folder / MAPS).exists() else ())]
    return [study, *{"sweep": ["timeseries"], "onset": ["fields", "view"]}.get(study, [])]


def figure(result: Stored, name: str | None) -> Figure:
    """One of `names_for`."""
    if not (names := names_for(result)):
        raise CaseError("this run has nothing to draw yet.")
    if (name := name or names[0]) not in names:
        raise CaseError(f"this result has no figure {name!r}. It has {', '.join(names)}.")
    if name == result.summary["study"]:
        return draw_study(result.folder, result.summary)
    if name in MAP_FIGURES:
        with Atlas.opened(result.folder) as atlas:
            return MAP_FIGURES[name](atlas)
    if "points" in result.summary:
        return _evolutions(result)
    return {"fields": _fields, "view": _view, "timeseries": _timeseries}[name](result)


def animate(result: Stored, path: Path) -> Path:
    """Temperature and viscosity, over the Nusselt number with a marker at each frame's time."""
    times, series = result.snapshot_times, result.table("timeseries")
    start = times[-1] - result.summary.get("period", np.inf)
    shown = np.flatnonzero(times > start)
    shown = shown[:: -(-len(shown) // _MAX_FRAMES)]
    frames = [reading.frame(result.folder / "snapshots.xdmf", int(index)) for index in shown]
    names = ("temperature", "viscosity")
    scales = {name: _scale(name, [_values(frame, name) for frame in frames]) for name in names}
    picture = Picture(figsize=(8, 5.4), layout="constrained")
    axes = picture.subplot_mosaic([[*names], ["series"] * 2], height_ratios=[2.3, 1])
    recent = (series["time"] >= start) & (series["time"] <= times[-1])
    axes["series"].plot(series["time"][recent], series[nusselt := telling_nusselt(series)][recent])
    axes["series"].set(xlabel=LABELS["time"], ylabel=LABELS[nusselt])
    marker, writer = axes["series"].axvline(times[shown[0]], color="black"), PillowWriter(fps=8)
    with writer.saving(picture, path, dpi=80):
        for frame, time in zip(frames, times[shown], strict=True):
            for name in names:
                axes[name].clear()
                colours = _draw_field(axes[name], frame, name, scales[name])
                if frame is frames[0]:
                    picture.colorbar(colours, ax=axes[name], label=name)
            marker.set_xdata([time, time])
            writer.grab_frame()
    return path
