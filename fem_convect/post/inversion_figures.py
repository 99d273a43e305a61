"""The figures of an inversion: its progress, the data beside the fit, and what it recovered."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from matplotlib.tri import Triangulation

from fem_convect.arrays import Floats
from fem_convect.case.inversion_settings import FIELD, PROFILE
from fem_convect.post import field_figures, readers
from fem_convect.post.display_units import Units
from fem_convect.post.figure_style import PAGE, Picture, colour_bar, colour_of, letter, plain
from fem_convect.post.panels import DIVERGING, Canvas
from fem_convect.post.regular_grid import is_round
from fem_convect.post.result_folder import ResultFolder, file_in
from fem_convect.post.state_figures import panels_for
from fem_convect.post.summary import Inverted

_FIELDS = ("final_temperature", "surface_velocity", "geoid", "topography")
# Lines show no more times than this, each with about so many dots at most.
_TIMES, _DOTS = 4, 70
_TITLES = ("observed", "fitted", "residual")
# A triangle whose centre is below this part of the least radius spans the core of a ring.
_IN_CORE = 0.9999


def draw_progress(figure: Figure, folder: Path, found: Inverted, units: Units) -> None:
    """Draw the misfit by iteration, and beside it any viscosity profile."""
    table = readers.columns(file_in(folder, "inversion.csv"))
    axes, *beside = figure.subplots(1, 1 + bool(found.layers), squeeze=False)[0]
    axes.plot(table["iteration"], table["misfit"], ".-", color="black", label="in all")
    for index, name in enumerate(found.fit):
        parts = table[f"misfit.{name}"]
        axes.plot(table["iteration"], parts, "--", color=colour_of(index), label=plain(name))
    axes.set(xlabel="iteration", ylabel="misfit", yscale="log" if max(found.misfit) else "linear")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.legend()
    for each in beside:
        _profile(each, found, units)


def _profile(axes: Axes, found: Inverted, units: Units) -> None:
    depths, after = units.shown("depth", [*found.layers.values()]).ravel(), units.at(found.values)
    first, values = (
        np.repeat([each[key] for key in found.layers], 2)
        for each in (found.first_guess, found.values)
    )
    spread = np.exp(
        (np.repeat([found.errors[k] or 0 for k in found.layers], 2) / values).clip(0, 9)
    )
    values = after.shown(PROFILE, values)
    axes.plot(units.shown(PROFILE, first), depths, ":", color="0.4", label="first guess")
    axes.plot(values, depths, color=colour_of(0), label="fitted, with its error")
    axes.fill_betweenx(depths, values / spread, values * spread, color=colour_of(0), alpha=0.25)
    axes.set(xscale="log", xlabel=after.label(PROFILE, "viscosity"), ylabel=units.label("depth"))
    axes.set_ylim(depths.max(), 0)
    axes.legend()


def _places(
    rows: dict[str, Any], is_top: bool, is_curved: bool, units: Units
) -> tuple[dict[str, Floats], Any]:
    """Return the coordinates of some rows by their labels, and which rows are drawn.

    Of a field in 3-D, those are the rows of the level nearest to mid-depth.
    """
    x = np.column_stack([rows[axis] for axis in "xyz" if axis in rows])
    d, kept = x.shape[1], np.ones(len(x), dtype=bool)
    if d == 3 and not is_top:
        levels = np.linalg.norm(x, axis=1) if is_curved else x[:, -1]
        gaps = np.abs(levels - (levels.min() + levels.max()) / 2)
        kept = gaps <= np.quantile(gaps, 0.02) + 1e-6
    if is_curved and (is_top or d == 3):
        east = np.degrees(np.arctan2(x[:, 1], x[:, 0])) % 360
        north = np.degrees(np.arcsin(x[:, -1] / np.linalg.norm(x, axis=1)))
        return dict([("longitude (°)", east), ("latitude (°)", north)][: d - 1]), kept
    count = d - (is_top or d == 3)
    return {units.label(a, a): units.shown(a, rows[a]) for a in "xyz"[:count]}, kept


def _as_lines(
    panels: list[Axes], along: str, x: Floats, rows: dict[str, Any], unit: str, units: Units
) -> None:
    """Draw the observed as dots and the fitted as lines, at a few of their times."""
    times = np.unique(rows["time"])
    shown = np.unique(times[np.linspace(0, len(times) - 1, _TIMES).round().astype(int)])
    for index, time in enumerate(shown):
        own, colour = np.flatnonzero(rows["time"] == time), colour_of(index)
        own = own[np.argsort(x[own])]
        observed, fitted = rows["observed"][own], rows["fitted"][own]
        dots = slice(None, None, 1 + len(own) // _DOTS)
        panels[0].plot(x[own][dots], observed[dots], "o", color=colour, markersize=2.5)
        panels[0].plot(x[own], fitted, color=colour, linewidth=1)
        label = f"t = {units.text('time', time, 3)}"
        panels[1].plot(x[own], observed - fitted, color=colour, label=label)
    if len(shown) > 1:
        panels[1].legend(fontsize="small")
    for axes, title in zip(panels, ("observed (dots) and fitted", "residual"), strict=True):
        axes.set(xlabel=along, ylabel=unit, title=title)


def _as_maps(
    panels: list[Axes], places: dict[str, Floats], rows: dict[str, Any], unit: str, is_ring: bool
) -> None:
    observed, fitted, (x, y) = rows["observed"], rows["fitted"], places.values()
    across, down = places
    mesh = Triangulation(*((c - c.min()) / (np.ptp(c) or 1) for c in (x, y)))
    mesh = Triangulation(x, y, mesh.triangles)
    if is_ring:
        radii = np.hypot(x[mesh.triangles].mean(axis=1), y[mesh.triangles].mean(axis=1))
        is_flat = np.ptp(np.hypot(x, y)[mesh.triangles], axis=1) < 1e-6 * radii
        mesh.set_mask(is_flat & (radii < _IN_CORE * np.hypot(x, y).min()))
    reach, shared = np.abs(observed - fitted).max() or 1, Normalize(observed.min(), observed.max())
    styles: list[dict[str, Any]] = [{"norm": shared}] * 2
    styles.append({"norm": Normalize(-reach, reach), "cmap": DIVERGING})
    shown = zip(panels, (observed, fitted, observed - fitted), _TITLES, styles, strict=True)
    for axes, values, title, style in shown:
        drawn = axes.tripcolor(mesh, values, shading="gouraud", rasterized=True, **style)
        axes.figure.colorbar(drawn, ax=axes, label=unit, location="bottom")
        axes.set(title=title, xlabel=across, aspect="equal" if is_ring else "auto")
        axes.margins(0)
    panels[0].set_ylabel(down)


def _residuals(result: ResultFolder, found: Inverted, units: Units) -> Figure:
    """Draw a row for each component of each field: observed, fitted, and their difference."""
    table, is_curved = result.table("residuals"), is_round(result.settings)
    components = np.where(table["component"] == table["component"], table["component"], "")
    parts = [
        (name, component, (table["data"] == name) & (components == component))
        for name in found.fit
        if name in _FIELDS
        for component in dict.fromkeys(components[table["data"] == name])
    ]
    figure = Picture(figsize=(PAGE, 3.1 * len(parts)), layout="constrained")
    for row, (name, component, mine) in zip(
        figure.subfigures(len(parts), squeeze=False)[:, 0], parts, strict=True
    ):
        rows = {key: column[mine] for key, column in table.items()}
        is_field = name == _FIELDS[0]
        places, kept = _places(rows, not is_field, is_curved, units)
        if len(places) > 1:
            kept &= rows["time"] == rows["time"].max()
        rows, places = ({key: c[kept] for key, c in each.items()} for each in (rows, places))
        row.suptitle(", ".join(filter(None, (name.replace("_", " "), component))))
        if len(places) == 1:
            ((along, x),) = places.items()
            _as_lines([*row.subplots(1, 2)], along, x, rows, found.fit[name].unit, units)
        else:
            is_ring = is_curved and is_field and "z" not in rows
            _as_maps(
                [*row.subplots(1, 3, sharey=True)], places, rows, found.fit[name].unit, is_ring
            )
    return figure


def _initial(result: ResultFolder, units: Units) -> Figure:
    """Draw the initial temperature that was found, and how it differs from the first guess."""
    frame = readers.frame(file_in(result.folder, "initial.xdmf"))
    (figure, panels), canvas = panels_for(frame, 2), Canvas(frame, result.settings, units)
    colour_bar(panels[0], canvas.draw(panels[0], frame, "temperature"), units.label("temperature"))
    unit = units.unit("errors.temperature")
    change = unit.factor * (frame.fields["temperature"] - frame.fields["first_guess"])
    reach = float(np.abs(change).max()) or 1
    style = {"norm": Normalize(-reach, reach), "cmap": DIVERGING}
    drawn = canvas.draw(panels[1], frame._replace(fields={"change": change}), "change", **style)
    colour_bar(panels[1], drawn, unit.symbol)
    for axes, title in zip(panels, ("at time 0", "less the first guess"), strict=True):
        axes.set_title(title)
    letter(panels)
    return figure


def inversion_figures(
    result: ResultFolder, found: Inverted, units: Units
) -> dict[str, Callable[[], Figure]]:
    """Return the figures that an inversion has beside that of its progress, by name."""
    units = units.at(found.values)
    every = (
        ("residuals", partial(_residuals, result, found, units), {*found.fit} & {*_FIELDS}),
        ("initial", partial(_initial, result, units), FIELD in found.unknowns),
        ("fields", partial(field_figures.fields, result, units), True),
    )
    return {name: draw for name, draw, is_there in every if is_there}
