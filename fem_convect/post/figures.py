"""Figures of one run, in the manner of Tosi et al. 2015. None needs a display."""

from pathlib import Path

import numpy as np
from matplotlib.animation import PillowWriter
from matplotlib.figure import Figure

from fem_convect.diagnostics.budget import telling_nusselt
from fem_convect.errors import CaseError
from fem_convect.output.folder import MAPS
from fem_convect.post import readers
from fem_convect.post.figure_style import LABELS, Picture, plain
from fem_convect.post.map_figures import MAP_FIGURES
from fem_convect.post.maps import Atlas
from fem_convect.post.panels import PANELS, draw_field, panel, scale_of, values_of
from fem_convect.post.result_folder import Stored, file_in
from fem_convect.post.state_figures import STATE_FIGURES
from fem_convect.post.study_figures import draw_study

_MAX_FRAMES = 120


def _compositions(result: Stored) -> list[str]:
    return [*result.settings.get("composition", ())]


def _telling(result: Stored) -> list[str]:
    """Temperature, unless it drives nothing, and the compositions."""
    is_passive = _compositions(result) and result.settings["physics"].get("rayleigh") == 0
    return ["temperature"] * (not is_passive) + _compositions(result)


def _fields(result: Stored) -> Figure:
    """Figures 1 to 4: each field beside its lateral average."""
    frame, profiles = readers.frame(file_in(result.folder, "fields.xdmf")), result.table("profiles")
    width, height = np.ptp(frame.points, axis=0)[[0, -1]]
    shape = 1.0 if frame.points.shape[1] == 3 else float(np.clip(width / height, 0.6, 3))
    names = [*_telling(result), *[*PANELS][1:]]
    figure = Picture(figsize=(4.4 + 2.7 * shape, 2.75 * len(names)), layout="constrained")
    rows = figure.subplots(len(names), 2, width_ratios=[1.3 * shape, 1])
    for (left, right), name in zip(rows, names, strict=True):
        label, _, is_logarithmic, column = panel(name)
        scale = scale_of(name, [values_of(frame, name)])
        colours = draw_field(left, frame, name, scale, has_flow=name == "velocity")
        figure.colorbar(colours, ax=left, label=label)
        right.plot(profiles[column], profiles["height"], color="black")
        mean = "rms" if name == "velocity" else "mean"
        right.set(xlabel=f"lateral {mean} of {label}", ylabel="height", ylim=(0, 1))
        if is_logarithmic and profiles[column].max() > 100 * profiles[column].min() > 0:
            right.set_xscale("log")
        right.grid(alpha=0.3)
    return figure


def _view(result: Stored) -> Figure:
    """Temperature and the compositions alone, the first with flow lines."""
    frame = readers.frame(file_in(result.folder, "fields.xdmf"))
    names = _telling(result)
    figure = Picture(figsize=(7, 5.6 + 3 * (len(names) - 1)), layout="constrained")
    for axes, name in zip(figure.subplots(len(names), squeeze=False).flat, names, strict=True):
        scale = scale_of(name, [frame.fields[name]])
        colours = draw_field(axes, frame, name, scale, has_flow=name == names[0])
        figure.colorbar(colours, ax=axes, label=name)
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


def _composition(result: Stored) -> Figure:
    """The speed of the flow, and how much of each composition it has entrained or lost."""
    series = result.table("timeseries")
    drawn = {
        label: {n: series[key] for n in _compositions(result) if (key := f"{kind}_{n}") in series}
        for kind, label in (("entrainment", "entrainment"), ("drift", "relative change of mass"))
    }
    panels = {LABELS["rms_velocity"]: {"": series["rms_velocity"]}} | drawn
    panels = {label: curves for label, curves in panels.items() if curves}
    figure = Picture(figsize=(3.8 * len(panels), 3.4), layout="constrained")
    for axes, (label, curves) in zip(figure.subplots(1, len(panels)), panels.items(), strict=True):
        for name, values in curves.items():
            axes.plot(series["time"], values, label=name)
        axes.set(xlabel=LABELS["time"], ylabel=label)
        axes.locator_params(axis="x", nbins=4)
        if label in drawn:
            axes.legend()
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
        figure.legend(title=plain(title), loc="outside right upper", fontsize="small")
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
        if _compositions(result) and summary["regime"] != "steady":
            first = ["fields", "composition", "timeseries"]
        first += [name for name, (key, _) in STATE_FIGURES.items() if summary.get(key)]
        return [*first, "view", *(MAP_FIGURES if (result.folder / MAPS).exists() else ())]
    others = {"sweep": ["timeseries"], "onset": ["fields", "view"]}
    return [study, *(others | {"cycle": ["timeseries", "fields", "view"]}).get(study, [])]


def figure(result: Stored, name: str | None) -> Figure:
    """One of `names_for`."""
    if not (names := names_for(result)):
        raise CaseError("this run has nothing to draw yet.")
    if (name := name or names[0]) not in names:
        raise CaseError(f"this result has no figure {name!r}. It has {', '.join(names)}.")
    if name == result.summary["study"]:
        return draw_study(result.folder, result.summary)
    if name in STATE_FIGURES:
        return STATE_FIGURES[name][1](result)
    if name in MAP_FIGURES:
        with Atlas.opened(result.folder) as atlas:
            return MAP_FIGURES[name](atlas)
    if "points" in result.summary:
        return _evolutions(result)
    drawn = {"fields": _fields, "view": _view, "timeseries": _timeseries}
    return (drawn | {"composition": _composition})[name](result)


def animate(result: Stored, path: Path) -> Path:
    """Temperature, and compositions or viscosity, over a series with a marker at each time."""
    times, series = result.snapshot_times, result.table("timeseries")
    start = times[-1] - result.summary.get("period", np.inf)
    shown = np.flatnonzero(times > start)
    shown = shown[:: -(-len(shown) // _MAX_FRAMES)]
    frames = [readers.frame(result.folder / "snapshots.xdmf", int(index)) for index in shown]
    names = [*(telling := _telling(result)), "viscosity"][: max(2, len(telling))]
    integration = telling_nusselt(series) if "temperature" in names else "rms_velocity"
    scales = {name: scale_of(name, [values_of(frame, name) for frame in frames]) for name in names}
    picture = Picture(figsize=(4 * len(names), 5.4), layout="constrained")
    axes = picture.subplot_mosaic([[*names], ["time"] * len(names)], height_ratios=[2.3, 1])
    recent = (series["time"] >= start) & (series["time"] <= times[-1])
    axes["time"].plot(series["time"][recent], series[integration][recent])
    axes["time"].set(xlabel=LABELS["time"], ylabel=LABELS[integration])
    marker, writer = axes["time"].axvline(times[shown[0]], color="black"), PillowWriter(fps=8)
    with writer.saving(picture, path, dpi=80):
        for frame, time in zip(frames, times[shown], strict=True):
            for name in names:
                axes[name].clear()
                colours = draw_field(axes[name], frame, name, scales[name])
                if frame is frames[0]:
                    picture.colorbar(colours, ax=axes[name], label=name)
            marker.set_xdata([time, time])
            writer.grab_frame()
    return path
