"""Figures of a state's sensitivities, and of the other steady states of its case."""

from collections.abc import Callable
from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from fem_convect.diagnostics.budget import telling_nusselt
from fem_convect.post import readers
from fem_convect.post.display_units import Units
from fem_convect.post.figure_style import (
    PAGE,
    Picture,
    colour_bar,
    colour_of,
    label_of,
    legend,
    letter,
    plain,
)
from fem_convect.post.panels import DIVERGING, Canvas, shape_of
from fem_convect.post.result_folder import ResultFolder, file_in
from fem_convect.post.summary import FinalState, StateSummary
from fem_convect.post.tables import main_diagnostics

# Colours cover this percentile of a kernel, which can be singular where boundaries meet.
_COVERED = 99.5
# A setting has no bars if all of its exponents are below this.
_FAINT = 1e-6


def _exponents(state: StateSummary) -> Figure:
    """Draw bars for each setting that is not zero, with the largest exponents at the top."""
    found = state.exponents
    names = [name for name in (*main_diagnostics(state), "growth_rate") if name in found]
    keys = sorted(
        {key for name in names for key, each in found[name].items() if abs(each) > _FAINT},
        key=lambda key: (max(abs(found[name].get(key, 0)) for name in names), key),
    )
    figure = Picture(figsize=(PAGE, 1.6 + 0.5 * len(keys)), layout="constrained")
    axes, thickness = figure.subplots(), 0.8 / max(1, len(names))
    for index, name in enumerate(names):
        places = np.arange(len(keys)) + 0.4 - (index + 0.5) * thickness
        values = [found[name].get(key, np.nan) for key in keys]
        axes.barh(places, values, thickness, label=label_of(name), color=colour_of(index))
    axes.axvline(0, color="black", linewidth=0.8)
    axes.set_yticks(range(len(keys)), [plain(key) for key in keys])
    axes.set_xlabel("exponent, d ln(number) / d ln(setting)")
    axes.grid(axis="x", alpha=0.3)
    legend(figure, axes, columns=2)
    return figure


def panels_for(frame: readers.Frame, count: int) -> tuple[Figure, list[Axes]]:
    """Return a figure with so many panels, each of the shape of a frame's domain."""
    shape = float(np.clip(shape_of(frame), 0.5, 6))
    columns = min(count, 2 if shape < 1.6 else 1)
    rows, height = -(-count // columns), min(2.3, 5.5 / shape)
    size = columns * (1.75 + height * shape), (height + 0.9) * rows
    figure = Picture(figsize=size, layout="compressed")
    return figure, [figure.add_subplot(rows, columns, index + 1) for index in range(count)]


def _kernels(result: ResultFolder, state: StateSummary, units: Units, is_initial: bool) -> Figure:
    """Draw in red where stiffer rock, or rock that is warmer at time 0, would raise a diagnostic,
    and in blue where it lowers it."""
    frame = readers.frame(file_in(result.folder, "sensitivities.xdmf"))
    names = [name for name in main_diagnostics(state) if name in frame.fields]
    (figure, panels), canvas = panels_for(frame, len(names)), Canvas(frame, result.settings, units)
    degree, cause = units.unit("errors.mean_temperature"), "unit of ln viscosity"
    if is_initial:
        cause = f"{degree.symbol or 'unit'} of initial temperature"
    for axes, name in zip(panels, names, strict=True):
        unit = units.unit(f"errors.{name}")
        change = unit.factor * frame.fields[name] / (degree.factor if is_initial else 1)
        reach = max(float(np.percentile(np.abs(change), _COVERED)), 1e-8 * unit.factor)
        style = {"norm": Normalize(-reach, reach), "cmap": DIVERGING}
        drawn = canvas.draw(axes, frame._replace(fields={"change": change}), "change", **style)
        colour_bar(axes, drawn, unit.symbol)
        axes.set_title(label_of(name))
    volume = "D" + "²³"[not canvas.is_flat]
    figure.supxlabel(f"change for each {cause}, and {volume} of rock", fontsize="medium")
    letter(panels)
    return figure


def _states(result: ResultFolder, state: StateSummary, units: Units) -> Figure:
    """Draw the temperature of the run's own state and of each other steady state, on one scale."""
    shown: list[tuple[FinalState, str, str]] = [
        (state, "fields.xdmf", f"from the start: {state.regime}")
    ]
    shown += [
        (other, other.fields, f"state {other.state}: {'stable' if other.stable else 'unstable'}")
        for other in state.other_states
        if other.fields
    ]
    frames = [readers.frame(file_in(result.folder, file)) for _, file, _ in shown]
    every = units.shown("temperature", np.hstack([each.fields["temperature"] for each in frames]))
    (figure, panels), name = panels_for(frames[0], len(frames)), telling_nusselt(state.diagnostics)
    for axes, frame, (each, _, title) in zip(panels, frames, shown, strict=True):
        canvas = Canvas(frame, result.settings, units)
        drawn = canvas.draw(axes, frame, "temperature", vmin=every.min(), vmax=every.max())
        canvas.draw_flow(axes, frame)
        speed = units.text("rms_velocity", round(each.diagnostics["rms_velocity"], 6))
        axes.set_title(f"{title}\nNu = {each.diagnostics[name]:.4g}, rms speed {speed}")
    figure.colorbar(drawn, ax=panels, label=units.label("temperature"), aspect=30)
    letter(panels)
    return figure


def state_figures(
    result: ResultFolder, state: StateSummary, units: Units
) -> dict[str, Callable[[], Figure]]:
    """Those of this file's figures that a state has the data for, by name."""
    is_timed = bool(result.settings.get("study", {}).get("end_time"))
    kernels = "initial-sensitivity" if is_timed else "viscosity-sensitivity"
    every = (
        ("states", partial(_states, result, state, units), state.other_states),
        ("sensitivities", partial(_exponents, state), state.exponents),
        (kernels, partial(_kernels, result, state, units, is_timed), state.sensitivities),
    )
    return {name: draw for name, draw, data in every if data}
