"""The diagram over two parameters: where steady states lose stability, and what lasts."""

from fem_convect.continuation.regimes.curve_errors import Placer
from fem_convect.continuation.regimes.cycle_folds import Crosser, fold_curves
from fem_convect.continuation.regimes.diagram import Chart
from fem_convect.continuation.regimes.overlaps import (
    Edge,
    Overlap,
    Section,
    borders,
    bracketed,
    nearest,
)
from fem_convect.continuation.regimes.plane import Plane
from fem_convect.continuation.regimes.summary import region_summary, tabulate
from fem_convect.diagnostics.regions import Regions, lines_of
from fem_convect.errors import SolveError
from fem_convect.runs.ahead import ahead
from fem_convect.runs.run import Run, Summary
from fem_convect.simulation.termination import Reason


def study(run: Run) -> Summary:
    """The regimes study."""
    plane = Plane(run)
    chart = Chart(plane)
    chart.explore()
    placer = Placer(plane)
    curves = list(placer.curves(chart.curves.boundaries))
    summary: Summary = {"axes": [axis._asdict() for axis in plane.axes]}
    summary["boundaries"] = [[*map(plane.values, line)] for line in placer.lines]

    overlaps = _overlaps(plane, chart, summary)
    curves += [curve for overlap in overlaps for curve in fold_curves(overlap)]
    summary["curves"] = [curve.summary(plane) for curve in curves]
    summary["overlaps"] = [overlap.summary(plane) for overlap in overlaps]

    summary["regions"] = _regions(plane, chart, Regions(lines_of(plane.axes, summary)), overlaps)
    if not curves and not any(region["regimes"] for region in summary["regions"]):
        raise SolveError(f"nothing was found in the diagram: {'; '.join(plane.doubts)}")
    for number, curve in enumerate(curves, start=1):
        if rough := sum(not spot.is_resolved for spot in curve.spots):
            run.warn(
                f"Under-resolved: at {rough} of the {len(curve.spots)} points of curve {number}, "
                "the error is more than mesh.tolerance allows."
            )
    for doubt in plane.doubts:
        run.warn(f"The diagram is not confirmed: {doubt.rstrip('.')}.")
    tabulate(plane, curves, summary["regions"])
    return summary | {"confirmed": not plane.doubts}


def _overlaps(plane: Plane, chart: Chart, summary: Summary) -> list[Overlap]:
    """How far the flow of each restless region lasts into its neighbours."""

    regions = Regions(lines := lines_of(plane.axes, summary))
    restless = {regions.at(found.place) for found in chart.restless}
    found = [border for line in lines for border in borders(line, regions, restless)]
    periodic = [
        section
        for border in found
        for section in border.sections.values()
        if nearest(chart.restless, section.inside).summary["regime"] == Reason.PERIODIC
    ]
    if periodic:
        plane.run.say(f"Following cycles across the curves, on {len(periodic)} sections")
        ahead(plane.run, plane.level, periodic, lambda run, s: Crosser(Plane(run), s, []).edge())

    def edge(section: Section) -> Edge:
        if section in periodic:
            try:
                return Crosser(plane, section, chart.unsteady).edge()
            except SolveError as error:
                plane.run.say(f"  Marching from {plane.named(section.origin)} instead, as {error}")
        return bracketed(chart.prober, section, chart.unsteady)

    return [Overlap(border, [*map(edge, border.sections.values())]) for border in found]


def _regions(
    plane: Plane, chart: Chart, regions: Regions, overlaps: list[Overlap]
) -> list[Summary]:
    """What lasts in each. The probe of an overlap must bear out its sections."""
    shared = {regions.at(place) for overlap in overlaps for place in overlap.middles}
    found = []
    for number in regions.numbers:
        lasting = list(chart.lasting(regions, number))
        place, states = lasting[0]
        if number in shared and not any(each.is_unsteady for each in states):
            where = plane.named(place)
            plane.doubts.append(f"a march settles at {where}, where it was expected not to")
        found.append(region_summary(plane, lasting, regions.area(number)))
    return found
