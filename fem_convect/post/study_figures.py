"""The figure of each study of many states."""

import itertools
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from fem_convect.diagnostics.budget import telling_nusselt
from fem_convect.post import readers
from fem_convect.post.bifurcation_figures import bifurcation_diagram, cycle_portrait
from fem_convect.post.figure_style import LABELS, Picture, label_parameter, legend, plain
from fem_convect.post.regime_figure import draw_regimes

type Summary = Mapping[str, Any]

_MARKERS = {"steady": "o", "periodic": "s", "irregular": "^", "unsettled": "x"}
_MARKERS |= {"travelling": ">", "evolving": "d"}


def _sweep(figure: Figure, folder: Path, summary: Summary) -> None:
    """Figures 7 and 8: means against the last parameter, with bars from minimum to maximum."""
    *others, key = summary["points"][0]["parameters"]
    points = [
        p
        for p in summary["points"]
        if "error" not in p and np.isfinite(float(p["parameters"][key]))
    ]
    nusselt = telling_nusselt(points[0]["diagnostics"]) if points else "nusselt_top"
    for axes, name in zip(figure.subplots(1, 2), (nusselt, "rms_velocity"), strict=True):
        rows = itertools.groupby(points, lambda point: [point["parameters"][k] for k in others])
        for index, (values, group) in enumerate(rows):
            row, colour = (
                sorted(group, key=lambda point: point["parameters"][key]),
                f"C{index % 10}",
            )
            x, y = [p["parameters"][key] for p in row], [p["diagnostics"][name] for p in row]
            label = ", ".join(
                f"{k.split('.', 1)[1]} {float(v):g}" for k, v in zip(others, values, strict=True)
            )
            axes.plot(x, y, color=colour, linewidth=0.8, label=plain(label) if index < 10 else None)
            for place, mean, point in zip(x, y, row, strict=True):
                axes.plot(place, mean, _MARKERS[point["regime"]], color=colour)
                if "minimum" in point:
                    ends = point["minimum"][name], point["maximum"][name]
                    axes.plot([place] * 2, ends, "_-", color=colour, alpha=0.6)
        for regime in dict.fromkeys(point["regime"] for point in points):
            axes.plot([], [], _MARKERS[regime], color="0.3", label=regime)
        axes.set_ylabel(LABELS[name])
        label_parameter(axes, key, [point["parameters"][key] for point in points])
    legend(figure, axes)


def _convergence(figure: Figure, folder: Path, summary: Summary) -> None:
    """Figure 5, and the distance from the extrapolated values."""
    left, right = figure.subplots(1, 2)
    points = [point for point in summary["points"] if "error" not in point]
    cells = np.array([point["resolution"] for point in points])
    left.plot(cells, [point["diagnostics"]["rms_velocity"] for point in points], "o-")
    for name, found in summary["convergence"].items():
        if (limit := found["extrapolated"]) and found["order"]:
            values = np.array(
                [point.get(name, point["diagnostics"].get(name, np.nan)) for point in points]
            )
            label = f"{LABELS[name]}, order {found['order']:.1f}"
            right.loglog(cells, np.abs(values / limit - 1), "o-", label=label)
            if name == "rms_velocity":
                left.axhline(limit, color="0.5", linestyle="--")
    left.set_ylabel(LABELS["rms_velocity"])
    left.ticklabel_format(axis="y", useOffset=False)
    right.set_ylabel("relative distance from the extrapolated value")
    right.set_xticks(cells, [str(count) for count in cells])
    right.set_xticks([], minor=True)
    for axes in (left, right):
        axes.set_xlabel("cells across the depth")
        axes.grid(alpha=0.3)
    if right.lines:
        right.legend(fontsize="small")


def _onset(figure: Figure, folder: Path, summary: Summary) -> None:
    key, table, axes = (
        summary["parameter"],
        readers.columns(folder / "onset.csv"),
        figure.subplots(),
    )
    axes.axhline(0, color="0.5", linewidth=0.8)
    axes.plot(table[key], table["growth_rate"], ".-", label="along the search")
    value = summary["critical_value"]
    axes.plot(value, 0, "o", color="black", markerfacecolor="white", label=f"onset at {value:.7g}")
    axes.set_ylabel(LABELS["growth_rate"])
    label_parameter(axes, key, table[key])
    axes.legend()


def draw_study(folder: Path, summary: Summary) -> Figure:
    """The figure of a sweep, convergence, branches or onset study."""
    drawings = {
        "sweep": _sweep,
        "convergence": _convergence,
        "branches": bifurcation_diagram,
        "cycle": cycle_portrait,
        "onset": _onset,
        "regimes": draw_regimes,
    }
    sizes = {"onset": (6.5, 4.6), "branches": (8, 7.5), "regimes": (7.5, 5.8)}
    figure = Picture(figsize=sizes.get(summary["study"], (11, 4.6)), layout="constrained")
    drawings[summary["study"]](figure, folder, summary)
    return figure
