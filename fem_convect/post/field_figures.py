"""Figures of a run's final fields, in the manner of Tosi et al. 2015."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from fem_convect.post import plots
from fem_convect.post.display_units import Units
from fem_convect.post.figure_style import PAGE, Picture, colour_bar, colour_of, letter
from fem_convect.post.frames import final_of
from fem_convect.post.panels import Canvas, shape_of
from fem_convect.post.profile_history import has_mean_profiles
from fem_convect.post.result_folder import ResultFolder
from fem_convect.post.stored_settings import settings_in

# In inches: the tallest panel of a field, the width of a profile's, and what labels take of a row.
_TALLEST, _PROFILE, _BESIDE, _BETWEEN = 1.85, 1.6, 2.8, 0.8
# A viscosity that varies by less than this part is constant, and has no panel.
_UNIFORM = 1e-6


def compositions(result: ResultFolder) -> list[str]:
    """Return the names of a result's compositions."""
    return [*settings_in(result.folder).get("composition", ())]


def main_fields(result: ResultFolder) -> list[str]:
    """Return the names of the compositions, and of temperature unless it has no buoyancy."""
    is_passive = compositions(result) and result.settings["physics"].get("rayleigh") == 0
    if _is_mechanical(result):
        return compositions(result) or ["viscosity"]
    return ["temperature"] * (not is_passive) + compositions(result)


def _is_mechanical(result: ResultFolder) -> bool:
    numbers = result.summary.get("diagnostics", {})
    return "nusselt_top" not in numbers and numbers.get("mean_temperature") == 0


def fields(result: ResultFolder, units: Units) -> Figure:
    """Draw each field beside its lateral average, as in Tosi's figures 1 to 4.

    Where the flow changes in time, the final profile stands beside the mean and the range.
    """
    frame, final = (instant := final_of(result)).read(), result.table("profiles")
    canvas, shape = Canvas(frame, result.settings, units), max(0.3, shape_of(frame))
    varies = np.ptp(frame.fields["viscosity"]) > _UNIFORM * frame.fields["viscosity"].max()
    names = [*main_fields(result), *["viscosity"] * bool(varies), "speed", "stress"]
    height = float(np.clip((PAGE - _PROFILE - _BESIDE) / shape, 1.15, _TALLEST))
    width = min(height * shape, 2 * PAGE)
    size = (
        width + _PROFILE + _BESIDE + 0.5 * bool(units.scales),
        len(names) * (height + _BETWEEN) + 0.3,
    )
    figure = Picture(figsize=size, layout="compressed")
    rows = figure.subplots(
        len(names), 2, width_ratios=[width, _PROFILE], gridspec_kw={"wspace": 0.08}
    )
    for (left, right), name in zip(rows, names, strict=True):
        colour_bar(left, canvas.draw(left, frame, name), units.label(name))
        left.set_title(instant.title(units))
        if name == "speed":
            canvas.draw_flow(left, frame)
        line = plots.profile(result, right, name, units, color=colour_of(0))
        if has_mean_profiles(result):
            column = "rms_velocity" if name == "speed" else name
            x, y = units.shown(column, final[column]), units.shown("height", final["height"])
            (last,) = right.plot(x, y, "--", color="black", linewidth=0.9)
        right.set_box_aspect(height / _PROFILE)
        right.grid(alpha=0.3)
    if has_mean_profiles(result):
        handles = [line, Patch(color=colour_of(0), alpha=0.2, linewidth=0), last]
        labels = ["mean in time", "range in time", f"at {instant.title(units)}"]
        figure.legend(handles, labels, loc="outside upper center", ncols=3, frameon=False)
    letter(rows.flat)
    return figure


def view(result: ResultFolder, units: Units) -> Figure:
    """Draw temperature and the compositions alone, the first with streamlines."""
    frame, names = (instant := final_of(result)).read(), main_fields(result)
    canvas, shape = Canvas(frame, result.settings, units), shape_of(frame)
    height = min(4.2 if len(names) == 1 else 3, (PAGE - 1.7) / shape)
    size = height * shape + 1.7, len(names) * (max(height, 0.8) + _BETWEEN)
    figure = Picture(figsize=size, layout="compressed")
    for axes, name in zip(
        panels := figure.subplots(len(names), squeeze=False)[:, 0], names, strict=True
    ):
        colour_bar(axes, canvas.draw(axes, frame, name), units.label(name))
        axes.set_title(instant.title(units), fontsize="medium")
    canvas.draw_flow(panels[0], frame)
    letter(panels)
    return figure
