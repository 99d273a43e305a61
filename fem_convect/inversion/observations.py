"""From the table [inversion] to the data that are fitted, each with its weight and its noise."""

import functools
import math
import re
from pathlib import Path

import numpy as np

from fem_convect.arrays import Floats
from fem_convect.case import Case, settings_of
from fem_convect.case.files import suggestion
from fem_convect.case.inversion_settings import is_folder, sources_of
from fem_convect.case.unit_parser import read_unit
from fem_convect.errors import CaseError
from fem_convect.inversion.data_kinds import (
    FIELDS,
    RELIEFS,
    TEMPERATURE,
    VELOCITY,
    Datum,
    Diagnostic,
    Observations,
    Temperatures,
    units_of,
)
from fem_convect.inversion.observed_data import ObservedData
from fem_convect.inversion.observed_result import ObservedResult
from fem_convect.inversion.surface_modes import SurfaceModes
from fem_convect.model.model import Model
from fem_convect.post.display_units import Unit

#: Data with no uncertainty count, all together, as one number that is known to this part.
NOMINAL = 0.01
# The mean at a height is taken over about so many points, or more.
_IN_A_BIN = 8
_AMOUNT = re.compile(r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*(\S.*?)\s*")
_QUANTITIES = {TEMPERATURE: "temperature", VELOCITY: "velocity"}


class Reader:
    """Reads the data of the inversion `case` for a model.

    With the `volumes` of the model's nodes, a result's temperature is weighed as an integral is.
    """

    def __init__(
        self, case: Case, model: Model, volumes: Floats | None, band: tuple[int, int] | None
    ) -> None:
        self._case, self._model, self._volumes = case, model, volumes
        #: The degrees of geoid and topography, which any other mesh must keep.
        self.band = band or case["inversion.degrees"]
        #: What the user should know of how the data count.
        self.doubts: list[str] = []
        is_sought = "study.end_time" in case["inversion.unknowns"]
        self._result = functools.cache(lambda path: ObservedResult(Path(path), model, is_sought))
        self.found = [self._read(*each) for each in sources_of(settings_of(case)).items()]

    def _read(self, name: str, source: float | str) -> Observations:
        noise, is_at_points = None, not is_folder(source)
        if name not in FIELDS:
            data, noise = self._diagnostic(name, source)
        else:
            origin = self._origin(name, source)
            if name in RELIEFS:
                own = None if is_folder(source) else self._case.data(str(source)).given.degrees
                modes = SurfaceModes(self._model, self.band or own)
                data, self.band = origin.waves(name, modes), modes.band
            else:
                data = origin.temperature() if name == TEMPERATURE else origin.velocities()
            if isinstance(origin, ObservedData) and not origin.has_own_points:
                is_at_points = False
                if name not in RELIEFS:
                    self.doubts.append(
                        f"data.{source} is read at the model's nodes, whose noise is taken to be "
                        "independent. So the errors are too small if the file is coarser."
                    )
        unit, count = self._unit(name), sum(len(each.observed) for each in data)
        size = math.sqrt(sum(np.square(each.observed - unit.offset).sum() for each in data) / count)
        if name == TEMPERATURE:
            heights = self._model.geometry.height(data[0].reading.points)
            size = max(lateral_rms(heights, data[0].observed), NOMINAL * size)
        if not math.isfinite(size):
            raise CaseError(f"the observed {name} is not finite everywhere.")
        if (given := self._case["inversion.uncertainties"].get(name)) is not None:
            # A map's numbers are sums over its points, and so have a greater rms than it has.
            gain = math.sqrt(len(data[0].reading.points) / count) if name in RELIEFS else 1.0
            noise = _amount(f"inversion.uncertainties.{name}", given, unit, size / gain)
            if not noise > 0:
                raise CaseError(f"inversion.uncertainties.{name} must be above 0.")
            noise *= 1.0 if is_at_points else gain
            return Observations(name, unit.symbol, data, size, noise, noise)
        if not size:
            raise CaseError(f"the observed {name} is 0, so it needs inversion.uncertainties.")
        weights: Floats | float = 1.0
        reading = data[0].reading
        if isinstance(reading, Temperatures) and self._volumes is not None and is_folder(source):
            volumes = np.abs(reading.values(self._volumes))
            weights = np.sqrt(volumes / volumes.mean())
        scale = NOMINAL * size * math.sqrt(count)
        return Observations(name, unit.symbol, data, size, scale, noise, weights)

    def _unit(self, name: str) -> Unit:
        units = units_of(self._model.case)
        if name in RELIEFS:
            return Unit("m" if units.scales else "")
        return units.unit(_QUANTITIES.get(name, name))

    def _origin(self, name: str, source: float | str) -> ObservedResult | ObservedData:
        reshaping = ("domain.", "units.depth")
        if keys := [key for key in self._case["inversion.unknowns"] if key.startswith(reshaping)]:
            raise CaseError(
                f"{name} cannot be fitted while {keys[0]} is sought, which would move the model "
                "past the data. Fit diagnostics."
            )
        if self._model.structure.moves_mesh:
            raise CaseError(f"{name} cannot be fitted on a mesh that moves with a free surface.")
        if is_folder(source):
            return self._result(source)
        if source not in (named := settings_of(self._case).data.named):
            raise CaseError(
                f"inversion.observed gives {source!r} for {name}, which is neither a result folder "
                f"nor a table of [data].{suggestion(str(source), named)}"
            )
        return ObservedData(self._case.data(str(source)), name, self._model)

    def _diagnostic(self, name: str, source: float | str) -> tuple[list[Datum], float | None]:
        if is_folder(source):
            return self._result(source).diagnostic(name)
        if not isinstance(self._case["inversion.observed"], dict):
            raise CaseError(
                f"inversion.observed is {source!r}, which is no result folder. Give one, or a "
                f"value, as in observed = {{ {name} = 1.5 }}.{suggestion(name, FIELDS)}"
            )
        value = _amount(f"inversion.observed.{name}", source, self._unit(name), None)
        end = self._model.case["study.end_time"] or 0.0
        return [Datum(end, Diagnostic(name, self._model), np.array([value]))], None


def lateral_rms(heights: Floats, values: Floats) -> float:
    """Return the rms by which values differ from their mean at the same height.

    That part of a temperature drives the flow, and is what the unknowns have to explain.
    """
    levels, level = np.unique(heights.round(6), return_inverse=True)
    bins = level * min(len(levels), max(1, len(values) // _IN_A_BIN)) // len(levels)
    at, means = (np.bincount(bins, each) / np.bincount(bins) for each in (heights, values))
    return float(np.sqrt(np.square(values - np.interp(heights, at, means)).mean()))


def _amount(key: str, given: float | str, unit: Unit, size: float | None) -> float:
    """Return a user's value in a unit. It is an uncertainty if the `size` of its data is given.

    As everywhere, a plain number is dimensionless, but for what has no such form and is in metres.
    """
    if not isinstance(given, str):
        return given * abs(unit.factor) if size is not None else given * unit.factor + unit.offset
    found, symbol = _AMOUNT.fullmatch(given), unit.symbol.removesuffix(" above the surface")
    if found and found[2] == "%" and size is not None:
        return float(found[1]) / 100 * size
    own, wanted = found and read_unit(found[2]), symbol and read_unit(symbol)
    if not (found and own and wanted and own.measures(symbol)):
        example = f', or as "10 {symbol}"' if symbol else ""
        raise CaseError(f"{key} is {given!r}, but it must be a dimensionless number{example}.")
    if size is None and symbol != unit.symbol:
        raise CaseError(
            f"{key} is an absolute temperature, so it needs physics.surface_temperature."
        )
    return (float(found[1]) * own.size + own.zero * (size is None)) / wanted.size
