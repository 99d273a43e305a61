"""The diagram over two parameters: where steady states lose stability, and what lasts."""

from fem_convect.continuation.regimes.curve_errors import CurveRefinement
from fem_convect.continuation.regimes.cycle_folds import fold_curves
from fem_convect.continuation.regimes.diagram import RegimeDiagram
from fem_convect.continuation.regimes.plane import ParameterPlane
from fem_convect.continuation.regimes.regions import find_overlaps, summarise_regions
from fem_convect.continuation.regimes.summary import tabulate
from fem_convect.diagnostics.regions import Regions, lines_of
from fem_convect.errors import SolveError
from fem_convect.runs.run import Run, Summary


def study(run: Run) -> Summary:
    """Follow the curves, refine them, find the overlaps, and list each region's attractors."""
    plane = ParameterPlane(run)
    diagram = RegimeDiagram(plane)
    diagram.explore()
    refinement = CurveRefinement(plane)
    curves = list(refinement.curves(diagram.curves.boundaries))
    summary: Summary = {"axes": [axis._asdict() for axis in plane.axes]}
    summary["boundaries"] = [[*map(plane.values, line)] for line in refinement.lines]

    overlaps = find_overlaps(plane, diagram, summary)
    curves += [curve for overlap in overlaps for curve in fold_curves(overlap)]
    summary["curves"] = [curve.summary(plane) for curve in curves]
    summary["overlaps"] = [overlap.summary(plane) for overlap in overlaps]

    regions = Regions(lines_of(plane.axes, summary))
    summary["regions"] = summarise_regions(plane, diagram, regions, overlaps)
    if not curves and not any(region["regimes"] for region in summary["regions"]):
        raise SolveError(f"nothing was found in the diagram: {'; '.join(plane.doubts)}")
    for number, curve in enumerate(curves, start=1):
        if rough := sum(not point.is_resolved for point in curve.points):
            run.warn(
                f"Under-resolved: at {rough} of the {len(curve.points)} points of curve {number}, "
                "the error is more than mesh.tolerance allows."
            )
    for doubt in plane.doubts:
        run.warn(f"The diagram is not confirmed: {doubt.rstrip('.')}.")
    tabulate(plane, curves, summary["regions"])
    return summary | {"confirmed": not plane.doubts}
