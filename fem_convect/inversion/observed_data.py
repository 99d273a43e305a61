"""The data that a table of [data] gives an inversion.

The model is read at the file's own points, since interpolation would make independent errors look
like many more. A file with no such points, as one of harmonics, is read at the model's.
"""

import numpy as np

from fem_convect.arrays import Floats, Mask
from fem_convect.case.data.data_set import DataSet
from fem_convect.case.data.grids import Grid
from fem_convect.case.data.scattered import Scattered
from fem_convect.case.unit_parser import read_unit
from fem_convect.errors import CaseError
from fem_convect.inversion.data_kinds import Datum, Temperatures, Velocities, Waves, units_of
from fem_convect.inversion.point_values import PointValues
from fem_convect.inversion.surface_modes import SurfaceModes
from fem_convect.model.model import Model

# A grid with more points than this is thinned, since every rank holds them all.
_MOST_POINTS = 300_000
# A point is in the domain, and a time is in the run, to within this part of it.
_WITHIN = 1e-6
# In a round domain the mesh must come this near to a point, in the radius of the top.
_REACHED = 2e-3
# No dimensionless temperature is as great as this, and every one in kelvins is.
_KELVINS = 100


class ObservedData:
    """A data set, as observations of the thing `name` in `model`."""

    def __init__(self, data: DataSet, name: str, model: Model) -> None:
        self._data, self._name, self._model = data, name, model
        self._end = model.case["study.end_time"] or 0.0
        #: Whether the values are those of the file's own points.
        self.has_own_points = True

    def _error(self, problem: str) -> CaseError:
        return CaseError(f"data.{self._data.name} is fitted as the {self._name}, but {problem}")

    def _variables(self, x: Floats, time: Floats | float) -> dict[str, Floats | float]:
        depth = 1 - self._model.geometry.height(x)
        return dict(zip("xyz", x.T, strict=False)) | {"depth": depth, "time": time}

    def _nodes(self, is_top: bool) -> Floats:
        layout = self._model.layout
        mine = layout.x[np.isin(layout.temperature, layout.top)] if is_top else layout.x
        return np.concatenate(self._model.comm.allgather(mine))

    def _require_cover(self, is_top: bool, start: float) -> None:
        variables = self._variables(self._nodes(is_top), np.array([[start], [self._end]]))
        if problem := self._data.flaw(self._data.places(variables)[0], is_region=True):
            raise self._error(problem)

    def _own_points(self, is_top: bool) -> Floats | None:
        """Return the file's points in the domain or on its top, if its axes say where they are."""
        data, geometry, found = self._data, self._model.geometry, self._data.source.interpolant
        if not isinstance(found, Grid | Scattered) or data.given.plane:
            return None
        d, inner = geometry.dimension, geometry.inner_radius
        given = found.places if isinstance(found, Scattered) else found.knots
        axes = dict(data.in_model_units(word, values) for word, values in given.items())
        if "depth" in axes:
            axes["height"] = 1 - axes["depth"]
        elif inner is None and "xyz"[d - 1] in axes:
            axes["height"] = axes["xyz"[d - 1]]
        lateral = "xy"[: d - 1] if inner is None else ("longitude", "latitude")[: d - 1]
        if not {*(wanted := [*lateral, *["height"] * (not is_top)])} <= {*axes}:
            return None
        columns = [axes[word] for word in wanted]
        if isinstance(found, Grid):
            share = np.prod([len(each) for each in columns], dtype=float) / _MOST_POINTS
            stride = int(np.ceil(share ** (1 / len(columns))))
            columns = [each.ravel() for each in np.meshgrid(*(c[::stride] for c in columns))]
        height = np.ones(len(columns[0])) if is_top else columns.pop()
        is_inside = np.abs(height - 0.5) < 0.5 + _WITHIN
        if inner is None:
            x, nodes = np.column_stack([*columns, height]), self._nodes(is_top=True)[:, :-1]
            ends = nodes.min(axis=0), np.maximum(nodes.max(axis=0), geometry.extent()[:-1])
            is_inside &= ((x[:, :-1] > ends[0] - _WITHIN) & (x[:, :-1] < ends[1] + _WITHIN)).all(1)
        else:
            east, north = np.radians([*columns, 0 * height][:2])
            up = np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)
            x = (inner + height[:, None]) * np.column_stack(up[:d])
            is_inside &= self._is_reached(x)
        return np.unique(x[is_inside].round(12), axis=0)

    def _is_reached(self, x: Floats) -> Mask:
        """Return which points are within the sides of a round domain."""
        model = self._model
        if not model.total(int((~(model.grid.top | model.grid.bottom)).sum())):
            return np.ones(len(x), dtype=bool)
        values = PointValues(model, x)
        nearest = np.column_stack([values(each) for each in model.layout.x.T])
        gaps = np.linalg.norm(model.geometry.up(nearest) - model.geometry.up(x), axis=1)
        return np.asarray(gaps < _REACHED)

    def _points(self, is_top: bool, otherwise: Floats | None = None) -> Floats:
        points = self._own_points(is_top)
        if points is None:
            self.has_own_points = False
            return self._nodes(is_top) if otherwise is None else otherwise
        if not len(points):
            raise self._error("none of its points is in the domain.")
        return points

    def _values(self, x: Floats, time: float, unit: str, component: int = 0) -> Floats:
        values = self._data.in_model(self._variables(x, time), component)
        return self._converted(np.broadcast_to(values, len(x)), unit)

    def _converted(self, values: Floats, quantity: str) -> Floats:
        """Return the file's numbers in the unit in which they are compared."""
        units, text = units_of(self._model.case), self._data.unit
        if not units.scales:
            if (own := read_unit(text) if text else None) and own.dimension:
                raise self._error(f"it is in {text}, which needs the scales of [units].")
            return values
        if not text and quantity != "topography_m":
            raise self._error(f'has no unit. Give data.{self._data.name}.unit, as "K" or "cm/yr".')
        symbol = units.unit(f"errors.{quantity}").symbol
        own, wanted = read_unit(text or symbol), read_unit(symbol)
        if not (own and wanted and own.measures(symbol)):
            raise self._error(f"it is in {text}, where a unit such as {symbol} is needed.")
        if quantity == "temperature" and units.scales.surface is None:
            raise self._error('that needs physics.surface_temperature, as "273 K".')
        return np.asarray((values * own.size + own.zero) / wanted.size)

    def _require_scalar(self) -> None:
        if self._data.as_read.is_vector:
            raise self._error("it is a vector.")

    def temperature(self) -> list[Datum]:
        """Return the temperature at the end time."""
        self._require_scalar()
        self._require_cover(is_top=False, start=self._end)
        points = self._points(is_top=False)
        values = self._values(points, self._end, "temperature")
        if not units_of(self._model.case).scales and np.abs(values).mean() > _KELVINS:
            raise self._error(
                "its values seem to be in kelvins, which needs the scales of [units]."
            )
        return [Datum(self._end, Temperatures(self._model, points), values)]

    def velocities(self) -> list[Datum]:
        """Return the velocity of the top at each of the file's times, or else at the end time."""
        d, times = self._model.geometry.dimension, self._data.knots("time")
        if not (self._data.as_read.is_vector or d == 2):
            raise self._error(f"it is no vector. Give data.{self._data.name}.vector.")
        self._require_cover(is_top=True, start=0.0)
        times = times[np.abs(times - self._end / 2) <= self._end * (0.5 + _WITHIN)]
        reading, found = Velocities(self._model, points := self._points(is_top=True)), []
        for time in np.unique(times.clip(0, self._end)).tolist() or [self._end]:
            if self._data.as_read.is_vector:
                vectors = [self._values(points, time, "velocity", axis) for axis in range(d)]
                observed = reading.of_vectors(np.column_stack(vectors))
            else:
                observed = self._values(points, time, "velocity")
            found.append(Datum(time, reading, observed))
        return found

    def waves(self, name: str, modes: SurfaceModes) -> list[Datum]:
        """Return the geoid or the topography at the end time."""
        self._require_scalar()
        self._require_cover(is_top=True, start=self._end)
        points, areas = self._points(True, modes.even_points()), None
        if (
            self.has_own_points
            and modes.is_round
            and isinstance(self._data.source.interpolant, Grid)
        ):
            areas = np.linalg.norm(points[:, :2], axis=1)
        reading = Waves(name, self._model, modes, points, areas)
        values = self._values(points, self._end, "topography_m")
        return [Datum(self._end, reading, reading.of_values(values))]
