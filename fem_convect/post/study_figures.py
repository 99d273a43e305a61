"""The figure of each study of many states."""

import io
import itertools
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from fem_convect.case.walls import NAMES
from fem_convect.diagnostics.budget import telling_nusselt
from fem_convect.post import reading

type Summary = Mapping[str, Any]

LABELS = {
    "time": "time (diffusion times)",
    **{f"nusselt_{wall}": f"{wall} Nusselt number" for wall in NAMES},
    "rms_velocity": "rms velocity",
    "mean_temperature": "mean temperature",
    "growth_rate": "growth rate of the least stable mode",
    "period": "period",
}
_MARKERS = {"steady": "o", "periodic": "s", "irregular": "^", "unsettled": "x"}
_MARKERS |= {"travelling": ">", "evolving": "d"}
_BIFURCATIONS = {"hopf": ("Hopf", "o"), "fold": ("fold", "s"), "pitchfork": ("pitchfork", "^")}
_BIFURCATIONS |= {"transcritical": ("transcritical", "D")}


class Picture(Figure):
    """A figure that shows itself in Jupyter without pyplot."""

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        self.savefig(image, format="png", dpi=100)
        return image.getvalue()


def _label_parameter(axes: Any, key: str, values: Any) -> None:
    axes.set_xlabel(key.split(".", 1)[1].replace("_", " "))
    if len(values) and max(values) > 30 * min(values) > 0:
        axes.set_xscale("log")
    axes.grid(alpha=0.3)


def _legend(figure: Figure, axes: Any) -> None:
    handles, labels = axes.get_legend_handles_labels()
    if entries := dict(zip(labels, handles, strict=True)):
        figure.legend(
            entries.values(), entries, loc="outside upper center", ncols=min(6, len(entries))
        )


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
            axes.plot(x, y, color=colour, linewidth=0.8, label=label if index < 10 else None)
            for place, mean, point in zip(x, y, row, strict=True):
                axes.plot(place, mean, _MARKERS[point["regime"]], color=colour)
                if "minimum" in point:
                    ends = point["minimum"][name], point["maximum"][name]
                    axes.plot([place] * 2, ends, "_-", color=colour, alpha=0.6)
        for regime in dict.fromkeys(point["regime"] for point in points):
            axes.plot([], [], _MARKERS[regime], color="0.3", label=regime)
        axes.set_ylabel(LABELS[name])
        _label_parameter(axes, key, [point["parameters"][key] for point in points])
    _legend(figure, axes)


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


def _branch(axes: Any, x: Any, y: Any, stable: Any, marks: list[tuple[float, float]]) -> None:
    """Solid where stable and dashed where not, changing at the bifurcations `marks`."""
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
        style = ("-", "stable") if stable[i - 1] else ("--", "unstable")
        axes.plot(*zip(*stretch, *joint, strict=True), style[0], color="C0", label=style[1])
        stretch = [*joint, (x[i], y[i])] if joint else []


def _branches(figure: Figure, folder: Path, summary: Summary) -> None:
    """The bifurcation diagram."""
    key, table = summary["parameter"], reading.columns(folder / "branches.csv")
    cycles = reading.columns(folder / "cycles.csv") if "periodic_range" in summary else None
    for axes, name in zip(
        figure.subplots(1, 2), (telling_nusselt(table), "rms_velocity"), strict=True
    ):
        if cycles:
            ends = cycles[f"minimum.{name}"], cycles[f"maximum.{name}"]
            axes.fill_between(
                cycles[key], *ends, color="C1", alpha=0.2, label="periodic, least to most"
            )
            axes.plot(cycles[key], np.transpose(ends), ".-", color="C1", linewidth=0.8)
        found = summary["bifurcations"]
        for number in np.unique(table["branch"]):
            rows = table["branch"] == number
            marks = [(b["value"], b["diagnostics"][name]) for b in found if b["branch"] == number]
            _branch(axes, table[key][rows], table[name][rows], table["stable"][rows], marks)
        for bifurcation in found:
            label, marker = _BIFURCATIONS[bifurcation["kind"]]
            place = bifurcation["value"], bifurcation["diagnostics"][name]
            axes.plot(*place, marker, color="black", markerfacecolor="white", label=label)
            if not bifurcation["unstable_modes"]:  # where the branch's stability changes
                axes.annotate(f"{place[0]:.5g}", place, (-42, -9), textcoords="offset points")
        axes.set_ylabel(LABELS[name])
        _label_parameter(axes, key, table[key])
    _legend(figure, axes)


def _onset(figure: Figure, folder: Path, summary: Summary) -> None:
    key, table, axes = (
        summary["parameter"],
        reading.columns(folder / "onset.csv"),
        figure.subplots(),
    )
    axes.axhline(0, color="0.5", linewidth=0.8)
    axes.plot(table[key], table["growth_rate"], ".-", label="along the search")
    value = summary["critical_value"]
    axes.plot(value, 0, "o", color="black", markerfacecolor="white", label=f"onset at {value:.7g}")
    axes.set_ylabel(LABELS["growth_rate"])
    _label_parameter(axes, key, table[key])
    axes.legend()


def draw_study(folder: Path, summary: Summary) -> Figure:
    """The figure of a sweep, convergence, branches or onset study."""
    drawings = {
        "sweep": _sweep,
        "convergence": _convergence,
        "branches": _branches,
        "onset": _onset,
    }
    figure = Picture(
        figsize=(6.5 if summary["study"] == "onset" else 11, 4.6), layout="constrained"
    )
    drawings[summary["study"]](figure, folder, summary)
    return figure
