"""Figures of what else is known of a steady state: its sensitivities, and its rivals."""

from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from fem_convect.diagnostics.budget import telling_nusselt
from fem_convect.post import readers
from fem_convect.post.figure_style import LABELS, Picture, legend, plain
from fem_convect.post.panels import draw_field, scale_of
from fem_convect.post.result_folder import Stored, file_in
from fem_convect.post.tables import telling_names

# Colours cover this percentile of a kernel, which can be singular where walls meet.
_COVERED = 99.5
_MOST_COLUMNS = 3


def _shown(result: Stored) -> list[str]:
    names = telling_names(result.summary)
    return [name for name in names if name in result.summary["sensitivities"]]


def _exponents(result: Stored) -> Figure:
    """Bars for each setting that is not zero, the most telling at the top."""
    found = result.summary["exponents"]
    names = [name for name in (*_shown(result), "growth_rate") if name in found]
    keys = sorted(
        {key for name in names for key in found[name]},
        key=lambda key: (max(abs(found[name].get(key, 0)) for name in names), key),
    )
    figure = Picture(figsize=(8, 1.6 + 0.5 * len(keys)), layout="constrained")
    axes, thickness = figure.subplots(), 0.8 / max(1, len(names))
    for index, name in enumerate(names):
        places = np.arange(len(keys)) + 0.4 - (index + 0.5) * thickness
        values = [found[name].get(key, np.nan) for key in keys]
        axes.barh(places, values, thickness, label=LABELS[name])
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


def _kernels(result: Stored) -> Figure:
    """Red where stiffer rock would raise a number, and blue where it would lower it."""
    frame, names = readers.frame(file_in(result.folder, "sensitivities.xdmf")), _shown(result)
    figure, panels = _panels(frame, len(names))
    for axes, name in zip(panels, names, strict=True):
        reach = max(float(np.percentile(np.abs(frame.fields[name]), _COVERED)), 1e-8)
        colours = draw_field(axes, frame, name, Normalize(-reach, reach), is_signed=True)
        figure.colorbar(colours, ax=axes, shrink=0.85)
        axes.set_title(LABELS[name])
    figure.suptitle("change for each unit of ln viscosity, and of volume")
    return figure


def _states(result: Stored) -> Figure:
    """The temperature of each, on one scale."""
    summary = result.summary
    states: list[dict[str, Any]] = [summary | {"fields": "fields.xdmf"}, *summary["other_states"]]
    frames = [readers.frame(file_in(result.folder, each["fields"])) for each in states]
    scale = scale_of("temperature", [frame.fields["temperature"] for frame in frames])
    (figure, panels), nusselt = (
        _panels(frames[0], len(frames)),
        telling_nusselt(summary["diagnostics"]),
    )
    for axes, frame, each in zip(panels, frames, states, strict=True):
        colours = draw_field(axes, frame, "temperature", scale, has_flow=True)
        title = f"from the start: {summary['regime']}"
        if "state" in each:
            title = f"state {each['state']}: {'stable' if each['stable'] else 'unstable'}"
        numbers = each["diagnostics"]
        title += f"\nNu = {numbers[nusselt]:.5g}, u_rms = {round(numbers['rms_velocity'], 6):.5g}"
        axes.set_title(title, fontsize="medium")
    figure.colorbar(colours, ax=panels, label="temperature", shrink=0.85)
    return figure


#: Each by its name, with the key that a summary needs for it.
STATE_FIGURES: dict[str, tuple[str, Callable[[Stored], Figure]]] = {
    "states": ("other_states", _states),
    "sensitivities": ("exponents", _exponents),
    "viscosity-sensitivity": ("sensitivities", _kernels),
}
