"""A regular grid over a result's domain: Cartesian, or by radius and angle where that is round."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from fem_convect.arrays import Floats
from fem_convect.errors import CaseError
from fem_convect.post.readers import Frame

# By dimension: the points of a grid for each node of the mesh, and the fewest that it has.
_FOR_EACH_NODE, _FEWEST = {2: 4, 3: 2}, {2: 4_000, 3: 8_000}
_MOST_POINTS = 50_000_000
# The ends of an axis are rounded to so many decimals, so that a boundary at 0 or 1 stays there.
_DIGITS = 12


def is_round(settings: Mapping[str, Any]) -> bool:
    """Return whether gravity points to the origin in the domain of a case with these tables."""
    domain = settings.get("domain", {})
    shape = domain.get("shape", "box")
    return bool(domain.get("gravity") == "radial" if shape == "file" else shape != "box")


def directions(x: Floats, is_radial: bool) -> dict[str, Floats]:
    """Return the unit vectors at some points, by the names of a vector's components."""
    if not is_radial:
        return dict(zip("xyz", np.eye(x.shape[1])[:, None], strict=False))
    up, angle = x / np.linalg.norm(x, axis=1)[:, None], np.arctan2(x[:, 1], x[:, 0])
    east = np.column_stack([-np.sin(angle), np.cos(angle), 0 * angle])[:, : x.shape[1]]
    return {"radial": up, "east": east} | ({"north": np.cross(up, east)} if x.shape[1] == 3 else {})


def _spans(x: Floats, settings: Mapping[str, Any]) -> dict[str, tuple[float, float]]:
    """Return the ends of each coordinate, the vertical one first."""
    if not is_round(settings):
        return {"xyz"[i]: (x[:, i].min(), x[:, i].max()) for i in reversed(range(x.shape[1]))}
    domain, radius = settings["domain"], np.linalg.norm(x, axis=1)
    spans: dict[str, tuple[float, float]] = {"radius": (radius.min(), radius.max())}
    if domain["shape"] == "chunk":
        named = (name for name in ("latitude", "longitude") if domain.get(f"{name}s"))
        return spans | {name: tuple(domain[f"{name}s"]) for name in named}
    if x.shape[1] == 3:
        southmost = np.degrees(np.arcsin(np.clip(x[:, 2] / radius, -1, 1))).min()
        spans["latitude"] = (southmost if southmost > -1e-6 else -90, 90)
    return spans | {"longitude": (0, 90 if domain.get("symmetry") else domain.get("wedge", 360))}


class RegularGrid:
    """A grid with `resolution` points across the depth, or else somewhat finer than the nodes.

    `axes` has the coordinates, the vertical one first. Angles are in degrees.
    """

    def __init__(
        self, frame: Frame, settings: Mapping[str, Any], resolution: int | None = None
    ) -> None:
        if resolution is not None and not (isinstance(resolution, int) and resolution > 1):
            raise CaseError(f"resolution must be a whole number above 1, not {resolution!r}.")
        self.is_round, spans = is_round(settings), _spans(frame.points, settings)
        (low, high), d = next(iter(spans.values())), len(spans)
        arc = np.radians(low + high) / 2
        sizes = [(b - a) * (arc if "itude" in name else 1) for name, (a, b) in spans.items()]
        wanted = max(_FOR_EACH_NODE[d] * len(frame.points), _FEWEST[d])
        density = (
            (resolution - 1) / sizes[0] if resolution else (wanted / np.prod(sizes)) ** (1 / d)
        )
        # A multiple of four intervals puts points on the middle and the quarters of each axis.
        counts = [4 * max(1, round(density * size / 4)) + 1 for size in sizes]
        counts[0] = resolution or counts[0]
        if resolution and np.prod(counts, dtype=float) > _MOST_POINTS:
            raise CaseError(f"resolution {resolution} would give over {_MOST_POINTS:,} points.")
        self.axes: dict[str, Floats] = {
            name: np.linspace(round(first, _DIGITS) + 0.0, round(last, _DIGITS), count)
            for (name, (first, last)), count in zip(spans.items(), counts, strict=True)
        }
        #: Whether the last axis goes all the way round. It then stops one point short of 360.
        self.is_closed = spans.get("longitude") == (0, 360)
        if self.is_closed:
            self.axes["longitude"] = self.axes["longitude"][:-1]

    @property
    def shape(self) -> tuple[int, ...]:
        """The count of points along each axis."""
        return tuple(map(len, self.axes.values()))

    @property
    def vertical(self) -> str:
        """The name of the vertical axis."""
        return next(iter(self.axes))

    @property
    def points(self) -> Floats:
        """The Cartesian coordinates of all the points, with the last axis varying fastest."""
        mesh = np.meshgrid(*self.axes.values(), indexing="ij")
        return self.cartesian(np.column_stack([each.ravel() for each in mesh]))

    def cartesian(self, places: Floats) -> Floats:
        """Return the points that have these coordinates along the `axes`."""
        if not self.is_round:
            return places[:, ::-1]
        radius, east = places[:, :1], np.radians(places[:, -1])
        flat = np.column_stack([np.cos(east), np.sin(east)])
        if places.shape[1] == 2:
            return np.asarray(radius * flat)
        north = np.radians(places[:, 1:2])
        return np.asarray(radius * np.hstack([flat * np.cos(north), np.sin(north)]))
