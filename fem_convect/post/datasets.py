"""A result's fields, profiles and maps as xarray Datasets. Importing this module loads xarray."""

from typing import Any

import numpy as np
import xarray
from xarray.backends import BackendArray
from xarray.core import indexing

from fem_convect.arrays import Floats
from fem_convect.case.files import suggestion
from fem_convect.errors import CaseError
from fem_convect.post import readers
from fem_convect.post.display_units import Units
from fem_convect.post.elements import Elements, Samples
from fem_convect.post.frames import Instant, final_of, scalar, scalars_in, snapshots_of
from fem_convect.post.labels import words_for
from fem_convect.post.maps import NAMES, Atlas
from fem_convect.post.profile_history import profiles_in_time
from fem_convect.post.regular_grid import RegularGrid
from fem_convect.post.result_folder import ResultFolder

_KINDS = ("fields", "snapshots", "profiles", "maps")
_MOST_LATITUDES = 1801
_ANGLES = {"longitude": "degrees_east", "latitude": "degrees_north"}


def _attributes(name: str, units: Units) -> dict[str, str]:
    """Return the name and the unit of a variable, as the CF conventions spell them."""
    symbol, _, remark = units.unit(name).symbol.partition(" above")
    words = words_for(name) + f" above{remark}" * bool(remark)
    return {"long_name": words, "units": _ANGLES.get(name) or symbol or "1"}


def _variable(dimensions: Any, name: str, stored: Any, units: Units) -> tuple[Any, ...]:
    return dimensions, units.shown(name, stored), _attributes(name, units)


class _Gridded:
    """Reads frames on to one grid. It keeps the grid's points in the latest mesh, and no field."""

    def __init__(self, grid: RegularGrid, units: Units) -> None:
        self.grid, self._units = grid, units
        self._found: dict[str, Samples] = {}

    def __call__(self, instant: Instant, name: str) -> Floats:
        frame, mesh = instant.read(name), readers.mesh_file(instant.path, instant.place)
        if (samples := self._found.get(mesh)) is None:
            self._found = {mesh: (samples := Elements(frame).at(self.grid.points))}
        values = scalar(frame, name, self.grid.is_round, samples)
        return self._units.shown(name, values).reshape(self.grid.shape)


class _Frames(BackendArray):  # type: ignore[misc]
    """One scalar of all the snapshots. A frame is read when it is indexed."""

    def __init__(self, gridded: _Gridded, instants: list[Instant], name: str) -> None:
        self._gridded, self._instants, self._name = gridded, instants, name
        self.shape, self.dtype = (len(instants), *gridded.grid.shape), np.dtype(float)

    def __getitem__(self, key: Any) -> Any:
        support = indexing.IndexingSupport.OUTER
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._read)

    def _read(self, key: tuple[Any, ...]) -> Floats:
        def part(values: Floats) -> Floats:
            for axis, index in reversed([*enumerate(key[1:])]):
                values = values[(slice(None),) * axis + (index,)]
            return values

        places = np.arange(self.shape[0])[key[0]]
        found = np.empty(places.shape + part(np.empty(self.shape[1:])).shape)
        for index, place in np.ndenumerate(places):
            found[index] = part(self._gridded(self._instants[place], self._name))
        return found


def _fields(result: ResultFolder, name: str, units: Units, resolution: int | None) -> Any:
    instants = snapshots_of(result) if name == "snapshots" else [final_of(result)]
    highest, moves = instants[-1], result.summary.get("free_surface") == "moving"
    if moves and len(instants) > 1:
        series, times = result.table("timeseries"), np.array([each.time for each in instants])
        highest = instants[int(np.interp(times, series["time"], series["max_topography"]).argmax())]
    grid = RegularGrid(highest.read("temperature"), result.settings, resolution)
    gridded, up = _Gridded(grid, units), grid.axes[grid.vertical]
    top = up[0] + 1 if moves else up[-1]
    coordinates = {axis: _variable(axis, axis, each, units) for axis, each in grid.axes.items()}
    coordinates["depth"] = _variable(grid.vertical, "depth", top - up, units)
    coordinates["height"] = _variable(grid.vertical, "height", up - up[0], units)
    variables = {}
    for each in scalars_in(instants[-1], grid.is_round):
        if name == "snapshots":
            lazy = indexing.LazilyIndexedArray(_Frames(gridded, instants, each))
            variables[each] = ("time", *grid.axes), lazy, _attributes(each, units)
        else:
            variables[each] = (*grid.axes,), gridded(instants[0], each), _attributes(each, units)
    if name == "snapshots":
        coordinates["time"] = _variable("time", "time", [each.time for each in instants], units)
    elif instants[0].time is not None:
        coordinates["time"] = _variable((), "time", instants[0].time, units)
    return xarray.Dataset(variables, coordinates)


def _profiles(result: ResultFolder, units: Units) -> Any:
    times, heights, profiles = profiles_in_time(result)
    coordinates = {
        "time": _variable("time", "time", times, units),
        "height": _variable("height", "height", heights, units),
        "depth": _variable("height", "depth", 1 - heights, units),
    }
    variables = {n: _variable(("time", "height"), n, each, units) for n, each in profiles.items()}
    return xarray.Dataset(variables, coordinates)


def _maps(result: ResultFolder, units: Units, latitudes: int = 181) -> Any:
    """Return the maps of the boundaries, on an even grid that has both poles and both ends."""
    if not (isinstance(latitudes, int) and 1 < latitudes <= _MOST_LATITUDES):
        raise CaseError(f"resolution must be a whole number from 2 to {_MOST_LATITUDES}.")
    with Atlas.opened(result.folder, bool(units.scales)) as atlas:
        maps = [atlas.map(name) for name in NAMES if name != "temperature" and not atlas.lack(name)]
    span = round(float(maps[0].longitude[[0, -1]].sum()), 9)
    axes = {"latitude": np.linspace(-90, 90, latitudes)} if maps[0].latitude is not None else {}
    axes["longitude"] = np.linspace(0, span, 2 * latitudes - 1)
    points = dict(zip(axes, np.meshgrid(*axes.values(), indexing="ij"), strict=True))

    def variable(dimensions: Any, values: Floats, **attributes: Any) -> xarray.Variable:
        attributes["actual_range"] = np.array([values.min(), values.max()])
        return xarray.Variable(dimensions, values, attributes, {"_FillValue": None})

    variables = {}
    for each in maps:
        said = {"long_name": each.name.replace("_", " "), "units": each.unit.replace("²", "2")}
        error = {} if each.error is None else {"rms_error": each.error}
        variables[each.name] = variable([*axes], each.at(**points), **said, **error)
    named = {n: variable(n, each, long_name=n, units=_ANGLES[n]) for n, each in axes.items()}
    return xarray.Dataset(variables, named)


def dataset(result: ResultFolder, name: str, units: Units, resolution: int | None) -> Any:
    """Return the final fields, the snapshots, the maps or the profiles through time."""
    if name not in _KINDS:
        hint = suggestion(str(name), _KINDS)
        raise CaseError(f"there is no dataset {name!r}. There are {', '.join(_KINDS)}.{hint}")
    if name == "profiles" and resolution is not None:
        raise CaseError("the profiles have their own heights, and take no resolution.")
    if name == "maps":
        found = _maps(result, units) if resolution is None else _maps(result, units, resolution)
    elif name == "profiles":
        found = _profiles(result, units)
    else:
        found = _fields(result, name, units, resolution)
    version = result.summary.get("versions", {}).get("fem-convect", "")
    found.attrs = {"title": result.summary.get("case", ""), "source": f"fem-convect {version}"}
    return found
