"""The figure of each study of many states."""

import itertools
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from fem_convect.diagnostics.budget import telling_nusselt
from fem_convect.post import readers
from fem_convect.post.bifurcation_figures import bifurcation_diagram, cycle_portrait
from fem_convect.post.comparison_figure import draw_comparison
from fem_convect.post.figure_style import Picture, label_of, label_parameter, legend, plain
from fem_convect.post.regime_figure import draw_regimes
from fem_convect.post.summary import (
    BranchesSummary,
    ComparisonSummary,
    OnsetSummary,
    RegimesSummary,
    StateSummary,
    StoredSummary,
    SweepSummary,
    typed,
)

_MARKERS = {"steady": "o", "periodic": "s", "irregular": "^", "unsettled": "x"}
_MARKERS |= {"travelling": ">", "evolving": "d"}
_SIZES = {"onset": (6.5, 4.6), "branches": (8, 7.5), "regimes": (7.5, 5.8)}


def _sweep(figure: Figure, sweep: SweepSummary) -> None:
    """Draw means against the last parameter, with bars for their range (Tosi's figures 7 and 8)."""
    *others, key = sweep.points[0].parameters
    points = [point for point in sweep.solved if np.isfinite(point.parameters[key])]
    nusselt = telling_nusselt(points[0].diagnostics) if points else "nusselt_top"
    names = [nusselt, "rms_velocity", *sweep.user_diagnostics]
    lines = -(-len(names) // 2)
    figure.set_figheight(lines * figure.get_figheight())
    for number, name in enumerate(names, start=1):
        axes = figure.add_subplot(lines, 2, number)
        rows = itertools.groupby(points, lambda point: [point.parameters[k] for k in others])
        for index, (values, group) in enumerate(rows):
            row, colour = sorted(group, key=lambda point: point.parameters[key]), f"C{index % 10}"
            x, y = [p.parameters[key] for p in row], [p.diagnostics.get(name, np.nan) for p in row]
            label = ", ".join(
                f"{k.split('.', 1)[1]} {v:g}" for k, v in zip(others, values, strict=True)
            )
            axes.plot(x, y, color=colour, linewidth=0.8, label=plain(label) if index < 10 else None)
            for place, mean, point in zip(x, y, row, strict=True):
                axes.plot(place, mean, _MARKERS[point.regime], color=colour)
                if name in point.minimum:
                    ends = point.minimum[name], point.maximum[name]
                    axes.plot([place] * 2, ends, "_-", color=colour, alpha=0.6)
        for regime in dict.fromkeys(point.regime for point in points):
            axes.plot([], [], _MARKERS[regime], color="0.3", label=regime)
        axes.set_ylabel(label_of(name))
        label_parameter(axes, key, [point.parameters[key] for point in points])
    legend(figure, axes)


def _convergence(figure: Figure, sweep: SweepSummary) -> None:
    """Draw the rms velocity on each mesh (Tosi's figure 5), and how fast each error falls."""
    (left, right), points = figure.subplots(1, 2), sweep.solved
    cells = np.array([point.resolution for point in points])
    left.plot(cells, [point.diagnostics["rms_velocity"] for point in points], "o-")
    for name, found in sweep.convergence.items():
        if (limit := found.extrapolated) and found.order:
            values = np.array([point.numbers.get(name, np.nan) for point in points])
            label = f"{label_of(name)}, order {found.order:.1f}"
            right.loglog(cells, np.abs(values / limit - 1), "o-", label=label)
            if name == "rms_velocity":
                left.axhline(limit, color="0.5", linestyle="--")
    left.set_ylabel(label_of("rms_velocity"))
    left.ticklabel_format(axis="y", useOffset=False)
    right.set_ylabel("relative distance from the extrapolated value")
    right.set_xticks(cells, [str(count) for count in cells])
    right.set_xticks([], minor=True)
    for axes in (left, right):
        axes.set_xlabel("cells across the depth")
        axes.grid(alpha=0.3)
    if right.lines:
        right.legend(fontsize="small")


def _onset(figure: Figure, folder: Path, summary: OnsetSummary) -> None:
    key, table, axes = summary.parameter, readers.columns(folder / "onset.csv"), figure.subplots()
    axes.axhline(0, color="0.5", linewidth=0.8)
    axes.plot(table[key], table["growth_rate"], ".-", label="along the search")
    value = summary.critical_value
    axes.plot(value, 0, "o", color="black", markerfacecolor="white", label=f"onset at {value:.7g}")
    axes.set_ylabel(label_of("growth_rate"))
    label_parameter(axes, key, table[key])
    axes.legend()


def draw_study(folder: Path, stored: StoredSummary) -> Figure:
    """Draw a study's own figure. A steady or transient study has none."""
    summary = typed(stored)
    figure = Picture(figsize=_SIZES.get(summary.study, (11, 4.6)), layout="constrained")
    match summary:
        case SweepSummary(study="sweep"):
            _sweep(figure, summary)
        case SweepSummary():
            _convergence(figure, summary)
        case OnsetSummary():
            _onset(figure, folder, summary)
        case BranchesSummary():
            bifurcation_diagram(figure, folder, summary)
        case StateSummary():
            cycle_portrait(figure, folder, summary)
        case RegimesSummary():
            draw_regimes(figure, summary)
        case ComparisonSummary():
            return draw_comparison(stored)
    return figure
