"""Figures of a steady state's sensitivities, and of the other steady states of its case."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from fem_convect.diagnostics.budget import telling_nusselt
from fem_convect.post import readers
from fem_convect.post.figure_style import Picture, label_of, legend, plain
from fem_convect.post.panels import draw_field, scale_of
from fem_convect.post.result_folder import file_in
from fem_convect.post.summary import FinalState, StateSummary
from fem_convect.post.tables import main_diagnostics

#: The functions that draw a result's figures, by the figures' names.
type Drawings = dict[str, Callable[[], Figure]]

# Colours cover this percentile of a kernel, which can be singular where boundaries meet.
_COVERED = 99.5
_MOST_COLUMNS = 3


def _exponents(folder: Path, state: StateSummary) -> Figure:
    """Draw bars for each setting that is not zero, with the largest exponents at the top."""
    found = state.exponents
    names = [name for name in (*main_diagnostics(state), "growth_rate") if name in found]
    keys = sorted(
        {key for name in names for key in found[name]},
        key=lambda key: (max(abs(found[name].get(key, 0)) for name in names), key),
    )
    figure = Picture(figsize=(8, 1.6 + 0.5 * len(keys)), layout="constrained")
    axes, thickness = figure.subplots(), 0.8 / max(1, len(names))
    for index, name in enumerate(names):
        places = np.arange(len(keys)) + 0.4 - (index + 0.5) * thickness
        values = [found[name].get(key, np.nan) for key in keys]
        axes.barh(places, values, thickness, label=label_of(name))
    axes.axvline(0, color="black", linewidth=0.8)
    axes.set_yticks(range(len(keys)), [plain(key) for key in keys])
    axes.set_xlabel("exponent, d ln(number) / d ln(setting)")
    axes.grid(axis="x", alpha=0.3)
    legend(figure, axes, columns=2)
    return figure


def _panels(frame: readers.Frame, count: int) -> tuple[Figure, list[Axes]]:
    width, height = np.ptp(frame.points, axis=0)[[0, -1]]
    shape = 1.0 if frame.points.shape[1] == 3 else float(np.clip(width / height, 0.7, 4))
    columns = min(count, max(1, int(_MOST_COLUMNS / shape + 0.5)))
    rows = -(-count // columns)
    size = columns * (0.9 + 2.9 * shape) + 0.6, 3.5 * rows
    figure = Picture(figsize=size, layout="constrained")
    return figure, [figure.add_subplot(rows, columns, index + 1) for index in range(count)]


def _kernels(folder: Path, state: StateSummary) -> Figure:
    """Draw in red where stiffer rock would raise a diagnostic, and in blue where it lowers it."""
    frame = readers.frame(file_in(folder, "sensitivities.xdmf"))
    names = [name for name in main_diagnostics(state) if name in frame.fields]
    figure, panels = _panels(frame, len(names))
    for axes, name in zip(panels, names, strict=True):
        reach = max(float(np.percentile(np.abs(frame.fields[name]), _COVERED)), 1e-8)
        colours = draw_field(axes, frame, name, Normalize(-reach, reach), is_signed=True)
        figure.colorbar(colours, ax=axes, shrink=0.85)
        axes.set_title(label_of(name))
    figure.suptitle("change for each unit of ln viscosity, and of volume")
    return figure


def _states(folder: Path, state: StateSummary) -> Figure:
    """Draw the temperature of the run's own state and of each other steady state, on one scale."""
    shown: list[tuple[FinalState, str, str]] = [
        (state, "fields.xdmf", f"from the initial condition: {state.regime}")
    ]
    shown += [
        (other, other.fields, f"state {other.state}: {'stable' if other.stable else 'unstable'}")
        for other in state.other_states
        if other.fields
    ]
    frames = [readers.frame(file_in(folder, file)) for _, file, _ in shown]
    scale = scale_of("temperature", [frame.fields["temperature"] for frame in frames])
    figure, panels = _panels(frames[0], len(frames))
    name = telling_nusselt(state.diagnostics)
    for axes, frame, (each, _, title) in zip(panels, frames, shown, strict=True):
        colours = draw_field(axes, frame, "temperature", scale, has_flow=True)
        nusselt, speed = each.diagnostics[name], round(each.diagnostics["rms_velocity"], 6)
        axes.set_title(f"{title}\nNu = {nusselt:.5g}, u_rms = {speed:.5g}", fontsize="medium")
    figure.colorbar(colours, ax=panels, label="temperature", shrink=0.85)
    return figure


def state_figures(folder: Path, state: StateSummary) -> Drawings:
    """Those of this file's figures that a state has the data for."""
    every = (
        ("states", _states, state.other_states),
        ("sensitivities", _exponents, state.exponents),
        ("viscosity-sensitivity", _kernels, state.sensitivities),
    )
    return {name: partial(draw, folder, state) for name, draw, data in every if data}
