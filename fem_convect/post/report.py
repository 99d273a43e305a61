"""One HTML page that holds all of a result, figures included."""

import base64
import io
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jinja2

from fem_convect.errors import CaseError
from fem_convect.output.folder import settings_text
from fem_convect.output.reports import report_file
from fem_convect.post.result_folder import ResultFolder
from fem_convect.post.summary import Summary, typed
from fem_convect.post.tables import reference_tables, tables
from fem_convect.post.verdicts import verdict

_CAPTIONS = {
    "fields": "The final fields, and their averages over each height.",
    "timeseries": "The time series. That of a steady study is from its coarse mesh.",
    "composition": "What the flow has done to each composition.",
    "view": "The final temperature, and any compositions.",
    "maps": (
        "Maps of the final state. A part of a shell or an annulus is repeated in its mirror "
        "planes. Heat flux and topography count upward. The geoid has no degree 0 or 1."
    ),
    "spectrum": "The final state's power at each wavelength. It sums to the lateral variance.",
    "states": "The state that the initial condition leads to, and the case's other steady states.",
    "sensitivities": "How the diagnostics scale with each setting that is not zero.",
    "viscosity-sensitivity": (
        "Where viscosity matters. Stiffer rock raises a diagnostic where this is red, and lowers "
        "it where it is blue."
    ),
    "sweep": "Means in time, with bars from minimum to maximum.",
    "convergence": "Convergence with the mesh.",
    "comparison": (
        "Above, each method's way to its limit, which is the open circle. Below, what its accuracy "
        "cost; the upright line is the finite elements' time."
    ),
    "cycle": "One period of the solved cycle, with its Floquet multipliers.",
    "branches": "The bifurcation diagram.",
    "onset": "The growth rate along the search.",
    "regimes": (
        "The regime diagram. Steady states change their stability on the solid curves. Each "
        "region is named by what lasts at its probes, and is striped where regimes coexist."
    ),
}


def _render(template: str, summary: Summary, **more: Any) -> str:
    loader = jinja2.FileSystemLoader(Path(__file__).parent / "templates")
    environment = jinja2.Environment(loader=loader, autoescape=True, trim_blocks=True)
    found = {"verdict": verdict(summary), "tables": tables(summary)}
    return environment.get_template(template).render(summary=summary, **found, **more)


def overview(summary: Summary) -> str:
    """The verdict, warnings and tables, as a fragment of HTML for Jupyter."""
    return _render("overview.html", summary)


def write_figures(result: ResultFolder, kind: str) -> Iterator[Path]:
    """Write each figure to a file with this suffix, and then name any that cannot be drawn."""
    from fem_convect.post.figures import figure, names_for

    missing = []
    names: list[str | None] = [*names_for(result)]
    for name in names or [None]:
        try:
            drawn = figure(result, name)
        except CaseError as error:
            missing.append(f"the {name} figure is missing: {error}" if name else str(error))
            continue
        with report_file(result.folder, file := f"figures/{name}.{kind}") as partial:
            drawn.savefig(partial, format=kind, dpi=300)
        yield result.folder / file
    if missing:
        raise CaseError(" ".join(missing))


def write_report(result: ResultFolder) -> Path:
    """Write report.html into the result's folder, and return its path."""
    from fem_convect.post.figures import figure, names_for

    figures = []
    for name in names_for(result):
        image = io.BytesIO()
        try:
            figure(result, name).savefig(image, format="png", dpi=110)
            caption = _CAPTIONS.get(name, f"The {name} figure.")
            figures.append((caption, base64.b64encode(image.getvalue()).decode()))
        except CaseError as error:
            figures.append((f"The {name} figure is missing: {error}", ""))
    summary, settings = typed(result.summary), settings_text(result.folder)
    codes = list(reference_tables(summary))
    page = _render("report.html", summary, figures=figures, settings=settings, codes=codes)
    with report_file(result.folder, "report.html") as partial:
        partial.write_text(page, encoding="utf-8")
    return result.folder / "report.html"
