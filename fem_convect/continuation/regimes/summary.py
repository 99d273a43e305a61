"""The summary and the tables of a diagram's curves and regions."""

from dataclasses import dataclass

from fem_convect.arrays import Floats
from fem_convect.continuation.regimes.attractors import Attractor
from fem_convect.continuation.regimes.plane import ParameterPlane
from fem_convect.continuation.regimes.sheet import Place
from fem_convect.diagnostics.budget import headline
from fem_convect.runs.run import Summary


@dataclass(frozen=True)
class CurvePoint:
    """A point of a curve. Its `shifts` are its errors in each coordinate, with the other held."""

    kind: str
    place: Place
    shifts: Floats
    is_resolved: bool
    frequency: float
    numbers: dict[str, float]
    resolution: int | None
    degree: int

    def errors(self, plane: ParameterPlane) -> dict[str, float]:
        """Return the point's error in each setting, by its dotted key."""
        parts = zip(plane.axes, self.place, self.shifts.tolist(), strict=True)
        return {axis.key: axis.span(s, shift) for axis, s, shift in parts}

    def row(self, plane: ParameterPlane) -> Summary:
        """Return the point's row of regimes.csv."""
        return {
            "kind": self.kind,
            **plane.values(self.place),
            **{f"error.{key}": error for key, error in self.errors(plane).items()},
            "frequency": self.frequency,
            **{name: self.numbers[name] for name in (*headline(self.numbers), "mobility")},
            "resolution": self.resolution,
            "degree": self.degree,
        }


@dataclass(frozen=True)
class Curve:
    """One mode's curve. Those that bound one steady state in turn share a `boundary` number.

    A curve of folds of cycles has none.
    """

    points: list[CurvePoint]
    boundary: int | None
    ends: list[str]

    def summary(self, plane: ParameterPlane) -> Summary:
        """Return the curve's entry in the summary's `curves`."""
        return {
            "kind": self.points[0].kind,
            "points": [plane.values(point.place) for point in self.points],
            "errors": [point.errors(plane) for point in self.points],
            "frequencies": [point.frequency for point in self.points],
            "boundary": self.boundary,
            "ends": self.ends,
        }


def region_summary(
    plane: ParameterPlane, attractors: list[tuple[Place, list[Attractor]]], area: float
) -> Summary:
    """Return a region's entry in the summary, from the attractors at each of its probes."""
    probes: list[Summary] = [
        {
            "point": plane.values(place),
            "regimes": sorted(each.label for each in states),
            "states": [{"label": each.label, **each.summary} for each in states],
        }
        for place, states in attractors
    ]
    return {
        "regimes": probes[0]["regimes"],
        "point": probes[0]["point"],
        "uniform": all(probe["regimes"] == probes[0]["regimes"] for probe in probes),
        "area": area,
        "probes": probes,
    }


def tabulate(plane: ParameterPlane, curves: list[Curve], regions: list[Summary]) -> None:
    """Write a row for each point of a curve, and one for each state at a probe."""
    points = [
        {"curve": number, **point.row(plane)}
        for number, curve in enumerate(curves, start=1)
        for point in curve.points
    ]
    states = [
        {
            "region": number,
            **probe["point"],
            **{key: state.get(key) for key in ("regime", "lid", "growth_rate", "period")},
            **state["diagnostics"],
        }
        for number, region in enumerate(regions, start=1)
        for probe in region["probes"]
        for state in probe["states"]
    ]
    for name, rows in (("regimes.csv", points), ("regions.csv", states)):
        if rows:
            plane.run.tabulate(name, rows)
