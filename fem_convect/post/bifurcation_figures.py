"""The bifurcation diagram, and the portrait of one cycle."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from fem_convect.diagnostics.budget import telling_nusselt
from fem_convect.post import readers
from fem_convect.post.figure_style import label_of, label_parameter, legend
from fem_convect.post.summary import Bifurcation, BranchesSummary, StateSummary

_BIFURCATIONS = {
    "hopf": ("Hopf", "o"),
    "fold": ("fold", "s"),
    "pitchfork": ("pitchfork", "^"),
    "transcritical": ("transcritical", "v"),
    "cycle-fold": ("fold of cycles", "D"),
    "cycle-pitchfork": ("pitchfork of cycles", "<"),
    "period-doubling": ("period doubling", "P"),
    "torus": ("torus", "*"),
}
# In points: the height of a label, and the offsets at which one may stand, the best first.
_LINE = 11
_OFFSETS = [(x, y * _LINE) for y in (1, -1, 2, -2, 3, -3, 4, -4, 5, -5) for x in (10, -10)]


def _branch(
    axes: Any, x: Any, y: Any, stable: Any, marks: list[tuple[float, float]], colour: str, name: str
) -> None:
    """Draw a branch, solid where it is stable. The style changes at the bifurcations `marks`."""
    stretch, scale = [(x[0], y[0])], np.array([np.ptp(x) or 1, np.ptp(y) or 1])
    for i in range(1, len(x) + 1):
        is_last = i == len(x)
        if not is_last and stable[i] == stable[i - 1]:
            stretch.append((x[i], y[i]))
            continue
        joint = []
        if not is_last:
            middle = ((x[i] + x[i - 1]) / 2, (y[i] + y[i - 1]) / 2)
            joint = [
                min(marks or [middle], key=lambda m: np.abs(np.subtract(m, middle) / scale).sum())
            ]
        line, word = ("-", "stable") if stable[i - 1] else ("--", "unstable")
        axes.plot(*zip(*stretch, *joint, strict=True), line, color=colour, label=f"{name}, {word}")
        stretch = [*joint, (x[i], y[i])] if joint else []


def _tables(folder: Path) -> tuple[dict[str, Any], dict[str, Any]]:
    """Read the tables of steady states and of cycles. Earlier releases kept only stable cycles."""
    steady, cycles, stable = (
        readers.columns(path) if (path := folder / f"{name}.csv").exists() else {}
        for name in ("branches", "cycle-branches", "cycles")
    )
    if stable and not cycles:
        ones = np.ones(len(stable["period"]))
        cycles = {**stable, "branch": -ones, "stable": ones}
    return steady, cycles


def _met(summary: BranchesSummary, number: int) -> list[tuple[int, Bifurcation]]:
    """The bifurcations of other branches at which a branch begins (0) and ends (1)."""
    every = *summary.cycle_branches, *summary.shed_branches
    branches = (each for each in every if each.branch == number)
    ends = (end for each in branches for end in enumerate(each.meets))
    return [(end, summary.bifurcations[index]) for end, index in ends if index is not None]


def bifurcation_diagram(figure: Figure, folder: Path, summary: BranchesSummary) -> None:
    """Draw the branches of steady states, and the minimum and maximum of each cycle."""
    key, found, (steady, cycles) = summary.parameter, summary.bifurcations, _tables(folder)
    panels = figure.subplots(2, 1, sharex=True)
    for axes, name in zip(panels, (telling_nusselt(steady or cycles), "rms_velocity"), strict=True):
        lines = [(steady, name, "diagnostics", "C0", "steady")]
        lines += [(cycles, f"{end}.{name}", end, "C1", "cycle") for end in ("minimum", "maximum")]
        for table, column, part, colour, word in lines:
            for number in np.unique(table.get("branch", ())):
                rows, own = table["branch"] == number, [b for b in found if b.branch == number]
                x, y, stable = (table[each][rows] for each in (key, column, "stable"))
                marks = [(b.value, getattr(b, part)[name]) for b in own]
                for end, each in _met(summary, number):
                    place = len(x) * end
                    x, stable = (
                        np.insert(x, place, each.value),
                        np.insert(stable, place, stable[-end]),
                    )
                    y = np.insert(y, place, (getattr(each, part) or each.diagnostics)[name])
                _branch(axes, x, y, stable, marks, colour, word)
        if span := summary.periodic_range:
            axes.axvspan(*span, color="C1", alpha=0.07, linewidth=0)
        for each in found:
            label, marker = _BIFURCATIONS[each.kind]
            ends = [end[name] for end in (each.minimum, each.maximum) if end]
            for height in ends or [each.diagnostics[name]]:
                axes.plot(each.value, height, marker, color="black", mfc="white", label=label)
        axes.set_ylabel(label_of(name))
        axes.grid(alpha=0.3)
    label_parameter(panels[-1], key, [*steady.get(key, ()), *cycles.get(key, ())])
    legend(figure, panels[-1], columns=4)
    name = telling_nusselt(steady or cycles)
    places = [(b.value, (b.maximum or b.diagnostics)[name]) for b in found]
    _label(figure, panels[0], places)


def _label(figure: Figure, axes: Any, places: list[tuple[float, float]]) -> None:
    """Label each bifurcation with its value, inside the panel and clear of the others."""
    figure.draw_without_rendering()
    frame, taken = axes.get_window_extent(), list[Any]()
    for place in places:
        style = {"textcoords": "offset points", "va": "center", "fontsize": "small"}
        value = f"{place[0]:,.0f}" if 1e3 < place[0] < 1e7 else f"{place[0]:.4g}"
        box = {"facecolor": "white", "alpha": 0.7, "linewidth": 0, "pad": 1}
        text = axes.annotate(value, place, (0, 0), bbox=box, in_layout=False, **style)
        for offset in _OFFSETS:
            text.set(position=offset, ha="left" if offset[0] > 0 else "right")
            extent = text.get_window_extent()
            if frame.count_contains(extent.corners()) == 4 and not extent.count_overlaps(taken):
                break
        taken.append(extent)
        leader = {"arrowstyle": "-", "linewidth": 0.5, "shrinkA": 0, "shrinkB": 4}
        axes.annotate("", place, offset, textcoords="offset points", arrowprops=leader)


def cycle_portrait(figure: Figure, folder: Path, summary: StateSummary) -> None:
    """Draw a cycle's phase portrait, and its Floquet multipliers beside the unit circle."""
    (left, right), series = figure.subplots(1, 2), readers.columns(folder / "timeseries.csv")
    name, turn = telling_nusselt(series), np.linspace(0, 2 * np.pi, 200)
    left.plot(series["rms_velocity"], series[name], ".-", markersize=3)
    left.set(xlabel=label_of("rms_velocity"), ylabel=label_of(name))
    right.plot(np.cos(turn), np.sin(turn), color="0.5", linewidth=0.8)
    right.plot(*np.transpose(summary.multipliers), "o", color="C1")
    right.set(xlabel="real part of multiplier", ylabel="imaginary part")
    right.set_aspect("equal", adjustable="datalim")
    for axes in (left, right):
        axes.grid(alpha=0.3)
