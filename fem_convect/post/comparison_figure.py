"""The figure of a comparison of methods."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from fem_convect.post.agreement import ELEMENTS
from fem_convect.post.comparison import references, verdict
from fem_convect.post.figure_style import Picture, label_of, plain
from fem_convect.post.summary import ComparisonSummary, StoredSummary

_SHOWN = ("nusselt_top", "rms_velocity")


def _approach(values: Any, costs: Any, summary: ComparisonSummary, name: str) -> None:
    """Draw one diagnostic against the square of the spacing, where second order gives a line."""
    own = summary.methods[ELEMENTS].quantities[name]
    centre, error = own.value, own.error or 0
    values.axhline(centre, color="black", linewidth=1, label="finite elements")
    values.axhspan(centre - error, centre + error, color="0.85")
    for _, value in references(summary, name):
        values.plot(0, value, "_", color="0.45", markersize=14, label="from elsewhere")
    for index, (label, method) in enumerate([*summary.methods.items()][1:]):
        if not (row := method.quantities.get(name)):
            continue
        colour, runs = f"C{index}", method.runs
        squares = [1e3 / (run.resolution or np.nan) ** 2 for run in runs]
        values.plot(squares, row.values, "o-", color=colour, label=label)
        if (limit := row.extrapolated) is not None:
            values.plot([0, squares[-1]], [limit, row.values[-1]], ":", color=colour)
            values.plot(0, limit, "o", color=colour, markerfacecolor="white")
        gaps = np.abs(np.subtract(row.values, centre)) / max(abs(centre), 1e-3)
        costs.plot([run.seconds for run in runs], np.maximum(gaps, 1e-9), "o-", color=colour)
    costs.axvline(summary.methods[ELEMENTS].runs[0].seconds, color="black", linewidth=1)
    values.set(xlabel="1000 / (cells across the depth)²", ylabel=label_of(name))
    values.ticklabel_format(axis="y", useOffset=False)
    costs.set(xlabel="seconds", ylabel="relative distance from the elements")
    costs.set(xscale="log", yscale="log", **({} if costs.lines[1:] else {"ylim": (1e-6, 1)}))
    for axes in (values, costs):
        axes.grid(alpha=0.3)


def draw_comparison(stored: StoredSummary) -> Figure:
    """Draw how each method converges in two diagnostics, and how long each of its runs took."""
    summary = ComparisonSummary.model_validate(stored)
    figure = Picture(figsize=(11, 7.5), layout="constrained")
    panels = figure.subplots(2, len(_SHOWN))
    for name, (values, costs) in zip(_SHOWN, panels.T, strict=True):
        _approach(values, costs, summary, name)
    handles, labels = panels[0, 0].get_legend_handles_labels()
    entries = dict(zip(labels, handles, strict=True))
    figure.legend(entries.values(), entries, loc="outside lower center", ncols=len(entries))
    figure.suptitle(plain(verdict(summary)), wrap=True, fontsize="medium")
    return figure
