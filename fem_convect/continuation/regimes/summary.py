"""What is reported of a diagram's curves and regions."""

from dataclasses import dataclass

from fem_convect.arrays import Floats
from fem_convect.continuation.regimes.attractors import Found
from fem_convect.continuation.regimes.plane import Plane
from fem_convect.continuation.regimes.sheet import Place
from fem_convect.diagnostics.budget import headline
from fem_convect.runs.run import Summary


@dataclass(frozen=True)
class Spot:
    """A point of a curve. Its `shifts` are its errors in each coordinate, with the other held."""

    kind: str
    place: Place
    shifts: Floats
    is_resolved: bool
    frequency: float
    numbers: dict[str, float]
    resolution: int | None
    degree: int

    def errors(self, plane: Plane) -> dict[str, float]:
        """The same in each setting."""
        parts = zip(plane.axes, self.place, self.shifts.tolist(), strict=True)
        return {axis.key: axis.span(s, shift) for axis, s, shift in parts}

    def row(self, plane: Plane) -> Summary:
        """Its line of the table."""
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
    """Those that bound one steady state in turn share a `boundary`. One of cycles has none."""

    spots: list[Spot]
    boundary: int | None
    ends: list[str]

    def summary(self, plane: Plane) -> Summary:
        """Its entry in `curves`."""
        return {
            "kind": self.spots[0].kind,
            "points": [plane.values(spot.place) for spot in self.spots],
            "errors": [spot.errors(plane) for spot in self.spots],
            "frequencies": [spot.frequency for spot in self.spots],
            "boundary": self.boundary,
            "ends": self.ends,
        }


def region_summary(plane: Plane, lasting: list[tuple[Place, list[Found]]], area: float) -> Summary:
    """Its entry in `regions`, from what lasts at each of its probes."""
    probes: list[Summary] = [
        {
            "point": plane.values(place),
            "regimes": sorted(each.label for each in states),
            "states": [{"label": each.label, **each.summary} for each in states],
        }
        for place, states in lasting
    ]
    return {
        "regimes": probes[0]["regimes"],
        "point": probes[0]["point"],
        "uniform": all(probe["regimes"] == probes[0]["regimes"] for probe in probes),
        "area": area,
        "probes": probes,
    }


def tabulate(plane: Plane, curves: list[Curve], regions: list[Summary]) -> None:
    """Write a row for each point of a curve, and one for each state at a probe."""
    points = [
        {"curve": number, **spot.row(plane)}
        for number, curve in enumerate(curves, start=1)
        for spot in curve.spots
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
