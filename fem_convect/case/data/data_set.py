"""A data set in the domain of a case: its values at the model's points, and at any others."""

import functools
import hashlib
import weakref
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fem_convect.arrays import Floats
from fem_convect.case.data import axes, vectors
from fem_convect.case.data.axes import ANGLES, LEVELS
from fem_convect.case.data.samples import Places
from fem_convect.case.data.series import amount
from fem_convect.case.data.sources import Source, kind_of, source_of
from fem_convect.case.formula import TAKES_TYPICAL
from fem_convect.case.schema.data import AsRead, DataFile
from fem_convect.errors import CaseError

_VARIABLES = ("x", "y", "z", "depth", "time")
# The radii of the core and of the surface in a .sph file, in metres.
_CORE, _SURFACE = 3480e3, 6371e3
# A file covers a domain that reaches beyond it by this part of its range, as by a rounded π.
_SLACK = 1e-3
# A point is on the edge of a file, and takes its value there, within this part of its range.
_EDGE = 1e-5


class Frame(NamedTuple):
    """What a data set must know of a domain. The scales are in metres and seconds."""

    dimension: int
    #: The radius of the bottom in depths, if the domain is round.
    inner_radius: float | None
    depth: float | None
    time: float | None

    @property
    def usual_axes(self) -> tuple[str, ...]:
        """The axes of ASPECT's files in such a domain."""
        names = "xyz" if self.inner_radius is None else ("radius", "longitude", "colatitude")
        return tuple(names[: self.dimension])


_PLACED: "weakref.WeakValueDictionary[str, DataSet]" = weakref.WeakValueDictionary()


def placed(name: str, given: DataFile, frame: Frame, source: Source | None = None) -> "DataSet":
    """Return the data set of these settings, which is shared for as long as a case holds it.

    With no `source`, its files wait until they are needed. Raises ValueError if it does not suit
    the domain.
    """
    key = repr((name, given, frame))
    found = _PLACED.get(key) or _PLACED.setdefault(key, DataSet(name, given, frame))
    found._source = found._source or source
    return found


class DataSet:
    """The values of one table of [data]. Get one from `Case.data`."""

    def __init__(self, name: str, given: DataFile, frame: Frame) -> None:
        assert given.as_read
        self.name, self.given, self._frame = name, given, frame
        self.as_read: AsRead = given.as_read
        self._source: Source | None = None
        #: For each length and the time: the model's variable, and its factor and offset.
        self._lines = {word: self._line(word) for word in self.axes if word not in ANGLES}
        self._check_placed()
        used = {variable for variable, _, _ in self._lines.values()}
        if {*ANGLES} & {*self.axes} or (self.as_read.is_vector and frame.inner_radius is not None):
            used |= {*"xyz"[: frame.dimension]}
        #: The variables of a formula that its values depend on.
        self.variables: tuple[str, ...] = tuple(name for name in _VARIABLES if name in used)
        said = given, self._lines, self.variables, frame.usual_axes
        #: A text that is equal for data sets that are the same function of those variables.
        self.key = hashlib.sha256(repr(said).encode()).hexdigest()[:10]

    def __repr__(self) -> str:
        ranges = ", ".join(f"{word} {text}" for word, text in self.as_read.axes.items())
        return f"<DataSet {self.name}: {ranges}>"

    @property
    def axes(self) -> tuple[str, ...]:
        """The names of its coordinates."""
        return tuple(self.as_read.axes)

    @property
    def unit(self) -> str:
        """The unit of its values, if the file or the case says it."""
        return self.as_read.unit

    def _is_si(self, word: str) -> bool:
        return self.as_read.axes[word][-1].isalpha()

    def _scale(self, word: str) -> float:
        """Return what the model's 1 is along an axis of the file. Raises ValueError."""
        scale = self._frame.time if word == "time" else self._frame.depth
        span = self.as_read.axes[word]
        if self._is_si(word) and scale is None:
            if word == "radius" and self._is_whole_mantle:
                return _SURFACE - _CORE
            raise ValueError(f"has its {word} in SI, {span}, which needs the scales of [units].")
        is_said = any(axes.SCALED in text for text in (self.given.axes or {}).values())
        if scale and not (self._is_si(word) or is_said or self.given.interval or self.given.times):
            raise ValueError(
                f"has its {word} from {span}, with no unit. Give that in `axes`, as in "
                f'"{word} {"Myr" if word == "time" else "km"}", or "{word} {axes.SCALED}" if it is '
                "dimensionless."
            )
        return scale if scale and self._is_si(word) else 1.0

    @property
    def _is_whole_mantle(self) -> bool:
        return kind_of(self.given.file[0]) == ".sph"

    def _amount(self, text: str, setting: str, word: str) -> float:
        """Return a length or a time of the settings, as it is along an axis of the file."""
        number, is_si = amount(text, setting, "s" if word == "time" else "m")
        if number and is_si != self._is_si(word):
            said = "a unit" if self._is_si(word) else "no unit"
            raise ValueError(f"has {setting} = {text!r}, which like its {word} must have {said}.")
        return number

    def _line(self, word: str) -> tuple[str, float, float]:
        given, scale, inner = self.given, self._scale(word), self._frame.inner_radius
        if word == "time":
            return word, scale, -self._amount(given.start or "0", "start", word)
        if word in "xyz":
            if (index := "xyz".index(word)) >= self._frame.dimension:
                raise ValueError(
                    'has z, but a 2-D model has x and y. Say in `axes` if it is "y", or "depth".'
                )
            origin = (*(given.origin or ()), "0", "0", "0")[index]
            return word, scale, self._amount(origin, "origin", word)
        if word != "radius":
            return ("depth", scale, 0.0) if word == "depth" else ("depth", -scale, scale)
        if given.surface_radius:
            return "depth", -scale, self._amount(given.surface_radius, "surface_radius", word)
        top = None if inner is None else (inner + 1) * scale
        # A shell that does not fit in the Earth's mantle takes such a model by depth.
        if self._is_whole_mantle and not (top and _CORE + scale - 1e3 <= top <= _SURFACE + 1e3):
            return "depth", -scale, _SURFACE
        if top is None:
            raise ValueError('is by radius, so in a box it needs surface_radius, as "6371 km".')
        return "depth", -scale, top

    def start_after(self, age: float) -> str:
        """Return the `start` with which a series has already run for this long at time 0."""
        _, scale, offset = self._lines["time"]
        return repr(float(-offset - age * scale)) + " s" * self._is_si("time")

    def _check_placed(self) -> None:
        """Refuse axes that the domain lacks, and settings that would have no effect."""
        own, is_round = {*self.axes}, self._frame.inner_radius is not None
        if own & {*ANGLES} and not is_round:
            raise ValueError("is by longitude or latitude, which needs a round domain.")
        needs = {
            "origin": (own & {*"xyz"}, "x, y or z"),
            "surface_radius": ("radius" in own, "a radius"),
            "start": ("time" in own, "times"),
            "plane": (own & {*ANGLES} and self._frame.dimension == 2, "angles, in a 2-D domain"),
        }
        for key, (is_met, text) in needs.items():
            if getattr(self.given, key) and not is_met:
                raise ValueError(f"has `{key}`, which is only for data with {text}.")
        if set(self.given.vector or ()) - {*"xyz"} and not is_round:
            raise ValueError("is a vector by up, east or north. In a box, give x, y and z.")
        _ = self._turn

    @functools.cached_property
    def _turn(self) -> Floats:
        """The directions of the model's axes among the file's, as columns."""
        if not self.given.plane:
            return np.eye(3)[:, : self._frame.dimension]
        first, second = axes.directions(*np.transpose(self.given.plane))[0].T
        if (size := np.linalg.norm(across := second - (first @ second) * first)) < 1e-6:
            raise ValueError("has a `plane` whose points are the same or opposite.")
        return np.column_stack([first, across / size])

    @property
    def source(self) -> Source:
        """The files' content. Raises CaseError if they are gone, or are not those of a result."""
        if self._source is None:
            try:
                found = source_of(self.given, self._frame.usual_axes)
            except ValueError as error:
                raise CaseError(f"data.{self.name} cannot be read: {error}") from None
            old, new = self.as_read, found.as_read
            if [*old.sha256.values()] != [*new.sha256.values()] or old.axes != new.axes:
                raise CaseError(
                    f"data.{self.name} has changed since this result was made. To take it as it "
                    f"is now, give data.{self.name}.file again, with --set."
                )
            self._source = found
        return self._source

    def places(self, variables: Mapping[str, Any]) -> tuple[dict[str, Floats], tuple[int, ...]]:
        """Return the file's coordinates at the model's points, as flat arrays, and their shape."""
        arrays = np.broadcast_arrays(
            *(np.asarray(variables[n], dtype=float) for n in self.variables)
        )
        at = {name: each.ravel() for name, each in zip(self.variables, arrays, strict=True)}
        found = {
            word: at[name] * factor + offset for word, (name, factor, offset) in self._lines.items()
        }
        if self._frame.inner_radius is not None and {*"xyz"[: self._frame.dimension]} <= {*at}:
            x, y, z = self._turn @ [at[name] for name in "xyz"[: self._frame.dimension]]
            angles = np.degrees([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))])
            found |= dict(zip(ANGLES, angles, strict=True))
        return found, arrays[0].shape

    def _values(self, places: Places) -> Floats:
        """Return the values, or a vector's Cartesian components along the file's own axes."""
        count, rows = len(next(iter(places.values()))), 3 if self.as_read.is_vector else 1
        if not count or (self._source is None and TAKES_TYPICAL.get()):
            return np.full((rows, count), (self.as_read.least + 2 * self.as_read.greatest) / 3)
        source, places = self.source, {w: np.nan_to_num(v) for w, v in places.items()}
        values = source.interpolant(places)
        if source.is_local:
            values = vectors.cartesian(values, dict.fromkeys(ANGLES, np.zeros(count)) | places)
        if isinstance(self.given.outside, float):
            for is_beyond in source.interpolant.beyond(places, _EDGE).values():
                values[:, is_beyond] = self.given.outside
        return values

    def in_model(self, variables: Mapping[str, Any], component: int = 0) -> Floats:
        """Return the values where a formula's dimensionless variables are these."""
        places, shape = self.places(variables)
        values = self._values(places)
        values = self._turn.T @ values if self.as_read.is_vector else values
        return np.asarray(values[component].reshape(shape))

    def in_model_units(self, word: str, values: Floats) -> tuple[str, Floats]:
        """Return the model's variable for one of the file's axes, and its values at these."""
        name, factor, offset = self._lines.get(word, (word, 1.0, 0.0))
        return name, (values - offset) / factor

    def knots(self, variable: str) -> Floats:
        """Return the values of one of the model's variables at which the file gives its own."""
        for word, (name, factor, offset) in self._lines.items():
            if name == variable and (self._source or not TAKES_TYPICAL.get()):
                return np.sort((self.source.interpolant.knots[word] - offset) / factor)
        return np.zeros(0)

    def flaw(self, places: Places, is_region: bool) -> str:
        """Return why it has no value at some points, or in the region that they span, if so."""
        found = self.source.interpolant
        who = "the model needs" if is_region else "the points need"
        if not len(next(iter(places.values()))):
            return ""

        def point(at: Mapping[str, float]) -> str:
            return ", ".join(f"{w} {axes.shown(w, v, v, self._is_si(w))}" for w, v in at.items())

        for word, is_beyond in found.beyond(places, _SLACK).items():
            if is_beyond.any() and self.given.outside is None:
                span = axes.shown(word, places[word].min(), places[word].max(), self._is_si(word))
                lacking = point({w: places[w][is_beyond.argmax()] for w in self.axes})
                what = "run" if word == "time" else "domain"
                return (
                    f"does not cover the {what if is_region else 'points'}: its {word} runs from "
                    f"{self.as_read.axes[word]}, and {who} {span}. It has nothing at {lacking}. "
                    f"{self._doubt(word)}If the file is whole and its `axes` are right, give "
                    'outside = "nearest", or a number.'
                )
        if gap := found.gap(places, is_region):
            return (
                f"has missing values where {who} them, as at {point(gap)}. If the file is not "
                'truncated, say what stands for them: missing = "nearest", or a number.'
            )
        return ""

    def _doubt(self, word: str) -> str:
        """Return a sentence on angles whose range is that of radians, or nothing."""
        knots = self.source.interpolant.knots
        is_small = word in ANGLES and all(np.abs(knots.get(w, 0)).max() < 7 for w in ANGLES)
        return "Its angles may be in radians, or a colatitude. " * is_small

    def at(self, **coordinates: ArrayLike) -> Floats:
        """Return the values at any points, given by the names of its `axes`.

        Angles are in degrees, lengths in metres and times in seconds, unless the file's are
        dimensionless. A depth serves for a radius, and the reverse. A vector has x, y and z last.
        """
        arrays = np.broadcast_arrays(*(np.asarray(v, dtype=float) for v in coordinates.values()))
        places = {word: each.ravel() for word, each in zip(coordinates, arrays, strict=True)}
        own, given = ([word for word in LEVELS if word in each] for each in (self.axes, places))
        if own and given and own[0] not in given:
            (_, factor, offset), inner = self._lines[own[0]], self._frame.inner_radius
            level = places[given[0]] / abs(factor)
            tops = {"height": 1.0} | ({} if inner is None else {"radius": inner + 1})
            if given[0] == "depth" or given[0] in tops:
                depth = level if given[0] == "depth" else tops[given[0]] - level
                places[own[0]] = depth * factor + offset
        if not {*self.axes} <= {*places} <= {*ANGLES, *LEVELS, *"xyz", "time"}:
            raise CaseError(f"data.{self.name} takes {', '.join(self.axes)}.")
        if problem := self.flaw(places, is_region=False):
            raise CaseError(f"data.{self.name} {problem}")
        values = self._values(places).T.reshape(*arrays[0].shape, -1)
        return values if self.as_read.is_vector else values[..., 0]

    def harmonics(self, top_degree: int | None = None) -> Floats:
        """Return the coefficients of a global map, by cos or sin, degree and order.

        They are orthonormal, and have the sign (−1)^m. A grid needs a `top_degree`.
        """
        from fem_convect.case.data.harmonics import Harmonics, analysed, quadrature

        found = self.source.interpolant
        if {*self.axes} != {*ANGLES} or self.as_read.is_vector:
            raise CaseError(f"data.{self.name} must be a map, by longitude and latitude alone.")
        if isinstance(found, Harmonics):
            own = found.coefficients[0]
            count = own.shape[1] if top_degree is None else top_degree + 1
            return np.pad(own, [(0, 0), (0, count), (0, count)])[:, :count, :count]
        if top_degree is None:
            raise CaseError(f"data.{self.name} is a grid, so its harmonics need a top degree.")
        # What the rule cannot tell from the wanted degrees is finer than the grid.
        longitudes, latitudes, _ = quadrature(
            max(180, 2 * top_degree, len(found.knots["latitude"]))
        )
        return analysed(self.at(longitude=longitudes, latitude=latitudes[:, None]), top_degree)
