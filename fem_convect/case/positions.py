"""The positions of probes and tracers, which may have units, and may be by longitude and depth.

A list holds Cartesian coordinates. A table names its own: x, y and z, or in a round domain
longitude and latitude, with depth or height.
"""

import math
import re

import numpy as np

from fem_convect.arrays import Floats
from fem_convect.case.effective_settings import dimension_of
from fem_convect.case.relevance import FREE_SURFACE
from fem_convect.case.schema import Probe, Settings
from fem_convect.case.schema.diagnostics import ON_TOP
from fem_convect.case.unit_parser import read_unit

#: Numbers, or texts with units, in a list or by name.
type Position = tuple[float | str, ...] | dict[str, float | str]

_AMOUNT = re.compile(r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*(.*?)\s*")
_DEGREES = ("°", "º", "deg", "degree", "degrees")
# A position that is given on a boundary may miss it by this, once its unit has been converted.
_ROUNDING = 1e-9


def inner_radius(settings: Settings) -> float | None:
    """Return the radius of the bottom in depths, or None if the domain is not round."""
    domain = settings.domain
    if domain.shape == "file":
        from fem_convect.case.meshfile import read_mesh

        return read_mesh(domain).inner_radius
    return None if domain.shape == "box" else domain.radius_ratio / (1 - domain.radius_ratio)


def point_of(settings: Settings, at: Position) -> Floats:
    """Return a point's Cartesian coordinates, in depths. Raises ValueError."""
    dimension, inner = dimension_of(settings), inner_radius(settings)
    if not isinstance(at, dict):
        if len(at) != dimension:
            raise ValueError(f"needs {dimension} coordinates.")
        return _inside(settings, np.array([_length(settings, each) for each in at]))
    *lateral, last = _names(settings)
    levels = ["depth", "height", last] if inner is None else ["depth", "height"]
    if len(at) != dimension or not set(lateral) < set(at) <= {*lateral, *levels}:
        raise ValueError(f"needs {' and '.join(lateral)}, and one of {', '.join(levels)}.")
    level = next(name for name in levels if name in at)
    height = 1 - _length(settings, at[level]) if level == "depth" else _length(settings, at[level])
    if inner is None:
        return _inside(settings, np.array([*(_length(settings, at[n]) for n in lateral), height]))
    longitude, latitude = _angle(at["longitude"]), _angle(at.get("latitude", 0.0))
    if abs(latitude) > math.pi / 2:
        raise ValueError("has a latitude beyond 90°.")
    across = math.cos(latitude)
    up = [across * math.cos(longitude), across * math.sin(longitude), math.sin(latitude)]
    return _inside(settings, (inner + height) * np.array(up[:dimension]))


def point_of_probe(settings: Settings, probe: Probe) -> Floats:
    """Return where a probe is, in depths. Raises ValueError.

    A coordinate that it lacks is that of the top, or of the domain's first corner. In a box, the
    plain numbers of a list are fractions of its size.
    """
    names, at = _names(settings), probe.at
    own = {"mean-temperature": ["height"], "gradient-integral": ["x", "height"]}
    wanted = names[:-1] if probe.quantity in ON_TOP else own.get(str(probe.quantity), names)
    if len(at) != len(wanted):
        raise ValueError(f"needs {len(wanted)} coordinate(s) in `at`.")
    if settings.domain.shape == "box" and not isinstance(at, dict):
        sizes = dict(
            zip(names, np.divide(settings.domain.size, settings.domain.size[-1]), strict=True)
        )
        if not all(isinstance(each, str) or 0 <= each <= 1 for each in at):
            raise ValueError(
                "has a plain number in `at` that is not from 0 to 1. Those are fractions of the "
                'box. For a length, give its unit, as "500 km".'
            )
        pairs = zip(wanted, at, strict=True)
        at = tuple(v if isinstance(v, str) else v * float(sizes.get(n, 1)) for n, v in pairs)
    if wanted == names:
        return point_of(settings, at)
    at = at if isinstance(at, dict) else dict(zip(wanted, at, strict=True))
    rest = {name: 0.0 for name in names[:-1] if name not in wanted}
    return point_of(settings, rest | at | ({"height": 1.0} if probe.quantity in ON_TOP else {}))


def _names(settings: Settings) -> list[str]:
    """Return the names of a point's coordinates, the vertical one last."""
    if inner_radius(settings) is None:
        return [*"xyz"[: dimension_of(settings)]]
    return [*["longitude", "latitude"][: dimension_of(settings) - 1], "height"]


def _inside(settings: Settings, x: Floats) -> Floats:
    """Return a point unless it is plainly outside the domain. Only the mesh knows all its sides."""
    inner, domain = inner_radius(settings), settings.domain
    shares = np.array([x[-1] if inner is None else np.linalg.norm(x) - inner])
    if domain.shape == "box":
        shares = x * domain.size[-1] / domain.size
    if FREE_SURFACE.holds(settings):  # which may stand above the top
        shares[-1] = min(shares[-1], 1)
    if domain.shape != "file" and np.abs(shares - 0.5).max() > 0.5 + _ROUNDING:
        raise ValueError(f"is outside the domain: it is at {shown(x)}, in units of its depth.")
    return x


def shown(x: Floats) -> str:
    """Return a point's coordinates, as a message gives them."""
    return f"({', '.join(f'{each:.4g}' for each in x.round(12) + 0)})"


def _parts(given: float | str) -> tuple[float, str]:
    if not (found := _AMOUNT.fullmatch(str(given).replace("\N{MINUS SIGN}", "-"))):
        raise ValueError(f"has {given!r}, which is no finite number.")
    return float(found[1]), found[2]


def _length(settings: Settings, given: float | str) -> float:
    number, text = _parts(given)
    if not text:
        return number
    if not ((unit := read_unit(text)) and unit.measures("m")):
        raise ValueError(f"has the unit {text!r}, but it needs one such as m or km.")
    if not settings.units.depth:
        raise ValueError("is in SI, which needs the scales of [units].")
    return number * unit.size / settings.units.depth


def _angle(given: float | str) -> float:
    number, text = _parts(given)
    if text and text.lower() not in _DEGREES:
        raise ValueError(f"has the unit {text!r}, but an angle is in degrees.")
    return math.radians(number)
