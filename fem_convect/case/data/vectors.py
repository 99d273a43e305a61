"""Vectors that a file gives by components, such as up, east and south, as Cartesian ones."""

from collections.abc import Sequence

import numpy as np

from fem_convect.arrays import Floats
from fem_convect.case.data.axes import directions
from fem_convect.case.data.samples import Places, Samples

_LOCAL = {"up": (0, 1), "east": (1, 1), "north": (2, 1), "south": (2, -1)}
_CARTESIAN = {"x": (0, 1), "y": (1, 1), "z": (2, 1)}


def is_local(components: Sequence[str]) -> bool:
    """Return whether components are along up, east and north, and not along x, y and z."""
    return components[0] in _LOCAL


def as_held(samples: Samples, components: Sequence[str]) -> Samples:
    """Return samples with the components that are interpolated. Raises ValueError.

    Those are x, y and z, or up, east and north. East and north turn about a pole, so a globe holds
    the upward part, then the horizontal part by its Cartesian components, and then the position.
    """
    kinds = _LOCAL if is_local(components) else _CARTESIAN
    if len({kinds[each][0] for each in components if each in kinds}) < len(components):
        raise ValueError(f"`vector` has {', '.join(components)}, which do not go together.")
    if len(components) != len(samples.values):
        raise ValueError(
            f"it has {len(samples.values)} columns of values, but `vector` has {len(components)}. "
            "Say which to take, with `column`."
        )
    values = np.zeros((3, *samples.values.shape[1:]))
    for each, column in zip(components, samples.values, strict=True):
        values[kinds[each][0]] = kinds[each][1] * column
    along = [each.values for each in samples.coordinates]
    along = [*np.meshgrid(*along, indexing="ij", sparse=True)] if samples.is_grid else along
    at = {each.word: v for each, v in zip(samples.coordinates, along, strict=True)}
    if kinds is _LOCAL and "latitude" in at and np.ptp(at.get("longitude", 0)) > 180:
        up, east, north = directions(at["longitude"], at["latitude"])
        level = values[1] * east + values[2] * north
        values = np.concatenate([values[:1], level, np.broadcast_to(up, level.shape)])
    return samples._replace(values=values)


def cartesian(held: Floats, places: Places) -> Floats:
    """Return x, y and z from interpolated local components, at these longitudes and latitudes."""
    up, east, north = directions(places["longitude"], places["latitude"])
    if len(held) == 3:
        return np.asarray(held[0] * up + held[1] * east + held[2] * north)
    # Interpolation takes a chord below the sphere, which would slow a rigid plate by its depth.
    level = held[1:4] / np.linalg.norm(held[4:], axis=0).clip(0.5)
    return np.asarray(level + (held[0] - (level * up).sum(axis=0)) * up)
