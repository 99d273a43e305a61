"""The regions between a diagram's curves: where they overlap, and the attractors in each."""

from fem_convect.continuation.regimes.cycle_folds import CycleSection
from fem_convect.continuation.regimes.diagram import RegimeDiagram
from fem_convect.continuation.regimes.overlaps import (
    Edge,
    Overlap,
    Section,
    borders,
    bracketed,
    nearest,
)
from fem_convect.continuation.regimes.plane import ParameterPlane
from fem_convect.continuation.regimes.summary import region_summary
from fem_convect.diagnostics.regions import Regions, lines_of
from fem_convect.errors import SolveError
from fem_convect.runs.ahead import ahead
from fem_convect.runs.run import Summary
from fem_convect.simulation.termination import Reason


def find_overlaps(plane: ParameterPlane, diagram: RegimeDiagram, summary: Summary) -> list[Overlap]:
    """Find how far the flow of each time-dependent region lasts into its neighbours."""

    regions = Regions(lines := lines_of(plane.axes, summary))
    time_dependent = {regions.at(found.place) for found in diagram.time_dependent}
    found = [border for line in lines for border in borders(line, regions, time_dependent)]
    periodic = [
        section
        for border in found
        for section in border.sections.values()
        if nearest(diagram.time_dependent, section.inside).summary["regime"] == Reason.PERIODIC
    ]
    if periodic:
        plane.run.say(f"Following cycles across the curves, on {len(periodic)} sections")
        ahead(
            plane.run,
            plane.level,
            periodic,
            lambda run, s: CycleSection(ParameterPlane(run), s, []).edge(),
        )

    def edge(section: Section) -> Edge:
        if section in periodic:
            try:
                return CycleSection(plane, section, diagram.unsteady).edge()
            except SolveError as error:
                plane.run.say(
                    f"  Integrating in time from {plane.named(section.origin)} instead, as {error}"
                )
        return bracketed(diagram.attractors, section, diagram.unsteady)

    return [Overlap(border, [*map(edge, border.sections.values())]) for border in found]


def summarise_regions(
    plane: ParameterPlane, diagram: RegimeDiagram, regions: Regions, overlaps: list[Overlap]
) -> list[Summary]:
    """List the attractors of each region. The probe of an overlap must bear out its sections."""
    shared = {regions.at(place) for overlap in overlaps for place in overlap.middles}
    found = []
    for number in regions.numbers:
        probes = list(diagram.attractors_in(regions, number))
        place, states = probes[0]
        if number in shared and not any(each.is_unsteady for each in states):
            where = plane.named(place)
            plane.doubts.append(f"the flow becomes steady at {where}, where it was expected not to")
        found.append(region_summary(plane, probes, regions.area(number)))
    return found
