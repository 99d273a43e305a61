"""One HTML page that holds all of a result, figures included."""

import base64
import functools
import io
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import jinja2

from fem_convect.errors import CaseError
from fem_convect.output.folder import settings_text
from fem_convect.output.reports import report_file
from fem_convect.post.campaign_runs import of_study
from fem_convect.post.campaign_settings import shared_text
from fem_convect.post.campaign_table import Campaign
from fem_convect.post.result_folder import ResultFolder
from fem_convect.post.summary import Summary, typed
from fem_convect.post.tables import reference_tables, tables
from fem_convect.post.verdicts import verdict

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_OF_MANY_RUNS = {
    "regimes": (
        "The lid and the regime of each run. Runs that share a place and differ stand side by side."
    ),
    "diagnostics": "The numbers of each run, with their errors.",
    "timeseries": "The runs' time series. That of a steady state is from its coarse mesh.",
    "profiles": "The runs' averages over each height. Those of a state that changes are means.",
}
_CAPTIONS = {
    "fields": (
        "The final fields, and their averages over each height, with their mean and range where "
        "they change in time."
    ),
    "profiles": "The averages over each height, through time.",
    "timeseries": "The time series. That of a steady study is from its coarse mesh.",
    "composition": "What the flow has done to each composition.",
    "view": "The final temperature, and any compositions.",
    "maps": (
        "Maps of the final state. A part of a shell or an annulus is repeated in its mirror "
        "planes. Heat flux and topography count upward. The geoid has no degree 0 or 1."
    ),
    "geoid": "The geoid beside the observed one, with their spectra and their correlation.",
    "spectrum": "The final state's power at each wavelength. It sums to the lateral variance.",
    "tracers": "The tracers' paths, and their pressure against their temperature.",
    "surface": "Dynamic topography and heat flux along the top.",
    "ensemble": "Each member with its error, and the mean and spread of each outcome.",
    "states": "The state that the initial condition leads to, and the case's other steady states.",
    "sensitivities": "How the diagnostics scale with each setting that is not zero.",
    "initial-sensitivity": (
        "Where the initial temperature matters. Warmer rock at time 0 raises a final diagnostic "
        "where this is red, and lowers it where it is blue."
    ),
    "viscosity-sensitivity": (
        "Where viscosity matters. Stiffer rock raises a diagnostic where this is red, and lowers "
        "it where it is blue."
    ),
    "sweep": "Means in time. Bars are their errors, and bands their range in time.",
    "convergence": "Convergence with the mesh.",
    "comparison": (
        "Above, each method's way to its limit, which is the open circle. Below, what its accuracy "
        "cost; the upright line is the finite elements' time."
    ),
    "cycle": "One period of the solved cycle, with its Floquet multipliers.",
    "inversion": "The misfit at each iteration, with the share of each kind of data.",
    "residuals": "What is observed, what the fitted model gives, and the first less the second.",
    "initial": "The initial temperature that fits best.",
    "branches": "The bifurcation diagram.",
    "onset": "The growth rate along the search.",
    "regimes": (
        "The regime diagram. Steady states change their stability on the solid curves. Each "
        "region is named by what lasts at its probes, and is striped where regimes coexist."
    ),
}


class Drawing(NamedTuple):
    """One figure of a report, which is drawn when it is needed."""

    name: str | None
    caption: str
    draw: Callable[[], "Figure"]


def _render(template: str, **values: Any) -> str:
    loader = jinja2.FileSystemLoader(Path(__file__).parent / "templates")
    environment = jinja2.Environment(loader=loader, autoescape=True, trim_blocks=True)
    return environment.get_template(template).render(**values)


def _answer(summary: Summary, settings: Mapping[str, Any] | None) -> dict[str, Any]:
    found = tables(summary, settings)
    return {"verdict": verdict(summary, settings), "warnings": summary.warnings, "tables": found}


def _answer_of_many(campaign: Campaign) -> dict[str, Any]:
    found = [campaign.table()]
    return {"verdict": campaign.verdict(), "warnings": campaign.warnings(), "tables": found}


def overview(summary: Summary, settings: Mapping[str, Any] | None = None) -> str:
    """The verdict, warnings and tables, as a fragment of HTML for Jupyter."""
    return _render("overview.html", **_answer(summary, settings))


def campaign_overview(campaign: Campaign) -> str:
    """The count, warnings and table of many runs, as a fragment of HTML for Jupyter."""
    return _render("overview.html", **_answer_of_many(campaign))


def _drawings(result: ResultFolder) -> list[Drawing]:
    """The figures of one result. A sweep also has those that show its runs together."""
    from fem_convect.post.figures import figure, names_for

    found = [
        Drawing(n, _CAPTIONS.get(n, f"The {n} figure."), functools.partial(figure, result, n))
        for n in names_for(result)
    ]
    if result.summary["study"] == "sweep":
        runs = Campaign(of_study(result, result.settings))
        found += (each for each in campaign_drawings(runs) if each.name != "diagnostics")
    return [*{each.name: each for each in found}.values()]


def campaign_drawings(campaign: Campaign) -> list[Drawing]:
    """The figures of many runs."""
    from fem_convect.post.campaign_plots import draw, names_for

    return [
        Drawing(name, _OF_MANY_RUNS[name], functools.partial(draw, campaign, name))
        for name in names_for(campaign)
    ]


def write_figures(result: ResultFolder, kind: str, folder: Path | None = None) -> Iterator[Path]:
    """Write each figure of a result to a file with this suffix."""
    from fem_convect.post.figures import figure

    drawings = _drawings(result) or [Drawing(None, "", functools.partial(figure, result, None))]
    return write_drawings(drawings, folder or result.folder, kind)


def write_drawings(drawings: list[Drawing], folder: Path, kind: str) -> Iterator[Path]:
    """Write each figure to a file with this suffix, and then name any that cannot be drawn."""
    missing = [] if drawings else ["these runs have no figure yet."]
    for name, _, draw in drawings:
        try:
            drawn = draw()
        except CaseError as error:
            missing.append(f"the {name} figure is missing: {error}" if name else str(error))
            continue
        with report_file(folder, file := f"figures/{name}.{kind}") as partial:
            drawn.savefig(partial, format=kind, dpi=300)
        yield folder / file
    if missing:
        raise CaseError(" ".join(missing))


def write_report(result: ResultFolder, folder: Path | None = None) -> Path:
    """Write report.html, by default into the result's folder, and return its path."""
    summary = typed(result.summary)
    values = _answer(summary, result.settings) | {
        "title": summary.case,
        "summary": summary,
        "settings": settings_text(result.folder),
        "codes": list(reference_tables(summary)),
    }
    if summary.study == "sweep" and not summary.finished:
        values["tables"] = [Campaign(of_study(result, result.settings)).table()]  # with all points
    return _write_page(folder or result.folder, _drawings(result), values)


def write_campaign_report(campaign: Campaign, folder: Path) -> Path:
    """Write report.html on many runs into a folder, and return its path."""
    title = campaign.root.parent if campaign.root.name == "points" else campaign.root
    values = _answer_of_many(campaign) | {
        "title": title.name,
        "settings": shared_text(campaign.members),
    }
    return _write_page(folder, campaign_drawings(campaign), values)


def _write_page(folder: Path, drawings: list[Drawing], values: dict[str, Any]) -> Path:
    figures = []
    for name, caption, draw in drawings:
        image = io.BytesIO()
        try:
            draw().savefig(image, format="png", dpi=130)
            figures.append((caption, base64.b64encode(image.getvalue()).decode()))
        except CaseError as error:
            figures.append((f"The {name} figure is missing: {error}", ""))
    page = _render("report.html", figures=figures, **values)
    with report_file(folder, "report.html") as partial:
        partial.write_text(page, encoding="utf-8")
    return folder / "report.html"
