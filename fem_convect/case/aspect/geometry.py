"""The geometry model: the domain, the names of its boundaries, and ASPECT's coordinates in it."""

import functools
import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from fem_convect.arrays import Floats
from fem_convect.case.aspect.algebra import (
    DEPTH,
    Term,
    Value,
    call,
    compared,
    cos,
    rounded,
    sin,
    sqrt,
    with_unit,
)
from fem_convect.case.aspect.sections import Section, nearest

_OTHER_NAMES = {"inner": "bottom", "outer": "top", "surface": "top"}
_LAYER = {"bottom": "bottom", "top": "top"}
# Our names for the two ends of each horizontal axis.
_SIDES = (("left", "right"), ("front", "back"))
# A point is on a boundary within this part of the domain.
_BESIDE = 1e-3
# The latitude of the middle of an octant.
_OCTANT = math.degrees(math.asin(3**-0.5))
# The points at which a field is looked at, and the steps of a sequence that spreads them evenly.
_SAMPLES, _STRIDES = 20_000, (0.8191725134, 0.6710436067, 0.5497004779)

#: The values of a formula's variables at some points.
type Places = dict[str, Any]


@dataclass(frozen=True)
class Geometry:
    """A domain, as the `ranges` of its coordinates, of which the last is height or radius.

    Those of a round one are longitude and latitude in degrees. `walls` has our name for each of
    ASPECT's, in the order of their numbers. `cells` are those of its coarsest mesh, by axis.
    """

    kind: str
    ranges: tuple[tuple[float, float], ...]
    walls: dict[str, str]
    cells: tuple[float, ...]
    settings: dict[str, Any]
    periodic: list[str] = field(default_factory=list)
    #: Whether it only stands in for one that we lack, so that nothing can be judged by its shape.
    is_refused: bool = False

    @property
    def dimension(self) -> int:
        """2 or 3."""
        return len(self.ranges)

    @property
    def is_round(self) -> bool:
        """Whether it is a shell or a part of one."""
        return self.kind != "box"

    @property
    def depth(self) -> float:
        """The thickness of the layer."""
        return self.ranges[-1][1] - self.ranges[-1][0]

    def cell_sizes(self, radius: float) -> list[float]:
        """Return the edges of a cell of ASPECT's coarsest mesh, which in a box need no radius."""
        factors = [math.radians(radius) if self.is_round else 1.0] * (self.dimension - 1) + [1.0]
        spans = zip(self.ranges, factors, self.cells, strict=True)
        return [(high - low) * factor / count for (low, high), factor, count in spans]

    def wall(self, section: Section, key: str, given: str) -> str:
        """Return ASPECT's usual name for a boundary that a parameter gives by name or number."""
        numbered = {str(number): name for number, name in enumerate(self.walls)}
        if (name := (_OTHER_NAMES | numbered).get(given, given)) not in self.walls:
            hint = nearest(given, self.walls, 0.6) or f" It has {', '.join(self.walls)}."
            raise section.error(key, f"names {given[:40]!r}, which this {self.kind} lacks.{hint}")
        return name

    def walls_in(self, section: Section, key: str) -> list[str]:
        """Return the boundaries that a parameter lists."""
        return [self.wall(section, key, each) for each in section.items(key)]

    @property
    def position(self) -> list[Value]:
        """ASPECT's Cartesian coordinates. A box of ours has its corner at the origin."""
        ends = zip("xyz", self.ranges, strict=False)
        return [Term(f"{axis}_si") + (0 if self.is_round else low) for axis, (low, _) in ends]

    @property
    def spherical(self) -> list[Value]:
        """The radius, the longitude from 0 to 2π, and in 3-D the colatitude."""
        x, y, *z = self.position
        colatitude = [call("atan2", sqrt(x**2 + y**2), each) for each in z]
        angle: Value = Term("theta") if self.is_round else call("atan2", y, x)
        radius = Term("r_si") if self.is_round else sqrt(x**2 + y**2 + sum(a**2 for a in z))
        west, east = self.ranges[0] if self.is_round else (-180, 180)
        # A side at a longitude of 0 must not be put at 2π by rounding, so the cut lies in the gap.
        cut = math.radians((west + east) / 2 - 180) if 0 <= west < east <= 180 else 0.0
        if not 0 <= west < east < 180:
            angle = angle + 2 * math.pi * compared(angle, "<", cut)
        return [radius, angle, *colatitude]

    def from_spherical(self, vector: list[Value]) -> list[Value]:
        """Return the Cartesian components of a vector that is given up, east and south."""
        _, longitude, *colatitude = self.spherical
        longitude = Term("theta") if self.is_round else longitude
        (outward, east), upward = vector[:2], list[Value]()
        for angle in colatitude:
            upward = [outward * cos(angle) - vector[2] * sin(angle)]
            outward = outward * sin(angle) + vector[2] * cos(angle)
        c, s = cos(longitude), sin(longitude)
        return [outward * c - east * s, outward * s + east * c, *upward]

    def end_of(self, wall: str) -> tuple[int, int]:
        """Return the axis across a boundary, and 0 if it lies at its lower end or else 1."""
        if (ours := self.walls[wall]) == "sides":  # of an octant
            return {"west": (0, 0), "east": (0, 1), "south": (1, 0)}[wall]
        pairs = [*_SIDES[: self.dimension - 1], tuple(_LAYER)]
        return next((axis, pair.index(ours)) for axis, pair in enumerate(pairs) if ours in pair)

    def normal(self, wall: str) -> list[Value]:
        """Return the outward normal of a boundary."""
        axis, end = self.end_of(wall)
        along: list[Value] = [(2.0 * end - 1) * (each == axis) for each in range(self.dimension)]
        if not self.is_round:
            return along
        return self.from_spherical([along[-1], along[0], *(-each for each in along[1:-1])])

    def is_near(self, wall: str) -> Value:
        """Return 1 beside a boundary, and 0 at the others, but for their very ends."""
        axis, end = self.end_of(wall)
        low, high = self.ranges[axis]
        if axis == self.dimension - 1:
            share = 1 - DEPTH / self.depth
        elif not self.is_round:
            share = (self.position[axis] - low) / (high - low)
        else:  # the cosine of the angle from that side
            angle = math.pi / 2 - self.spherical[2] if axis else Term("theta")
            gap = math.radians(_BESIDE * (high - low))
            return compared(cos(angle - math.radians((low, high)[end])), ">", math.cos(gap))
        return compared(share, ">", 1 - _BESIDE) if end else compared(share, "<", _BESIDE)

    @property
    def middle_of_bottom(self) -> list[float]:
        """The Cartesian coordinates of the place that ASPECT takes for it."""
        across, bottom = [(low + high) / 2 for low, high in self.ranges[:-1]], self.ranges[-1][0]
        if not self.is_round:
            return [*across, bottom]
        if self.kind == "spherical shell":
            half = (self.ranges[0][1] - self.ranges[0][0]) / 2
            across = [90 - half] if self.dimension == 2 else [half, -90 if half > 45 else _OCTANT]
        found = self.places([*across, bottom])
        return [round(float(found[f"{axis}_si"]), 6) for axis in "xyz"[: self.dimension]]

    def places(self, coordinates: list[Any]) -> Places:
        """Return the variables of a formula at the points that have these coordinates."""
        *across, last = np.broadcast_arrays(*coordinates)
        found: Places = {DEPTH.text: self.ranges[-1][1] - last, "time_si": 0.0}
        if self.is_round:
            east, north = np.radians(across[0]), np.radians(across[1]) if across[1:] else 0.0
            x = [last * np.cos(north) * each(east) for each in (np.cos, np.sin)]
            x.append(last * np.sin(north))
            found |= {"r_si": last, "theta": np.arctan2(x[1], x[0])}
        else:
            x = [each - low for each, (low, _) in zip([*across, last], self.ranges, strict=True)]
        return found | {f"{axis}_si": each for axis, each in zip("xyz", x, strict=False)}

    def _spread(self, count: int) -> list[Any]:
        ends = zip(self.ranges, _STRIDES, strict=False)
        steps = np.arange(1, count + 1)
        return [low + (high - low) * (steps * stride % 1) for (low, high), stride in ends]

    @functools.cached_property
    def inside(self) -> Places:
        """Points all over the domain."""
        return self.places(self._spread(_SAMPLES))

    def on(self, wall: str) -> Places:
        """Return points all over a boundary."""
        (axis, end), coordinates = self.end_of(wall), self._spread(_SAMPLES // 20)
        coordinates[axis] = self.ranges[axis][end]
        return self.places(coordinates)

    def column(self, depths: Floats, across: list[float] | None = None) -> Places:
        """Return the points below a place on the top, by default ASPECT's representative one."""
        if across is None and self.kind == "spherical shell":
            across = [90.0] if self.dimension == 2 else [0.0, 90.0]
        across = across or [(low + high) / 2 for low, high in self.ranges[:-1]]
        return self.places([*across, self.ranges[-1][1] - depths])


def read_geometry(root: Section) -> Geometry:
    """Return the geometry of a model."""
    dimension, section = root.whole("Dimension", 2, 2, 3), root / "Geometry model"
    readers = {"box": _box, "spherical shell": _shell, "chunk": _chunk}
    name = section.choice("Model name", "", readers, "geometry")
    return replace(readers[name](section, dimension), is_refused=name != section.text("Model name"))


def _box(models: Section, dimension: int) -> Geometry:
    section, axes = models / "Box", "XYZ"[:dimension]
    section.idle("Z extent", "Z periodic", "Z repetitions", "Box origin Z coordinate")
    sizes = [section.positive(f"{axis} extent", 1) for axis in axes]
    origin = [section.number(f"Box origin {axis} coordinate", 0) for axis in axes]
    section.only(f"{axes[-1]} periodic", "false", "a top that is joined to the bottom")
    pairs = [*zip(axes[:-1], _SIDES, strict=False)]
    unit, size = ("km", 1e3) if min(sizes) >= 1e4 else ("m", 1.0)
    return Geometry(
        "box",
        tuple((low, low + size) for low, size in zip(origin, sizes, strict=True)),
        {name: name for _, pair in pairs for name in pair} | _LAYER,
        tuple(section.whole(f"{axis} repetitions", 1, 1) for axis in axes),
        {"domain.size": [with_unit(each / size, unit) for each in sizes]},
        [name for axis, pair in pairs if section.flag(f"{axis} periodic") for name in pair],
    )


def _radii(section: Section, keys: dict[str, float]) -> tuple[tuple[float, float], dict[str, Any]]:
    inner, outer = (section.positive(key, default) for key, default in keys.items())
    if inner >= outer:
        raise section.error(next(iter(keys)), "must be less than the outer radius.")
    depth = with_unit(outer - inner, "m")
    return (inner, outer), {"units.depth": depth, "domain.radius_ratio": rounded(inner / outer)}


def _shell(models: Section, dimension: int) -> Geometry:
    section = models / "Spherical shell"
    section.numerical("Cells along circumference", "Custom mesh subdivision", "Number of slices")
    section.numerical("List of radial values", "Initial lateral refinement")
    radii, settings = _radii(section, {"Inner radius": 3481e3, "Outer radius": 6336e3})
    angle, is_periodic = section.number("Opening angle", 360), section.flag("Phi periodic")
    if angle not in (90, 180, 360) or (angle, dimension) == (180, 3):
        raise section.error("Opening angle", "must be 90 or 360, or in 2-D 180.")
    if is_periodic:
        section.lack("Phi periodic", "a wedge whose sides are joined.")
    walls, ranges = dict(_LAYER), [(0.0, angle)]
    if dimension == 3:
        settings["domain.shape"] = "shell"
        ranges.append((-90.0 * (angle == 360), 90.0))
        if angle == 90:
            settings |= {"domain.wedge": 90, "domain.hemisphere": True}
            walls |= dict.fromkeys(("east", "west", "south"), "sides")
    elif angle == 360:
        settings["domain.shape"] = "annulus"
    else:  # a quarter has its left side on the y axis, and a half lies where x is positive
        ranges = [(0.0, 90.0) if angle == 90 else (-90.0, 90.0)]
        walls |= zip(_SIDES[0], _SIDES[0][:: -1 if angle == 90 else 1], strict=True)
        settings |= {"domain.shape": "chunk", "domain.longitudes": list(ranges[0])}
    if dimension == 2:
        cells = [angle / 30, 1.0]
    else:
        cells = [10.0, 5.0, 2.0] if angle == 360 else [2.0, 2.0, 1.0]
    return Geometry("spherical shell", (*ranges, radii), walls, tuple(cells), settings)


def _chunk(models: Section, dimension: int) -> Geometry:
    section = models / "Chunk"
    section.idle("Chunk minimum latitude", "Chunk maximum latitude", "Latitude repetitions")
    radii, settings = _radii(section, {"Chunk inner radius": 0, "Chunk outer radius": 1})
    walls, ranges, angles = dict(_LAYER), [], ("longitude", "latitude")[: dimension - 1]
    for name, theirs, ours in zip(angles, ("west east", "south north"), _SIDES, strict=False):
        low = section.number(f"Chunk minimum {name}", 0)
        if (high := section.number(f"Chunk maximum {name}", 1)) <= low:
            raise section.error(f"Chunk maximum {name}", "must be above the minimum.")
        ranges.append((low, high))
        walls |= zip(theirs.split(), ours, strict=True)
        settings[f"domain.{name}s"] = [low, high]
    cells = (section.whole(f"{each.title()} repetitions", 1, 1) for each in (*angles, "radius"))
    settings = {"domain.shape": "chunk"} | settings
    return Geometry("chunk", (*ranges, radii), walls, tuple(cells), settings)
