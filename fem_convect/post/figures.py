"""Which figures a result has, by name. None needs a display."""

from collections.abc import Callable
from functools import partial

from matplotlib.figure import Figure

from fem_convect.errors import CaseError
from fem_convect.output.names import MAPS, PROFILE_SERIES, SERIES
from fem_convect.post import field_figures, series_figures, surface_figure, tracer_figure
from fem_convect.post.display_units import Units
from fem_convect.post.inversion_figures import inversion_figures
from fem_convect.post.map_figures import MAP_FIGURES, against_observed
from fem_convect.post.map_plot import Coastlines
from fem_convect.post.maps import Atlas
from fem_convect.post.result_folder import ResultFolder
from fem_convect.post.state_figures import state_figures
from fem_convect.post.stored_settings import settings_in
from fem_convect.post.study_figures import draw_study
from fem_convect.post.summary import (
    InversionSummary,
    OnsetSummary,
    StateSummary,
    SweepSummary,
    typed,
)

#: The functions that draw a result's figures, by the figures' names.
type Drawings = dict[str, Callable[..., Figure]]


def _of_maps(result: ResultFolder, name: str, si: bool, **options: Coastlines) -> Figure:
    with Atlas.opened(result.folder, si) as atlas:
        return (against_observed if name == "geoid" else MAP_FIGURES[name])(atlas, **options)


def _of_state(result: ResultFolder, state: StateSummary, units: Units) -> Drawings:
    fields: Drawings = {"fields": partial(field_figures.fields, result, units)}
    series: Drawings = {}
    if state.study != "instantaneous" and (result.folder / SERIES).exists():
        series["timeseries"] = partial(series_figures.timeseries, result, state, units)
    if state.regime == "steady" or not series:
        first = fields | series
    elif field_figures.compositions(result) and state.study != "cycle":
        first = (
            fields | {"composition": partial(series_figures.composition, result, units)} | series
        )
    else:
        first = series | fields
    if state.regime != "steady" and (result.folder / PROFILE_SERIES).exists():
        first["profiles"] = partial(series_figures.profiles, result, state, units)
    for name, draw in (("tracers", tracer_figure.draw), ("surface", surface_figure.draw)):
        if (result.folder / f"{name}.csv").exists():
            first[name] = partial(draw, result, units)
    first |= state_figures(result, state, units)
    first["view"] = partial(field_figures.view, result, units)
    maps = [*MAP_FIGURES] if (result.folder / MAPS).exists() else []
    if maps and result.settings.get("diagnostics", {}).get("observed_geoid"):
        with Atlas.opened(result.folder) as atlas:
            maps += ["geoid"] * bool(atlas.geoid_correlation())
    return first | {name: partial(_of_maps, result, name, bool(units.scales)) for name in maps}


def _drawings(result: ResultFolder, si: bool) -> Drawings:
    summary, units = typed(result.summary), Units(settings_in(result.folder), si)
    own: Drawings = {summary.study: partial(draw_study, result.folder, result.summary, si)}
    match summary:
        case StateSummary() if summary.finished or summary.time is not None:
            return (own if summary.study == "cycle" else {}) | _of_state(result, summary, units)
        case SweepSummary(study="sweep") if summary.finished or summary.solved:
            own = {"ensemble": own["sweep"]} if result.summary.get("ensembles") else own
            return own | {"timeseries": partial(series_figures.evolutions, result, summary, units)}
        case InversionSummary():
            return own | inversion_figures(result, summary.inversion, units)
        case OnsetSummary():
            kinds = {"fields": field_figures.fields, "view": field_figures.view}
            return own | {name: partial(draw, result, units) for name, draw in kinds.items()}
    return own if summary.finished else {}


def names_for(result: ResultFolder) -> list[str]:
    """The names of the figures that a result has, with the main one first."""
    return list(_drawings(result, si=False))


def figure(
    result: ResultFolder, name: str | None, si: bool = True, coastlines: Coastlines = None
) -> Figure:
    """Draw one of the figures that `names_for` lists, by default the first."""
    if not (drawings := _drawings(result, si)):
        raise CaseError("this run has nothing to draw yet.")
    if (name := name or next(iter(drawings))) not in drawings:
        raise CaseError(f"this result has no figure {name!r}. It has {', '.join(drawings)}.")
    if coastlines is None:
        return drawings[name]()
    if name not in ("maps", "geoid"):
        raise CaseError(f'coastlines are drawn on the figures "maps" and "geoid", not {name!r}.')
    return drawings[name](coastlines=coastlines)
