"""The figure of each study of many states."""

from pathlib import Path

from matplotlib.figure import Figure

from fem_convect.post import readers
from fem_convect.post.bifurcation_figures import bifurcation_diagram, cycle_portrait
from fem_convect.post.comparison_figure import draw_comparison
from fem_convect.post.display_units import Units
from fem_convect.post.ensemble_figure import draw_ensemble
from fem_convect.post.figure_style import PAGE, Picture, colour_of, label_parameter
from fem_convect.post.inversion_figures import draw_progress
from fem_convect.post.regime_figure import draw_regimes
from fem_convect.post.result_folder import file_in
from fem_convect.post.stored_settings import settings_in
from fem_convect.post.summary import (
    BranchesSummary,
    ComparisonSummary,
    InversionSummary,
    OnsetSummary,
    RegimesSummary,
    StateSummary,
    StoredSummary,
    SweepSummary,
    typed,
)
from fem_convect.post.sweep_figures import draw_convergence, draw_sweep

_SIZES = {"onset": (5, 3.7), "branches": (PAGE, 6.6), "regimes": (PAGE, 5.6)}


def _onset(figure: Figure, folder: Path, summary: OnsetSummary, units: Units) -> None:
    key, axes = summary.parameter, figure.subplots()
    table = units.table(readers.columns(file_in(folder, "onset.csv")))
    axes.axhline(0, color="0.5", linewidth=0.8)
    x, y = table[key], table["growth_rate"]
    axes.plot(x[x.argsort()], y[x.argsort()], ".-", color=colour_of(0), label="along the search")
    value = units.shown(key, summary.critical_value)
    label = f"onset at {units.text(key, summary.critical_value, 7)}"
    axes.plot(value, 0, "o", color="black", markerfacecolor="white", label=label)
    axes.set_ylabel(units.label("growth_rate", "growth rate"))
    label_parameter(axes, key, x, units)
    axes.legend()


def draw_study(folder: Path, stored: StoredSummary, si: bool = True) -> Figure:
    """Draw a study's own figure. A steady or transient study has none."""
    summary, settings = typed(stored), settings_in(folder)
    units = Units(settings, si)
    figure = Picture(figsize=_SIZES.get(summary.study, (PAGE, 3.4)), layout="constrained")
    match summary:
        case SweepSummary() if stored.get("ensembles"):
            return draw_ensemble(summary, units)
        case SweepSummary(study="sweep"):
            draw_sweep(figure, settings, summary, units)
        case SweepSummary():
            draw_convergence(figure, summary, units)
        case OnsetSummary():
            _onset(figure, folder, summary, units)
        case BranchesSummary():
            bifurcation_diagram(figure, folder, summary, settings, units)
        case StateSummary():
            cycle_portrait(figure, folder, summary, units)
        case RegimesSummary():
            draw_regimes(figure, summary, units)
        case InversionSummary():
            draw_progress(figure, folder, summary.inversion, units)
        case ComparisonSummary():
            return draw_comparison(stored, units)
    return figure
